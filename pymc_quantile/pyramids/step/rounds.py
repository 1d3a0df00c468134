"""The compiled loop that takes turns between the knots and the model's other parameters.

The log-density is kept as scores: one for each pyramid of all the batches, and a last one for the
terms that they share. A walk on one pyramid's own parameters changes only that pyramid's score. So
one evaluation of the model's graph serves a proposal for every pyramid, and each is judged alone.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inner_kernel, subroutine
from pymc_quantile.pyramids.step.batch import Batch, accept_marked, move_knots, score_batch
from pymc_quantile.pyramids.step.callback import call
from pymc_quantile.pyramids.step.centres import hold_centres, move_centres, take_centres
from pymc_quantile.pyramids.step.interweaving import (
    HOLD_DATA_SCALE,
    HOLD_EFFECTS,
    HOLD_KNOTS,
    HOLD_STANDARDISED,
    hold_data_scale,
    hold_standardised,
)
from pymc_quantile.pyramids.step.row_scores import intervals_to_unit
from pymc_quantile.pyramids.step.rows import CURRENT, TRIAL
from pymc_quantile.pyramids.step.schedule import CARRY, FIRST, PERIOD, SHARED, STOP, Schedule
from pymc_quantile.pyramids.step.tables import build_tables
from pymc_quantile.pyramids.step.walks import decide, propose

_GAINS = 2  # the row of `Position.scores` after CURRENT and TRIAL
_ROUNDING = 1e-9  # of a log-density, relative to its size


class Position(NamedTuple):
    """The parameters' values and their scores, with the addresses of the model's own functions."""

    vectors: Array  # the CURRENT and the TRIAL parameters
    knot_free: Array  # the CURRENT and the TRIAL scores of the terms that no knot enters
    scores: Array  # the same for all the terms, and then a proposal's gains
    is_accepted: Array  # whether each score takes up the last proposal
    evaluate: int = 0  # It writes every TRIAL side for the TRIAL parameters.
    carry_effects: int = 0  # See `effects.py`.
    others: int = 0  # It scores the TRIAL side on the terms that are not compiled.

    @classmethod
    def at(cls, vector: Array, pyramids: int) -> "Position":
        """Return the position with these parameters on both sides, and space for the scores."""
        return cls(
            vectors=np.array([vector, vector]),
            knot_free=np.zeros((2, pyramids + 1)),
            scores=np.zeros((3, pyramids + 1)),
            is_accepted=np.zeros(pyramids + 1, bool),
        )


@subroutine
def _total(values: Array) -> float:
    """Return the sum of the values."""
    total = 0.0
    for value in values:
        total += value
    return total


@inner_kernel
def log_density(batches: tuple[Batch, ...], position: Position, side: int) -> float:
    """Write one side's scores, as a density of the knots themselves, and return their sum."""
    scores = position.scores[side]
    for i in range(len(scores)):
        scores[i] = position.knot_free[side, i]
    if scores[SHARED] > -np.inf:
        for batch in batches:
            score_batch(batch, side, scores[batch.first :])
    if position.others:
        scores[SHARED] += call(position.others) if _total(scores) > -np.inf else -np.inf
    for i in range(len(scores)):
        scores[i] = scores[i] if scores[i] < np.inf else -np.inf
    return _total(scores)


@subroutine
def _follow(schedule: Schedule, walk: int, vectors: Array) -> None:
    """Move the followers by their slopes times the jump of a walk on one shared parameter."""
    leader = schedule.walks.positions[schedule.walks.starts[0, walk]]
    jump = vectors[TRIAL, leader] - vectors[CURRENT, leader]
    for i, follower in enumerate(schedule.followers):
        vectors[TRIAL, follower] += schedule.slopes[walk, i] * jump


@subroutine
def _complete_trial(
    batches: tuple[Batch, ...], position: Position, carry: int, is_shared: bool
) -> None:
    """Write all that follows from the TRIAL parameters, and set the gains to its log Jacobians."""
    gains = position.scores[_GAINS]
    gains[:] = 0.0
    if carry == HOLD_EFFECTS:
        gains[SHARED] = call(position.carry_effects)
    call(position.evaluate)
    holds_data_scale = carry in (HOLD_DATA_SCALE, HOLD_EFFECTS)
    for number, batch in enumerate(batches):
        intervals_to_unit(batch.rows)
        if len(batch.centres):
            if holds_data_scale and is_shared:
                gains[SHARED] += hold_centres(batches[number - 1], batch)
            take_centres(batch, batches[number - 1], TRIAL)
        if holds_data_scale:
            hold_data_scale(batch, gains[batch.first :])
        elif carry == HOLD_STANDARDISED:
            hold_standardised(batch, gains[batch.first :])


@subroutine
def _keep_accepted(batches: tuple[Batch, ...], position: Position, owners: Array) -> None:
    """Make both sides the TRIAL one where that `is_accepted`, and elsewhere the CURRENT one."""
    vectors = position.vectors
    for i, owner in enumerate(owners):
        vectors[CURRENT, i] = vectors[TRIAL if position.is_accepted[owner] else CURRENT, i]
        vectors[TRIAL, i] = vectors[CURRENT, i]
    for i, is_accepted in enumerate(position.is_accepted):
        if is_accepted:
            position.scores[CURRENT, i] = position.scores[TRIAL, i]
            position.knot_free[CURRENT, i] = position.knot_free[TRIAL, i]
    for batch in batches:
        accept_marked(batch, position.is_accepted[batch.first :])


@subroutine
def _take_turn(
    batches: tuple[Batch, ...],
    schedule: Schedule,
    position: Position,
    walks: tuple[int, int],
    carry: int,
    tune: bool,
    rng: np.random.Generator,
) -> None:
    """Try one walk on the whole log-density, or a range of pyramids' own walks side by side."""
    first, stop = walks
    is_single = stop - first == 1
    is_shared = schedule.walk_owners[first] == SHARED
    for walk in range(first, stop):
        if is_single or not schedule.is_alone[schedule.walk_owners[walk]]:
            propose(schedule.walks, walk, position.vectors[TRIAL], rng)
    if is_shared and carry == HOLD_DATA_SCALE and len(schedule.followers):
        _follow(schedule, first, position.vectors)
    _complete_trial(batches, position, carry, is_shared)
    log_density(batches, position, TRIAL)

    gains = position.scores[_GAINS]
    for i in range(len(gains)):
        gains[i] += position.scores[TRIAL, i] - position.scores[CURRENT, i]
    if is_single:
        position.is_accepted[:] = decide(schedule.walks, first, _total(gains), tune, rng.random())
    else:
        position.is_accepted[:] = False
        for walk in range(first, stop):
            pyramid = schedule.walk_owners[walk]
            if not schedule.is_alone[pyramid]:
                # One invalid parameter can spoil a shared term, and then none may move.
                gain = gains[pyramid] if gains[SHARED] == 0 else -np.inf
                is_accepted = decide(schedule.walks, walk, gain, tune, rng.random())
                position.is_accepted[pyramid] = is_accepted
    _keep_accepted(batches, position, schedule.owners)


@subroutine
def _are_scores_right(batches: tuple[Batch, ...], position: Position) -> bool:
    """Return whether the CURRENT scores are still those that the model's graph gives."""
    _complete_trial(batches, position, HOLD_KNOTS, False)
    kept = _total(position.scores[CURRENT])
    return not abs(log_density(batches, position, TRIAL) - kept) > _ROUNDING * (1 + abs(kept))


@inner_kernel
def run_rounds(
    batches: tuple[Batch, ...],
    schedule: Schedule,
    position: Position,
    first: int,
    stop: int,
    gain: float,
    has_centres: bool | None,
    rng: np.random.Generator,
) -> bool:
    """Run the rounds from `first` to `stop`. A positive `gain` tunes the moves.

    Return False at any sign that pyramids which moved side by side were not independent. If
    `has_centres` is None, Numba does not compile their moves.
    """
    for index in range(first, stop):
        for number, batch in enumerate(batches):
            is_alone = schedule.is_alone[batch.first :]
            if not move_knots(batch, index, index + 1, gain, position.others, is_alone, rng):
                return False
            if has_centres is not None and len(batch.centres):
                move_centres(batches[number - 1], batch, gain, position.others, rng)
        log_density(batches, position, CURRENT)
        for number, turn in enumerate(schedule.turns):
            if (index + number) % turn[PERIOD]:
                continue
            # The pyramids that are alone take their turns one by one, and then the others together.
            for walk in range(turn[FIRST], turn[STOP] + 1):
                is_rest = walk == turn[STOP]
                if is_rest or schedule.is_alone[schedule.walk_owners[walk]]:
                    walks = (turn[FIRST], turn[STOP]) if is_rest else (walk, walk + 1)
                    _take_turn(batches, schedule, position, walks, turn[CARRY], gain > 0, rng)
            is_last = index == stop - 1 and number == len(schedule.turns) - 1
            is_checked = turn[STOP] - turn[FIRST] > 1 and (is_last or position.others != 0)
            if is_checked and not _are_scores_right(batches, position):
                return False
        for batch in batches:
            if batch.rows.moving:
                build_tables(batch.rows)
    return True
