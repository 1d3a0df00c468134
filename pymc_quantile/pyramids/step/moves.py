"""The local proposals for one pyramid's knots. Each writes its knots into the trial state."""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import small_kernel
from pymc_quantile.pyramids.step.target import (
    BETA,
    CENTER,
    CONCENTRATION,
    KNOT,
    LEFT,
    RIGHT,
    Target,
    log_prior,
)


class Proposal(NamedTuple):
    """A trial that differs from the state only strictly between the knots `left` and `right`.

    `log_ratio` is the log Hastings ratio, and if `includes_prior` also the gain in log-prior.
    """

    left: int
    right: int
    log_ratio: float
    includes_prior: bool


@small_kernel
def propose_coordinate(state: Array, trial: Array, knot: int, uniform: float) -> Proposal:
    """Propose a knot uniformly between its neighbours, as the paper's sweep does (§6.1)."""
    low = state[KNOT, knot - 1]
    high = state[KNOT, knot + 1]
    trial[KNOT, knot] = low + (high - low) * uniform
    return Proposal(knot - 1, knot + 1, 0.0, False)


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
def propose_subtree(target: Target, state: Array, trial: Array, knot: int, jump: float) -> Proposal:
    """Propose this `jump` in one knot's logit V, which stretches both its subtrees."""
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
        return Proposal(left, right, (knot - left) * lower + (right - knot) * upper, False)
    # The descendants' prior factors cancel against the Jacobian of the stretch.
    if target.family == BETA:  # and the knot's own factor needs no further logarithm
        a = target.nodes[CONCENTRATION, knot]
        center = target.nodes[CENTER, knot]
        return Proposal(left, right, a * (center * lower + (1 - center) * upper), True)
    prior_gain = log_prior(target, trial[KNOT], knot) - log_prior(target, state[KNOT], knot)
    return Proposal(left, right, lower + upper + prior_gain, True)


@small_kernel
def bactrian_jump(normal: float, uniform: float) -> float:
    """Return a symmetric jump that is seldom tiny, the Bactrian proposal of Yang and Rodriguez."""
    return 0.31 * normal + (0.95 if uniform < 0.5 else -0.95)


@small_kernel
def propose_relocation(state: Array, trial: Array, rng: np.random.Generator) -> Proposal:
    """Take a knot out and put it into a cell nearby; the knots in between change level.

    With few points a cell, the exact likelihood pins narrow cells to chance clusters. This move
    lets such a cell stay where it is while the number of knots on either side of it changes.
    """
    size = state.shape[1] - 2
    source = 1 + int(size * rng.random())
    direction = 1 if rng.random() < 0.5 else -1
    destination = source + direction * (1 + int(3 * rng.standard_exponential()))
    if not 1 <= destination <= size:
        return Proposal(source, source, -np.inf, False)
    for knot in range(source, destination, direction):
        trial[KNOT, knot] = state[KNOT, knot + direction]
    near = state[KNOT, destination]
    far = state[KNOT, destination + direction]
    trial[KNOT, destination] = near + (far - near) * rng.random()
    log_ratio = math.log(abs(far - near) / (state[KNOT, source + 1] - state[KNOT, source - 1]))
    return Proposal(min(source, destination) - 1, max(source, destination) + 1, log_ratio, False)
