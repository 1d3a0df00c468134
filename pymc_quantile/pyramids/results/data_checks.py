"""Hold the posterior of a user's likelihood to the data that it was fitted to."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import TraceGroups
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import traces
from pymc_quantile.pyramids.distributions.form import FormRV
from pymc_quantile.pyramids.distributions.graphs import depends_on
from pymc_quantile.pyramids.distributions.level_labels import pyramid_labels
from pymc_quantile.pyramids.distributions.likelihood_rv import LikelihoodRV, SubstituteRV
from pymc_quantile.pyramids.maths import conflict
from pymc_quantile.pyramids.normal_centred.rv import NormalRV
from pymc_quantile.pyramids.normal_centred.sharing import warn_if_uninformed
from pymc_quantile.pyramids.results import contradiction, drift, gaps
from pymc_quantile.pyramids.results.continuation import continue_groups, continue_pyramids
from pymc_quantile.pyramids.results.model_draws import ModelDraws, pyramids_of_rows, read_draws
from pymc_quantile.pyramids.results.observed import Observed, fitted_data, read_observed
from pymc_quantile.pyramids.results.overruling import check_counts
from pymc_quantile.pyramids.results.posterior import QuantilePosterior
from pymc_quantile.pyramids.results.readings import Reading


class SampledLikelihood(NamedTuple):
    """A sampled likelihood of a model, with its `draws` at the `kept` part of the trace."""

    name: str
    model: pm.Model
    variable: Tensor
    op: FormRV
    kept: xr.Dataset
    draws: ModelDraws


class GroupedRows(NamedTuple):
    """For draws whose rows are pyramids: the `reading` of the real rows, and the groups' labels."""

    reading: Reading
    labels: list[Hashable]


def held_to_data(
    fit: QuantilePosterior,
    likelihood: SampledLikelihood,
    groups: TraceGroups,
    by: GroupedRows | None,
) -> QuantilePosterior:
    """Return the result after every check that suits this likelihood, with a line for each."""
    name, model, variable, op, kept, present = likelihood
    if isinstance(op, NormalRV):
        size = groups.get("observed_data", {}).get(variable.name, present.rows).size
        fit = _with_lines(fit, _check_shape(likelihood, size))
    with fitted_data(model, groups) as were_replaced:
        observed, ties = read_observed(model, variable)
        fitted = present
        if (were_replaced or by) and observed is not None and isinstance(op, LikelihoodRV):
            # Unless later generations are drawn from them, these draws serve only the checks.
            is_continued = isinstance(op, SubstituteRV) and by is None
            needed = kept if is_continued else traces.thinned(kept, conflict.DRAWS)
            reading = present.reading if by is None else by.reading
            fitted = read_draws(model, reading, needed, pyramids_of_rows(model, reading, kept))
    if observed is None:
        if isinstance(op, SubstituteRV):
            warn(
                f"{name!r} has no fixed data of its own, so only its knots are learned. All other "
                "levels follow the base. Read the observed variable instead."
            )
        return fit

    if ties:
        fit = _with_lines(fit, {"ties": f"it takes {ties}"})
    if isinstance(op, LikelihoodRV):
        fit = _held_to_counts(fit, likelihood, fitted, observed.by_row(fitted.shape), by)
    has_covariates = not were_replaced and by is None and present.has_covariates
    if has_covariates and _has_enough_rows(observed, present.shape):
        drifts, line = _check_drift(likelihood, observed)
        fit = replace(_with_lines(fit, {"fit check": line}), drift=drifts)
    return fit


def _with_lines(fit: QuantilePosterior, lines: dict[str, str]) -> QuantilePosterior:
    """Return the result with more lines to print."""
    return replace(fit, description=fit.description | lines)


def _held_to_counts(
    fit: QuantilePosterior,
    likelihood: SampledLikelihood,
    fitted: ModelDraws,
    observed: Observed,
    by: GroupedRows | None,
) -> QuantilePosterior:
    """Return the result of a count likelihood, with what its data say between the knots.

    The substitute likelihood leaves that to the data. The exact one is a model, and is checked.
    """
    checked = fitted.at_most(conflict.DRAWS)
    labels = pyramid_labels(likelihood.model, fitted.reading.knots.name)
    labels = labels if by is None else list(map(str, by.labels))
    line = check_counts(likelihood.name, checked, observed, fitted.batch_shape, labels)
    fit = _with_lines(fit, {"prior check": line})
    if not isinstance(likelihood.op, SubstituteRV):
        ranges, line = contradiction.find_ranges(
            checked, observed.lower, observed.upper, observed.weights
        )
        fit = _with_lines(fit, {"level check": line})
        return replace(fit, contradicted=ranges, pyramid_labels=labels)
    fit = _with_lines(fit, _check_point_masses(likelihood, observed))
    if by is None:
        draws, reach = continue_pyramids(likelihood.draws.whole(), fitted.whole(), observed)
    else:
        draws, reach = continue_groups(likelihood.draws.whole(), fitted.rows, observed)
    return replace(
        _with_lines(fit, {"other levels": "drawn from the values between and beyond the knots"}),
        draws=draws,
        sampled_levels=fit.levels,
        reach=(float(reach[:, 0].max()), float(reach[:, 1].min())),
        reach_by_row=reach,
    )


def _check_point_masses(likelihood: SampledLikelihood, observed: Observed) -> dict[str, str]:
    """Warn if the model reads knots that lie in the interval of a tie. Return any line to print."""
    is_tied = observed.is_widened & (observed.weights > 0)
    if not is_tied.any():
        return {}
    share = observed.weights[is_tied].sum() / observed.weights.sum()
    model = likelihood.model
    knots = [likelihood.draws.reading.knots]
    readers = [
        variable.name
        for variable in model.deterministics
        if depends_on([variable], knots) and not depends_on([likelihood.variable], [variable])
    ]
    if readers:
        warn(
            f"{share:.0%} of the values of {likelihood.name!r} lie on large ties, which its "
            f"likelihood spreads out. So near those, {readers} may not be the data's quantiles. "
            "Read quantiles from this result, which puts them back on the ties."
        )
    return {"ties": f"{share:.0%} of the values lie on point masses"}


def _check_shape(likelihood: SampledLikelihood, rows: int) -> dict[str, str]:
    """Warn if a `PyramidNormal`'s shape has no data, or is multimodal. Return any line to print."""
    if not likelihood.model.potentials:
        warn_if_uninformed(likelihood.model, [likelihood.draws.reading.knots])
    finding = gaps.check_gap(likelihood.name, likelihood.draws.at_most(drift.DRAWS), rows)
    return {"errors": finding} if finding else {}


def _has_enough_rows(observed: Observed, shape: tuple[int, ...]) -> bool:
    """Return whether each distribution has its own observation, and enough of those count."""
    counted = int(np.count_nonzero(observed.weights))
    return observed.values.shape == shape and counted >= drift.FEWEST_ROWS


def _check_drift(likelihood: SampledLikelihood, observed: Observed) -> tuple[drift.Drift, str]:
    """Run the fit check, which may name any free variable behind the rows' distributions."""
    model = likelihood.model
    draws = likelihood.draws
    behind = set(traces.variables_behind(model, draws.reading.parameters)) & set(model.free_RVs)
    step = math.ceil(len(draws.knots) / drift.DRAWS)
    parameters = {rv.name: values[::step] for rv, values in draws.sources.items() if rv in behind}
    intervals = observed.lower.ravel(), observed.upper.ravel(), observed.weights.ravel()
    level = getattr(likelihood.op.form, "level", 0.5)
    kind = draws.reading.lines["likelihood"]
    checked = draws.at_most(drift.DRAWS)
    return drift.check_drift(likelihood.name, checked, intervals, level, parameters, kind)
