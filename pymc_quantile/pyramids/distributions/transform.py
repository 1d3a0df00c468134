"""The transform between ordered knots and the logits of their splits."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import pad_with
from pymc_quantile.pyramids.maths.tree import Tree


def break_sticks(tree: Tree, log_fraction: Tensor, log_remainder: Tensor) -> Tensor:
    """Return the knots: running sums of widths, each a product of V and 1 - V (eq. 3 and 5)."""
    # Each cell's path has a side and a knot in each generation, unless it has ended before.
    sides, knots = np.divmod(tree.paths[:-1], tree.size)
    factors = pt.switch(sides == 0, log_fraction[..., knots], log_remainder[..., knots])
    widths = pt.exp(pt.switch(sides < 2, factors, 0.0).sum(axis=-1))
    return pt.cumsum(widths, axis=-1)


class StickBreaking(Transform):
    """Takes each knot to the logit of its split V, which may be any real number."""

    name = "stickbreaking"
    ndim_supp = 1

    def __init__(self, tree: Tree) -> None:
        self.tree = tree

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        below, above = self.tree.gaps(pad_with(pt.as_tensor(value), 0.0, 1.0))
        return pt.log(below) - pt.log(above)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return break_sticks(self.tree, -pt.softplus(-value), -pt.softplus(value))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        # V scales its own knot and every knot of the left subtree; 1 - V does so on the right.
        position = np.arange(1.0, self.tree.size + 1)
        on_left = position - self.tree.left
        on_right = self.tree.right - position
        return -(on_left * pt.softplus(-value) + on_right * pt.softplus(value)).sum(axis=-1)
