"""The bootstrap of many rows, at a cost for each draw that does not grow with their number.

With many rows a draw is nearly linear in its score, the weighted sum of x (level - 1[y < plane]):

    plane* = plane + J^-1 score*.

J is the slope of the score, averaged over the posterior itself. So the plane, J and the posterior
covariance J^-1 V J^-1 are found together, by Newton's method on a score that is smoothed by that
covariance (the induced smoothing of Brown and Wang, 2005). It needs no bandwidth rule, and on a
heap of tied values the covariance shrinks to nothing, as the exact bootstrap's does.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logit

from pymc_quantile.common.check_loss import matrix_power
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine import scores
from pymc_quantile.regression.exact.planes import exact_planes, typical_size

_MOST_PASSES = 25
_SETTLED_STEP = 1.0  # in posterior sds; after such a step, the error is some 20 times less
_SETTLED_LOG_RATIO = 0.45  # of the covariance to the bandwidth, on which it depends only weakly
_ROUGH = 2.5  # times those, from which a level has not settled
_FASTEST_CHANGE = 4.0  # of the bandwidth's variance in one pass
_LOST = 3.0  # times the longest step, from which the bandwidth widens instead
_COLLAPSED = 1e-5  # of the first variance, at which a plane is taken to lie on a heap

Total = Callable[..., list[Array]]


class Source(Protocol):
    """Rows that can be passed over, in parts.

    The `samples` grow in size, and are weighted to stand for all the rows. The first gives a start,
    and each later one a better start.
    """

    samples: list[scores.Part]

    def total(self, function: Callable[..., tuple[Array, ...]], *arguments: Array) -> list[Array]:
        """The sums of function(part, *arguments) over the parts."""

    def root(self, sums: Array) -> Array:
        """The `root` of the scheme whose units are the parts' groups."""


class Planes(NamedTuple):
    """A posterior: `noise` (root, level, term) is a root of its covariance, about the `mean`.

    `heaped` is, for each level, the weight of tied rows on its plane, in units of
    sqrt(n level (1 - level)): the chance variation of the count below a quantile.
    """

    mean: Array
    noise: Array
    heaped: Array
    is_rough: Array


class _State(NamedTuple):
    """Each field has the levels on its first axis."""

    planes: Array
    roots: Array  # of the bandwidths' covariances
    inverses: Array  # J^-1
    heaped: Array
    misfit: Array  # The level has settled if this is at most one.
    gains: Array
    moves: Array  # the last ones, to see if the iteration turns back


class _Newton(NamedTuple):
    """In units of the bandwidth: the step, J^-1, and the log of the covariance by its axes."""

    step: Array
    inverse: Array
    logs: Array
    axes: Array


def linearised(source: Source, levels: Array, rows: float) -> Planes:
    """`rows` is their effective number."""
    pilot, *others = source.samples
    start = exact_planes(pilot.x, pilot.y, pilot.weights, levels).planes
    stages: list[tuple[Total, float]] = [
        (partial(_of_part, p), min(len(p.y), rows)) for p in others
    ]
    stages.append((source.total, rows))
    first = _sparsity(pilot, start, levels) ** 2 * levels * (1 - levels)
    state, known = _first_state(start, first / stages[0][1]), min(len(pilot.y), rows)
    for count, (total, size) in enumerate(stages):
        if count:  # The first pass is about half as wide as the last sample's error.
            state, known = state._replace(roots=state.roots / 2), min(4 * known, size)
        state = _settle(state, total, levels, pilot.weights.sum(), size, size / known, first / size)
        known = size
    # On a heap the pilot's plane passes through the tied values exactly.
    is_near = ((state.planes - start) ** 2).sum(axis=1) < 1e3 * _COLLAPSED * first / rows
    planes = np.where((np.isinf(state.heaped) & is_near)[:, None], start, state.planes)

    (sums,) = source.total(scores.group_scores, levels, planes)
    root = source.root(sums.reshape(len(sums), -1)).reshape(-1, *sums.shape[1:])
    noise = (np.ascontiguousarray(root.transpose(2, 0, 1)) @ state.inverses).swapaxes(0, 1)
    return Planes(planes, noise, state.heaped, state.misfit > _ROUGH)


def _of_part(
    part: scores.Part, function: Callable[..., tuple[Array, ...]], *arguments: Array
) -> list[Array]:
    return list(function(part, *arguments))


def _first_state(planes: Array, variances: Array) -> _State:
    count, terms = planes.shape
    roots, (heaped, misfit, gains) = (
        np.sqrt(variances)[:, None, None] * np.eye(terms),
        np.zeros((3, count)),
    )
    return _State(
        planes.copy(), roots, 0 * roots, heaped, misfit, gains, np.zeros((count, terms + terms**2))
    )


def _settle(
    state: _State,
    total: Total,
    levels: Array,
    weight: float,
    rows: float,
    growth: float,
    first: Array,
) -> _State:
    """Pass over rows that are `growth` times as many as those that the state came from."""
    state.gains[:], state.moves[:] = 1.0, 0.0
    active, variance = np.flatnonzero(np.isfinite(state.heaped)), levels * (1 - levels)
    for count in range(_MOST_PASSES):
        if not len(active):
            break
        own = _State(*(field[active] for field in state))
        score, slope, close = total(
            scores.smoothed_sums, levels[active], own.planes, own.roots @ own.roots.mT
        )
        fastest = _FASTEST_CHANGE * (1 if count else growth)
        newton = _newton(own.roots, score, slope, variance[active] * weight**2 / rows, fastest)
        own = _moved(_damped(own, newton, count), newton, max(3 * np.sqrt(growth) / 2**count, 4))
        # Without a heap, about 2 sqrt(terms) of these units lie within a bandwidth of the plane.
        units = close / weight * np.sqrt(rows / variance[active])
        own = _on_heaps(own, units - 3 * np.sqrt(score.shape[1]), first[active])
        for field, values in zip(state, own):
            field[active] = values
        active = active[own.misfit > 1]
    return state


def _newton(root: Array, score: Array, slope: Array, variance: Array, fastest: float) -> _Newton:
    """The score's covariance is about `variance` times the identity, as x is orthonormal."""
    noise = variance[:, None, None] * root.mT @ root
    inverse = np.linalg.inv(root.mT @ slope @ root + 1e-6 * np.sqrt(variance)[:, None, None] * root)
    ratios, axes = np.linalg.eigh(inverse @ noise @ inverse)
    step = (inverse @ root.mT @ score[..., None])[..., 0]
    return _Newton(step, inverse, np.log(ratios.clip(1 / fastest, _FASTEST_CHANGE)), axes)


def _damped(state: _State, newton: _Newton, count: int) -> _State:
    """On lumpy data the iteration swings, so a level that turns back goes on more gently."""
    change = (newton.axes * newton.logs[:, None]) @ newton.axes.mT
    moves = np.column_stack([newton.step.clip(-3, 3), change.reshape(len(change), -1)])
    has_turned = (count > 2) & ((moves * state.moves).sum(axis=1) < -1)
    return state._replace(gains=state.gains * np.where(has_turned, 0.5, 1), moves=moves)


def _moved(state: _State, newton: _Newton, limit: float) -> _State:
    """Take the step, of at most `limit` bandwidths, and bring the bandwidth towards the spread."""
    root, gain, (step, inverse, logs, axes) = state.roots, state.gains[:, None], newton
    excess = np.maximum(np.abs(step).max(axis=1, keepdims=True) / limit, 1)
    logs = np.where(excess > _LOST, np.log(_FASTEST_CHANGE), logs)  # It must see further.
    wider = root @ (axes * np.exp(gain * logs / 2)[:, None])
    return state._replace(
        planes=state.planes + (root @ (gain * step / excess)[..., None])[..., 0],
        roots=matrix_power(wider @ wider.mT, 0.5),
        inverses=root @ inverse @ root.mT,
        misfit=np.maximum(
            np.abs(step).max(1) / _SETTLED_STEP, np.abs(logs).max(1) / _SETTLED_LOG_RATIO
        ),
    )


def _on_heaps(state: _State, excess: Array, first: Array) -> _State:
    """A level whose bandwidth has collapsed is done, and does not vary."""
    is_collapsed = (state.roots**2).sum(axis=(1, 2)) < _COLLAPSED * first
    state.inverses[is_collapsed], state.misfit[is_collapsed] = 0.0, 0.0
    return state._replace(heaped=np.where(is_collapsed, np.inf, np.maximum(excess, 0)))


def _sparsity(pilot: scores.Part, planes: Array, levels: Array) -> Array:
    """A first guess at one over the density at each plane, from the heights of its neighbours."""
    z, heights = logit(levels), np.sort(planes @ np.average(pilot.x, 0, pilot.weights))
    low, high = np.maximum(z - 0.7, z[0]), np.minimum(z + 0.7, z[-1])
    slopes = (np.interp(high, z, heights) - np.interp(low, z, heights)) / (high - low)
    least = 0.02 * typical_size(pilot.y - pilot.x @ planes[len(planes) // 2])
    return np.maximum(slopes, least) / (levels * (1 - levels))
