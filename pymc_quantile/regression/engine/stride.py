"""How much of Newton's step the effects take."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array

_LEAST_GAIN = 0.03


class Stride(NamedTuple):
    """Newton's step for the effects, and the shares `gains` (mode, 1) of it that were taken.

    The `moves` (mode, effect) come with their `forces`, which are the curvature times them.
    """

    moves: Array
    forces: Array
    gains: Array

    def followed_by(self, moves: Array, forces: Array) -> "Stride":
        """Return the next stride, whose gains are set by Aitken's method.

        One curvature serves all levels, so a whole step may overshoot. Each gain is that which
        would have ended the last step where the two steps say that the solution lies. It at most
        doubles.
        """
        change = forces - self.forces
        along = -np.sum(change * self.moves, axis=1, keepdims=True)
        turn = np.sum(change * (moves - self.moves), axis=1, keepdims=True)
        factors = np.where(along > 0, np.minimum(along / np.maximum(turn, 1e-300), 2), 2)
        return Stride(moves, forces, np.clip(self.gains * factors, _LEAST_GAIN, 1))
