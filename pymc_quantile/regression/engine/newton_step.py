"""How much of Newton's step the effects take."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array

_LEAST_SIZE = 0.03


class NewtonStep(NamedTuple):
    """Newton's step for the effects, and the `step_sizes` (component, 1) that scaled it.

    The `moves` (component, effect) come with their `gradients`, which are the curvature times them.
    """

    moves: Array
    gradients: Array
    step_sizes: Array

    def followed_by(self, moves: Array, gradients: Array) -> "NewtonStep":
        """Return the next step, whose sizes are set by Aitken's method.

        One curvature serves all levels, so a whole step may overshoot. Each size is that which
        would have ended the last step where the two steps say that the solution lies. It at most
        doubles.
        """
        change = gradients - self.gradients
        along = -np.sum(change * self.moves, axis=1, keepdims=True)
        turn = np.sum(change * (moves - self.moves), axis=1, keepdims=True)
        factors = np.where(along > 0, np.minimum(along / np.maximum(turn, 1e-300), 2), 2)
        return NewtonStep(moves, gradients, np.clip(self.step_sizes * factors, _LEAST_SIZE, 1))
