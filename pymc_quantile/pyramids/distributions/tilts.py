"""The shifts that centre median-Dirichlet splits, as an Op, so that they follow `pm.set_data`."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.maths import median_dirichlet


def tilts(means: Array, a: Array) -> Array:
    """Return the shifts of logit V that give these means, at these concentrations."""
    return np.vectorize(median_dirichlet.tilt_for_mean)(means, a)


class Tilts(Op):
    """The Op of `tilts`, for two tensors that have one shape and are not random."""

    __props__ = ()

    def make_node(self, means: Tensor, a: Tensor) -> Apply:
        inputs = list(pt.broadcast_arrays(means, a))
        return Apply(self, inputs, [inputs[0].type()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = tilts(*inputs)
