"""The shifts that centre median-Dirichlet weights, as an Op, so that they follow `pm.set_data`."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_quantile.common.types import Array, Tensor
from pymc_quantile.pyramids.maths import median_dirichlet


def tilts(means: Array, a: Array) -> Array:
    """The shifts of logit V that give these means, at these concentrations."""
    return np.vectorize(median_dirichlet.tilt_for_mean)(means, a)


class Tilts(Op):
    """`tilts`, of two tensors that have one shape and are not random."""

    __props__ = ()

    def make_node(self, means: Tensor, a: Tensor) -> Apply:
        inputs = list(pt.broadcast_arrays(means, a))
        return Apply(self, inputs, [inputs[0].type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = tilts(*inputs)
