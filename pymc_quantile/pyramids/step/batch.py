"""A batch of pyramids as the kernels see it: its score, and its rounds of moves on the knots."""

import functools
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import allocating_subroutine, inner_kernel, subroutine
from pymc_quantile.pyramids.maths.standard_laws import UNIT
from pymc_quantile.pyramids.step import target as compiled
from pymc_quantile.pyramids.step.callback import call
from pymc_quantile.pyramids.step.pool import PoolRoom
from pymc_quantile.pyramids.step.row_scores import accept_rows, score_rows
from pymc_quantile.pyramids.step.rows import CURRENT, TRIAL, Rows, arrange
from pymc_quantile.pyramids.step.sweeps import Steps, sweep
from pymc_quantile.pyramids.step.tables import target_of

POOL_PERIOD = 4  # The pool move costs more, so it runs once in this many rounds.


class Batch(NamedTuple):
    """All that the kernels need of one batch of pyramids, for one draw.

    `states`, `prior` and `frame` have a first axis of CURRENT and TRIAL.
    """

    tree: Array
    nodes: Array
    family: tuple[int, bool]  # its place among `target.FAMILIES`, and whether it is adaptive
    states: Array  # by pyramid, the state of `target.py`
    prior: Array  # concentrations and centres, by pyramid and knot
    prior_moves: bool  # If not, its normalising constants are left out.
    rows: Rows
    frame: Array  # the base's parameters, averaged over each pyramid's rows
    frame_law: int  # Unless this is UNIT, the frame is that law's location and scale.
    carry: int  # otherwise, the address of a function that carries the knots with the frame
    scales: Array  # of the subtree moves
    leaps: Array  # the knots that also try longer ones
    lattices: Array  # of the pool move
    pool_room: PoolRoom
    repeats: Array  # of each move, in a round
    tally: Array  # acceptance rates and sweeps, by move


@functools.cache
def empty_batch() -> Batch:
    """Return a batch of no pyramids, for a step with only parameters. Kernels need one."""
    empty = [np.zeros((2, 0, 4, 2)[:ndim]) for ndim in range(5)]
    return Batch(
        tree=np.zeros((3, 2), dtype=np.int64),
        nodes=np.zeros((5, 2)),
        family=(0, False),
        states=empty[4],
        prior=np.zeros((2, 2, 0, 0)),
        prior_moves=False,
        rows=arrange([], 0, 0, law=UNIT, moving=False, spread=False),
        frame=empty[3],
        frame_law=UNIT,
        carry=0,
        leaps=np.zeros(0, dtype=np.int64),
        scales=empty[2],
        lattices=empty[3],
        pool_room=PoolRoom.of(2),
        repeats=np.zeros(4, dtype=np.int64),
        tally=np.zeros((2, 4)),
    )


@allocating_subroutine
def score_batch(batch: Batch, side: int) -> float:
    """Return one side's log prior and log-likelihood, as a density of the knots."""
    knots = batch.states[side, :, compiled.KNOT].copy()
    a = batch.prior[side, 0]
    center = batch.prior[side, 1]
    total = compiled.total_log_prior(batch.tree, knots, a, center, *batch.family, batch.prior_moves)
    if not total > -np.inf:
        return -np.inf
    return total + score_rows(batch.rows, side, knots, batch.nodes[compiled.LEVEL])


@subroutine
def copy_side(batch: Batch, source: int, destination: int) -> None:
    """Copy the knots between sides. All else that a proposal changes, the next writes anew."""
    for pyramid in range(batch.states.shape[1]):
        for knot in range(batch.states.shape[3]):
            value = batch.states[source, pyramid, compiled.KNOT, knot]
            batch.states[destination, pyramid, compiled.KNOT, knot] = value


@subroutine
def accept_trial(batch: Batch) -> None:
    """Make the whole TRIAL side the CURRENT one."""
    copy_side(batch, TRIAL, CURRENT)
    accept_rows(batch.rows)
    for pyramid in range(batch.states.shape[1]):
        for k in range(batch.frame.shape[1]):
            batch.frame[CURRENT, k, pyramid] = batch.frame[TRIAL, k, pyramid]
        for k in range(2):
            for knot in range(batch.prior.shape[3]):
                batch.prior[CURRENT, k, pyramid, knot] = batch.prior[TRIAL, k, pyramid, knot]


@inner_kernel
def move_knots(
    batch: Batch, first: int, stop: int, gain: float, others: int, rng: np.random.Generator
) -> None:
    """Run the rounds from `first` to `stop` of the moves on each pyramid's knots.

    `others` is the address of a function that scores the TRIAL knots on the terms that are not
    compiled. A positive `gain` tunes the moves.
    """
    for pyramid in range(batch.states.shape[1]):
        a = batch.prior[CURRENT, 0, pyramid]
        center = batch.prior[CURRENT, 1, pyramid]
        compiled.set_prior(batch.nodes, a, center, batch.family[0])
        target = target_of(batch.rows, pyramid, batch.tree, batch.nodes, batch.family, others)
        state = batch.states[CURRENT, pyramid]
        trial = batch.states[TRIAL, pyramid]
        compiled.start(target, state, trial)
        state[compiled.CELL_TERM, 0] = call(others)
        steps = Steps(
            batch.scales[pyramid], batch.leaps, batch.lattices[pyramid], batch.pool_room, gain
        )
        for index in range(first, stop):
            for move in range(3 if index % POOL_PERIOD else 4):
                for _ in range(batch.repeats[move]):
                    batch.tally[0, move] += sweep(target, state, trial, move, steps, rng)
                    batch.tally[1, move] += 1
