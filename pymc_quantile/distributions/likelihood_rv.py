"""The likelihoods' random variables, and how PyMC gets their logp, CDF and quantiles."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_value
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf, _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from pymc_quantile.common import compat, internals
from pymc_quantile.common.types import Tensor
from pymc_quantile.distributions.form import FormRV
from pymc_quantile.distributions.law import Law, LikelihoodForm
from pymc_quantile.distributions.ops import count_logp


class LikelihoodRV(FormRV):
    """Draws by inversion. The parameters are the inputs of `Law`."""

    ndim_supp = 0
    form: LikelihoodForm

    @classmethod
    def rv_op(
        cls, *parameters: Tensor, form: LikelihoodForm, size: Tensor = None, rng: Tensor = None
    ) -> Tensor:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inputs = [parameter.type() for parameter in parameters]
        law = Law(form, *inputs)
        next_rng, level = compat.draw(pt.random.uniform, size=size, rng=rng)
        value = law.icdf(level)
        if form.rounded:
            value = round_to(value, law.resolution)
        op = cls(
            inputs=[rng, size, *inputs],
            outputs=[next_rng, pt.specify_shape(value, tuple(size))],
            extended_signature="[rng],[size],(k)" + ",()" * (len(inputs) - 1) + "->[rng],()",
            form=form,
        )
        return op(rng, size, *parameters)


class ExactRV(LikelihoodRV):
    name = "pyramid_likelihood"
    _print_name = ("PyramidLikelihood", "\\operatorname{PyramidLikelihood}")


class SubstituteRV(LikelihoodRV):
    name = "substitute_likelihood"
    _print_name = ("SubstituteLikelihood", "\\operatorname{SubstituteLikelihood}")


def round_to(value: Tensor, resolution: Tensor) -> Tensor:
    """The nearest multiple of the resolution, where there is one."""
    return pt.switch(resolution > 0, pt.floor(value / resolution + 0.5) * resolution, value)


def law_of(rv: Tensor) -> Law:
    """The law of a likelihood's random variable."""
    return Law(rv.owner.op.form, *rv.owner.inputs[2:])


@_logprob.register(ExactRV)
def _exact_logp(op: ExactRV, values: Any, rng: Any, size: Any, *inputs: Tensor, **_: Any) -> Tensor:
    return Law(op.form, *inputs).logp(values[0])


@_logprob.register(SubstituteRV)
def _substitute_logp(
    op: Any, values: Any, rng: Any, size: Any, *inputs: Tensor, **_: Any
) -> Tensor:
    if internals.computing_log_likelihood():
        raise ValueError(
            "SubstituteLikelihood scores all the counts at once. It has no pointwise terms, so "
            "there is no log-likelihood for LOO or WAIC. Compare PyramidLikelihood models instead."
        )
    law = Law(op.form, *inputs)
    lower, upper, base_logp = law.unit_interval(values[0])
    logp = count_logp(law.knots, op.form.levels, law.rows, lower, upper, law.weights)
    return logp + support_penalty(law, base_logp)


def support_penalty(law: Law, base_logp: Tensor) -> Tensor:
    """Zero, or minus infinity if the base rules out an observation."""
    return pt.switch(pt.any(pt.isneginf(law.weigh(base_logp))), -np.inf, 0.0)


def refuse_weighted_tail(weighted: bool) -> None:
    """PyMC's censoring and truncation would leave the weights off their CDF terms."""
    if weighted:
        raise ValueError(
            "`weights` cannot be combined with a CDF, pm.Censored or pm.Truncated. Leave them out "
            "and write pm.Potential(name, weights * pm.logp(dist, y))."
        )


def _log_tail(op: ExactRV, value: Tensor, inputs: Any, *, upper: bool) -> Tensor:
    refuse_weighted_tail(op.form.weighted)
    return Law(op.form, *inputs[2:]).log_tail(value, upper=upper)


@_logcdf.register(ExactRV)
def _exact_logcdf(op: ExactRV, value: Tensor, *inputs: Tensor, **_: Any) -> Tensor:
    return _log_tail(op, value, inputs, upper=False)


@_logccdf.register(ExactRV)
def _exact_logccdf(op: ExactRV, value: Tensor, *inputs: Tensor, **_: Any) -> Tensor:
    return _log_tail(op, value, inputs, upper=True)


@_icdf.register(ExactRV)
def _exact_icdf(
    op: ExactRV, level: Tensor, rng: Any, size: Any, *inputs: Tensor, **_: Any
) -> Tensor:
    return check_icdf_value(Law(op.form, *inputs).icdf(level), level)


@_support_point.register(LikelihoodRV)
def _median(op: LikelihoodRV, rv: Tensor, rng: Any, size: Tensor, *inputs: Tensor) -> Tensor:
    return pt.full(tuple(size), Law(op.form, *inputs).icdf(pt.constant(np.float64(0.5))))
