"""Build a `QuantilePosterior` from a user's own model."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable

from pymc_quantile.common.types import Array, Trace
from pymc_quantile.interop import compat
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import from_bambi, traces
from pymc_quantile.pyramids.distributions.form import FormRV, unwrap
from pymc_quantile.pyramids.distributions.graphs import evaluate, random_ancestors
from pymc_quantile.pyramids.distributions.likelihood_rv import LikelihoodRV
from pymc_quantile.pyramids.maths import conflict
from pymc_quantile.pyramids.maths.draws import PyramidDraws
from pymc_quantile.pyramids.normal_centred.rv import NormalRV
from pymc_quantile.pyramids.normal_centred.sharing import warn_if_uninformed
from pymc_quantile.pyramids.results import drift, gaps, readings
from pymc_quantile.pyramids.results.observed import by_row, observed_intervals
from pymc_quantile.pyramids.results.overruling import check_counts
from pymc_quantile.pyramids.results.posterior import QuantilePosterior
from pymc_quantile.reporting import labels

if TYPE_CHECKING:
    import bambi

_MOST_NUMBERS = 10**7  # Draws are thinned to keep draws times rows within this.
_FEWEST_DRAWS = 100


def posterior(
    idata: Trace,
    name: str,
    *,
    model: "pm.Model | bambi.Model | None" = None,
    group: Literal["posterior", "prior"] = "posterior",
) -> QuantilePosterior:
    """Return the distribution behind any likelihood of this package, in the data's units.

    It warns if the chains have not converged, or if the prior or the base overrules the data. Where
    rows differ, it also warns if the share below a quantile drifts along any direction in which
    `mu` or `sigma` can move. `.plot_fit_check()` shows that.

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

    Examples
    --------
    >>> with pm.Model():
    ...     y = pq.PyramidNormal("y", 0, 1)
    ...     idata = pm.sample_prior_predictive(100, random_seed=1)
    ...     table = pq.posterior(idata, "y", group="prior").summary([0.1, 0.9])
    """
    model = from_bambi.pymc_model(model)
    variable, op, inputs = _find_likelihood(model, name)
    groups = from_bambi.as_sampled(model, compat.groups_of(idata))
    if group not in groups:
        raise ValueError(f"`idata` has no {group} group, only {list(groups)}. Sample it first.")
    law = readings.read(op, traces.on_all_rows(inputs[2:]))
    if random_ancestors([law.pyramid_index]):
        raise ValueError(
            f"The pyramid of each row of {name!r} is random, so it has no one posterior."
        )

    # One draw tells how many rows there are, and so how many draws the memory has room for.
    tensors = [law.knots, *law.parameters]
    (rows,) = evaluate([law.pyramid_index])
    first = traces.read_sources(model, tensors, groups[group].isel(chain=[0], draw=[0]))
    shape = np.broadcast_shapes(rows.shape, traces.over_draws(law.by_row, first).shape[1:])
    kept = traces.thinned(groups[group], max(_MOST_NUMBERS // math.prod(shape), _FEWEST_DRAWS))

    sources = traces.read_sources(model, tensors, kept)
    axes = labels.sample_axes(kept)
    count = math.prod(map(len, axes.values()))
    rows = np.broadcast_to(rows, shape).ravel()
    knots, *values = (traces.over_draws(tensor, sources) for tensor in tensors)
    batch = knots.shape[1:-1]
    knots = np.broadcast_to(knots, (count, *knots.shape[1:])).reshape(count, -1, knots.shape[-1])

    def every_nth(step: int) -> PyramidDraws:
        return law.make(knots[::step], [value[::step] for value in values], rows, shape)

    lines = law.lines | {"likelihood": f"{name}, {law.lines['likelihood']}"}
    if kept.sizes["draw"] < groups[group].sizes["draw"]:
        lines["draws"] = f"{count:,} are kept, for {len(rows):,} rows"
    drifts = None
    worst = None
    sampled = [groups[group][rv.name] for rv in sources if rv in model.free_RVs]
    if group == "posterior" and sampled:
        diagnostics = labels.Diagnostics.of(sampled, groups.get("sample_stats"))
        lines["sampling"] = diagnostics.report()
        worst = (float(diagnostics.ess), float(diagnostics.r_hat))
        fitted = _Fitted(name, model, op, law, sources, every_nth, count)
        if isinstance(op, NormalRV):
            size = groups.get("observed_data", {}).get(variable.name, rows).size
            lines |= _check_shape(fitted, size)
        observed = observed_intervals(model, variable, groups)
        if observed is not None and isinstance(op, LikelihoodRV):
            checked = every_nth(math.ceil(count / conflict.DRAWS))
            lines["prior check"] = check_counts(name, checked, by_row(observed, shape), batch)
        rows_differ = any(np.ptp(value.reshape(len(value), -1)[0]) > 0 for value in values)
        if observed is not None and rows_differ and _has_enough_rows(observed, shape):
            drifts, lines["fit check"] = _check_drift(fitted, observed)
    axes |= _observation_axes(model, name, shape)
    return QuantilePosterior(idata, every_nth(1), axes, lines, drift=drifts, worst=worst)


class _Fitted(NamedTuple):
    """A sampled likelihood, as the checks need it. `every_nth` thins its draws."""

    name: str
    model: pm.Model
    op: FormRV
    law: readings.Reading
    sources: traces.Sources
    every_nth: Callable[[int], PyramidDraws]
    draw_count: int

    @property
    def step(self) -> int:
        """The thinning that leaves enough draws for the checks on the errors."""
        return math.ceil(self.draw_count / drift.DRAWS)


def _check_shape(fitted: _Fitted, rows: int) -> dict[str, str]:
    """Warn if a `PyramidNormal`'s shape has no data, or has humps. Return any line to print."""
    if not fitted.model.potentials:
        warn_if_uninformed(fitted.model, [fitted.law.knots])
    finding = gaps.check_gap(fitted.name, fitted.every_nth(fitted.step), rows)
    return {"errors": finding} if finding else {}


def _has_enough_rows(observed: tuple[Array, Array, Array], shape: tuple[int, ...]) -> bool:
    """Return whether each distribution has its own observation, and enough of those count."""
    lower, _, weights = observed
    return lower.shape == shape and int(np.count_nonzero(weights)) >= drift.FEWEST_ROWS


def _check_drift(fitted: _Fitted, observed: tuple[Array, Array, Array]) -> tuple[drift.Drift, str]:
    """Run the fit check, which may name any free variable behind the rows' distributions."""
    model = fitted.model
    behind = set(traces.variables_behind(model, fitted.law.parameters)) & set(model.free_RVs)
    parameters = {
        rv.name: draws[:: fitted.step] for rv, draws in fitted.sources.items() if rv in behind
    }
    lower, upper, weights = (column.ravel() for column in observed)
    level = getattr(fitted.op.form, "level", 0.5)
    draws = fitted.every_nth(fitted.step)
    return drift.check_drift(fitted.name, draws, (lower, upper, weights), level, parameters)


def _find_likelihood(model: pm.Model, name: str) -> tuple[Tensor, FormRV, list[Tensor]]:
    """Return the variable with this name, and the Op and inputs inside any wrapper of it."""
    likelihoods = {}
    for rv in model.basic_RVs:
        is_partial = isinstance(rv.owner.op, PartialObservedRV)
        is_wrapped = is_partial or isinstance(rv.owner.op, MinibatchRandomVariable)
        op, inputs, _ = unwrap(rv.owner.inputs[0] if is_wrapped else rv)
        if readings.knows(op) and not (is_partial and rv.index):
            likelihoods[rv.name.removesuffix("_observed") if is_partial else rv.name] = (
                rv,
                op,
                inputs,
            )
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
