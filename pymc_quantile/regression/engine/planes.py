"""Newton's method for the plain terms, which are free at every level.

With the score S and its slope J, a plane moves by J^-1 S, and has the covariance J^-1 V J^-1. The
score is smoothed by that very covariance (the induced smoothing of Brown and Wang, 2005), so the
plane and its bandwidth are found together. That needs no bandwidth rule, and on a heap of tied
values the covariance shrinks to nothing, as the exact bootstrap's does.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.numerics.check_loss import matrix_power
from pymc_quantile.regression.engine.rows import Part
from pymc_quantile.regression.engine.scores import PlaneSums
from pymc_quantile.regression.exact.planes import typical_size

_SETTLED_STEP = 1.0  # in posterior sds; after such a step, the error is some 20 times less
_SETTLED_LOG_RATIO = 0.45  # of the covariance to the bandwidth, on which it depends only weakly
_FASTEST_CHANGE = 4.0  # of the bandwidth's variance in one pass
_LOST = 3.0  # times the longest step, from which the bandwidth widens instead
PATIENT_PASSES = 10  # After so many, even a small swing is damped.
COLLAPSED = 1e-5  # of the first variance, at which a plane is taken to lie on a heap


class Planes(NamedTuple):
    """The state of the planes' iteration. Each field has the levels on its first axis.

    `heaped` is the weight of tied rows on a plane, in units of sqrt(n level (1 - level)), which is
    the chance variation of the count below a quantile. A level has settled if its `misfit` is at
    most one.
    """

    planes: Array
    roots: Array  # of the bandwidths' covariances
    inverses: Array  # J^-1
    heaped: Array
    misfit: Array
    gains: Array
    moves: Array  # the last ones, to see if the iteration turns back

    @classmethod
    def first(cls, planes: Array, variances: Array) -> "Planes":
        """Return the state at these planes, with the same bandwidth for every term."""
        count, terms = planes.shape
        roots = np.sqrt(variances)[:, None, None] * np.eye(terms)
        moves = np.zeros((count, terms + terms**2))
        heaped, misfit, gains = np.zeros((3, count))
        return cls(planes.copy(), roots, np.zeros(roots.shape), heaped, misfit, gains, moves)

    def take(self, levels: Array) -> "Planes":
        """Return a copy of the state of these levels."""
        return Planes(*(field[levels] for field in self))

    def put(self, levels: Array, new: "Planes") -> None:
        """Overwrite the state of these levels."""
        for field, values in zip(self, new):
            field[levels] = values


class _Newton(NamedTuple):
    """Newton's `step`, J^-1, and the covariance's `logs` along its `axes`, all in bandwidths."""

    step: Array
    inverse: Array
    logs: Array
    axes: Array


def advanced(state: Planes, sums: PlaneSums, noise: Array, count: int, growth: float) -> Planes:
    """Return the state after the pass number `count`, which gave these sums.

    `noise` (level, term, term) is the score's covariance. The rows are `growth` times as many as
    those that the first pass started from.
    """
    fastest = _FASTEST_CHANGE * (1 if count else growth)
    newton = _newton(state.roots, sums, noise, fastest)
    longest = max(3 * np.sqrt(growth) / 2**count, 4)
    return _moved(_damped(state, newton, count), newton, longest)


def _newton(root: Array, sums: PlaneSums, noise: Array, fastest: float) -> _Newton:
    """Return Newton's step from these sums. `root` is that of the bandwidth's covariance."""
    floor = 1e-6 * np.sqrt(noise[:, :1, :1]) * root
    inverse = np.linalg.inv(root.mT @ sums.slope @ root + floor)
    ratios, axes = np.linalg.eigh(inverse @ root.mT @ noise @ root @ inverse)
    step = (inverse @ root.mT @ sums.score[..., None])[..., 0]
    return _Newton(step, inverse, np.log(ratios.clip(1 / fastest, _FASTEST_CHANGE)), axes)


def _damped(state: Planes, newton: _Newton, count: int) -> Planes:
    """Return the state with half the gain at each level whose step has turned back.

    On lumpy data the iteration swings, so a level that turns back goes on more gently. In a
    long run small swings count too, and a level that keeps its direction speeds up again.
    """
    change = (newton.axes * newton.logs[:, None]) @ newton.axes.mT
    moves = np.column_stack([newton.step.clip(-3, 3), change.reshape(len(change), -1)])
    agreement = (moves * state.moves).sum(axis=1)
    factors = np.where((count > 2) & (agreement < -1), 0.5, 1)
    if count >= PATIENT_PASSES:
        factors = np.select([agreement < -0.1, agreement > 0.1], [0.5, 1.3], 1)
    return state._replace(gains=np.minimum(state.gains * factors, 1), moves=moves)


def _moved(state: Planes, newton: _Newton, longest: float) -> Planes:
    """Take the step, of at most so many bandwidths, and bring the bandwidth towards the spread."""
    root = state.roots
    gain = state.gains[:, None]
    length = np.abs(newton.step).max(axis=1)
    excess = np.maximum(length[:, None] / longest, 1)
    logs = np.where(excess > _LOST, np.log(_FASTEST_CHANGE), newton.logs)  # It must see further.
    wider = root @ (newton.axes * np.exp(gain * logs / 2)[:, None])
    return state._replace(
        planes=state.planes + (root @ (gain * newton.step / excess)[..., None])[..., 0],
        roots=matrix_power(wider @ wider.mT, 0.5),
        inverses=root @ newton.inverse @ root.mT,
        misfit=np.maximum(length / _SETTLED_STEP, np.abs(logs).max(1) / _SETTLED_LOG_RATIO),
    )


def on_heaps(state: Planes, close: Array, first_variances: Array) -> Planes:
    """Return the state with its heaps marked. A level whose bandwidth has collapsed is done.

    `close` is the weight within a bandwidth of each plane, in the units of `heaped`. Without a
    heap it is about 2 sqrt(terms).
    """
    is_collapsed = (state.roots**2).sum(axis=(1, 2)) < COLLAPSED * first_variances
    state.inverses[is_collapsed] = 0.0
    state.misfit[is_collapsed] = 0.0
    excess = np.maximum(close - constants.NEAR_ROWS * np.sqrt(state.planes.shape[1]), 0)
    return state._replace(heaped=np.where(is_collapsed, np.inf, excess))


def first_sparsity(pilot: Part, planes: Array, levels: Array) -> Array:
    """Return a guess at one over the density at each plane, from the heights of its neighbours."""
    z = logit(levels)
    heights = np.sort(planes @ np.average(pilot.x, 0, pilot.weights))
    low = np.maximum(z - 0.7, z[0])
    high = np.minimum(z + 0.7, z[-1])
    slopes = (np.interp(high, z, heights) - np.interp(low, z, heights)) / (high - low)
    least = 0.02 * typical_size(pilot.y - pilot.x @ planes[np.searchsorted(levels, 0.5)])
    return np.maximum(slopes, least) / (levels * (1 - levels))
