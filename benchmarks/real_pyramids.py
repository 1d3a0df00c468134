"""`QuantilePyramid` on real data: its priors, the warning of a conflict, and the other models.

Each model is compiled once, and sampled by one chain for each sample.
"""

import warnings
from functools import cache

import numpy as np
import own_models
import pandas as pd
import populations
import pymc as pm
import pytensor.tensor as pt
from common import arguments, few, has_warned, in_parallel, run_sections, show, summarised
from mixed_populations import scores
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.pyramids.step import watch

NAMES = "wages", "diamonds", "flights", "air_time", "earnings", "wealth", "weather", "light_chain"
LEVELS = np.arange(1, 16) / 16
DRAWS = 300


@cache
def population(name):
    """Return a population's values, with ties spread over the gap to the next value."""
    rng = np.random.default_rng(0)
    if name == "normal":
        return rng.normal(size=10**6)
    y = populations.table(*populations.POPULATIONS[name])["y"].to_numpy()
    return y + rng.uniform(0, np.median(np.diff(np.unique(y))), len(y))


@cache
def compiled(kind, concentration, n):
    """Return a model of standardised values, its step, and a function for its quantiles."""
    with pm.Model() as model:
        y = pm.Data("values", np.linspace(0.5, 1, n))
        base = pm.Normal.dist(0, pm.Data("width", 1.0))
        if kind == "dependent":
            lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
            normals = pt.linalg.cholesky(0.8**lags) @ pm.Normal("z", shape=(4, 15))
            q = pq.copula_pyramid(normals, concentration=concentration)
        else:
            shape = (4, 15) if kind == "groups" else 15
            q = pq.QuantilePyramid("q", 4, concentration=concentration, shape=shape)
        pq.SubstituteLikelihood(
            "y", q[np.arange(n) % 4] if q.ndim == 2 else q, base=base, observed=y
        )
        step = pq.PyramidStep()
    knots = model.replace_rvs_by_values([pm.icdf(base, q)])[0]
    return model, step, model.compile_fn(knots, inputs=model.value_vars, on_unused_input="ignore")


def fit(kind, concentration, y, width, seed):
    """Return draws of the quantiles, and whether the step warned."""
    model, step, quantiles = compiled(kind, concentration, len(y))
    pm.set_data({"values": y, "width": width}, model=model)
    step.rng = np.random.default_rng(seed)
    watch._SAID.clear()  # A step warns only once, and this one serves every sample.
    with warnings.catch_warnings(record=True, action="always") as caught:
        draws = [quantiles(point) for point in own_models.chain(step, start_of(model), DRAWS)]
    return np.array(draws), has_warned(caught, "overrules")


@cache
def start_of(model):
    """Return a model's initial point."""
    return model.initial_point()


def cell(kind, concentration, n, width, name, numbers):
    """Return the coverage, score and warnings of one model and prior on one population."""
    whole = population(name)
    runs = []
    for replicate in numbers:
        y = np.random.default_rng([n, replicate]).choice(whole, n)
        centre, scale = (0, 1) if name == "normal" else (y.mean(), y.std())
        draws, warns = fit(kind, concentration, (y - centre) / scale, width, replicate)
        covered, score = scores(np.quantile(whole, LEVELS), centre + scale * draws)
        runs.append(
            {"covers": covered.mean(), "warns": warns, "score": score.reshape(-1, 15).mean(0)}
        )
    runs = pd.DataFrame(runs)
    return {
        "kind": kind,
        "prior": str(concentration),
        "n": n,
        "base": "right" if name == "normal" else f"{width:g} times as wide",
        "name": name,
        "covers": runs["covers"].mean(),
        "score": np.exp(np.log(np.mean(runs["score"].tolist(), axis=0)).mean()),
        "warns": runs["warns"].mean(),
        "silent": np.sum(~runs["warns"]),
        "silent and covered": runs["covers"][~runs["warns"]].sum(),
    }


def report(title, table, by):
    """Print the cells' means, with scores over those of the uniform prior."""
    keys = [*by, "name"]
    uniform = table[table["prior"] == "2"].set_index(keys)["score"]
    table["score"] /= uniform.loc[pd.MultiIndex.from_frame(table[keys])].to_numpy()
    groups = table.groupby([*by, "prior"], sort=False)
    result = groups[["covers", "score", "warns"]].apply(summarised)
    result["silent ones cover"] = groups["silent and covered"].sum() / groups["silent"].sum()
    show(f"{title}; scores are over those of concentration=2", result)


def priors(numbers):
    """Print the comparison of priors for one sample."""
    cases = [(width, name, numbers) for width in (1.0, 5.0) for name in few(NAMES)]
    cases.append((1.0, "normal", range(5 * len(numbers))))
    jobs = [
        ("one sample", concentration, n, *case)
        for n in few((50, 200, 2000))
        for concentration in ("robust", 2, None)
        for case in cases
    ]
    report("One sample, by the substitute likelihood", in_parallel(cell, jobs), ["n", "base"])


def other_models(numbers):
    """Print the comparison of priors for groups."""
    jobs = [
        (kind, concentration, 400, 1.0, name, numbers[: max(len(numbers) // 3, 1)])
        for kind in ("groups", "dependent")
        for concentration in ("robust", 2, None)
        for name in ("wages", "diamonds", "earnings", "light_chain")
        if (kind, concentration) != ("dependent", "robust")
    ]
    report("400 values", in_parallel(cell, jobs), ["kind"])


def from_prior(n, numbers):
    """Return how often the step warns when the data do come from the prior."""
    knots = pm.draw(pq.QuantilePyramid.dist(4, size=len(numbers)), random_seed=n)
    warned = []
    for replicate, truth in zip(numbers, knots):
        levels = np.random.default_rng(replicate).random(n)
        y = stats.norm.ppf(np.interp(levels, np.arange(17) / 16, [0, *truth, 1]))
        warned.append(fit("one sample", None, y, 1.0, replicate)[1])
    return {"n": n, "warns": np.mean(warned)}


def false_alarms(numbers):
    """Print that rate at three sample sizes."""
    jobs = [(n, range(8 * len(numbers))) for n in few((50, 200, 2000))]
    show("Where the data come from the paper's prior", in_parallel(from_prior, jobs))


if __name__ == "__main__":
    run_sections(arguments(__doc__, 20), priors, other_models, false_alarms)
