"""The fused log-density and gradient of the regression curves, as an Op."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_quantile.common.types import Array
from pymc_quantile.interop.compat import Pullback
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.numerics.jit import source_version
from pymc_quantile.regression.joint import curve_density


class CurveLogp(Pullback, Op):
    """The Op of `curve_density`: each row's logp, and the derivatives that make its gradient.

    Inputs: the knots' logits, floor, the response, how far its interval extends below and above it,
    median, x, spacing, variation and tails.
    """

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        rows = tensors[2].type.shape
        shapes = [rows, rows, *[(*rows, None)] * 3]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        results = curve_density.curve_density(*map(np.ascontiguousarray, inputs))
        for output, result in zip(outputs, results):
            output[0] = result

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        if not all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            raise NotImplementedError("PyramidRegression has first derivatives only.")
        weight = cotangents[0]
        x = inputs[6]
        variation = inputs[8]
        by_median, by_spacing, by_argument, by_tails = outputs[1:]
        by_argument = by_argument * weight[:, None]
        fixed = [grad_not_implemented(self, i, value) for i, value in enumerate(inputs[:5])]
        return [
            *fixed[:2],
            -weight * by_median,
            *fixed[3:],
            weight * by_median,
            by_argument @ variation,
            weight @ by_spacing,
            by_argument.T @ x,
            weight @ by_tails,
        ]


@register_funcify_default_op_cache_key(CurveLogp)
def _curve_logp_in_numba(op: CurveLogp, **_: object) -> tuple[Callable[..., object], int]:
    """Return the Op as a Numba function for PyTensor, and the key of its cache."""
    density = curve_density.curve_density

    def curve_logp(*inputs: Array) -> tuple[Array, ...]:
        return density(*inputs)

    return numba_njit(curve_logp), source_version(__name__)
