"""The likelihoods' random variables, and how PyMC gets their logp, CDF and quantiles."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.logprob.transforms import Transform

from pymc_quantile.common.checks import warn
from pymc_quantile.interop import compat
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import base as bases
from pymc_quantile.pyramids.distributions.form import (
    ScalarRV,
    refuse_in_mixture,
    refuses_pointwise,
    register_quantile,
    register_tails,
    round_to,
)
from pymc_quantile.pyramids.distributions.graphs import fixed_value
from pymc_quantile.pyramids.distributions.law import LikelihoodForm, PyramidLaw
from pymc_quantile.pyramids.distributions.observations import check_present_data
from pymc_quantile.pyramids.distributions.ops import count_logp
from pymc_quantile.pyramids.distributions.support import transform_of


class LikelihoodRV(ScalarRV):
    """The variable of either likelihood, drawn by inversion. Its parameters are `PyramidLaw`'s."""

    ndim_supp = 0
    form: LikelihoodForm
    resolution_position = 2

    @classmethod
    def draws(
        cls, form: LikelihoodForm, size: Tensor, rng: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        law = PyramidLaw(form, *inputs)
        next_rng, level = compat.draw(pt.random.uniform, size=size, rng=rng)
        value = law.icdf(level)
        return next_rng, round_to(value, law.resolution) if form.rounded else value

    @classmethod
    def signature_for(cls, count: int) -> str:
        """Return the signature of the knots and then scalars, whose number depends on the base."""
        return "[rng],[size],(k)" + ",()" * (count - 1) + "->[rng],()"


class ExactRV(LikelihoodRV):
    """The variable behind `PyramidLikelihood`."""

    name = "pyramid_likelihood"
    _print_name = ("PyramidLikelihood", "\\operatorname{PyramidLikelihood}")


class SubstituteRV(LikelihoodRV):
    """The variable behind `SubstituteLikelihood`."""

    name = "substitute_likelihood"
    _print_name = ("SubstituteLikelihood", "\\operatorname{SubstituteLikelihood}")


def law_of(rv: Tensor) -> PyramidLaw:
    """Return the law of a likelihood's random variable."""
    return PyramidLaw(rv.owner.op.form, *rv.owner.inputs[2:])


@_logprob.register(ExactRV)
def _exact_logp(
    op: ExactRV, values: Sequence[Tensor], rng: Tensor, size: Tensor, *inputs: Tensor, **_: object
) -> Tensor:
    """Return each value's term of the exact likelihood (eq. 10)."""
    if op.form.weighted:
        refuse_in_mixture("A likelihood with `weights`")
    law = PyramidLaw(op.form, *inputs)
    check_present_data(law, values[0], substitute=False)
    return law.logp(values[0])


@_logprob.register(SubstituteRV)
def _substitute_logp(
    op: SubstituteRV,
    values: Sequence[Tensor],
    rng: Tensor,
    size: Tensor,
    *inputs: Tensor,
    **_: object,
) -> Tensor:
    """Return the substitute log-likelihood of all the values together (eq. 11)."""
    refuse_in_mixture("SubstituteLikelihood")
    if refuses_pointwise(
        "SubstituteLikelihood scores all the counts at once. It has no pointwise terms, so there "
        "is no log-likelihood for LOO or WAIC. Compare PyramidLikelihood models instead."
    ):
        return pt.full_like(values[0], np.nan, dtype="float64")
    law = PyramidLaw(op.form, *inputs)
    check_present_data(law, values[0], substitute=True)
    lower, upper = (bases.cdf(law.base, end) for end in law.counted_interval(values[0]))
    logp = count_logp(law.knots, op.form.levels, law.pyramid_index, lower, upper, law.weights)
    return logp + support_penalty(law, law.unit_interval(values[0])[2]).sum()


def support_penalty(law: PyramidLaw, base_logp: Tensor) -> Tensor:
    """Return zero for each row, or minus infinity if the base rules it out."""
    return pt.switch(pt.isneginf(law.weigh(base_logp)), -np.inf, 0.0)


def _log_tail(form: LikelihoodForm, value: Tensor, inputs: Sequence[Tensor], upper: bool) -> Tensor:
    """Return the log CDF at this value, or if `upper` the log survival function."""
    return PyramidLaw(form, *inputs).log_tail(value, upper=upper)


register_tails(ExactRV, _log_tail)


@_logcdf.register(SubstituteRV)
def _no_cdf(*_: object, **__: object) -> NoReturn:
    """Refuse a CDF, which the substitute likelihood does not have."""
    raise ValueError(
        "SubstituteLikelihood scores counts and has no CDF, so it cannot be censored or truncated. "
        "Use PyramidLikelihood."
    )


def _exact_quantile(form: LikelihoodForm, level: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Return the quantile at this level."""
    law = PyramidLaw(form, *inputs)
    return bases.icdf_with_gradient(law.base, law.unit_quantile(level))


def _substitute_quantile(form: LikelihoodForm, level: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Return the quantile at this level, with a warning unless the level is a knot's."""
    asked = fixed_value(level)
    is_learned = asked is not None and np.isclose(asked[..., None], form.levels).any(axis=-1).all()
    if not is_learned:
        warn(
            "SubstituteLikelihood learns only its knots. At any other level, pm.icdf follows the "
            "base between them, and may be far off. Put that level among the pyramid's `levels`, "
            "or read it afterwards from pq.posterior."
        )
    return _exact_quantile(form, level, inputs)


register_quantile(ExactRV, _exact_quantile)
register_quantile(SubstituteRV, _substitute_quantile)


@_support_point.register(LikelihoodRV)
def _median(op: LikelihoodRV, rv: Tensor, rng: Tensor, size: Tensor, *inputs: Tensor) -> Tensor:
    """Return the median, as the point at which PyMC starts."""
    return pt.full(tuple(size), PyramidLaw(op.form, *inputs).icdf(pt.constant(np.float64(0.5))))


@_default_transform.register(ExactRV)
def _exact_transform(op: ExactRV, rv: Tensor) -> Transform | None:
    """Return the transform of an unobserved variable, which has its base's support."""
    return transform_of(law_of(rv))
