"""Learn how each pyramid's own parameters must follow a move of a shared one.

If a group's location is `m + s * z`, the data can pin it so tightly that `s` moves only when every
`z` moves against it. Regressing each group's parameters on the shared ones, with its quantiles and
its centre's held fixed, finds that direction. A shift by fixed slopes keeps volumes, so it needs no
Jacobian.
"""

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.step.schedule import SHARED, Schedule, leaders

_DRAWS_A_COEFFICIENT = 2  # With fewer, the slopes' noise would cost more than they gain.
_RIDGE = 1e-3  # of each regressor's variance, since a group's quantiles are nearly collinear


def learn_slopes(schedule: Schedule, vectors: Array, held: list[Array]) -> None:
    """Set the schedule's slopes from draws (draw, column) of the vector, and of what each holds."""
    shared = np.flatnonzero(schedule.owners == SHARED)
    of_walks = np.searchsorted(shared, leaders(schedule))
    owners = schedule.owners[schedule.followers]
    for pyramid in np.unique(owners):
        is_own = owners == pyramid
        regressors = np.hstack([vectors[:, shared], held[pyramid]])
        if len(regressors) >= _DRAWS_A_COEFFICIENT * regressors.shape[1]:
            slopes = _least_squares(regressors, vectors[:, schedule.followers[is_own]])
            schedule.slopes[:, is_own] = np.nan_to_num(slopes[of_walks], posinf=0, neginf=0)


def _least_squares(regressors: Array, responses: Array) -> Array:
    """Return the slopes (regressor, response) of a ridge regression with an intercept."""
    centred = regressors - regressors.mean(axis=0)
    products = centred.T @ centred
    products += np.diag(_RIDGE * np.diag(products) + 1e-300)
    return np.linalg.solve(products, centred.T @ responses)
