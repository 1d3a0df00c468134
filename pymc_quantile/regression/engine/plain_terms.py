"""Newton's method for the plain terms, which are free at every level.

With the score S and its slope J, a level's coefficients move by J^-1 S, and have the covariance
J^-1 V J^-1. The score is smoothed by that very covariance (the induced smoothing of Brown and Wang,
2005), so the coefficients and their bandwidth are found together. That needs no bandwidth rule, and
on a point mass the covariance shrinks to nothing, as the exact bootstrap's does.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.numerics.check_loss import matrix_power
from pymc_quantile.regression.engine.rows import Part
from pymc_quantile.regression.engine.scores import ScoreSums
from pymc_quantile.regression.exact.solutions import typical_size

_CONVERGED_STEP = 1.0  # in posterior sds; after such a step, the error is some 20 times less
_CONVERGED_LOG_RATIO = 0.45  # of the covariance to the bandwidth, on which it depends only weakly
_FASTEST_CHANGE = 4.0  # of the bandwidth's variance in one pass
_FAR_OFF = 3.0  # times the longest step, from which the bandwidth widens instead
PATIENT_PASSES = 10  # After so many, even a small oscillation is damped.
COLLAPSED = 1e-5  # of the first variance, at which a level lies on a point mass


class Iterate(NamedTuple):
    """The state of the plain terms' iteration. Each field has the levels on its first axis.

    `tied` is the weight of the rows that tie with the fit, in units of sqrt(n level (1 - level)),
    which is the sd of the count below a quantile. A level has converged if what is `remaining` of
    its step is at most one.
    """

    coefficients: Array
    roots: Array  # of the bandwidths' covariances
    inverses: Array  # J^-1
    tied: Array
    remaining: Array
    step_sizes: Array
    moves: Array  # the last ones, to see if the iteration turns back

    @classmethod
    def first(cls, coefficients: Array, variances: Array) -> "Iterate":
        """Return the state at these coefficients, with the same bandwidth for every term."""
        count, terms = coefficients.shape
        roots = np.sqrt(variances)[:, None, None] * np.eye(terms)
        moves = np.zeros((count, terms + terms**2))
        tied, remaining, step_sizes = np.zeros((3, count))
        return cls(
            coefficients.copy(), roots, np.zeros(roots.shape), tied, remaining, step_sizes, moves
        )

    def take(self, levels: Array) -> "Iterate":
        """Return a copy of the state of these levels."""
        return Iterate(*(field[levels] for field in self))

    def put(self, levels: Array, new: "Iterate") -> None:
        """Overwrite the state of these levels."""
        for field, values in zip(self, new):
            field[levels] = values


class _Newton(NamedTuple):
    """Newton's `step`, J^-1, and the covariance's `logs` along its `axes`, all in bandwidths."""

    step: Array
    inverse: Array
    logs: Array
    axes: Array


def advanced(state: Iterate, sums: ScoreSums, noise: Array, count: int, growth: float) -> Iterate:
    """Return the state after the pass number `count`, which gave these sums.

    `noise` (level, term, term) is the score's covariance. The rows are `growth` times as many as
    those that the first pass started from.
    """
    fastest = _FASTEST_CHANGE * (1 if count else growth)
    newton = _newton(state.roots, sums, noise, fastest)
    longest = max(3 * np.sqrt(growth) / 2**count, 4)
    return _moved(_damped(state, newton, count), newton, longest)


def _newton(root: Array, sums: ScoreSums, noise: Array, fastest: float) -> _Newton:
    """Return Newton's step from these sums. `root` is that of the bandwidth's covariance."""
    floor = 1e-6 * np.sqrt(noise[:, :1, :1]) * root
    inverse = np.linalg.inv(root.mT @ sums.slope @ root + floor)
    ratios, axes = np.linalg.eigh(inverse @ root.mT @ noise @ root @ inverse)
    step = (inverse @ root.mT @ sums.score[..., None])[..., 0]
    return _Newton(step, inverse, np.log(ratios.clip(1 / fastest, _FASTEST_CHANGE)), axes)


def _damped(state: Iterate, newton: _Newton, count: int) -> Iterate:
    """Return the state with half the step size at each level whose step has turned back.

    On discrete data the iteration oscillates, so a level that turns back takes shorter steps. In a
    long run small oscillations count too, and a level that keeps its direction speeds up again.
    """
    change = (newton.axes * newton.logs[:, None]) @ newton.axes.mT
    moves = np.column_stack([newton.step.clip(-3, 3), change.reshape(len(change), -1)])
    agreement = (moves * state.moves).sum(axis=1)
    factors = np.where((count > 2) & (agreement < -1), 0.5, 1)
    if count >= PATIENT_PASSES:
        factors = np.select([agreement < -0.1, agreement > 0.1], [0.5, 1.3], 1)
    return state._replace(step_sizes=np.minimum(state.step_sizes * factors, 1), moves=moves)


def _moved(state: Iterate, newton: _Newton, longest: float) -> Iterate:
    """Take the step, of at most so many bandwidths, and bring the bandwidth towards the spread."""
    root = state.roots
    step_size = state.step_sizes[:, None]
    length = np.abs(newton.step).max(axis=1)
    excess = np.maximum(length[:, None] / longest, 1)
    logs = np.where(excess > _FAR_OFF, np.log(_FASTEST_CHANGE), newton.logs)  # Too far off
    wider = root @ (newton.axes * np.exp(step_size * logs / 2)[:, None])
    return state._replace(
        coefficients=state.coefficients
        + (root @ (step_size * newton.step / excess)[..., None])[..., 0],
        roots=matrix_power(wider @ wider.mT, 0.5),
        inverses=root @ newton.inverse @ root.mT,
        remaining=np.maximum(length / _CONVERGED_STEP, np.abs(logs).max(1) / _CONVERGED_LOG_RATIO),
    )


def with_ties(state: Iterate, close: Array, first_variances: Array) -> Iterate:
    """Return the state with its ties marked. A level whose bandwidth has collapsed is done.

    `close` is the weight within a bandwidth of each fit, in the units of `tied`. Without a point
    mass it is about 2 sqrt(terms).
    """
    is_collapsed = (state.roots**2).sum(axis=(1, 2)) < COLLAPSED * first_variances
    state.inverses[is_collapsed] = 0.0
    state.remaining[is_collapsed] = 0.0
    excess = np.maximum(close - constants.NEAR_ROWS * np.sqrt(state.coefficients.shape[1]), 0)
    return state._replace(tied=np.where(is_collapsed, np.inf, excess))


def first_sparsity(pilot: Part, coefficients: Array, levels: Array) -> Array:
    """Return a guess at the sparsity at each level, from the heights of the neighbouring fits."""
    z = logit(levels)
    heights = np.sort(coefficients @ np.average(pilot.x, 0, pilot.weights))
    low = np.maximum(z - 0.7, z[0])
    high = np.minimum(z + 0.7, z[-1])
    slopes = (np.interp(high, z, heights) - np.interp(low, z, heights)) / (high - low)
    least = 0.02 * typical_size(pilot.y - pilot.x @ coefficients[np.searchsorted(levels, 0.5)])
    return np.maximum(slopes, least) / (levels * (1 - levels))
