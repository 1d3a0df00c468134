"""Compiled moves on the normals behind a batch of copula pyramids.

The normals are split into blocks, each with a Gaussian prior. Moves come in random order, which
makes the whole run reversible, so that it can serve as one Metropolis-Hastings proposal.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inner_kernel, small_kernel, subroutine
from pymc_quantile.pyramids.step import target as compiled
from pymc_quantile.pyramids.step.moves import bactrian_jump, stretch_subtrees
from pymc_quantile.pyramids.step.rows import CURRENT, TRIAL, RowArrays
from pymc_quantile.pyramids.step.tables import target_of
from pymc_quantile.pyramids.step.target import KNOT, LEFT, ORDER, RIGHT

NORMAL_RANGE = 8.0
LONGEST_STEP = 2.3  # in sds; the best for a Gaussian


class CopulaLayout(NamedTuple):
    """What stays fixed while the normals move."""

    tree: Array
    nodes: Array
    rows: RowArrays
    logits: Array  # (knot, grid): logit V at normals equally spaced over +-NORMAL_RANGE
    pyramids: Array  # (block, member): the pyramid that each normal drives
    knots: Array  # and which of its padded knots


@small_kernel
def _logit(table: Array, normal: float) -> float:
    """Return logit V for this normal, by cubic interpolation in one knot's table."""
    position = (normal + NORMAL_RANGE) / (2 * NORMAL_RANGE) * (len(table) - 1)
    i = int(min(max(position, 1.0), len(table) - 3.0))
    t = position - i
    outer = t * (t - 1) * ((t + 1) * table[i + 2] - (t - 2) * table[i - 1]) / 6
    return outer + (t + 1) * (t - 2) * ((t - 1) * table[i] - t * table[i + 1]) / 2


@small_kernel
def _score(target: compiled.Target, state: Array, left: int, right: int) -> float:
    """Return the part of the log-likelihood that depends on the knots between these two."""
    total = 0.0
    for knot in range(left + 1, right + 1):
        total += state[compiled.CELL_TERM, knot]
    if compiled.is_used(target.by_lower):
        total += compiled.score_intervals(target, state[KNOT], left, right)
    return total


@inner_kernel
def set_states(layout: CopulaLayout, normals: Array, states: Array) -> float:
    """Fill in both sides of `states` for these normals, and return their log-likelihood."""
    for block in range(len(normals)):
        for i in range(normals.shape[1]):
            knot = layout.knots[block, i]
            logit = _logit(layout.logits[knot - 1], normals[block, i])
            states[CURRENT, layout.pyramids[block, i], KNOT, knot] = logit
    total = 0.0
    last = states.shape[3] - 1
    for pyramid in range(states.shape[1]):
        state = states[CURRENT, pyramid]
        trial = states[TRIAL, pyramid]
        state[KNOT, last] = 1.0
        for knot in layout.tree[ORDER, 1:-1]:
            low = state[KNOT, layout.tree[LEFT, knot]]
            high = state[KNOT, layout.tree[RIGHT, knot]]
            state[KNOT, knot] = low + (high - low) / (1 + math.exp(-state[KNOT, knot]))
        target = target_of(
            layout.rows, pyramid, layout.tree, layout.nodes, (False, False), 0, 0.0, 1.0
        )
        if not compiled.start(target, state, trial) > -np.inf:
            return -np.inf
        total += _score(target, state, 0, last)
    return total


@small_kernel
def _try_normals(
    layout: CopulaLayout,
    states: Array,
    block: int,
    first: int,
    stop: int,
    proposal: Array,
    least: float,
) -> float:
    """Keep these members' proposals if the log-likelihood gains over `least`. Return the gain."""
    gain = 0.0
    for i in range(first, stop):
        pyramid = layout.pyramids[block, i]
        knot = layout.knots[block, i]
        target = target_of(
            layout.rows, pyramid, layout.tree, layout.nodes, (False, False), 0, 0.0, 1.0
        )
        trial = states[TRIAL, pyramid]
        left = layout.tree[LEFT, knot]
        right = layout.tree[RIGHT, knot]
        gain -= _score(target, trial, left, right)
        stretch_subtrees(target, trial, trial, knot, _logit(layout.logits[knot - 1], proposal[i]))
        gain += compiled.score_cells(target, trial, left, right)
        if not gain > -np.inf:
            break
        if compiled.is_used(target.by_lower):
            gain += compiled.score_intervals(target, trial[KNOT], left, right)
    kept, dropped = (TRIAL, CURRENT) if gain > least else (CURRENT, TRIAL)
    for i in range(first, stop):
        pyramid = layout.pyramids[block, i]
        knot = layout.knots[block, i]
        left = layout.tree[LEFT, knot]
        right = layout.tree[RIGHT, knot]
        compiled.copy_knots(states[kept, pyramid], states[dropped, pyramid], left, right)
    return gain


@subroutine
def _along_axes(
    old: Array, mean: Array, axes: Array, sds: Array, scale: float, noise: Array, proposal: Array
) -> None:
    """Write a proposal that takes an autoregressive step along each of the prior's axes.

    It leaves the prior invariant, and redraws outright the axes that are shorter than `scale`.
    """
    for i in range(len(old)):
        proposal[i] = old[i]
    for k in range(len(old)):
        along = 0.0
        share = min(scale / sds[k], 1.0)
        for i in range(len(old)):
            along += axes[k, i] * (old[i] - mean[i])
        jump = (math.sqrt(1 - share**2) - 1) * along + share * sds[k] * noise[k]
        for i in range(len(old)):
            proposal[i] += jump * axes[k, i]


@inner_kernel
def move_normals(
    layout: CopulaLayout,
    states: Array,
    normals: Array,
    mean: Array,
    precisions: Array,
    axes: Array,
    sds: Array,
    scales: Array,
    visits: Array,
    work: Array,
    gain: float,
    rng: np.random.Generator,
) -> float:
    """Update `normals` (block, member) in place, and return their log-likelihood.

    The rows of `axes` are each block's principal axes, and `sds` their standard deviations, longest
    first. The last column of `scales` is for the move on a whole block. The moves are drawn from
    `visits`, which are flat positions in `scales`.
    """
    members = normals.shape[1]
    total = set_states(layout, normals, states)
    proposal = work[0]
    noise = work[1]
    for _ in range(len(visits)):
        block, chosen = divmod(visits[int(len(visits) * rng.random())], members + 1)
        coordinate = block % len(sds)
        scale = scales[block, chosen]
        least = -rng.standard_exponential()
        first, stop = (0, members) if chosen == members else (chosen, chosen + 1)
        if chosen == members:
            scale = min(scale, sds[coordinate, 0])
            for k in range(members):
                noise[k] = rng.standard_normal()
            _along_axes(
                normals[block],
                mean[block],
                axes[coordinate],
                sds[coordinate],
                scale,
                noise,
                proposal,
            )
        else:
            # The prior's conditional sd changes with the dependence, and caps the step.
            curvature = precisions[coordinate, chosen, chosen]
            jump = scale * bactrian_jump(rng.standard_normal(), rng.random())
            jump /= math.sqrt(1 + curvature * scale**2 / LONGEST_STEP**2)
            proposal[chosen] = normals[block, chosen] + jump
            least += curvature * jump**2 / 2
            for j in range(members):
                deviation = normals[block, j] - mean[block, j]
                least += jump * precisions[coordinate, chosen, j] * deviation
        change = _try_normals(layout, states, block, first, stop, proposal, least)
        if change > least:
            total += change
            for i in range(first, stop):
                normals[block, i] = proposal[i]
        if gain > 0:
            scale *= math.exp(gain * ((change > least) - 0.3))
            scales[block, chosen] = min(scale, 2 * NORMAL_RANGE)
    return total
