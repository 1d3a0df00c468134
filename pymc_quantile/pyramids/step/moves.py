"""Metropolis-Hastings moves on one pyramid. Each returns its acceptance rate."""

import math

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inner_kernel, small_kernel
from pymc_quantile.pyramids.step.target import (
    KNOT,
    LEFT,
    RIGHT,
    Target,
    likelihood_change,
    log_prior,
    prior_change,
    settle,
)

_LEAP = 3.0  # times the step that is tuned within one mode


@inner_kernel
def _try_shift(
    target: Target, state: Array, trial: Array, left: int, right: int, bias: float, uniform: float
) -> bool:
    """Accept or reject a trial that differs between two knots. `bias` is its log Hastings ratio."""
    log_ratio = bias + likelihood_change(target, state, trial, left, right)
    if log_ratio > -np.inf:
        log_ratio += prior_change(target, state, trial, left, right)
    return settle(target, state, trial, left, right, log_ratio, uniform)


@inner_kernel
def coordinate_sweep(target: Target, state: Array, trial: Array, rng: np.random.Generator) -> float:
    """Propose each knot uniformly between its neighbours, as the paper's sweep does (§6.1)."""
    size = state.shape[1] - 2
    accepted = 0
    for knot in range(1, size + 1):
        low = state[KNOT, knot - 1]
        high = state[KNOT, knot + 1]
        trial[KNOT, knot] = low + (high - low) * rng.random()
        accepted += _try_shift(target, state, trial, knot - 1, knot + 1, 0.0, rng.random())
    return accepted / size


@small_kernel
def stretch_subtrees(target: Target, state: Array, trial: Array, knot: int, logit: float) -> None:
    """Give the trial this logit V at one knot, with every other V held."""
    left = target.tree[LEFT, knot]
    right = target.tree[RIGHT, knot]
    low = state[KNOT, left]
    old = state[KNOT, knot]
    high = state[KNOT, right]
    new = low + (high - low) / (1 + math.exp(-logit))
    trial[KNOT, knot] = new
    for other in range(left + 1, knot):
        trial[KNOT, other] = low + (state[KNOT, other] - low) * ((new - low) / (old - low))
    for other in range(knot + 1, right):
        trial[KNOT, other] = high - (high - state[KNOT, other]) * ((high - new) / (high - old))


@small_kernel
def _try_subtree(
    target: Target, state: Array, trial: Array, knot: int, jump: float, uniform: float
) -> bool:
    """Accept or reject this `jump` in one knot's logit V, which stretches both its subtrees."""
    left = target.tree[LEFT, knot]
    right = target.tree[RIGHT, knot]
    low = state[KNOT, left]
    old = state[KNOT, knot]
    high = state[KNOT, right]
    stretch_subtrees(target, state, trial, knot, math.log((old - low) / (high - old)) + jump)
    new = trial[KNOT, knot]
    lower = math.log((new - low) / (old - low))
    upper = math.log((high - new) / (high - old))
    if target.adaptive:
        jacobian = (knot - left) * lower + (right - knot) * upper
        return _try_shift(target, state, trial, left, right, jacobian, uniform)
    # The descendants' prior factors cancel against the Jacobian of the stretch.
    log_ratio = likelihood_change(target, state, trial, left, right) + lower + upper
    log_ratio += log_prior(target, trial[KNOT], knot) - log_prior(target, state[KNOT], knot)
    return settle(target, state, trial, left, right, log_ratio, uniform)


@small_kernel
def two_humped(normal: float, uniform: float) -> float:
    """Return a symmetric jump that is seldom tiny, the Bactrian proposal of Yang and Rodriguez."""
    return 0.31 * normal + (0.95 if uniform < 0.5 else -0.95)


@inner_kernel
def subtree_sweep(
    target: Target,
    state: Array,
    trial: Array,
    scales: Array,
    leaps: Array,
    gain: float,
    rng: np.random.Generator,
) -> float:
    """Step a random walk on each logit V in turn. A positive `gain` tunes the `scales`.

    The knots in `leaps` then try a longer jump, to another mode.
    """
    size = state.shape[1] - 2
    accepted = 0
    for turn in range(size + len(leaps)):
        knot, reach = (turn + 1, 1.0) if turn < size else (leaps[turn - size], _LEAP)
        jump = reach * scales[knot] * two_humped(rng.standard_normal(), rng.random())
        moved = _try_subtree(target, state, trial, knot, jump, rng.random())
        if turn < size:
            accepted += moved
            scales[knot] *= math.exp(gain * (moved - 0.3)) if gain > 0 else 1.0
    return accepted / size


@inner_kernel
def relocate_sweep(target: Target, state: Array, trial: Array, rng: np.random.Generator) -> float:
    """Take a knot out and put it into a cell nearby; the knots in between change level.

    With few points a cell, the exact likelihood pins narrow cells to chance clusters. This move
    lets such a cell stay where it is while the number of knots on either side of it changes.
    """
    size = state.shape[1] - 2
    accepted = 0
    for _ in range(size):
        source = 1 + int(size * rng.random())
        direction = 1 if rng.random() < 0.5 else -1
        destination = source + direction * (1 + int(3 * rng.standard_exponential()))
        if not 1 <= destination <= size:
            continue
        for knot in range(source, destination, direction):
            trial[KNOT, knot] = state[KNOT, knot + direction]
        near = state[KNOT, destination]
        far = state[KNOT, destination + direction]
        trial[KNOT, destination] = near + (far - near) * rng.random()
        bias = math.log(abs(far - near) / (state[KNOT, source + 1] - state[KNOT, source - 1]))
        left = min(source, destination) - 1
        right = max(source, destination) + 1
        accepted += _try_shift(target, state, trial, left, right, bias, rng.random())
    return accepted / size
