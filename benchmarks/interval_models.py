"""Intervals as `observed` in a user's own model, on real populations.

Sections: counts, slopes and studies.
"""

import warnings

import numpy as np
import pandas as pd
import populations
import pymc as pm
from bracketed_populations import LEVELS, LISTED, generator, inspected, sample, values_of
from brackets import fitted
from common import (
    QUIET,
    arguments,
    covers,
    few,
    has_warned,
    in_parallel,
    run_sections,
    show,
    show_halves,
    worst,
)
from flexible_populations import GROUPS, groups

import pymc_quantile as pq

PRIORS = {
    "robust": {"concentration": "robust"},
    "concentration 10": {"concentration": 10},
    "robust, depth 3": {"concentration": "robust", "depth": 3},
    "the paper's": {},
}
STUDY_SIZE = 40
QUARTILES = [0.25, 0.5, 0.75]


def base_for(edges):
    """Return a lognormal base if the first edge is zero, and else a normal. Both are random."""
    inner = np.log(edges[1:-1]) if edges[0] == 0 else edges[1:-1]
    location = inner.mean() + inner.std() * pm.Normal("location")
    scale = inner.std() * pm.LogNormal("scale", 0, 0.5)
    return (pm.LogNormal if edges[0] == 0 else pm.Normal).dist(location, scale)


def width_of(draws):
    """Return the mean width of the 90% intervals."""
    return np.ptp(np.quantile(draws, [0.05, 0.95], axis=(0, 1)), axis=0).mean()


def one_table(name, prior, replicate):
    """Return the coverage and convergence for 20,000 counts in eight brackets, at the defaults."""
    edges, counts = sample(name, 20_000, 8, replicate)
    brackets = pd.IntervalIndex.from_breaks(edges)
    with pm.Model(), warnings.catch_warnings(record=True, action="always") as caught:
        q = pq.QuantilePyramid("q", **PRIORS[prior])
        pq.PyramidLikelihood("y", q, base=base_for(edges), observed=brackets, weights=counts)
        idata = pm.sample(chains=2, cores=1, random_seed=replicate, **QUIET)
        draws = pq.posterior(idata, "y").quantile(LEVELS)
    coverage = covers(draws, np.quantile(values_of(name), LEVELS)).mean()
    warned = has_warned(caught, "inside a bracket")
    free = fitted(edges, counts, replicate).quantile(LEVELS)
    scores = {
        "coverage": coverage,
        "width score": width_of(draws) / width_of(free),
        "warned": warned,
    }
    return {"name": name, "prior": prior} | scores | worst(draws)


def counts(replicates):
    """Print that, and the width over `fit_quantiles`', from a tenth of the replicates."""
    cases = [
        (name, prior, r) for prior in few(PRIORS) for name in few(LISTED) for r in replicates[::10]
    ]
    table = in_parallel(one_table, cases).groupby(["prior", "name"], sort=False)
    table = table.mean().assign(ess=table["ess"].min(), r_hat=table["r_hat"].max())
    for prior in few(PRIORS):
        show_halves(f"Prior: {prior}", table.loc[prior].reset_index())


def one_regression(name, replicate):
    """Return whether the median's slopes are covered, where each row has three inspections."""
    rows = populations.sample(name, 300, replicate)
    y = rows.pop("y").to_numpy()
    intervals = inspected(y, values_of(name), generator(name, replicate))
    x = ((rows - rows.mean()) / rows.std()).to_numpy()
    with pm.Model():
        slopes = y.std() * pm.Normal("slopes", shape=x.shape[1])
        mu = y.mean() + y.std() * pm.Normal("intercept") + x @ slopes
        spread = pm.Normal("spread", -0.5) + x @ pm.Normal("spreading", 0, 0.5, shape=x.shape[1])
        pq.PyramidNormal("y", mu, y.std() * pm.math.exp(spread), observed=intervals)
        idata = pm.sample(400, tune=400, chains=1, random_seed=replicate, **QUIET)
    draws = idata["posterior"]["slopes"] * y.std() / rows.std().to_numpy()
    truth = np.array(populations.reference(name)["coefficients"])[2, 1:]
    return {"name": name, "coverage": covers(draws, truth).mean()}


def slopes(replicates):
    """Print that for each population, from a fifth of the replicates."""
    table = in_parallel(
        one_regression, [(name, r) for name in few(LISTED) for r in replicates[::5]]
    )
    show_halves("Slopes", table.groupby("name", sort=False).mean().reset_index())


def one_meta_analysis(name, replicate):
    """Return the coverage of 12 real groups' quartiles, pooled from those that each published."""
    rng = generator(name, replicate)
    parts = groups(*GROUPS[name])[:12]
    published = np.array([np.quantile(rng.choice(part, STUDY_SIZE), QUARTILES) for part in parts])
    tables = [pq.brackets_from_quantiles(QUARTILES, row, n=STUDY_SIZE) for row in published]
    study = np.arange(len(tables)).repeat([len(table) for table in tables])
    with pm.Model(coords={"study": range(len(tables))}):
        common = pq.QuantilePyramid("common", depth=2, concentration=10)
        q = pq.QuantilePyramid(
            "q", depth=2, center=common, concentration=30, dims=("study", "level")
        )
        shift = pm.Normal("shift", pm.Normal("m"), pm.HalfNormal("s"), dims="study")
        stretch = pm.Normal("stretch", pm.Normal("l"), pm.HalfNormal("t", 0.5), dims="study")
        location = published.mean() + published.std() * shift
        scale = published.std() / 2 * pm.math.exp(stretch)
        base = pm.Logistic.dist(location[study], scale[study])
        pq.PyramidLikelihood("y", q[study], base=base, observed=pd.concat(tables))
        idata = pm.sample(500, tune=500, chains=2, cores=1, random_seed=replicate, **QUIET)
        draws = pq.posterior(idata, "y", by="study").quantile(QUARTILES)
    coverage = covers(draws, np.array([np.quantile(part, QUARTILES) for part in parts]))
    return {"name": name, **dict(zip(QUARTILES, coverage.mean(axis=0)))} | worst(draws)


def studies(replicates):
    """Print that for three populations, from a fifth of the replicates."""
    table = in_parallel(
        one_meta_analysis, [(name, r) for name in few(GROUPS) for r in replicates[::5]]
    )
    show("Twelve studies", table.groupby("name", sort=False).mean())


if __name__ == "__main__":
    run_sections(arguments(__doc__, 30), counts, slopes, studies)
