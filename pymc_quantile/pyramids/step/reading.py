"""Sort a model's log-density into the terms that are compiled and those that are not.

Every term goes into exactly one of three places. A term is compiled only if it is a pyramid's
prior, or a count likelihood whose sole link to the sampled pyramids is its own knots. All other
terms are kept as the model wrote them, so nothing can be dropped.
"""

import math
from dataclasses import dataclass, field, replace

import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import depends_on
from pymc_quantile.pyramids.distributions.knots import centres_of
from pymc_quantile.pyramids.distributions.pyramid import PriorForm, PyramidRV
from pymc_quantile.pyramids.distributions.transform import StickBreaking
from pymc_quantile.pyramids.step.count_terms import (
    BaseParameters,
    CountTerm,
    Observations,
    read_counts,
)
from pymc_quantile.pyramids.step.evaluator import ModelPoint


@dataclass
class PyramidTerms:
    """A batch of pyramids whose prior is compiled, and its compiled likelihoods."""

    value: Tensor
    form: PriorForm
    transformed: bool
    concentration: Tensor
    center: Tensor
    centres: Tensor | None = None  # If the batch before is the `center`, each pyramid's among it.
    counts: list[CountTerm] = field(default_factory=list)
    base_parameters: BaseParameters | None = None  # of a base that the step moves

    @property
    def prior(self) -> list[Tensor]:
        """The concentration, and the `center` or the `centres` that stand for it."""
        return [self.concentration, self.center if self.centres is None else self.centres]

    @property
    def substitute_rows(self) -> list[Tensor]:
        """The values, weights and pyramids of the substitute likelihood's rows, if it has one."""
        for count in self.counts:
            if count.substitute:
                return [count.values, count.samples[0].weights, count.samples[0].pyramid_index]
        return []

    @property
    def tensors(self) -> list[Tensor]:
        """All that the kernels are given."""
        columns = [column for count in self.counts for column in count.columns]
        base_parameters = self.base_parameters.parameters if self.base_parameters else []
        return [*self.prior, *columns, *self.substitute_rows, *base_parameters]


@dataclass
class SortedTerms:
    """A model's log-density, as the `pyramids`' compiled terms and two kinds of other term.

    No knot enters the `knot_free` ones. The `others` are scored by the model's own graph.
    """

    pyramids: list[PyramidTerms]
    knot_free: list[Tensor]
    others: list[Tensor]


def model_terms(model: pm.Model, variables: list[Tensor]) -> list[Tensor]:
    """Return the log-density of each of these variables and Potentials, in the value variables."""
    return model.logp(variables, sum=False) if variables else []


def read_model(
    model: pm.Model, values: list[Tensor], point: ModelPoint, *, compiled: bool, standardise: bool
) -> SortedTerms:
    """Read the model for a step that updates these value variables."""
    every = {model.values_to_rvs[value]: _read_pyramid(model, value) for value in values}
    read = {rv: pyramid for rv, pyramid in every.items() if pyramid}
    priors = [tensor for pyramid in read.values() for tensor in pyramid.prior]
    # A pyramid that other pyramids' priors rest on is their parameter, or their compiled centre.
    pyramids = {
        rv: pyramid for rv, pyramid in read.items() if not depends_on(priors, [pyramid.value])
    }
    knots = [pyramid.value for pyramid in pyramids.values()]
    uncompiled = [rv for rv in model.basic_RVs + model.potentials if rv not in pyramids]

    for count in read_counts(model) if compiled else []:
        pyramid = pyramids.get(count.knots)
        if pyramid is None or depends_on(count.tensors, knots):
            continue
        if count.substitute and any(other.substitute for other in pyramid.counts):
            continue  # Two multinomials are not the multinomial of the pooled counts.
        pyramid.counts.append(count)
        uncompiled = [rv for rv in uncompiled if rv not in count.variables]

    terms = dict(zip(uncompiled, model_terms(model, uncompiled)))
    reading = SortedTerms([], [], [])
    for rv, pyramid in pyramids.items():
        found = _compiled_centres(model, rv, read, terms)
        if found is not None:
            parent, pyramid.centres = found
            reading.pyramids.append(read[parent])
            del terms[parent]
        reading.pyramids.append(pyramid)

    for pyramid in reading.pyramids:
        size = math.prod(point[pyramid.value.name].shape[:-1])
        counts = pyramid.counts
        moving = [
            count
            for count in counts
            if count.base_parameters and depends_on(count.base_parameters.parameters, values)
        ]
        pyramid.base_parameters = moving[0].base_parameters if moving else None
        quicker = [count.standardised for count in counts if count.standardised]
        has_one_law = len(quicker) == len(counts) and len({count.law for count in quicker}) == 1
        is_mixed = len(counts) > 1 and any(count.substitute for count in counts)
        if standardise and moving and has_one_law and not is_mixed:
            counts = quicker
        pyramid.counts = [_with_fixed_pyramids(count, size, model) for count in counts]
        reading.knot_free += [count.base_logp for count in counts]
    for term in terms.values():
        (reading.others if depends_on([term], knots) else reading.knot_free).append(term)
    return reading


def _read_pyramid(model: pm.Model, value: Tensor) -> PyramidTerms | None:
    """Return the prior of a value variable if it is a pyramid that the kernels can move."""
    rv = model.values_to_rvs[value]
    transform = model.rvs_to_transforms[rv]
    if not isinstance(rv.owner.op, PyramidRV) or not isinstance(transform, StickBreaking | None):
        return None
    parameters = model.replace_rvs_by_values(rv.owner.inputs[2:])
    return PyramidTerms(value, rv.owner.op.form, transform is not None, *parameters)


def _compiled_centres(
    model: pm.Model, rv: Tensor, read: dict[Tensor, PyramidTerms], terms: dict[Tensor, Tensor]
) -> tuple[Tensor, Tensor] | None:
    """Return the pyramids that centre this batch and do nothing else, and which centres each.

    `read` has all the step's pyramids, and `terms` the log-densities that are not compiled.
    """
    parent, index = centres_of(rv) or (None, None)
    if parent not in read or read[parent].form.adaptive or read[rv].form.adaptive:
        return None
    (index,) = model.replace_rvs_by_values([index])
    rest = [term for variable, term in terms.items() if variable is not parent]
    rest += [read[rv].concentration]
    for pyramid in read.values():
        rest += [tensor for count in pyramid.counts for tensor in count.tensors]
        rest += [] if pyramid is read[rv] else pyramid.prior
    if depends_on(rest, [read[parent].value]) or depends_on([index], model.continuous_value_vars):
        return None
    return parent, index


def _with_fixed_pyramids(count: CountTerm, size: int, model: pm.Model) -> CountTerm:
    """Return the term with rows that keep their pyramids for a whole draw, as the kernels need.

    If a continuous variable picks the pyramid, as a change point does, every pyramid gets every
    row, and the weights do the picking.
    """

    def everywhere(sample: Observations) -> Observations:
        each = pt.shape_padright(
            pt.arange(size, dtype="int64"), max(tensor.ndim for tensor in sample)
        )
        weights = sample.weights * pt.eq(sample.pyramid_index, each)
        return sample._replace(weights=weights, pyramid_index=each)

    if not depends_on([count.samples[0].pyramid_index], model.continuous_value_vars):
        return count
    return replace(count, samples=[everywhere(sample) for sample in count.samples])
