"""The robust regression with censored rows, on real populations beside quantreg's `crq`.

Each sample has 1,000 rows, censored by independent draws from the upper 70% of the response's law.
"""

import warnings

import numpy as np
import pandas as pd
import populations
from common import (
    SHORT,
    arguments,
    covers,
    has_warned,
    in_parallel,
    run_sections,
    show,
    show_halves,
)
from peers import in_r
from scipy import stats

import pymc_quantile as pq

LEVELS = [0.1, 0.25, 0.5]
ROWS = 1000
CRQ = """
suppressMessages({library(quantreg); library(survival)})
set.seed(1)
sapply(split(d[-1], d$replicate), function(rows) {
  fit <- crq(Surv(y, 1 - lost) ~ ., data=rows, method="Portnoy")
  table <- try(summary(fit, taus=c(0.1, 0.25, 0.5), alpha=0.1, R=100), silent=TRUE)
  table <- try(unlist(lapply(table, function(level) level$coefficients[, 1:3])), silent=TRUE)
  if (length(table) == 9 * (ncol(rows) - 1)) table else rep(NA_real_, 9 * (ncol(rows) - 1))
})
"""


def sample(name, replicate):
    """Return a sample of a population, censored at random, with the flag `lost`."""
    rows = populations.sample(name, ROWS, replicate)
    whole = populations.table(*populations.POPULATIONS[name])["y"]
    limits = np.quantile(whole, np.random.default_rng([6, replicate]).uniform(0.3, 1, ROWS))
    return rows.assign(y=np.minimum(rows["y"], limits), lost=rows["y"] > limits)


def scores(name, bounds):
    """Return the scores of intervals against a population's coefficients at `LEVELS`."""
    return populations.scores(np.array(populations.reference(name)["coefficients"][:3]), *bounds)


def ours(name, numbers):
    """Return our scores on one population."""
    intervals = []
    for replicate in numbers:
        fit = pq.fit_regression(
            "y ~ .", sample(name, replicate), censored="lost", random_seed=replicate, **SHORT
        )
        intervals.append(
            fit.summary(LEVELS)[["mean", "lower", "upper"]].to_numpy().T.reshape(3, 3, -1)
        )
    return scores(name, np.swapaxes(intervals, 0, 1))


def theirs(name, numbers):
    """Return the scores of `crq` on one population, without the samples where it fails."""
    rows = pd.concat({r: sample(name, r) for r in numbers}, names=["replicate"]).reset_index(0)
    intervals = np.reshape(in_r(CRQ, d=rows), (len(numbers), 3, 3, -1))
    return scores(name, intervals[np.isfinite(intervals).all(axis=(1, 2, 3))].transpose(2, 0, 1, 3))


def population(name, numbers):
    """Return our coverage on one population, beside that of `crq`."""
    our_scores = ours(name, numbers)
    peer = theirs(name, numbers)
    coverage, _, score = populations.beside_classical(our_scores, peer)
    by_level = dict(zip(LEVELS, our_scores["coverage"].mean(axis=1)))
    return {
        "name": name,
        **by_level,
        "coverage": coverage,
        "crq's": peer["coverage"].mean(),
        "score over crq's": score,
    }


def beside_crq(numbers):
    """Print the comparison with `crq` on every population."""
    jobs = [(name, numbers) for name in populations.POPULATIONS]
    show_halves("Coverage", in_parallel(population, jobs))


def warned(name, replicate):
    """Return, by level, one sample's coverage and whether it warned of hidden rows."""
    levels = [*LEVELS, 0.75]
    outcomes = {}
    fit = pq.fit_regression(
        "y ~ .", sample(name, replicate), censored="lost", random_seed=replicate, **SHORT
    )
    for level, truth in zip(levels, populations.reference(name)["coefficients"]):
        with warnings.catch_warnings(record=True, action="always") as caught:
            outcomes["covers", level] = covers(fit.coefficients([level]), truth).mean()
        outcomes["warns", level] = has_warned(
            caught, "censoring removes", "censoring leaves", "The data support"
        )
    return pd.Series(outcomes, name=name)


def unidentified(numbers):
    """Print how the warning of hidden rows goes with poor coverage."""
    names = populations.POPULATIONS
    runs = in_parallel(warned, [(name, r) for name in names for r in numbers]).astype(float)
    cells = runs.groupby(level=0, sort=False).mean().stack()
    show("The warnings of censoring", cells.unstack(sort=False))
    show("Mean coverage", cells["covers"].unstack().mean())
    show("Cells that cover under 0.75, and others", cells.groupby(cells["covers"] < 0.75).mean())
    each = runs.stack()
    show("Coverage by whether it warned", each.groupby("warns")["covers"].agg(["mean", "size"]))


def trial(kind, replicate):
    """Return the coverage by level under one kind of simulated censoring."""
    rng = np.random.default_rng([8, replicate])
    x = rng.uniform(0, 2, 600)
    law = stats.gamma(3, scale=0.5)
    unit = np.arange(600) % 60
    z = rng.normal(size=600)
    if kind == "clusters":
        x = x[unit]
        z = (z + rng.normal(size=60)[unit]) / 2**0.5
    y = x + (1 + x / 2) * law.ppf(stats.norm.cdf(z))
    limits = {
        "top code": 4.0,
        "depends on x": rng.uniform(0.5, 3, 600) * (1 + x),
        "detection limit": 1.7,
    }.get(kind, rng.uniform(1, 8, 600))
    options = {"censored": y > limits, "clusters": unit if kind == "clusters" else None}
    seen = np.minimum(y, limits)
    levels = np.array(LEVELS)
    if kind == "detection limit":
        seen = np.maximum(y, limits)
        levels = 1 - levels
        options = {"censored": np.where(y < limits, "left", "none")}
    fit = pq.fit_regression("y ~ x", {"x": x, "y": seen}, random_seed=replicate, **SHORT, **options)
    truth = np.column_stack([law.ppf(levels), 1 + law.ppf(levels) / 2])
    return {"kind": kind, **dict(zip(LEVELS, covers(fit.coefficients(levels), truth).mean(axis=1)))}


def simulated(numbers):
    """Print the coverage under each kind of simulated censoring."""
    kinds = "top code", "depends on x", "detection limit", "clusters"
    runs = in_parallel(
        trial, [(kind, r + 1000 * k) for kind in kinds for r in numbers for k in range(5)]
    )
    show(
        "Coverage where the formula is true, by the level's distance from the seen end",
        runs.groupby("kind").mean(),
    )


if __name__ == "__main__":
    run_sections(arguments(__doc__, 40), beside_crq, unidentified, simulated)
