"""The model's variable `<name>_shape`: the default pyramid's effects, and their prior.

They follow one multivariate t. That holds a nearly normal law close to the normal, and frees all
the effects once the data move one. Separate heavy tails would give a posterior mode for each effect
that could stand in for another.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor import config
from pytensor.tensor.random.utils import normalize_size_param
from scipy import stats

from pymc_quantile.interop import compat
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import as_float
from pymc_quantile.pyramids.normal_centred.prior import EFFECTS, FREQUENCIES

DEGREES_OF_FREEDOM = 4.0
_ENDS = 25.0 * np.r_[1, 1, FREQUENCIES]
# Samplers jitter their start by one unit. From a whole unit of every effect, about one chain in
# fifteen ran to the bounds before `mu` had reached the data, and stayed there.
_UNIT = 0.2
_AT_ZERO = stats.multivariate_t(np.zeros(EFFECTS), df=DEGREES_OF_FREEDOM).logpdf(np.zeros(EFFECTS))


class _Bounded(Transform):
    """A transform that stops the effects at far bounds, beyond all but 1e-4 of the prior.

    Beyond them a chain could open one vast, empty cell, crowd all the rows into a few others under
    a huge `sigma`, and take thousands of draws to come back.
    """

    name = "bounded"

    def backward(self, value: Tensor, *_: Tensor) -> Tensor:
        return (_ENDS * pt.tanh(value * _UNIT / _ENDS)).astype(value.dtype)

    def forward(self, value: Tensor, *_: Tensor) -> Tensor:
        share = value[..., :EFFECTS] / _ENDS  # A start written for format 2 has one more.
        return (_ENDS / _UNIT * pt.arctanh(pt.clip(share, -0.999999, 0.999999))).astype(value.dtype)

    def log_jac_det(self, value: Tensor, *_: Tensor) -> Tensor:
        return (np.log(_UNIT) - 2 * pt.log(pt.cosh(value * _UNIT / _ENDS))).sum()


class ShapeRV(SymbolicRandomVariable):
    """The variable that holds the effects, with a multivariate t as its law.

    Its type has no fixed length, so that PyMC also takes the longer draws of format 2.
    """

    name = "pyramid_shape"
    extended_signature = "[rng],[size],(n)->[rng],(n)"
    _print_name = ("PyramidShape", "\\operatorname{PyramidShape}")

    @classmethod
    def rv_op(cls, center: Tensor, size: Tensor = None, rng: Tensor = None) -> Tensor:
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        effects_input = pt.vector()
        zeros = 0 * effects_input
        next_rng, normals = compat.draw(pt.random.normal, zeros, 1.0, size=None, rng=rng)
        half = DEGREES_OF_FREEDOM / 2
        gammas = partial(pt.random.gamma, scale=1.0)
        next_rng, gamma = compat.draw(gammas, half, size=None, rng=next_rng)
        effects = effects_input + normals * pt.sqrt(half / gamma)
        outputs = [next_rng, effects.astype(effects_input.dtype)]
        return cls(inputs=[rng, size, effects_input], outputs=outputs)(rng, size, center)


@_logprob.register(ShapeRV)
def _logp(
    op: ShapeRV, values: Sequence[Tensor], rng: Tensor, size: Tensor, center: Tensor, **_: object
) -> Tensor:
    """Return the effects' log-density under the multivariate t."""
    squares = pt.square(values[0]).sum() / DEGREES_OF_FREEDOM
    return _AT_ZERO - (DEGREES_OF_FREEDOM + EFFECTS) / 2 * pt.log1p(squares)


@_support_point.register(ShapeRV)
def _center(op: ShapeRV, rv: Tensor, rng: Tensor, size: Tensor, center: Tensor) -> Tensor:
    """Return no effects, which give the normal, as the point at which PyMC starts."""
    return center


class _Shape(Continuous):
    """The distribution of the effects."""

    rv_type = ShapeRV
    rv_op = ShapeRV.rv_op

    @classmethod
    def dist(cls, **kwargs: Any) -> Tensor:
        return super().dist([pt.constant(np.zeros(EFFECTS, config.floatX))], **kwargs)


def add_effects(name: str) -> Tensor:
    """Add a variable of effects with this name to the enclosing model, and return it."""
    return as_float(_Shape(name, default_transform=_Bounded()))
