"""Far into the tails: do the intervals that come without a warning cover, and are warnings needed?

Errors are exponential or normal by turns, and both tails are scored. "Beyond" is the least number
of independent units that any term expects beyond the level. Each design returns a fit, the true
curve of each scored term, and the least effective sample size of any term.
"""

import warnings

import numpy as np
import pandas as pd
from common import QUIET, arguments, in_parallel, show
from scipy import stats

import pymc_quantile as pq

TAILS = (0.5, 0.25, 0.1, 0.05, 0.01, 0.001)
SHORT = {"chains": 1, "draws": 400, "cores": 1, **QUIET}


def category(size, law, rng):
    """Fit a category of this size among 1,000 rows, with twice the spread."""
    is_rare = np.arange(1000) < size
    data = {"g": is_rare, "y": law.rvs(size=1000, random_state=rng) * (1 + is_rare)}
    return pq.fit_regression("y ~ g", data, **SHORT, random_seed=rng), {"g": law.ppf}, size


def terms(count, law, rng, rows=500):
    """Fit this many terms, of which none matters."""
    data = pd.DataFrame(rng.normal(size=(rows, count - 1))).add_prefix("x")
    fit = pq.fit_regression(
        "y ~ .", data.assign(y=law.rvs(size=rows, random_state=rng)), **SHORT, random_seed=rng
    )
    return fit, {"Intercept": law.ppf, "x0": np.zeros_like}, rows / 2


def terms_of_5000(count, law, rng):
    """Fit this many terms to 5,000 rows."""
    return terms(count, law, rng, 5000)


def dummies(size, law, rng):
    """Fit a slope beside a dummy for each of 40 groups of this size."""
    g = np.arange(40 * size) % 40
    x = np.tanh(rng.normal(size=40 * size))
    data = {"g": g, "x": x, "y": (1 + 0.3 * x) * law.rvs(size=len(g), random_state=rng)}
    fit = pq.fit_regression("y ~ x + C(g)", data, **SHORT, random_seed=rng)
    return fit, {"x": lambda level: 0.3 * law.ppf(level)}, size


def clustered(count, share, rng):
    """Return labels and normals for clusters of 30 rows, which share `share` of the variance."""
    unit = np.arange(30 * count) % count
    return unit, share**0.5 * rng.normal(size=count)[unit] + (1 - share) ** 0.5 * rng.normal(
        size=len(unit)
    )


def regression_clusters(count, law, rng, share=0.9):
    """Fit a regression on this many tight clusters."""
    unit, z = clustered(count, share, rng)
    data = {"x": rng.normal(size=count)[unit], "y": law.ppf(stats.norm.cdf(z))}
    fit = pq.fit_regression("y ~ x", data, clusters=unit, **SHORT, random_seed=rng)
    return fit, {"Intercept": law.ppf, "x": np.zeros_like}, count / 2


def regression_loose_clusters(count, law, rng):
    """Fit a regression on this many loose clusters."""
    return regression_clusters(count, law, rng, 0.2)


def sample_clusters(count, law, rng, share=0.9):
    """Fit one sample of this many tight clusters."""
    unit, z = clustered(count, share, rng)
    fit = pq.fit_quantiles(law.ppf(stats.norm.cdf(z)), clusters=unit, **SHORT, random_seed=rng)
    return fit, {None: law.ppf}, count


def sample_loose_clusters(count, law, rng):
    """Fit one sample of this many loose clusters."""
    return sample_clusters(count, law, rng, 0.2)


def sample(size, law, rng):
    """Fit one sample of this size."""
    y = law.rvs(size=size, random_state=rng)
    return pq.fit_quantiles(y, tune=100, **SHORT, random_seed=rng), {None: law.ppf}, size


def weighted_sample(size, law, rng):
    """Fit one sample of this size with uneven sampling weights."""
    y = law.rvs(size=size, random_state=rng)
    weights = rng.lognormal(0, 0.5, size)
    fit = pq.fit_quantiles(y, sampling_weights=weights, **SHORT, random_seed=rng)
    return fit, {None: law.ppf}, 0.78 * size


DESIGNS = {
    category: (12, 30, 100, 300),
    terms: (3, 11, 31),
    terms_of_5000: (3, 31),
    dummies: (8, 30),
    regression_clusters: (30, 100, 300),
    regression_loose_clusters: (30, 100),
    sample_clusters: (30, 100, 300),
    sample_loose_clusters: (30, 100),
    sample: (30, 200, 2000),
    weighted_sample: (50, 200, 2000),
}


def trial(design, size, replicate):
    """Return, for each level and term of one fit, whether it covers and whether it warns."""
    law = (stats.expon, stats.norm)[replicate % 2]
    outcomes = []
    fit, truths, units = design(size, law, np.random.default_rng([size, replicate]))
    for tail in TAILS:
        for level in {tail, 1 - tail}:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                draws = fit.quantile(level) if None in truths else fit.coefficients(level)
            for term, truth in truths.items():
                low, high = np.quantile(
                    draws if term is None else draws.sel(term=term), [0.05, 0.95]
                )
                covers = low <= truth(level) <= high
                outcomes.append((design.__name__, size, tail, tail * units, covers, bool(caught)))
    return {"rows": outcomes}


if __name__ == "__main__":
    options = arguments(__doc__, 100)
    chosen = [d for d in DESIGNS if d.__name__ in (options.only or [d.__name__])]
    runs = in_parallel(
        trial, [(d, k, r) for d in chosen for k in DESIGNS[d] for r in options.numbers]
    )
    keys = ["design", "size", "tail"]
    table = pd.DataFrame(runs["rows"].sum(), columns=[*keys, "beyond", "covers", "warns"])
    cells = table.groupby(keys, sort=False).mean()
    silent = table[~table["warns"]].groupby(keys)["covers"]
    cells["covers in silence"] = silent.mean()[silent.count() >= 30]
    for column in ("covers", "warns", "covers in silence"):
        show(column, cells[column].unstack().iloc[:, ::-1])
    print("Least coverage in silence:", cells["covers in silence"].min().round(3))
    sound = cells[(cells["covers"] >= 0.88) & (cells["beyond"] >= 10)]
    print("Most warnings in a sound cell:", sound["warns"].max().round(3))
