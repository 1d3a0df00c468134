"""Sort a model's log-density into the terms that are compiled and those that are not.

Every term goes into exactly one of three places. A term is compiled only if it is a pyramid's
prior, or a count likelihood whose sole link to the sampled pyramids is its own knots. All other
terms are kept as the model wrote them, so nothing can be dropped.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV

from pymc_quantile.common.types import Tensor
from pymc_quantile.distributions import base as bases
from pymc_quantile.distributions.form import rounding_edge, unwrap
from pymc_quantile.distributions.graphs import depends_on
from pymc_quantile.distributions.knots import source_of
from pymc_quantile.distributions.law import Law
from pymc_quantile.distributions.likelihood_rv import LikelihoodRV, SubstituteRV, support_penalty
from pymc_quantile.distributions.pyramid import PriorForm, PyramidRV
from pymc_quantile.distributions.transform import StickBreaking


class Observations(NamedTuple):
    """One likelihood's data on the unit interval, as tensors or as arrays."""

    pyramid_index: Tensor
    lower: Tensor
    upper: Tensor
    weights: Tensor


@dataclass
class CountTerm:
    """A count likelihood, split into the part that involves the knots and the rest."""

    variables: list[Tensor]  # the model's variables whose logp this is
    knots: Tensor  # as in the model, before random variables are replaced by their values
    levels: Any
    substitute: bool
    samples: list[Observations]
    base_logp: Tensor
    family: str | None
    base_parameters: list[Tensor]

    @property
    def tensors(self) -> list[Tensor]:
        """All that is computed without the knots."""
        columns = [column for sample in self.samples for column in sample]
        return [self.base_logp, *self.base_parameters, *columns]


@dataclass
class PyramidTerms:
    """A batch of pyramids whose prior is compiled, and its compiled likelihoods."""

    value: Tensor
    form: PriorForm
    transformed: bool
    concentration: Tensor
    center: Tensor
    counts: list[CountTerm] = field(default_factory=list)


@dataclass
class Reading:
    """log-density = the pyramids' terms + `knot_free` + `others`."""

    pyramids: list[PyramidTerms]
    knot_free: list[Tensor]
    others: list[Tensor]


def model_terms(model: pm.Model) -> dict[Tensor, Tensor]:
    """The summed log-density of each variable and Potential, in terms of value variables."""
    variables = model.basic_RVs + model.potentials
    return {rv: term.sum() for rv, term in zip(variables, model.logp(variables, sum=False))}


def read_model(model: pm.Model, values: list[Tensor], *, compiled: bool) -> Reading:
    """Read the model for a step that updates these value variables."""
    found = {model.values_to_rvs[value]: _read_pyramid(model, value) for value in values}
    candidates = [pyramid.value for pyramid in found.values() if pyramid]
    pyramids = {
        rv: pyramid
        for rv, pyramid in found.items()
        if pyramid and not depends_on([pyramid.concentration, pyramid.center], candidates)
    }
    knots = [pyramid.value for pyramid in pyramids.values()]
    terms = {rv: term for rv, term in model_terms(model).items() if rv not in pyramids}

    reading = Reading(list(pyramids.values()), [], [])
    for count in read_counts(model) if compiled else []:
        pyramid = pyramids.get(count.knots)
        if pyramid is None or depends_on(count.tensors, knots):
            continue
        if count.substitute and any(other.substitute for other in pyramid.counts):
            continue  # Two multinomials are not the multinomial of the pooled counts.
        pyramid.counts.append(count)
        reading.knot_free.append(count.base_logp)
        for rv in count.variables:
            del terms[rv]
    for term in terms.values():
        (reading.others if depends_on([term], knots) else reading.knot_free).append(term)
    return reading


def _read_pyramid(model: pm.Model, value: Tensor) -> PyramidTerms | None:
    rv = model.values_to_rvs[value]
    transform = model.rvs_to_transforms[rv]
    if not isinstance(rv.owner.op, PyramidRV) or not isinstance(transform, StickBreaking | None):
        return None
    parameters = model.replace_rvs_by_values(rv.owner.inputs[2:])
    return PyramidTerms(value, rv.owner.op.form, transform is not None, *parameters)


def read_counts(model: pm.Model) -> list[CountTerm]:
    """The model's count likelihoods: plain, censored, truncated or with missing values."""
    counts = (_read_count(model, rv) for rv in model.observed_RVs)
    return [count for count in counts if count is not None]


def _read_count(model: pm.Model, rv: Tensor) -> CountTerm | None:
    variables, value = [rv], rv
    if isinstance(rv.owner.op, PartialObservedRV):
        variables = list(rv.owner.outputs)
        rv, mask = rv.owner.inputs
        value = pt.zeros(mask.shape, "float64")[~mask].set(variables[0])[mask].set(variables[1])
    op, inputs, bounds = unwrap(rv)
    if not isinstance(op, LikelihoodRV) or op.form.smooth:
        return None
    if any(model.rvs_to_transforms[variable] is not None for variable in variables):
        return None

    knots, pyramid_index = source_of(*inputs[2:4])
    value, *tensors = model.replace_rvs_by_values([value, *bounds, pyramid_index, *inputs[4:]])
    bounds, law = tensors[: len(bounds)], Law(op.form, knots, *tensors[len(bounds) :])
    lower, upper, logp = law.unit_interval(value)
    samples, edges = [], bounds
    is_censored = isinstance(rv.owner.op, pm.Censored.rv_type)
    if bounds and op.form.rounded:
        # Censoring takes in the cell of a bound's own value, and truncation keeps it.
        sides = (False, True) if is_censored else (True, False)
        edges = [rounding_edge(b, law.resolution, upper=side) for b, side in zip(bounds, sides)]
    if is_censored:
        left, right = pt.eq(value, bounds[0]), pt.eq(value, bounds[1])
        edge = pt.switch(left, edges[0], pt.switch(right, edges[1], value))
        at = bases.cdf(law.base, edge)
        lower = pt.switch(left, 0.0, pt.switch(right, at, lower))
        upper = pt.switch(left, at, pt.switch(right, 1.0, upper))
        logp = pt.switch(right, bases.logccdf(law.base, edge), logp)
        logp = pt.switch(left, bases.logcdf(law.base, edge), logp)
    elif bounds:
        # Dividing by the mass between the bounds is one more observation, of weight -1.
        low, high = [
            pt.switch(pt.isinf(bound), limit, bases.cdf(law.base, bound))
            for bound, limit in zip(edges, (0.0, 1.0))
        ]
        samples.append(Observations(law.pyramid_index, low, high, -pt.ones_like(value)))
        below, above = bases.logcdf(law.base, edges[1]), bases.logccdf(law.base, edges[0])
        between = pt.switch(pt.isinf(bounds[1]), above, bases.log_probability(law.base, *edges))
        logp -= pt.switch(pt.isinf(bounds[0]), below, between)
    if bounds:
        logp = pt.switch((value < bounds[0]) | (value > bounds[1]), -np.inf, logp)

    substitute = isinstance(op, SubstituteRV)
    family = bases.family_of(law.base)
    return CountTerm(
        variables=variables,
        knots=knots,
        levels=op.form.levels,
        substitute=substitute,
        samples=[Observations(law.pyramid_index, lower, upper, law.weights), *samples],
        base_logp=support_penalty(law, logp) if substitute else law.weigh(logp).sum(),
        family=family,
        base_parameters=bases.parameters_of(law.base) if family else [],
    )
