"""What our random variables share: settings beside their tensors, rounding and weights."""

import contextlib
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_value
from pymc.distributions.distribution import PartialObservedRV, SymbolicRandomVariable
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf
from pymc.pytensorf import normalize_rng_param
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.op import Op
from pytensor.tensor.random.utils import normalize_size_param

from pymc_quantile.common.checks import warn
from pymc_quantile.interop import internals
from pymc_quantile.interop.tensors import Tensor

_ON_GRID = 1e-7  # of a step; 0.3 / 0.1 is not 3 in binary
_TRUNCATED = "pymc.distributions.truncated._truncated", "The CDF of a rounded variable"
_AT_AN_EDGE = "lower edge"
_IS_TRUNCATING = ContextVar("is_truncating", default=False)  # a rounded variable


class FormRV(SymbolicRandomVariable):
    """A random variable that keeps its `form`, a record of settings, when PyMC rebuilds it."""

    resolution_position: int  # among the parameters

    def __init__(self, *args: Any, form: Any, **kwargs: Any) -> None:
        self.form = form
        super().__init__(*args, **kwargs)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.rv_op(*args, form=self.form, **kwargs)


class ScalarRV(FormRV):
    """A variable with one number for each row. A subclass says only how it `draws` them."""

    @classmethod
    def draws(cls, form: Any, size: Tensor, rng: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the next random state, and draws of this `size` given the parameters `inputs`."""
        raise NotImplementedError

    @classmethod
    def signature_for(cls, count: int) -> str:
        """Return the extended signature with this many parameters."""
        return cls.extended_signature

    @classmethod
    def rv_op(
        cls, *parameters: Tensor, form: Any, size: Tensor = None, rng: Tensor = None
    ) -> Tensor:
        """Return a new variable, whose graph is that of `draws`."""
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        inputs = [parameter.type() for parameter in parameters]
        next_rng, value = cls.draws(form, size, rng, *inputs)
        op = cls(
            inputs=[rng, size, *inputs],
            outputs=[next_rng, pt.specify_shape(value, tuple(size))],
            extended_signature=cls.signature_for(len(inputs)),
            form=form,
        )
        return op(rng, size, *parameters)


def round_to(value: Tensor, resolution: Tensor) -> Tensor:
    """Return the nearest multiple of the resolution, or the value itself where that is zero."""
    return pt.switch(resolution > 0, pt.floor(value / resolution + 0.5) * resolution, value)


def rounding_edge(value: Tensor, resolution: Tensor, *, upper: bool) -> Tensor:
    """Return where "at most `value`" ends before rounding, or if `upper`, "at least" begins."""
    sign = -1 if upper else 1
    width = pt.switch(resolution > 0, resolution, 1.0)
    steps = pt.floor(sign * value / width + _ON_GRID) + 0.5
    return pt.switch(resolution > 0, sign * steps * width, value)


def refuse_in_mixture(what: str) -> None:
    """Raise an error if `pm.Mixture` is asking for the logp of this likelihood.

    A mixture adds up its components' densities, which these are not.
    """
    if internals.inside_mixture():
        raise ValueError(
            f"{what} cannot be a component of pm.Mixture. For weights, leave them out and write "
            "pm.Potential(name, weights * pm.logp(mixture, y))."
        )


def refuses_pointwise(reason: str) -> bool:
    """Raise an error if a pointwise log-likelihood is being asked for, and else return False.

    At the end of `pm.sample` an error would lose the draws. There it warns and returns True, and
    the caller must give NaN.
    """
    if not internals.computing_log_likelihood():
        return False
    if not internals.sampling():
        raise ValueError(reason)
    warn(f"The log-likelihood is NaN. {reason}")
    return True


def register_tails(kind: type[FormRV], log_tail: Callable[..., Tensor]) -> None:
    """Give PyMC the CDF, censoring and truncation, from log_tail(form, value, inputs, upper).

    For a rounded variable each tail includes the value itself, as censoring at it does.
    """

    def tail(upper: bool) -> Callable[..., Tensor]:
        def log_probability(
            op: FormRV, value: Tensor, rng: Tensor, size: Tensor, *inputs: Tensor, **_: object
        ) -> Tensor:
            if op.form.weighted:  # PyMC would leave the weights off these terms.
                raise ValueError(
                    "`weights` cannot be combined with a CDF, pm.Censored or pm.Truncated. Leave "
                    "them out and write pm.Potential(name, weights * pm.logp(dist, y))."
                )
            if op.form.rounded:
                internals.borrowed(*_TRUNCATED)
                value = rounding_edge(value, inputs[op.resolution_position], upper=upper)
            return log_tail(op.form, value, inputs, upper)

        return log_probability

    _logcdf.register(kind)(tail(False))
    _logccdf.register(kind)(tail(True))
    with contextlib.suppress(ImportError):  # `tail` raises it, when it matters.
        internals.borrowed(*_TRUNCATED).register(kind)(_truncate_rounded)


def register_quantile(kind: type[FormRV], quantile: Callable[..., Tensor]) -> None:
    """Give `pm.icdf` the function quantile(form, level, inputs).

    It is the quantile before any rounding, as in `pq.posterior`, and so has a gradient. Only the
    draws of `pm.Truncated`, which come from it, are rounded.
    """

    def inverse(
        op: FormRV, level: Tensor, rng: Tensor, size: Tensor, *inputs: Tensor, **_: object
    ) -> Tensor:
        value = quantile(op.form, level.astype("float64"), inputs)
        if _IS_TRUNCATING.get():
            value = round_to(value, inputs[op.resolution_position])
        return check_icdf_value(value, level)

    _icdf.register(kind)(inverse)


def _truncate_rounded(
    op: FormRV, lower: Tensor, upper: Tensor, size: Tensor, *inputs: Tensor
) -> Tensor:
    """Return a truncated variable that is rounded, and keeps its lower bound's own value.

    PyMC takes away P(Y <= lower), so the bound must move to just below that value.
    """
    if not op.form.rounded or _IS_TRUNCATING.get():
        raise NotImplementedError  # PyMC's own truncation then takes over.
    if lower is not None and getattr(lower, "name", None) != _AT_AN_EDGE:
        lower = rounding_edge(pt.as_tensor(lower), inputs[2 + op.resolution_position], upper=True)
        lower.name = _AT_AN_EDGE
    token = _IS_TRUNCATING.set(True)
    try:
        # The inverse CDF serves for draws, so the limit on rejections is never used.
        return pm.Truncated.rv_op(op(*inputs), lower, upper, max_n_steps=10_000, size=size)
    finally:
        _IS_TRUNCATING.reset(token)


def unwrap(rv: Tensor) -> tuple[Op, list[Tensor], list[Tensor]]:
    """Return the Op and inputs inside any pm.Censored or pm.Truncated, and its bounds."""
    op = rv.owner.op
    inputs = rv.owner.inputs
    if isinstance(op, pm.Censored.rv_type):
        return inputs[0].owner.op, inputs[0].owner.inputs, inputs[1:]
    if isinstance(op, pm.Truncated.rv_type):
        return op.base_rv_op, inputs[:-2], inputs[-2:]
    return op, inputs, []


def whole_variable(rv: Tensor) -> Tensor:
    """Return the variable inside any wrapper of PyMC's for missing values or minibatches."""
    is_wrapped = isinstance(rv.owner.op, PartialObservedRV | MinibatchRandomVariable)
    return rv.owner.inputs[0] if is_wrapped else rv
