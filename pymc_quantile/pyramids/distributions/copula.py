"""Dependent pyramids from dependent normals (§9.3).

Each split is V = B^-1(Phi(z)), where B is its Beta CDF and z a standard normal. So every pyramid
keeps its own law, while the normals' dependence ties the pyramids together.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph

from pymc_quantile.common.types import Column, Levels
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import splits
from pymc_quantile.pyramids.distributions.graphs import (
    as_float,
    current_shape,
    with_implicit_gradient,
)
from pymc_quantile.pyramids.distributions.transform import break_sticks
from pymc_quantile.pyramids.maths.tree import Tree, dyadic_levels


class CopulaKnots(OpFromGraph):
    """The Op that turns normals into knots. It keeps the `tree`, for a likelihood to find."""

    def __init__(self, *args: Any, tree: Tree, **kwargs: Any) -> None:
        self.tree = tree
        super().__init__(*args, **kwargs)


def copula_pyramid(
    normals: Tensor, *, levels: Levels | None = None, concentration: Column | Tensor = None
) -> Tensor:
    """Return the knots of Beta pyramids whose splits are `V = BetaQuantile(Phi(normals))`.

    Each pyramid has the law of `QuantilePyramid`, provided that its own normals are independent
    and standard. Between pyramids they may have any dependence.

    Parameters
    ----------
    normals : tensor, shape (..., knots)
        Standard normals. Entry j of the last axis drives the knot at the j-th level.
    levels : array_like, optional
        The knots' levels. By default there must be `2**m - 1` knots, at the levels `j / 2**m`.
    concentration : float, array_like or tensor, optional
        As for `QuantilePyramid`.

    Examples
    --------
    >>> with pm.Model():
    ...     z = pm.MvNormal("z", 0, [[1, 0.8], [0.8, 1]], shape=(15, 2))
    ...     q = pq.copula_pyramid(z.T)  # two pyramids of depth 4
    """
    normals = as_float(normals)
    size = current_shape(normals)[-1] if normals.ndim else 0
    if levels is None:
        if not size or size & (size + 1):
            raise ValueError(
                f"The last axis of `normals` runs over the knots, and its length {size} is not "
                "2**depth - 1. Transpose `normals`, or pass `levels=`."
            )
        levels = dyadic_levels(size.bit_length())
    tree = Tree(levels)
    if size not in (None, tree.size):
        raise ValueError(
            f"The last axis of `normals` has length {size} for {tree.size} `levels`. "
            "It must run over the knots: transpose `normals`?"
        )
    a = splits.concentration_by_knot(tree, concentration)
    mean = tree.fractions(tree.levels)
    inputs = [normals, a * mean, a * (1 - mean)]
    z, alpha, beta = (value.type() for value in inputs)
    # Invert the nearer tail, since Phi rounds to 1.
    upper = z > 0
    tail = 0.5 * pt.erfc(pt.switch(upper, z, -z) / np.sqrt(2.0))
    near = _beta_quantile(pt.switch(upper, beta, alpha), pt.switch(upper, alpha, beta), tail)
    logs = pt.log(near), pt.log1p(-near)
    knots = break_sticks(tree, pt.switch(upper, *logs[::-1]), pt.switch(upper, *logs))
    return CopulaKnots([z, alpha, beta], [knots], tree=tree, inline=True)(*inputs)


def _beta_quantile(alpha: Tensor, beta: Tensor, level: Tensor) -> Tensor:
    """Return the quantile of a Beta law, with gradients in the level and in both shapes."""

    def density(x: Tensor) -> Tensor:
        powers = (alpha - 1) * pt.log(x) + (beta - 1) * pt.log1p(-x)
        return pt.exp(powers + pt.gammaln(alpha + beta) - pt.gammaln(alpha) - pt.gammaln(beta))

    root = pt.betaincinv(alpha, beta, level)
    return with_implicit_gradient(root, lambda x: pt.betainc(alpha, beta, x) - level, density)
