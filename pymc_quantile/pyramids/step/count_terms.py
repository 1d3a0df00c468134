"""Split each count likelihood into its rows, which meet the knots, and a part that does not."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV

from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import base as bases
from pymc_quantile.pyramids.distributions.by_pyramid import by_pyramid, mean_by_pyramid
from pymc_quantile.pyramids.distributions.form import rounding_edge, unwrap
from pymc_quantile.pyramids.distributions.graphs import depends_on
from pymc_quantile.pyramids.distributions.intervals import intervals_at
from pymc_quantile.pyramids.distributions.knots import source_of
from pymc_quantile.pyramids.distributions.law import PyramidLaw
from pymc_quantile.pyramids.distributions.likelihood_rv import (
    LikelihoodRV,
    SubstituteRV,
    support_penalty,
)
from pymc_quantile.pyramids.distributions.observations import require_one_base_each
from pymc_quantile.pyramids.maths.standard_laws import (
    GUMBEL,
    LOGISTIC,
    MIRRORED_GUMBEL,
    NORMAL,
    UNIT,
)

# The standard law of (y - location) / scale: the law, whether y is logged first, location, scale.
_STANDARD: dict[str | None, Callable[..., tuple[int, bool, Tensor, Tensor]]] = {
    "exponential": lambda scale: (MIRRORED_GUMBEL, True, pt.log(scale), pt.ones_like(scale)),
    "gumbel": lambda mu, beta: (GUMBEL, False, mu, beta),
    "logistic": lambda mu, s: (LOGISTIC, False, mu, s),
    "lognormal": lambda mu, sigma: (NORMAL, True, mu, sigma),
    "normal": lambda mu, sigma: (NORMAL, False, mu, sigma),
    "weibull": lambda shape, scale: (MIRRORED_GUMBEL, True, pt.log(scale), 1 / shape),
}


class Observations(NamedTuple):
    """Rows as intervals, in tensors that broadcast against each other."""

    lower: Tensor
    upper: Tensor
    weights: Tensor
    pyramid_index: Tensor
    is_point: Tensor


class BaseParameters(NamedTuple):
    """A base's parameters: a standard law's location and scale, or else the family's own."""

    family: str
    law: int
    parameters: list[Tensor]


@dataclass
class CountTerm:
    """A count likelihood, with its rows on the scale of a standard law."""

    variables: list[Tensor]  # the model's variables whose logp this is
    knots: Tensor  # as in the model, before random variables are replaced by their values
    substitute: bool
    samples: list[Observations]
    base_logp: Tensor  # by row. Unless `law` is UNIT, the kernels add the intervals' part.
    base_parameters: BaseParameters | None  # with parameters by pyramid
    values: Tensor  # on the data's scale, or their logs if the base's standard law is of those
    law: int = UNIT
    standardised: "CountTerm | None" = None  # the same term under another law, which is quicker

    @property
    def columns(self) -> list[Tensor]:
        """The tensors of all the samples."""
        return [column for sample in self.samples for column in sample]

    @property
    def tensors(self) -> list[Tensor]:
        """All that is computed without the knots."""
        return [self.base_logp, *self.columns]


def read_counts(model: pm.Model) -> list[CountTerm]:
    """Return the model's count likelihoods: plain, censored, truncated or with missing values."""
    counts = (_read_count(model, rv) for rv in model.observed_RVs)
    return [count for count in counts if count is not None]


def _read_count(model: pm.Model, rv: Tensor) -> CountTerm | None:
    """Return one observed variable as a count term, or None if it is no count likelihood."""
    variables = [rv]
    value = rv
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
    bounds = tensors[: len(bounds)]
    law = PyramidLaw(op.form, knots, *tensors[len(bounds) :])
    is_censored = isinstance(rv.owner.op, pm.Censored.rv_type)
    samples, logp = _on_data_scale(law, value, bounds, is_censored)
    substitute = isinstance(op, SubstituteRV)
    law_in_model = PyramidLaw(op.form, knots, pyramid_index, *inputs[4:])
    if substitute:
        require_one_base_each(law_in_model)  # `pm.set_data` may have changed the covariates.
        lower, upper = law.counted_interval(value)
        samples = [samples[0]._replace(lower=lower, upper=upper, is_point=pt.eq(lower, upper))]
    is_outside = (value < bounds[0]) | (value > bounds[1]) if bounds else np.array(False)
    logp = pt.switch(is_outside, -np.inf, logp)
    # The kernels sort points apart from intervals once a draw. Any point is also an interval.
    has_fixed_kinds = not depends_on([samples[0].is_point], model.continuous_value_vars)
    if not has_fixed_kinds:
        samples[0] = samples[0]._replace(is_point=pt.constant(np.array(False)))

    def to_unit(x: Tensor) -> Tensor:
        cdf = bases.cdf(law.base, x)
        return pt.switch(pt.isinf(x), x > 0, cdf) if bounds or op.form.intervals else cdf

    base_logp = support_penalty(law, logp) if substitute else law.weigh(logp)
    base_parameters, is_by_pyramid = _read_base_parameters(model, law_in_model)
    on_unit_scale = _mapped(samples, to_unit)
    term = CountTerm(variables, knots, substitute, on_unit_scale, base_logp, base_parameters, value)
    if not base_parameters or base_parameters.family not in _STANDARD or not has_fixed_kinds:
        return term

    standard, is_logged, location, scale = _STANDARD[base_parameters.family](
        *bases.parameters_of(law.base)
    )
    if is_logged:
        samples = _mapped(samples, _log)
        term.values = _log(value)
    if not substitute:
        density = pt.switch(samples[0].is_point, bases.logp(law.base, value), 0.0)
        density = law.weigh(pt.switch(is_outside, -np.inf, density))
        term.standardised = replace(
            term,
            law=standard,
            samples=_mapped(samples, lambda x: (x - location) / scale),
            base_logp=pt.switch(scale > 0, density, -np.inf),
        )
    elif is_by_pyramid and not depends_on(samples[0], model.continuous_value_vars):
        # These families' supports are fixed, so PyMC's check of the start covers the penalty.
        term.standardised = replace(term, law=standard, samples=samples, base_logp=pt.zeros(()))
    return term


def _read_base_parameters(model: pm.Model, law: PyramidLaw) -> tuple[BaseParameters | None, bool]:
    """Return the base's parameters, and whether all the rows of each pyramid have just that base.

    If they have not, those are their means. The `law` is in the model's random variables.
    """
    family = bases.family_of(law.base)
    if family is None:
        return None, False
    standard = UNIT
    by_row = bases.parameters_of(law.base)
    if family in _STANDARD:
        standard, _, *by_row = _STANDARD[family](*by_row)
    exact = [by_pyramid(tensor, law.pyramid_index, law.knots, 1.0) for tensor in by_row]
    parameters = [
        mean_by_pyramid(tensor, law.pyramid_index, law.knots, 1.0) if own is None else own
        for tensor, own in zip(by_row, exact)
    ]
    base_parameters = BaseParameters(family, standard, model.replace_rvs_by_values(parameters))
    return base_parameters, all(own is not None for own in exact)


def _on_data_scale(
    law: PyramidLaw, value: Tensor, bounds: list[Tensor], is_censored: bool
) -> tuple[list[Observations], Tensor]:
    """Return the rows in the data's units, and their log-probabilities under the base alone."""
    lower = value
    upper = value
    is_point = pt.constant(np.array(True))
    logp = law.unit_interval(value)[2]
    edges = bounds
    truncation = []
    if law.form.rounded:
        lower = value - law.resolution / 2
        upper = value + law.resolution / 2
        is_point = pt.le(law.resolution, 0)
        # Censoring takes in the cell of a bound's own value, and truncation keeps it.
        sides = (False, True) if is_censored else (True, False)
        edges = [
            rounding_edge(bound, law.resolution, upper=side) for bound, side in zip(bounds, sides)
        ]
    if (intervals := intervals_at(law.form.intervals, value)) is not None:
        lower = intervals.either(lower, intervals.lower)
        upper = intervals.either(upper, intervals.upper)
        is_point &= intervals.is_seen
    if is_censored:
        left = pt.eq(value, bounds[0])
        right = pt.eq(value, bounds[1])
        edge = pt.switch(left, edges[0], pt.switch(right, edges[1], value))
        lower = pt.switch(left, -np.inf, pt.switch(right, edge, lower))
        upper = pt.switch(left, edge, pt.switch(right, np.inf, upper))
        is_point &= ~(left | right)
        logp = pt.switch(right, bases.logccdf(law.base, edge), logp)
        logp = pt.switch(left, bases.logcdf(law.base, edge), logp)
    elif bounds:
        # Dividing by the mass between the bounds is one more observation, of weight -1.
        low, high = (edge.astype("float64") for edge in edges)
        never_a_point = pt.constant(np.array(False))
        truncation = [
            Observations(low, high, -pt.ones_like(value), law.pyramid_index, never_a_point)
        ]
        below = bases.logcdf(law.base, edges[1])
        above = bases.logccdf(law.base, edges[0])
        between = pt.switch(pt.isinf(bounds[1]), above, bases.log_probability(law.base, *edges))
        logp -= pt.switch(pt.isinf(bounds[0]), below, between)
    return [Observations(lower, upper, law.weights, law.pyramid_index, is_point), *truncation], logp


def _log(x: Tensor) -> Tensor:
    """Return log x, which is minus infinity for an interval's end below zero."""
    return pt.log(pt.maximum(x, 0))


def _mapped(
    samples: list[Observations], function: Callable[[Tensor], Tensor]
) -> list[Observations]:
    """Return the rows with this function applied to both their ends."""
    ends = {end: function(end) for sample in samples for end in sample[:2]}
    return [
        sample._replace(lower=ends[sample.lower], upper=ends[sample.upper]) for sample in samples
    ]
