"""Random walks on several variables at once, shaped by Vihola's (2012) robust adaptation.

The rule uses acceptance alone, so it learns the shape of whichever conditional a walk is on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.numerics.jit import inner_kernel
from pymc_quantile.pyramids.step.evaluator import ModelPoint

_FIRST_STEP = 0.1
_TARGET_ACCEPTANCE = 0.27


class Walks(NamedTuple):
    """Several random walks on one vector of parameters, with their tuning.

    The walks differ in size, so their `positions`, `directions` and `roots` lie end to end.
    """

    starts: Array  # (2, walk + 1): where each walk begins in `positions`, and in `roots`
    positions: Array  # in the vector, of the parameters that each walk moves
    roots: Array  # square matrices by rows. A jump is root @ direction, times a length near 1.
    directions: Array  # of the last proposals
    updates: Array
    tally: Array  # (walk, 2): accepted and tried, in this draw

    @classmethod
    def on(cls, blocks: Sequence[Array]) -> "Walks":
        """Return an untuned walk on each block of positions."""
        sizes = np.array([0, *map(len, blocks)])
        positions = np.concatenate([np.zeros(0, np.int64), *blocks])
        roots = np.concatenate([np.zeros(0), *map(np.eye, sizes)], axis=None)
        return cls(
            starts=np.cumsum([sizes, sizes**2], axis=1),
            positions=positions,
            roots=_FIRST_STEP * roots,
            directions=np.zeros(len(positions)),
            updates=np.zeros(len(blocks)),
            tally=np.zeros((len(blocks), 2)),
        )


class ParameterVector:
    """Lays some variables out as one vector."""

    def __init__(self, variables: list[Tensor], point: ModelPoint) -> None:
        self._names = [variable.name for variable in variables]
        self._shapes = [point[name].shape for name in self._names]
        self._sizes = [math.prod(shape) for shape in self._shapes]
        self.dtypes = {variable.name: variable.dtype for variable in variables}
        self.are_doubles = set(self.dtypes.values()) <= {"float64"}

    def flatten(self, point: ModelPoint) -> Array:
        """Return the variables' values at a point, as one vector."""
        return np.concatenate([np.zeros(0), *(point[name] for name in self._names)], axis=None)

    def views(self, vector: Array) -> ModelPoint:
        """Return each variable's part of the vector, as a view that changes with it."""
        views = {}
        start = 0
        for name, size, shape in zip(self._names, self._sizes, self._shapes):
            views[name] = vector[start : start + size].reshape(shape)
            start += size
        return views

    def point(self, vector: Array) -> ModelPoint:
        """Return each variable's part of the vector, as a copy in the variable's own dtype."""
        return {name: view.astype(self.dtypes[name]) for name, view in self.views(vector).items()}

    def positions(self, variables: list[Tensor]) -> Array:
        """Return where these variables' entries lie in the vector."""
        places = self.views(np.arange(sum(self._sizes)))
        chosen = [places[variable.name] for variable in variables]
        return np.concatenate([np.zeros(0, np.int64), *chosen], axis=None)


@inner_kernel
def propose(walks: Walks, walk: int, vector: Array, rng: np.random.Generator) -> None:
    """Move the vector in place. Jumps keep clear of zero length, which would be wasted."""
    positions = walks.positions[walks.starts[0, walk] : walks.starts[0, walk + 1]]
    direction = walks.directions[walks.starts[0, walk] : walks.starts[0, walk + 1]]
    root = walks.roots[walks.starts[1, walk] :]
    size = len(positions)
    square = 0.0
    for i in range(size):
        direction[i] = rng.standard_normal()
        square += direction[i] ** 2
    for i in range(size):
        direction[i] /= math.sqrt(square)
    length = 1 + 0.3 * rng.standard_normal()
    for i in range(size):
        for j in range(size):
            vector[positions[i]] += length * root[i * size + j] * direction[j]


@inner_kernel
def decide(walks: Walks, walk: int, log_ratio: float, tune: bool, uniform: float) -> bool:
    """Accept or reject the last proposal. While tuning, stretch or shrink along its direction."""
    chance = math.exp(min(log_ratio, 0.0)) if log_ratio > -np.inf else 0.0
    if tune:
        direction = walks.directions[walks.starts[0, walk] : walks.starts[0, walk + 1]]
        root = walks.roots[walks.starts[1, walk] :]
        size = len(direction)
        walks.updates[walk] += 1
        gain = min(1.0, 2 * (walks.updates[walk] / size) ** -0.55)
        stretch = math.sqrt(1 + gain * (chance - _TARGET_ACCEPTANCE)) - 1
        for i in range(size):
            along = 0.0
            for j in range(size):
                along += root[i * size + j] * direction[j]
            for j in range(size):
                root[i * size + j] += stretch * along * direction[j]
    accepted = uniform < chance
    walks.tally[walk, 0] += accepted
    walks.tally[walk, 1] += 1
    return accepted
