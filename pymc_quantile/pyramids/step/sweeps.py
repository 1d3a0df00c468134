"""The Metropolis-Hastings sweep of any move over one pyramid's knots.

Every move's proposal is scored at one place. That code is large, so it is compiled only once.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inlined_kernel
from pymc_quantile.pyramids.step.callback import call
from pymc_quantile.pyramids.step.moves import (
    Proposal,
    bactrian_jump,
    propose_coordinate,
    propose_relocation,
    propose_subtree,
)
from pymc_quantile.pyramids.step.pool import PoolWorkspace, propose_pool
from pymc_quantile.pyramids.step.target import (
    CELL_TERM,
    KNOT,
    Target,
    copy_knots,
    likelihood_change,
    prior_change,
)

KNOT_MOVES = ("coordinate", "subtree", "relocate", "pool")
COORDINATE, SUBTREE, RELOCATE, POOL = range(4)
_LEAP = 3.0  # times the step that is tuned within one mode
SUBTREE_ACCEPTANCE = 0.3  # the best rate for the Bactrian proposal


class Steps(NamedTuple):
    """How far one pyramid's proposals go. A positive `gain` tunes the `scales`."""

    scales: Array  # of the subtree move, by knot
    leaps: Array  # the knots that then try a longer jump, to another mode
    lattice: Array  # of the pool move
    workspace: PoolWorkspace
    gain: float


@inlined_kernel
def sweep(
    target: Target, state: Array, trial: Array, move: int, steps: Steps, rng: np.random.Generator
) -> float:
    """Try a move once for each knot, or the pool move once. Return the acceptance rate."""
    size = state.shape[1] - 2
    turns = 1 if move == POOL else size
    accepted = 0.0
    for turn in range(turns + (len(steps.leaps) if move == SUBTREE else 0)):
        is_leap = turn >= size
        knot = steps.leaps[turn - size] if is_leap else turn + 1
        knots_moved = 1
        if move == COORDINATE:
            proposal = propose_coordinate(state, trial, knot, rng.random())
        elif move == SUBTREE:
            scale = steps.scales[knot] * (_LEAP if is_leap else 1.0)
            jump = scale * bactrian_jump(rng.standard_normal(), rng.random())
            proposal = propose_subtree(target, state, trial, knot, jump)
        elif move == RELOCATE:
            proposal = propose_relocation(state, trial, rng)
        else:
            proposal = propose_pool(target, state, trial, steps.lattice, steps.workspace, rng)
            knots_moved = 0
            for other in range(1, size + 1):
                knots_moved += trial[KNOT, other] != state[KNOT, other]
        if proposal.left == proposal.right:
            continue
        is_accepted = _decide(target, state, trial, proposal, rng.random())
        if is_leap:
            continue
        accepted += is_accepted * knots_moved
        if move == SUBTREE and steps.gain > 0:
            steps.scales[knot] *= math.exp(steps.gain * (is_accepted - SUBTREE_ACCEPTANCE))
    return accepted / size


@inlined_kernel
def _decide(target: Target, state: Array, trial: Array, proposal: Proposal, uniform: float) -> bool:
    """Accept or reject a proposal. Afterwards the state and the trial agree again.

    Column 0 has no cell, so its CELL_TERM keeps the state's score on the other terms.
    """
    left, right, log_ratio, includes_prior = proposal
    log_ratio += likelihood_change(target, state, trial, left, right)
    if log_ratio > -np.inf and not includes_prior:
        log_ratio += prior_change(target, state, trial, left, right)
    others = call(target.others) if log_ratio > -np.inf else 0.0
    log_ratio += others - state[CELL_TERM, 0]
    is_accepted = log_ratio >= 0 or math.log(uniform) < log_ratio
    if is_accepted:
        copy_knots(trial, state, left, right)
        state[CELL_TERM, 0] = others
    else:
        copy_knots(state, trial, left, right)
    return is_accepted
