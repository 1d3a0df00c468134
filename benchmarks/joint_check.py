"""The joint model on samples from real populations: its coverage, and how often its check fires."""

import numpy as np
import populations
from common import QUIET, arguments, covers, few, in_parallel, show
from populations import LEVELS

import pymc_quantile as pq


def score(name, replicate):
    """Return the joint model's coverage in one sample, and whether its check fires."""
    rows = populations.sample(name, 300, replicate)
    options = {"chains": 1, "draws": 400, "tune": 150, "random_seed": replicate, **QUIET}
    fit = pq.fit_regression(populations.formula(rows), rows, method="joint", **options)
    truth = np.array(populations.reference(name)["coefficients"])
    return {
        "name": name,
        "coverage": covers(fit.coefficients(LEVELS), truth).mean(),
        "check fires": "FAILED" in fit.description["fit check"],
    }


if __name__ == "__main__":
    options = arguments(__doc__, 30)
    names = options.only or ["log_wages", "wages", "diamonds", "wealth"]
    runs = in_parallel(score, [(name, r) for name in few(names) for r in options.numbers])
    show("n = 300", runs.groupby("name", sort=False).mean())
