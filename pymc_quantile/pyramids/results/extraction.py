"""Build a `QuantilePosterior`, or one for each group, from a user's own model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, NamedTuple, overload

import numpy as np
import pymc as pm
from pymc.distributions.distribution import PartialObservedRV

from pymc_quantile.common.types import Array, Trace, TraceGroups
from pymc_quantile.interop import compat
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import from_bambi, traces
from pymc_quantile.pyramids.distributions.form import FormRV, unwrap, whole_variable
from pymc_quantile.pyramids.distributions.graphs import random_ancestors
from pymc_quantile.pyramids.distributions.likelihood_rv import SubstituteRV
from pymc_quantile.pyramids.results import by_group, readings
from pymc_quantile.pyramids.results.data_checks import GroupedRows, SampledLikelihood, held_to_data
from pymc_quantile.pyramids.results.grouped import GroupedQuantiles
from pymc_quantile.pyramids.results.model_draws import pyramids_of_rows, read_draws
from pymc_quantile.pyramids.results.observed import fitted_data
from pymc_quantile.pyramids.results.posterior import QuantilePosterior
from pymc_quantile.pyramids.results.readings import Reading
from pymc_quantile.pyramids.results.record import labelled
from pymc_quantile.reporting import labels

if TYPE_CHECKING:
    import bambi

_MOST_NUMBERS = 10**7  # Draws are thinned to keep draws times rows within this.
_FEWEST_DRAWS = 100
_ROWS_A_CONTINUATION = 25  # One pyramid's later generations count as so many rows.


class _TraceGroup(NamedTuple):
    """Where the draws come from: a `group` of the trace, and a likelihood of the model."""

    idata: Trace
    groups: TraceGroups
    group: str
    name: str
    model: pm.Model
    variable: Tensor
    op: FormRV


@overload
def posterior(
    idata: Trace,
    name: str,
    *,
    model: "pm.Model | bambi.Model | None" = None,
    group: Literal["posterior", "prior"] = "posterior",
    by: None = None,
) -> QuantilePosterior: ...


@overload
def posterior(
    idata: Trace,
    name: str,
    *,
    model: "pm.Model | bambi.Model | None" = None,
    group: Literal["posterior", "prior"] = "posterior",
    by: str | Sequence[str],
) -> GroupedQuantiles: ...


def posterior(
    idata: Trace,
    name: str,
    *,
    model: "pm.Model | bambi.Model | None" = None,
    group: Literal["posterior", "prior"] = "posterior",
    by: str | Sequence[str] | None = None,
) -> QuantilePosterior | GroupedQuantiles:
    """Return the distribution behind any likelihood of this package, in the data's units.

    It warns if the chains have not converged, or if the prior or the base overrules the data. Where
    rows differ, it also warns if the share below a quantile drifts along any direction in which
    `mu` or `sigma` can move. `.plot_fit_check()` shows that.

    Under `SubstituteLikelihood`, the levels between and beyond the knots are drawn from the data
    there, as in `fit_quantiles`. The trace seeds them, so every call gives the same numbers. Under
    `PyramidLikelihood` every quantile is the model's own, and one that the data contradict warns.

    Where the base or the pyramid differs between observations, there is a distribution for each,
    at the model's present data. Inside `pm.Censored` or `pm.Truncated`, it is the distribution
    before censoring or truncation. A minibatched likelihood has all of its rows. With many rows,
    only some of the draws are kept.

    Parameters
    ----------
    idata
        The result of `pm.sample`, or of a Bambi model's `.fit`.
    name : str
        The likelihood's name in the model.
    model : pm.Model or bambi.Model, optional
        By default, the model of the enclosing `with` block.
    group : str, default "posterior"
        Use "prior" for the result of `pm.sample_prior_predictive`.
    by : str or sequence of str, optional
        The dim, or the dims, of a batch of pyramids. The result is then a `GroupedQuantiles`, with
        one distribution for each label. A label that has no rows is a new group.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pq.PyramidNormal("y", 0, 1)
    ...     idata = pm.sample_prior_predictive(100, random_seed=1)
    ...     table = pq.posterior(idata, "y", group="prior").summary([0.1, 0.9])
    """
    name = from_bambi.variable_name(model, name)
    model = from_bambi.pymc_model(model)
    variable, op, inputs = _find_likelihood(model, name)
    groups = from_bambi.as_sampled(model, compat.groups_of(idata))
    if group not in groups:
        raise ValueError(f"`idata` has no {group} group, only {list(groups)}. Sample it first.")
    reading = readings.read(op, traces.on_all_rows(inputs[2:]))
    if random_ancestors([reading.pyramid_index]):
        raise ValueError(
            f"The pyramid of each row of {name!r} is random, so it has no one posterior."
        )
    source = _TraceGroup(idata, groups, group, name, model, variable, op)
    if by is None:
        return _read(source, reading, pyramids_of_rows(model, reading, groups[group]))
    with fitted_data(model, groups):
        names = by_group.group_labels(model, reading, by)
        parameters = by_group.parameters_by_pyramid(reading)
        known = by_group.known_groups(model, parameters, groups[group], names)
        of_groups = by_group.reading_of_groups(reading, parameters, known)
        fit = _read(source, of_groups, known, GroupedRows(reading, names))
        sizes = by_group.sizes_of(model, variable, reading, len(names))
    return by_group.split(fit, known, names, sizes)


def _read(
    source: _TraceGroup, reading: Reading, rows: Array, by: GroupedRows | None = None
) -> QuantilePosterior:
    """Return the checked distributions of the reading's rows, whose pyramids are the `rows`."""
    idata, groups, group, name, model, variable, op = source
    numbers = rows.size
    if isinstance(op, SubstituteRV):
        numbers = max(numbers, _ROWS_A_CONTINUATION * len(np.unique(rows)))
    kept = traces.thinned(groups[group], max(_MOST_NUMBERS // numbers, _FEWEST_DRAWS))
    present = read_draws(model, reading, kept, rows)

    lines = reading.lines | {"likelihood": f"{name}, {reading.lines['likelihood']}"}
    if kept.sizes["draw"] < groups[group].sizes["draw"]:
        unit = "rows" if by is None else "groups"
        lines["draws"] = f"{len(present.knots):,} are kept, for {rows.size:,} {unit}"
    axes = labels.sample_axes(kept) | _observation_axes(model, name, rows.shape)
    fit = QuantilePosterior(idata, present.whole(), axes, lines)
    sampled = [groups[group][rv.name] for rv in present.sources if rv in model.free_RVs]
    if group != "posterior" or not sampled:
        return fit

    if by is not None:  # A group's base and knots trade off, and only its quantiles are identified.
        sampled = [labelled(fit, fit.draws.quantile(fit.levels), "quantile", level=fit.levels)]
    diagnostics = labels.Diagnostics.of(sampled, groups.get("sample_stats"))
    fit = replace(
        fit,
        description=lines | {"sampling": diagnostics.report()},
        worst=(float(diagnostics.ess), float(diagnostics.r_hat)),
    )
    likelihood = SampledLikelihood(name, model, variable, op, kept, present)
    return held_to_data(fit, likelihood, groups, by)


def _find_likelihood(model: pm.Model, name: str) -> tuple[Tensor, FormRV, list[Tensor]]:
    """Return the variable with this name, and the Op and inputs inside any wrapper of it."""
    likelihoods = {}
    for rv in model.basic_RVs:
        is_partial = isinstance(rv.owner.op, PartialObservedRV)
        op, inputs, _ = unwrap(whole_variable(rv))
        if readings.knows(op) and not (is_partial and rv.index):
            given_name = rv.name.removesuffix("_observed") if is_partial else rv.name
            likelihoods[given_name] = rv, op, inputs
    if name not in likelihoods:
        raise ValueError(
            f"{name!r} is not a pyramid likelihood of this model. Choose from {list(likelihoods)}."
        )
    return likelihoods[name]


def _observation_axes(model: pm.Model, name: str, shape: tuple[int, ...]) -> dict[str, Array]:
    """Return the coordinates of the observations, by the model's dims where it names them."""
    dims = model.named_vars_to_dims.get(name, ())[::-1]
    axes = {}
    for axis, length in enumerate(shape):
        from_end = len(shape) - 1 - axis
        dim = dims[from_end] if from_end < len(dims) else None
        values = model.coords.get(dim)
        known = values is not None and len(values) == length
        default = "obs" if len(shape) == 1 else f"obs_{axis}"
        axes[dim or default] = np.array(values if known else range(length))
    return axes
