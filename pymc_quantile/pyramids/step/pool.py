"""The pool move: one joint draw of all the knots from a pool of candidates each.

Each knot's pool is a lattice through its current value, equally spaced in a tuned CDF. A Beta
prior and both count likelihoods are products over the tree's intervals (eq. 14), so summing out
the pools is a matrix product a knot, as in Neal's (2003) embedded hidden Markov models. What does
not factorise is drawn through a stand-in that does, and a Metropolis-Hastings test corrects it.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inlined_kernel, subroutine
from pymc_quantile.pyramids.maths.counts import rank
from pymc_quantile.pyramids.maths.tree import WEAK_CONCENTRATION
from pymc_quantile.pyramids.step.moves import Proposal
from pymc_quantile.pyramids.step.target import (
    CENTER,
    CONCENTRATION,
    KNOT,
    LEFT,
    LEVEL,
    LOG_MASS,
    MEDIAN_DIRICHLET,
    ORDER,
    RIGHT,
    ROBUST,
    Target,
    is_used,
    log_factorial,
    substitute_rank,
)

VALUE, LOG_WEIGHT, EXACT, SUBSTITUTE = range(4)
_NEVER = -1e300  # finite, so that differences of impossible terms are not NaN


class PoolWorkspace(NamedTuple):
    """The working arrays of the pool move, which all the pyramids of a batch use in turn."""

    pools: Array  # VALUE, LOG_WEIGHT and the two ranks, by knot and candidate
    sides: Array  # see `_sum_upwards`
    powers: Array  # of the width of the interval on each side of a knot
    matrices: Array  # for `_log_matmul`
    chosen: Array  # each knot's candidate

    @classmethod
    def of(cls, knots: int, size: int) -> "PoolWorkspace":
        """Return the arrays for so many knots, the two ends included, with `size` candidates."""
        return cls(
            pools=np.zeros((4, knots, size)),
            sides=np.zeros((knots, 2, size, size)),
            powers=np.zeros((knots, 2)),
            matrices=np.zeros((3, size, size)),
            chosen=np.zeros(knots, dtype=np.int64),
        )


@inlined_kernel
def _fill_pools(
    target: Target, knots: Array, lattice: Array, shift: float, stretch: float, pools: Array
) -> None:
    """Write each knot's candidates, equally spaced in a Student t(2) CDF of logit(knot).

    That law has the `lattice`'s centre, moved by `shift` of its scales, and `stretch` scales.
    """
    size = pools.shape[2]
    last = len(knots) - 1
    for knot in range(last + 1):
        is_end = knot == 0 or knot == last
        center = lattice[0, knot] + shift * lattice[1, knot]
        scale = stretch * lattice[1, knot]
        t = 0.0 if is_end else (math.log(knots[knot] / (1 - knots[knot])) - center) / scale
        first = t / math.sqrt(2 + t * t)
        for i in range(size):
            x = knots[knot]
            if i > 0 and not is_end:
                signed = (first + 1 + 2 * i / size) % 2 - 1
                t = signed * math.sqrt(2 / max(1 - signed * signed, 1e-300))
                x = 1 / (1 + math.exp(-center - scale * t))
            pools[VALUE, knot, i] = x
            inside = 0 < x < 1
            weight = math.log(x * (1 - x)) + 1.5 * math.log(2 + t * t) if inside else _NEVER
            pools[LOG_WEIGHT, knot, i] = weight
            pools[EXACT, knot, i] = rank(target.tables, target.spread, x)
            pools[SUBSTITUTE, knot, i] = substitute_rank(target, x)


@subroutine
def _beta_stand_in(target: Target, knot: int) -> tuple[float, float]:
    """Return the two shapes of a Beta law that stands in for this knot's prior."""
    a = target.nodes[CONCENTRATION, knot]
    center = target.nodes[CENTER, knot]
    if target.adaptive:
        levels = target.nodes[LEVEL]
        a /= levels[target.tree[RIGHT, knot]] - levels[target.tree[LEFT, knot]]
    if target.family == ROBUST:
        a = WEAK_CONCENTRATION
    if target.family == MEDIAN_DIRICHLET:
        a = a + 1.5
        center = 1 / (1 + math.exp(-center))
    return a * center, a * (1 - center)


@subroutine
def _interval_term(
    target: Target, pools: Array, left: int, i: int, right: int, j: int, power: float
) -> float:
    """Return an interval's log-factor: a power of its width, and its count if it is a cell."""
    width = pools[VALUE, right, j] - pools[VALUE, left, i]
    if width <= 0:
        return _NEVER
    term = 0.0
    if right == left + 1:
        log_mass = target.nodes[LOG_MASS, right]
        count = pools[EXACT, right, j] - pools[EXACT, left, i]
        term = count * log_mass
        power = power - count
        if is_used(target.substitute):
            count = pools[SUBSTITUTE, right, j] - pools[SUBSTITUTE, left, i]
            term += count * log_mass - log_factorial(count)
    return term + power * math.log(width) if power != 0 else term


@subroutine
def _log_matmul(first: Array, second: Array, out: Array, work: Array) -> None:
    """Add log(exp(first) @ exp(second)) to `out`, exactly whatever the range of the terms."""
    size = len(first)
    left = work[0]
    right = work[1]
    gauge = work[2, 0]
    row_top = work[2, 1]
    column_top = work[2, 2]
    # With much data the two factors tilt steeply and oppositely in the shared index.
    for k in range(size):
        gauge[k] = first[0, k] if first[0, k] > 0.1 * _NEVER else first[0, 0]
    for i in range(size):
        row_top[i] = -np.inf
        column_top[i] = -np.inf
        for k in range(size):
            row_top[i] = max(row_top[i], first[i, k] - gauge[k])
            column_top[i] = max(column_top[i], second[k, i] + gauge[k])
    for i in range(size):
        for k in range(size):
            log_left = first[i, k] - gauge[k] - row_top[i]
            log_right = second[i, k] + gauge[i] - column_top[k]
            left[i, k] = math.exp(log_left) if log_left > -340 else 0.0
            right[i, k] = math.exp(log_right) if log_right > -340 else 0.0
    for i in range(size):
        row = work[2, 3]
        for j in range(size):
            row[j] = 0.0
        for k in range(size):
            factor = left[i, k]
            for j in range(size):
                row[j] += factor * right[k, j]
        for j in range(size):
            if out[i, j] < 0.1 * _NEVER:
                continue
            if row[j] > 1e-130:
                out[i, j] += math.log(row[j]) + row_top[i] + column_top[j]
                continue
            top = -np.inf
            total = 0.0
            for k in range(size):
                top = max(top, first[i, k] + second[k, j])
            for k in range(size):
                excess = first[i, k] + second[k, j] - top
                total += math.exp(excess) if excess > -37 else 0.0
            out[i, j] += top + math.log(total)


@subroutine
def propose_pool(
    target: Target,
    state: Array,
    trial: Array,
    lattice: Array,
    workspace: PoolWorkspace,
    rng: np.random.Generator,
) -> Proposal:
    """Draw every knot from its pool of candidates, by the stand-in for the posterior."""
    last = state.shape[1] - 1
    pools, sides, powers, matrices, chosen = workspace
    # With a fixed CDF the knots could never leave the lattices that they started on.
    shift = 0.2 * rng.standard_normal()
    # Now and then a wide one, to reach and to leave modes that tuning did not see.
    stretch = math.exp(0.2 * rng.standard_normal()) * (3.0 if rng.random() < 0.3 else 1.0)
    _fill_pools(target, state[KNOT], lattice, shift, stretch, pools)
    _sum_upwards(target, pools, sides, powers, matrices)

    stand_in_change = 0.0
    for position in range(1, last):
        knot = target.tree[ORDER, position]
        left = target.tree[LEFT, knot]
        right = target.tree[RIGHT, knot]
        best = -np.inf
        for k in range(pools.shape[2]):
            score = sides[knot, 0, chosen[left], k] + sides[knot, 1, k, chosen[right]]
            score -= math.log(rng.standard_exponential())  # Gumbel noise: the top is a draw
            if score > best:
                best = score
                chosen[knot] = k
        trial[KNOT, knot] = pools[VALUE, knot, chosen[knot]]
        for side, (low, high) in enumerate(((left, knot), (knot, right))):
            power = powers[knot, side]
            stand_in_change += _interval_term(
                target, pools, low, chosen[low], high, chosen[high], power
            )
            stand_in_change -= _interval_term(target, pools, low, 0, high, 0, power)
    return Proposal(0, last, -stand_in_change, False)


@inlined_kernel
def _sum_upwards(target: Target, pools: Array, sides: Array, powers: Array, work: Array) -> None:
    """Fill sides[knot, s] with the log-mass of the subtree on side s, for each pair of its ends."""
    last = pools.shape[1] - 1
    size = pools.shape[2]
    for position in range(last - 1, 0, -1):
        knot = target.tree[ORDER, position]
        shapes = _beta_stand_in(target, knot)
        for side in range(2):
            left = knot if side else target.tree[LEFT, knot]
            right = target.tree[RIGHT, knot] if side else knot
            child = 0
            power = shapes[side] - 1
            for inner in range(left + 1, right):
                if target.tree[LEFT, inner] == left and target.tree[RIGHT, inner] == right:
                    alpha, beta = _beta_stand_in(target, inner)
                    child = inner
                    power = power + 1 - alpha - beta
            powers[knot, side] = power
            table = sides[knot, side]
            for i in range(size):
                for j in range(size):
                    unused = (left == 0 and i > 0) or (right == last and j > 0)
                    if unused:
                        table[i, j] = _NEVER
                    else:
                        table[i, j] = _interval_term(target, pools, left, i, right, j, power)
            if child:
                _log_matmul(sides[child, 0], sides[child, 1], table, work)
        for i in range(size):
            for k in range(size):
                sides[knot, 0, i, k] += pools[LOG_WEIGHT, knot, k]
