"""Watch a chain for prior-data conflict, and warn in the user's own process."""

import os
import uuid
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array, Options
from pymc_quantile.pyramids.maths import conflict, standard_laws
from pymc_quantile.pyramids.step.rows import CURRENT, POINTS, WEIGHT, RowArrays

_SAID: set[tuple[str, str]] = set()  # the run and the variable of each warning so far


class _Relayed(float):
    """A sampler stat that raises its warnings where it is unpickled.

    PyMC runs chains in other processes, and sends nothing back from them but draws and stats.
    """

    run: str
    messages: dict[str, str]

    def __reduce__(self) -> tuple[object, ...]:
        return _warned, (float(self), self.run, self.messages)


def _warned(value: float, run: str, messages: dict[str, str]) -> float:
    """Raise each variable's warning, unless another chain of this `run` has. Return the value."""
    for name, message in messages.items():
        if (run, name) not in _SAID:
            _SAID.add((run, name))
            warn(message)
    return value


class Snapshot(NamedTuple):
    """A batch of pyramids at one draw: its `knots` (pyramid, knot), and the rows that they meet.

    Round a location-scale base the knots are on the data's scale, as the rows are.
    """

    name: str
    levels: Array
    batch_shape: tuple[int, ...]
    knots: Array
    rows: RowArrays


class Watch:
    """Checks the first `conflict.DRAWS` draws after tuning, once in each chain.

    `labels` are those of each variable's pyramids, where the model has some.
    """

    def __init__(self, labels: dict[str, list[str] | None]) -> None:
        self._labels = labels
        self._run = uuid.uuid4().hex
        self._process = os.getpid()
        self._draws: list[list[Array]] = []
        self._worst: float | None = None

    @property
    def learned(self) -> Options:
        """What it has seen of this chain."""
        return {"draws": self._draws, "worst": self._worst}

    @learned.setter
    def learned(self, state: Options) -> None:
        self._draws = state["draws"]
        self._worst = state["worst"]

    def reset(self) -> None:
        """Forget the last chain."""
        self._draws.clear()
        self._worst = None

    def look(self, snapshots: list[Snapshot]) -> float:
        """Return how many standard errors the worst knot strays, or NaN until that is known."""
        if self._worst is not None:
            return self._worst
        self._draws.append([_excesses(snapshot) for snapshot in snapshots])
        if len(self._draws) < conflict.DRAWS:
            return np.nan
        conflicts = {
            last.name: conflict.find_conflict(np.array(draws), last.levels, last.batch_shape)
            for last, draws in zip(snapshots, zip(*self._draws))
        }
        self._worst = max((abs(worst.errors) for worst in conflicts.values()), default=np.nan)
        messages = {
            name: worst.message(name, self._labels.get(name))
            for name, worst in conflicts.items()
            if worst.is_beyond_chance
        }
        if os.getpid() == self._process:
            return _warned(self._worst, self._run, messages)
        relayed = _Relayed(self._worst)
        relayed.run = self._run
        relayed.messages = messages
        return relayed


def _excesses(snapshot: Snapshot) -> Array:
    """Return the `conflict.excesses` of these knots."""
    _, levels, _, knots, rows = snapshot
    if not rows.columns.size or rows.columns[CURRENT, WEIGHT].min() < 0:  # Truncation hides rows.
        return np.zeros(knots.shape)
    is_point = np.zeros(len(rows.pyramid_index), bool)
    is_point[rows.order[0, rows.starts[POINTS, 0] : rows.starts[POINTS, -1]]] = True
    # Points lie on the standard law's scale, and all other rows on the unit interval.
    on_scale = knots
    if rows.law != standard_laws.UNIT and is_point.any():
        on_scale = np.reshape([standard_laws.ppf(rows.law, u) for u in knots.ravel()], knots.shape)
    counts = [
        conflict.count_below(edges, rows.pyramid_index[kind], *rows.columns[CURRENT][:, kind])
        for edges, kind in ((on_scale, is_point), (knots, ~is_point))
    ]
    return conflict.excesses(conflict.Counts(*map(np.add, *counts)), levels)
