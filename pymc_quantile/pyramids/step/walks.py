"""Random walks on several variables at once, shaped by Vihola's (2012) robust adaptation.

The rule uses acceptance alone, so it learns the shape of whichever conditional a walk is on.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.numerics.jit import inner_kernel
from pymc_quantile.pyramids.step.evaluator import Point

_FIRST_STEP = 0.1
_TARGET_ACCEPTANCE = 0.27


class Walks(NamedTuple):
    """Several random walks on one vector of parameters, with their tuning.

    Each array has a first axis over the walks, and the rest over the flat parameters.
    """

    members: Array  # 1 for the parameters that the walk moves, and 0 for the others
    roots: Array  # a jump is root @ direction, times a length near 1
    directions: Array  # of the last proposals
    updates: Array
    tally: Array  # accepted and tried, in this draw


class Parameters:
    """Lays some variables out as one vector."""

    def __init__(self, variables: list[Tensor], point: Point) -> None:
        self._names = [variable.name for variable in variables]
        self._shapes = [point[name].shape for name in self._names]
        self._sizes = [math.prod(shape) for shape in self._shapes]
        self.dtypes = {variable.name: variable.dtype for variable in variables}

    def flatten(self, point: Point) -> Array:
        """Return the variables' values at a point, as one vector."""
        return np.concatenate([np.zeros(0), *(point[name] for name in self._names)], axis=None)

    def views(self, vector: Array) -> Point:
        """Return each variable's part of the vector, as a view that changes with it."""
        views = {}
        start = 0
        for name, size, shape in zip(self._names, self._sizes, self._shapes):
            views[name] = vector[start : start + size].reshape(shape)
            start += size
        return views

    def point(self, vector: Array) -> Point:
        """Return each variable's part of the vector, as a copy in the variable's own dtype."""
        return {name: view.astype(self.dtypes[name]) for name, view in self.views(vector).items()}

    def walks(self, blocks: list[list[Tensor]]) -> Walks:
        """Return an untuned walk on each block of variables."""
        members = np.zeros((len(blocks), sum(self._sizes)))
        for member, block in zip(members, blocks):
            for variable in block:
                self.views(member)[variable.name][...] = 1
        roots = _FIRST_STEP * members[..., None] * np.eye(members.shape[1])
        return Walks(members, roots, 0 * members, np.zeros(len(blocks)), np.zeros((len(blocks), 2)))


@inner_kernel
def propose(walks: Walks, walk: int, vector: Array, noise: Array) -> None:
    """Move the vector in place, given a normal for each entry and one for the length.

    Jumps keep clear of zero length, which would be wasted.
    """
    direction = walks.directions[walk]
    square = 0.0
    length = 1 + 0.3 * noise[-1]
    for i in range(len(vector)):
        direction[i] = walks.members[walk, i] * noise[i]
        square += direction[i] ** 2
    for j in range(len(vector)):
        direction[j] /= math.sqrt(square)
    for i in range(len(vector)):
        for j in range(len(vector)):
            vector[i] += length * walks.roots[walk, i, j] * direction[j]


@inner_kernel
def decide(walks: Walks, walk: int, log_ratio: float, tune: bool, uniform: float) -> bool:
    """Accept or reject the last proposal. While tuning, stretch or shrink along its direction."""
    chance = math.exp(min(log_ratio, 0.0)) if log_ratio > -np.inf else 0.0
    if tune:
        root = walks.roots[walk]
        direction = walks.directions[walk]
        size = 0.0
        for member in walks.members[walk]:
            size += member
        walks.updates[walk] += 1
        gain = min(1.0, 2 * (walks.updates[walk] / size) ** -0.55)
        stretch = math.sqrt(1 + gain * (chance - _TARGET_ACCEPTANCE)) - 1
        for i in range(len(root)):
            along = 0.0
            for j in range(len(root)):
                along += root[i, j] * direction[j]
            for j in range(len(root)):
                root[i, j] += stretch * along * direction[j]
    accepted = uniform < chance
    walks.tally[walk, 0] += accepted
    walks.tally[walk, 1] += 1
    return accepted
