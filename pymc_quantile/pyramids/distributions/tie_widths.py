"""The widths of large ties' intervals, as an Op that follows `pm.set_data` and `pm.observe`."""

from collections.abc import Callable

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.maths import point_masses


class TieWidths(Op):
    """The Op of `point_masses.tie_widths`."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=inputs[0].type.shape)])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = point_masses.tie_widths(*inputs)

    def infer_shape(self, *arguments: list[tuple[Tensor, ...]]) -> list[tuple[Tensor, ...]]:
        """Return the shape of the values. The inputs' shapes come last in every PyTensor."""
        return [arguments[-1][0]]


@numba_funcify.register(TieWidths)
def _tie_widths_in_numba(op: TieWidths, **_: object) -> Callable[..., Array]:
    """Return a Numba function that calls back into Python, without PyTensor's warning of that.

    The step computes the widths once for each set of data, so their speed does not matter here.
    """

    @numba.njit
    def widths_of(values: Array, resolution: Array, weights: Array, index: Array) -> Array:
        with numba.objmode(widths="float64[::1]"):
            widths = point_masses.tie_widths(values, resolution, weights, index)
        return widths

    return widths_of


def tie_widths(value: Tensor, resolution: Tensor, weights: Tensor, index: Tensor) -> Tensor:
    """Return the width of each value's interval under the substitute likelihood."""
    columns = pt.broadcast_arrays(value.astype(np.float64), resolution, weights, index)
    widths = TieWidths()(*(column.ravel() for column in columns))
    return widths.reshape(columns[0].shape, ndim=columns[0].ndim)
