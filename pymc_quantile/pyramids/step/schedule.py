"""Choose the walks on a model's parameters, and how often each takes its turn."""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.step.interweaving import (
    HOLD_DATA_SCALE,
    HOLD_EFFECTS,
    HOLD_KNOTS,
    HOLD_STANDARDISED,
)
from pymc_quantile.pyramids.step.walks import Walks

SHARED = -1  # the owner of a parameter, a walk or a term that belongs to no one pyramid
FIRST, STOP, CARRY, PERIOD = range(4)
# Rounds between the turns of a shared parameter's best walk, and of its others. More turns gain
# little, since the groups must catch up in between.
_OFTEN = 2
_SELDOM = 8


class Schedule(NamedTuple):
    """The walks on the parameters, and their turns in a round."""

    walks: Walks
    turns: Array  # the FIRST walk and the STOP, the knots' CARRY, and the PERIOD in rounds
    owners: Array  # the pyramid of each parameter, or SHARED
    walk_owners: Array
    is_alone: Array  # whether each pyramid must move while all others rest. The last is unused.
    followers: Array  # the positions of the pyramids' own parameters; see `following.py`
    slopes: Array  # (shared walk, follower)


class Roles(NamedTuple):
    """What the parameters do in the model, as their positions in the vector."""

    assigned: Array  # They are this step's to move.
    of_priors: Array  # They enter the pyramids' priors, whichever step's they are.
    of_bases: Array  # They enter the rows or the bases.
    of_effects: Array  # They enter the priors of effects that can be carried along.


class _Walk(NamedTuple):
    """Walks that share their turns: one on shared parameters, or one for each of some pyramids."""

    blocks: list[Array]
    carry: int
    repeats: int = 1


def in_blocks(roles: Roles, owners: Array, has_moving_base: bool, is_alone: Array) -> Schedule:
    """Return the schedule of a model with no hierarchy, whose few parameters move all at once."""
    repeats = _repeats(roles.assigned)
    # The data pin the knots, so holding them is the weaker move.
    walks = [
        _Walk([roles.assigned], HOLD_KNOTS, (repeats + 1) // 2 if has_moving_base else repeats)
    ]
    walks += [_Walk([roles.assigned], HOLD_DATA_SCALE, repeats)] if has_moving_base else []
    walks += [_Walk([roles.of_priors], HOLD_STANDARDISED, _repeats(roles.of_priors))]
    return _schedule([walk for walk in walks if walk.repeats], owners, is_alone)


def in_hierarchy(roles: Roles, owners: Array, interweaves: bool, is_alone: Array) -> Schedule:
    """Return the schedule of a hierarchy: each shared parameter in turn, then the pyramids' own.

    A count likelihood is rough, and the noise in a move's log-ratio grows with the sum of the
    knots' shifts. So long steps in one parameter cost less than short ones in all.
    """
    on_data_scale = HOLD_DATA_SCALE if interweaves else HOLD_KNOTS
    with_knots = HOLD_STANDARDISED if interweaves else HOLD_KNOTS
    walks = []
    for position in np.flatnonzero(owners == SHARED):
        block = [np.array([position])]
        walks.append(_Walk(block, on_data_scale))
        if interweaves and (position in roles.of_priors or position in roles.of_bases):
            walks.append(_Walk(block, with_knots))
        if interweaves and position in roles.of_effects:
            walks.append(_Walk(block, HOLD_EFFECTS))
    order = np.argsort(owners, kind="stable")[np.count_nonzero(owners == SHARED) :]
    if len(order):
        blocks = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
        walks += [_Walk(blocks, with_knots), _Walk(blocks, on_data_scale)]
    return _schedule(walks, owners, is_alone)


def _schedule(walks: list[_Walk], owners: Array, is_alone: Array) -> Schedule:
    """Return the untuned schedule of these walks."""
    blocks = [block for walk in walks for block in walk.blocks]
    starts = np.cumsum([0, *(len(walk.blocks) for walk in walks)])
    turns = [
        (first, stop, walk.carry, 1)
        for walk, first, stop in zip(walks, starts, starts[1:])
        for _ in range(walk.repeats)
    ]
    walk_owners = np.array([owners[block[0]] for block in blocks], np.int64)
    followers = np.flatnonzero(owners != SHARED)
    return Schedule(
        walks=Walks.on(blocks),
        turns=np.array(turns, np.int64).reshape(-1, 4),
        owners=owners,
        walk_owners=walk_owners,
        is_alone=is_alone,
        followers=followers,
        slopes=np.zeros((np.count_nonzero(walk_owners == SHARED), len(followers))),
    )


def _repeats(positions: Array) -> int:
    """Return a walk's turns in a round. Larger blocks take smaller steps, so they take more."""
    return min(len(positions), 1 + 2 * math.isqrt(len(positions)))


def leaders(schedule: Schedule) -> Array:
    """Return the position of the one parameter that each shared walk of a hierarchy moves."""
    return schedule.walks.positions[: len(schedule.slopes)]


def favour_longest_steps(schedule: Schedule) -> None:
    """Give each shared parameter of a hierarchy most of its turns in its best walk."""
    positions = leaders(schedule)
    steps = np.abs(schedule.walks.roots[: len(positions)])
    longest = np.zeros(len(schedule.owners))
    np.maximum.at(longest, positions, steps)
    is_best = steps == longest[positions]
    schedule.turns[: len(positions), PERIOD] = np.where(is_best, _OFTEN, _SELDOM)
