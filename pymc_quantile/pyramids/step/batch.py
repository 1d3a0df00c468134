"""A batch of pyramids as the kernels see it: its score, and its rounds of moves on the knots."""

import functools
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import (
    inlined_kernel,
    inner_kernel,
    subroutine,
)
from pymc_quantile.pyramids.maths.standard_laws import UNIT
from pymc_quantile.pyramids.step import target as compiled
from pymc_quantile.pyramids.step.callback import call
from pymc_quantile.pyramids.step.pool import PoolWorkspace
from pymc_quantile.pyramids.step.row_scores import accept_rows, add_row_scores
from pymc_quantile.pyramids.step.rows import CURRENT, TRIAL, RowArrays, arrange
from pymc_quantile.pyramids.step.sweeps import Steps, sweep
from pymc_quantile.pyramids.step.tables import target_of

POOL_PERIOD = 4  # The pool move costs more, so it runs once in this many rounds.


class Batch(NamedTuple):
    """All that the kernels need of one batch of pyramids, for one draw.

    `states`, `prior` and `base_parameters` have a first axis of CURRENT and TRIAL.
    """

    first: int  # the number of its first pyramid, among those of all the batches
    tree: Array
    nodes: Array
    family: tuple[int, bool]  # its place among `target.FAMILIES`, and whether it is adaptive
    states: Array  # by pyramid, the state of `target.py`
    prior: Array  # concentrations and centres, by pyramid and knot
    prior_moves: bool  # If not, its normalising constants are left out.
    centres: Array  # which pyramid of the batch before this is each one's centre, if any is
    rows: RowArrays
    base_parameters: Array  # the base's, averaged over each pyramid's rows
    base_law: int  # Unless this is UNIT, those are that law's location and scale.
    carry: int  # otherwise, the address of a function that carries the knots with the base
    log_jacobians: Array  # which that function writes, by pyramid
    scales: Array  # of the subtree moves
    leaps: Array  # the knots that also try longer ones
    lattices: Array  # of the pool move
    pool_workspace: PoolWorkspace
    work: Array  # scratch space for scoring the rows
    repeats: Array  # of each move, in a round
    efforts: Array  # how many times each pyramid takes those repeats
    tally: Array  # acceptance rates and sweeps, by move


@functools.cache
def empty_batch() -> Batch:
    """Return a batch of no pyramids, for a step with only parameters. Kernels need one."""
    empty = [np.zeros((2, 0, 4, 2)[:ndim]) for ndim in range(5)]
    return Batch(
        first=0,
        tree=np.zeros((3, 2), dtype=np.int64),
        nodes=np.zeros((5, 2)),
        family=(0, False),
        states=empty[4],
        prior=np.zeros((2, 2, 0, 0)),
        prior_moves=False,
        centres=np.zeros(0, dtype=np.int64),
        rows=arrange([], 0, 0, law=UNIT, moving=False, spread=False),
        base_parameters=empty[3],
        base_law=UNIT,
        carry=0,
        log_jacobians=empty[1],
        leaps=np.zeros(0, dtype=np.int64),
        scales=empty[2],
        lattices=empty[3],
        pool_workspace=PoolWorkspace.of(2, 4),
        work=empty[2],
        repeats=np.zeros(4, dtype=np.int64),
        efforts=np.zeros(0, dtype=np.int64),
        tally=np.zeros((2, 4)),
    )


@subroutine
def score_batch(batch: Batch, side: int, out: Array) -> None:
    """Add each pyramid's log prior and log-likelihood to `out`, as a density of its knots."""
    states = batch.states[side]
    prior = batch.prior[side]
    compiled.add_log_priors(batch.tree, states, prior, batch.family, batch.prior_moves, out)
    add_row_scores(
        batch.rows, side, states, batch.nodes, batch.base_parameters[side], batch.work, out
    )


@subroutine
def accept_marked(batch: Batch, is_accepted: Array) -> None:
    """Make the marked pyramids' TRIAL side the CURRENT one, and give the others their knots back.

    All else that a proposal changes, the next writes anew.
    """
    if batch.rows.moving:
        accept_rows(batch.rows, is_accepted)
    for pyramid in range(batch.states.shape[1]):
        kept, dropped = (TRIAL, CURRENT) if is_accepted[pyramid] else (CURRENT, TRIAL)
        for knot in range(batch.states.shape[3]):
            value = batch.states[kept, pyramid, compiled.KNOT, knot]
            batch.states[dropped, pyramid, compiled.KNOT, knot] = value
        if not is_accepted[pyramid]:
            continue
        for k in range(batch.base_parameters.shape[1]):
            batch.base_parameters[CURRENT, k, pyramid] = batch.base_parameters[TRIAL, k, pyramid]
        for k in range(2):
            for knot in range(batch.prior.shape[3]):
                batch.prior[CURRENT, k, pyramid, knot] = batch.prior[TRIAL, k, pyramid, knot]


@inlined_kernel
def target_in(batch: Batch, pyramid: int, others: int) -> compiled.Target:
    """Return one pyramid's target, with its CURRENT base."""
    location = batch.base_parameters[CURRENT, 0, pyramid] if batch.base_law != UNIT else 0.0
    scale = batch.base_parameters[CURRENT, 1, pyramid] if batch.base_law != UNIT else 1.0
    return target_of(
        batch.rows, pyramid, batch.tree, batch.nodes, batch.family, others, location, scale
    )


@inner_kernel
def move_knots(
    batch: Batch,
    first: int,
    stop: int,
    gain: float,
    others: int,
    is_alone: Array,
    rng: np.random.Generator,
) -> bool:
    """Run the rounds from `first` to `stop` of the moves on each pyramid's knots.

    `others` is the address of a function that scores the TRIAL knots on the terms that are not
    compiled. Only a pyramid that `is_alone` calls it, so return whether the rest left it unchanged.
    A positive `gain` tunes the moves.
    """
    other_terms = call(others)
    is_unchecked = False
    for pyramid in range(batch.states.shape[1]):
        if is_alone[pyramid] and is_unchecked and call(others) != other_terms:
            return False
        is_unchecked = not is_alone[pyramid]
        a = batch.prior[CURRENT, 0, pyramid]
        center = batch.prior[CURRENT, 1, pyramid]
        compiled.set_prior(batch.nodes, a, center, batch.family[0])
        target = target_in(batch, pyramid, others if is_alone[pyramid] else 0)
        state = batch.states[CURRENT, pyramid]
        trial = batch.states[TRIAL, pyramid]
        compiled.start(target, state, trial)
        state[compiled.CELL_TERM, 0] = other_terms if is_alone[pyramid] else 0.0
        steps = Steps(
            batch.scales[pyramid], batch.leaps, batch.lattices[pyramid], batch.pool_workspace, gain
        )
        for index in range(first, stop):
            for _ in range(batch.efforts[pyramid]):
                for move in range(3 if index % POOL_PERIOD else 4):
                    for _ in range(batch.repeats[move]):
                        batch.tally[0, move] += sweep(target, state, trial, move, steps, rng)
                        batch.tally[1, move] += 1
        other_terms = state[compiled.CELL_TERM, 0] if is_alone[pyramid] else other_terms
    return not (is_unchecked and call(others) != other_terms)
