"""Run the pilot, or check the user's, and read its draws of `mu`."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_quantile.common.types import Array, ArrayOrTensor, Options, Trace
from pymc_quantile.interop import compat, internals
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.numerics.check_loss import check_loss
from pymc_quantile.pyramids.distributions import from_bambi, traces
from pymc_quantile.regression.calibrated import loss
from pymc_quantile.regression.calibrated.matching import mismatch
from pymc_quantile.regression.calibrated.reading import QuantileLikelihood, parameters_of
from pymc_quantile.regression.calibrated.rewriting import with_likelihoods
from pymc_quantile.regression.calibrated.scored_rows import ScoredRows
from pymc_quantile.reporting import labels

_DEFAULTS = {"chains": 2, "tune": 300, "draws": 200, "cores": 1}
_LONGER = {"tune": 1000, "draws": 800}
_DRAWS = 200
_FEWEST_DRAWS = 40
_CHECKED_ROWS = 40
_MOST_R_HAT = 1.1, 2.0  # at the median row and the worst: only a mean and an sd are needed


class Pilot(NamedTuple):
    """A pilot's draws of `mu` (draw, row), their `sources`, and each row's `rate` in its loss."""

    sources: traces.Sources
    mu: Array
    rate: Array
    description: str

    def of_model(self, model: pm.Model) -> "Pilot":
        """Return the pilot for a model whose variables have the same names."""
        sources = {model[rv.name]: draws for rv, draws in self.sources.items()}
        return self._replace(sources=sources)


def all_rows(likelihoods: list[QuantileLikelihood], name: str) -> Tensor:
    """Return one of the user's `QuantileParameters`, for all rows end to end."""
    return pt.concatenate(
        [
            likelihood.by_row(getattr(parameters_of(likelihood.variable), name))
            for likelihood in likelihoods
        ]
    )


def all_sides(likelihoods: list[QuantileLikelihood]) -> Array:
    """Return how each row is censored, for all rows end to end."""
    return np.concatenate([likelihood.sides for likelihood in likelihoods])


def by_variable(
    likelihoods: list[QuantileLikelihood], values: ArrayOrTensor
) -> list[ArrayOrTensor]:
    """Cut values that stand end to end into pieces, each in the shape of one variable's data."""
    ends = np.cumsum([0, *(likelihood.y.size for likelihood in likelihoods)]).tolist()
    return [
        values[start:stop].reshape(likelihood.y.shape)
        for likelihood, start, stop in zip(likelihoods, ends, ends[1:])
    ]


def run_pilot(
    model: pm.Model, likelihoods: list[QuantileLikelihood], rows: ScoredRows, options: Options
) -> Pilot:
    """Sample the model under the check loss, for longer if its first chains disagree.

    The loss has a scale of its own, so the user's scale cannot mislead it.
    """

    def pilot_variables(mus: list[Tensor]) -> list[Tensor]:
        columns = (
            by_variable(likelihoods, column)
            for column in (rows.level, rows.weights, all_sides(likelihoods))
        )
        return [
            loss.PilotRV.rv_op(
                mu.reshape(level.shape),
                pt.constant(level),
                pt.constant(weights),
                pt.constant(sides),
                form=loss.LossForm(),
                size=level.shape,
            )
            for mu, level, weights, sides in zip(mus, *columns)
        ]

    pilot_model = with_likelihoods(model, likelihoods, pilot_variables, deterministics=False).model
    quiet = {} if options.get("progressbar") else {"progressbar": False, "quiet": True}
    defaults = _DEFAULTS | quiet | {"compute_convergence_checks": False}
    mu = all_rows(likelihoods, "mu")
    for longer in ({},) if set(_LONGER) & set(options) else ({}, _LONGER):
        with internals.forgetting_trees(pilot_model):
            trace = compat.groups_of(pm.sample(model=pilot_model, **(defaults | longer | options)))
        sources, draws, line, has_converged = _read(model, mu, trace)
        if has_converged:
            break
    else:
        raise ValueError(
            f"The pilot run did not converge: {line}. Check that your model samples well, and "
            "pass pq.calibrate more `tune` and `draws`."
        )
    rate = loss.pilot_tempering(rows.level)
    for part in rows.parts:
        losses = check_loss(rows.y[part] - draws[::10, part], rows.level[part])
        rate[part] /= np.average(losses.mean(axis=0), weights=rows.weights[part]) + 1e-300
    return Pilot(sources, draws, rate * rows.weights, line)


def given_pilot(model: pm.Model, likelihoods: list[QuantileLikelihood], idata: Trace) -> Pilot:
    """Return the pilot in the user's trace of their own model, once that has been checked."""
    is_trace = isinstance(idata, xr.DataTree) or hasattr(idata, "groups")
    groups = from_bambi.as_sampled(model, compat.groups_of(idata)) if is_trace else {}
    if "posterior" not in groups:
        raise ValueError("`pilot` must be what pm.sample returned for this model.")
    if problem := mismatch(model, groups):
        raise ValueError(
            f"`pilot` belongs to another model, or to other data: {problem}. Sample this model "
            "again, or leave `pilot` out."
        )
    sources, draws, line, has_converged = _read(model, all_rows(likelihoods, "mu"), groups)
    if not has_converged:
        raise ValueError(f"`pilot` did not converge: {line}. Sample longer, or leave it out.")
    rate = all_rows(likelihoods, "rate")
    rate_sources = traces.read_sources(model, [rate], traces.thinned(groups["posterior"], 20))
    return Pilot(
        sources, draws, traces.over_draws(rate, rate_sources).mean(axis=0), f"yours; {line}"
    )


def _read(
    model: pm.Model, mu: Tensor, groups: dict[str, xr.Dataset]
) -> tuple[traces.Sources, Array, str, bool]:
    """Return a trace's sources and draws of `mu`, a line of diagnostics, and if it converged."""
    posterior = traces.thinned(groups["posterior"], _DRAWS)
    sources = traces.read_sources(model, [mu], posterior)
    draws = traces.over_draws(mu, sources)
    if len(draws) == 1 < posterior.sizes["draw"]:
        raise ValueError("`mu` depends on no free variable, so there is nothing to calibrate.")
    checked = draws[:, :: max(1, draws.shape[1] // _CHECKED_ROWS)]
    axes = labels.sample_axes(posterior) | {"row": np.arange(checked.shape[1])}
    ess, r_hat = labels.diagnose(labels.label(checked, "mu", axes))
    moves = np.ptp(checked, axis=0) > 0  # A row at x = 0 may have a fixed mu.
    rows = moves if moves.any() else slice(None)
    ess = np.nan_to_num(ess[rows], nan=np.inf)
    r_hat = np.nan_to_num(r_hat[rows], nan=np.inf)
    sizes = groups["posterior"].sizes
    line = (
        f"{sizes['chain']} chains of {sizes['draw']} draws; `mu` has R-hat {np.median(r_hat):.2f} "
        f"at the median row and {r_hat.max():.2f} at worst, and ESS at least {ess.min():.0f}"
    )
    if "diverging" in groups.get("sample_stats", ()):
        line += f"; {float(groups['sample_stats']['diverging'].mean()):.1%} divergences"
    # Sums of trees mix slowly at each row, however long they run.
    usual = _MOST_R_HAT[1 if internals.sums_of_trees(model) else 0]
    has_converged = np.median(r_hat) <= usual and r_hat.max() <= 2 * usual
    return sources, draws, line, bool(has_converged and len(draws) >= _FEWEST_DRAWS)
