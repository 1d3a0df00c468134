"""Build a `QuantilePosterior` from a user's own model."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV

from pymc_quantile.common import compat, labels
from pymc_quantile.common.types import Array, Tensor, Trace
from pymc_quantile.distributions import base as bases
from pymc_quantile.distributions.form import unwrap
from pymc_quantile.distributions.graphs import evaluate, random_ancestors
from pymc_quantile.distributions.knots import source_of
from pymc_quantile.distributions.law import Law
from pymc_quantile.distributions.likelihood_rv import LikelihoodRV, SubstituteRV
from pymc_quantile.distributions.traces import over_draws, read_sources, variables_behind
from pymc_quantile.normal_centred.rv import NormalRV, ScoreLaw
from pymc_quantile.pyramid.draws import FamilyBase, PyramidDraws
from pymc_quantile.pyramid.score_draws import ScoreDraws
from pymc_quantile.results import drift, gaps
from pymc_quantile.results.graph_base import GraphBase
from pymc_quantile.results.observed import observed_intervals
from pymc_quantile.results.posterior import QuantilePosterior


def posterior(
    idata: Trace,
    name: str,
    *,
    model: pm.Model | None = None,
    group: Literal["posterior", "prior"] = "posterior",
) -> QuantilePosterior:
    """The distribution behind a `PyramidNormal` or one of the two likelihoods, in the data's units.

    It warns if the chains have not converged. Where rows differ, it also warns if the share below
    a quantile drifts along any direction in which `mu` or `sigma` can move.
    `.plot_fit_check()` shows that.

    Where the base or the pyramid differs between observations, there is a distribution for each,
    at the model's present data. Inside `pm.Censored` or `pm.Truncated`, it is the distribution
    before censoring or truncation.

    Parameters
    ----------
    idata
        The result of `pm.sample`.
    name : str
        The likelihood's name in the model.
    model : pm.Model, optional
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
    model = pm.modelcontext(model)
    variable, op, inputs = _find_likelihood(model, name)
    groups = compat.groups_of(idata)
    if group not in groups:
        raise ValueError(f"`idata` has no {group} group, only {list(groups)}. Sample it first.")
    dataset, law = groups[group], _read_law(op, inputs)
    family, parameters = law.family, law.parameters

    sources = read_sources(model, [law.knots, law.pyramid_index, *parameters], dataset)
    if random_ancestors([law.pyramid_index]):
        raise ValueError(
            f"The pyramid of each row of {name!r} is random, so it has no one posterior."
        )
    axes = labels.sample_axes(dataset)
    count = math.prod(map(len, axes.values()))
    knots, *values = (over_draws(tensor, sources) for tensor in [law.knots, *parameters])
    (rows,) = evaluate([law.pyramid_index])

    knots = np.broadcast_to(knots, (count, *knots.shape[1:])).reshape(count, -1, knots.shape[-1])
    own = np.broadcast_shapes(*(value.shape[1:] for value in values)) if family else None
    if own is None:
        first = {rv: draws[:1] for rv, draws in sources.items()}
        own = over_draws(bases.logp(law.base, pt.constant(0.5)), first).shape[1:]
    shape = np.broadcast_shapes(rows.shape, own)
    rows = np.broadcast_to(rows, shape).ravel()

    def every(step: int) -> PyramidDraws:
        some = [value[::step] for value in values]
        if family is None:
            graph = GraphBase(op.form.base, [p.type for p in parameters], some, shape)
            return PyramidDraws(op.form.levels, knots[::step], rows, op.form.smooth, graph)
        base = FamilyBase(family, [_by_row(value, shape) for value in some])
        if isinstance(op, NormalRV):
            points = knots[::step]
            return ScoreDraws.of(
                op.form.levels, points.reshape(*points.shape[:2], 2, -1), rows, base
            )
        return PyramidDraws(op.form.levels, knots[::step], rows, op.form.smooth, base)

    description = {
        "likelihood": f"{name}, {law.kind}",
        "base": family or str(law.base.owner.op.name),
    }
    description["knots"], drifts = str(len(op.form.levels)), None
    sampled = [dataset[own.name] for own in sources if own in model.free_RVs]
    if group == "posterior" and sampled:
        description["sampling"] = labels.Diagnostics.of(
            sampled, groups.get("sample_stats")
        ).report()
        varies = any(np.ptp(value.reshape(len(value), -1)[0]) > 0 for value in values)
        observed = observed_intervals(model, variable, groups, shape) if varies else None
        some = every(-(-count // drift.DRAWS))
        if isinstance(op, NormalRV) and (finding := gaps.check_gap(name, some)):
            description["errors"] = finding
        if observed is not None and np.count_nonzero(observed[2]) >= drift.FEWEST_ROWS:
            level, step = getattr(op.form, "level", 0.5), -(-count // drift.DRAWS)
            behind = set(variables_behind(model, parameters)).intersection(model.free_RVs)
            named = {rv.name: draws[::step] for rv, draws in sources.items() if rv in behind}
            drifts, description["fit check"] = drift.check_drift(name, some, observed, level, named)
    axes |= _observation_axes(model, name, shape)
    return QuantilePosterior(idata, every(1), axes, description, drift=drifts)


class _Reading(NamedTuple):
    """The tensors of a likelihood. The `parameters` are the family's, or else the base's inputs."""

    kind: str
    knots: Tensor
    pyramid_index: Tensor
    family: str | None
    parameters: list[Tensor]
    base: Tensor = None


def _read_law(op: Any, inputs: list[Tensor]) -> _Reading:
    if isinstance(op, NormalRV):
        own = ScoreLaw(op.form, *inputs[2:])
        return _Reading(
            "normal-centred",
            pt.concatenate([own.knots, own.scores], axis=-1),
            own.pyramid_index,
            "normal",
            [own.mu, own.sigma],
        )
    law = Law(op.form, *inputs[2:])
    kind = "substitute" if isinstance(op, SubstituteRV) else "smooth" if op.form.smooth else "exact"
    family = bases.family_of(law.base)
    parameters = bases.parameters_of(law.base) if family else law.base_inputs
    return _Reading(kind, *source_of(law.knots, law.pyramid_index), family, parameters, law.base)


def _find_likelihood(model: pm.Model, name: str) -> tuple[Tensor, Any, list[Tensor]]:
    found = {}
    for rv in model.basic_RVs:
        partial = isinstance(rv.owner.op, PartialObservedRV)
        op, inputs, _ = unwrap(rv.owner.inputs[0] if partial else rv)
        if isinstance(op, LikelihoodRV | NormalRV) and not (partial and rv.index):
            found[rv.name.removesuffix("_observed") if partial else rv.name] = rv, op, inputs
    if name not in found:
        raise ValueError(
            f"{name!r} is not a pyramid likelihood of this model. Choose from {list(found)}."
        )
    return found[name]


def _by_row(value: Array, shape: tuple[int, ...]) -> Array:
    if value[0].size > 1:
        value = np.moveaxis(np.broadcast_to(np.moveaxis(value, 0, -1), (*shape, len(value))), -1, 0)
    return value.reshape(len(value), -1, 1).astype(np.float64)


def _observation_axes(model: pm.Model, name: str, shape: tuple[int, ...]) -> dict[str, Array]:
    dims = model.named_vars_to_dims.get(name, ())[::-1]
    axes = {}
    for axis, length in enumerate(shape):
        from_end = len(shape) - 1 - axis
        dim = dims[from_end] if from_end < len(dims) else None
        values = model.coords.get(dim)
        known = values is not None and len(values) == length
        axes[dim or ("obs" if len(shape) == 1 else f"obs_{axis}")] = np.array(
            values if known else range(length)
        )
    return axes
