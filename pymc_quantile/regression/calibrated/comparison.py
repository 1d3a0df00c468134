"""Compare calibrated models of one level by their left-out check loss."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pymc_quantile.common.types import Array, Trace
from pymc_quantile.interop import compat
from pymc_quantile.numerics.check_loss import check_loss
from pymc_quantile.pyramids.distributions import from_bambi, traces
from pymc_quantile.regression.calibrated.loss import CalibratedRV
from pymc_quantile.regression.calibrated.matching import mismatch
from pymc_quantile.regression.calibrated.report import Calibration

_VALUES = 2 * 10**7  # of `mu`, which limits the draws that are used


def compare_quantiles(fits: Mapping[str, tuple[pm.Model, Trace]]) -> pd.DataFrame:
    """Rank calibrated models of the same rows and levels, by the check loss of rows left out.

    Leaving a row or a cluster out moves the posterior mean of `mu` by minus its covariance with
    that unit's log-likelihood, to first order. So nothing is fitted again.

    Parameters
    ----------
    fits : dict
        For each name, the model that `calibrate` returned and what `pm.sample` or Bambi's `.fit`
        returned for it.

    Returns
    -------
    DataFrame
        A row for each model, the best first: its mean `loss` in the response's units, the
        `difference` from the best, and that difference's standard error `se`.

    Examples
    --------
    >>> x, y = np.log(pq.datasets.engel()).T.to_numpy()
    >>> fits = {}
    >>> for name, term in {"flat": 0 * x, "line": x - x.mean()}.items():
    ...     with pm.Model():
    ...         mu = pm.Normal("a", 6, 1) + pm.Normal("b", 1, 1) * term
    ...         food = pm.AsymmetricLaplace("food", mu=mu, b=1, q=0.9, observed=y)
    ...         model = pq.calibrate(random_seed=1)
    ...     fits[name] = model, pm.sample(model=model, random_seed=1)
    >>> list(pq.compare_quantiles(fits).index)
    ['line', 'flat']
    """
    calibrations = {name: _calibration(name, fit) for name, fit in fits.items()}
    for name, calibration in calibrations.items():
        if "censored" in calibration.description:
            raise ValueError(f"{name!r} has censored rows, whose check loss is not known.")
    first = next(iter(calibrations.values())).rows
    for name, calibration in calibrations.items():
        if not all(
            np.array_equal(ours, theirs) for ours, theirs in zip(first[:4], calibration.rows[:4])
        ):
            raise ValueError(
                f"{name!r} has another response, level or sampling design than the "
                "first model, so their losses cannot be compared. Use the same for all."
            )
    by_unit = pd.DataFrame(
        {name: _left_out(name, calibrations[name], *fit) for name, fit in fits.items()}
    )
    by_unit = by_unit[np.bincount(first.units, first.weights) > 0] / first.weights.sum()
    excess = by_unit.sub(by_unit[by_unit.sum().idxmin()], axis=0)
    columns = {"loss": by_unit.sum(), "difference": excess.sum()}
    return pd.DataFrame(columns | {"se": excess.std() * len(excess) ** 0.5}).sort_values("loss")


def _calibration(name: str, fit: tuple[pm.Model, Trace]) -> Calibration:
    """Return the calibration of a pair (model, trace), or refuse what is no such pair."""
    if not isinstance(fit, tuple | list) or not hasattr(fit[0], "calibration"):
        raise TypeError(f"{name!r} must be a pair: what pq.calibrate returned, and its trace.")
    return fit[0].calibration


def _left_out(name: str, calibration: Calibration, model: pm.Model, idata: Trace) -> Array:
    """Return each independent unit's weighted check loss, as if it had been left out of the fit."""
    rows = calibration.rows
    tuning = calibration.tuning
    model = from_bambi.pymc_model(model)
    groups = from_bambi.as_sampled(model, compat.groups_of(idata))
    variables = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, CalibratedRV)]
    model.logp(variables)  # This refuses data that have been changed.
    if problem := mismatch(model, groups):
        raise ValueError(
            f"The trace of {name!r} is another model's: {problem}. Pass what sampling the "
            "calibrated model returned."
        )
    adjusted = pt.concatenate(
        [model[variable].owner.inputs[2].ravel() for variable in calibration.variables]
    )
    draws = traces.thinned(groups["posterior"], min(2000, _VALUES // len(rows.y)))
    moved = (
        traces.over_draws(adjusted, traces.read_sources(model, [adjusted], draws)) - tuning.centre
    )
    undo = np.linalg.inv(np.eye(len(tuning.adjustment)) + tuning.adjustment @ tuning.basis)
    mu = tuning.centre + moved - moved @ tuning.adjustment.T @ undo.T @ tuning.basis.T
    members = sparse.csr_array((np.ones(len(rows.y)), (np.arange(len(rows.y)), rows.units)))
    losses = (tuning.rate * check_loss(rows.y - mu, rows.level)) @ members
    centre = mu.mean(axis=0)
    centre += ((mu - centre) * losses[:, rows.units]).mean(axis=0)
    return (rows.weights * check_loss(rows.y - centre, rows.level)) @ members
