"""The Ops behind the count likelihoods."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_quantile.common.types import Array
from pymc_quantile.interop.compat import Pullback
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.numerics.jit import source_version
from pymc_quantile.pyramids.distributions.graphs import pad_with
from pymc_quantile.pyramids.maths import counts


class CountLogp(Pullback, Op):
    """The Op of `counts.exact_terms`, or with `substitute`, of `counts.substitute_total`.

    The counts jump as a knot passes an observation. Automatic differentiation would return the
    smooth part alone and let NUTS take the model, so the gradient is declared undefined.
    """

    __props__ = ("substitute",)

    def __init__(self, substitute: bool) -> None:
        self.substitute = substitute

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        shape = () if self.substitute else tensors[2].type.shape
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        function = counts.substitute_total if self.substitute else counts.exact_terms
        outputs[0][0] = np.asarray(function(*map(np.ascontiguousarray, inputs)))

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        reason = 'Cell counts are discontinuous. Use interpolation="smooth" for gradients.'
        return [grad_undefined(self, i, value, reason) for i, value in enumerate(inputs)]


@register_funcify_default_op_cache_key(CountLogp)
def _count_logp_in_numba(op: CountLogp, **_: object) -> tuple[Callable[..., object], int]:
    """Return the Op as a Numba function for PyTensor, and the key of its cache."""
    exact = counts.exact_terms
    substitute = counts.substitute_total

    def exact_logp(knots: Array, levels: Array, index: Array, lower: Array, upper: Array) -> Array:
        return exact(knots, levels, index, lower, upper)

    def substitute_logp(
        knots: Array, levels: Array, index: Array, lower: Array, upper: Array, weights: Array
    ) -> Array:
        return np.asarray(substitute(knots, levels, index, lower, upper, weights))

    return numba_njit(substitute_logp if op.substitute else exact_logp), source_version(__name__)


def knot_table(knots: Tensor, size: int) -> Tensor:
    """Return a batch of pyramids as a matrix, with one padded pyramid a row."""
    return pad_with(knots[None] if knots.ndim == 1 else knots.reshape((-1, size)), 0.0, 1.0)


def count_logp(knots: Tensor, levels: Array, *observations: Tensor) -> Tensor:
    """Return the exact terms of rows (pyramid_index, lower, upper), or the substitute total.

    It is the substitute likelihood if the rows' weights follow as a fourth tensor.
    """
    columns = pt.broadcast_arrays(*observations)
    substitute = len(columns) == 4
    padded_levels = np.concatenate([[0.0], levels, [1.0]])
    flat = [column.ravel() for column in columns]
    logp = CountLogp(substitute)(knot_table(knots, len(levels)), padded_levels, *flat)
    return logp if substitute else logp.reshape(columns[1].shape, ndim=columns[1].ndim)
