"""How often the check of the shares below the fitted quantiles fires, on real populations.

Each sample's solution is checked as it is, and after it has been spoiled in a known way.
"""

from unittest.mock import patch

import mixed_populations as mixed
import numpy as np
from common import SHORT, arguments, in_parallel, show

import pymc_quantile as pq
from pymc_quantile.regression.engine.shares import misfit_of
from pymc_quantile.regression.robust import fit


def spread(solution, factor):
    """Return the solution with its levels so many times as far apart."""
    coefficients = solution.state.coefficients
    median = coefficients[solution.levels == 0.5]
    state = solution.state._replace(coefficients=median + factor * (coefficients - median))
    return solution._replace(state=state)


def moved(solution, ranges):
    """Return the solution with one group moved up by so many of its interquartile ranges."""
    penalised = solution.penalised
    quartiles = np.isin(solution.levels, [0.25, 0.75])
    shift = ranges * np.diff(solution.state.coefficients[quartiles, 0])
    values = penalised.estimate.values.copy()
    values[:, 0] += shift * penalised.level_basis.duals.sum(axis=0)
    estimate = penalised.estimate._replace(values=values)
    return solution._replace(penalised=penalised._replace(estimate=estimate))


def firings(name, replicate):
    """Return whether the check fires on one sample, for each version of its solution."""
    rows = mixed.sample(name, replicate)
    with patch.object(fit, "checked", wraps=fit.checked) as checked:
        pq.fit_regression(mixed.formula(rows), rows, random_seed=replicate, **SHORT)
    _, source, solution = checked.call_args.args
    versions = {"as solved": solution}
    versions |= {f"levels {k} times apart": spread(solution, k) for k in (1.5, 2, 4)}
    if "g" in rows:
        versions |= {f"a group moved by {k}": moved(solution, k) for k in (1, 2, 4)}
    return {key: float(misfit_of(source, each) is not None) for key, each in versions.items()}


if __name__ == "__main__":
    options = arguments(__doc__, 10)
    jobs = [(name, r) for name in options.only or mixed.POPULATIONS for r in options.numbers]
    show("The share of fits where it fires", in_parallel(firings, jobs).mean().to_frame("fires"))
