"""Coverage and interval score of fit_regression on samples from real populations."""

import numpy as np
import pandas as pd
import populations
from common import QUIET, arguments, in_parallel, regression_quantiles, show
from populations import LEVELS, OTHERS, POPULATIONS

import pymc_quantile as pq

ALL = POPULATIONS | OTHERS


def interval(name, n, replicate):
    """Return one sample's means and 90% intervals, shape (3, level, term)."""
    rows = populations.sample(name, n, replicate, ALL)
    fit = pq.fit_regression(
        populations.formula(rows), rows, draws=250, cores=1, random_seed=replicate, **QUIET
    )
    table = fit.summary(LEVELS)[["mean", "lower", "upper"]]
    return {"name": name, "n": n, "bounds": table.to_numpy().T.reshape(3, len(LEVELS), -1)}


def score(name, n, bounds):
    """Return a population's coverage, and its ratios to the classical scores if on file."""
    if name in OTHERS:
        rows = populations.table(*OTHERS[name])
        truth = regression_quantiles(rows.assign(y=1.0).to_numpy(), rows["y"].to_numpy(), LEVELS)
        bounds = bounds + np.array([0, -1e-8, 1e-8])[:, None, None, None]  # Point masses tie.
        return {"coverage": populations.scores(truth, *bounds)["coverage"].mean()}
    reference = populations.reference(name)
    ours = populations.scores(np.array(reference["coefficients"]), *bounds)
    ratios = populations.beside_classical(ours, reference[str(n)])
    return dict(zip(("coverage", "RMSE over classical", "interval score over classical"), ratios))


if __name__ == "__main__":
    options = arguments(__doc__, 0)
    jobs = [
        (name, n, options.first + replicate)
        for name in options.only or ALL
        for n, listed in ((300, 60), (2000, 40))  # as many as the classical scores have
        for replicate in range(options.replicates or listed)
    ]
    runs = in_parallel(interval, jobs).groupby(["n", "name"], sort=False)["bounds"]
    table = pd.DataFrame({key: score(*key[::-1], np.stack(ends, axis=1)) for key, ends in runs}).T
    show("90% intervals at five levels", table.sort_index(level=0, sort_remaining=False))
    listed = table.dropna()
    means = np.exp(np.log(listed).groupby(level=0).mean())
    show("The ten together", means.assign(coverage=listed["coverage"].groupby(level=0).mean()))
