"""The observations of a batch of pyramids, in the arrays that the kernels work on.

Where the base is a standard law after a change of scale, a row that is a single point stays on that
law's scale. The knots are then mapped to the rows, which saves a CDF for every row. The substitute
likelihood's rows then stay on the data's own scale; see `location_scale.py`.
"""

import itertools
import math
import operator
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.maths.standard_laws import UNIT
from pymc_quantile.pyramids.step.count_terms import CountTerm
from pymc_quantile.pyramids.step.evaluator import Evaluator

CURRENT, TRIAL = range(2)
LOWER, UPPER, WEIGHT = range(3)
POINTS, INTERVALS, SUBSTITUTE, SPREAD = range(4)  # SPREAD is the first two together.
TABLES = 5  # for each pyramid: one for each kind, and the intervals again by upper end


class RowArrays(NamedTuple):
    """The rows of one batch of pyramids, with space for the kernels to sort them.

    `columns` and `log_mass` have a first axis of CURRENT and TRIAL.
    """

    law: int
    moving: bool  # whether any variable of the model changes the rows
    columns: Array  # LOWER, UPPER and WEIGHT of each row
    log_mass: Array  # the standard law's log-probability of each pyramid's intervals
    pyramid_index: Array
    order: Array  # row numbers by kind and pyramid, and within those by LOWER and by UPPER
    starts: Array  # (kind, pyramid): where each begins in `order`
    tables: Array  # the current rows, sorted; see `tables.py`
    offsets: Array  # where each table begins
    keys: Array  # space for sorting


class RowSource:
    """Keeps `rows` up to date with the evaluator's values."""

    def __init__(self, counts: list[CountTerm], evaluator: Evaluator, pyramids: int) -> None:
        counts = sorted(counts, key=lambda count: count.substitute)
        samples = [sample for count in counts for sample in count.samples]
        self._slots = [[evaluator.slot(column) for column in sample] for sample in samples]
        self._exact = sum(len(count.samples) for count in counts if not count.substitute)
        self._law = counts[0].law if counts else UNIT
        self._pyramids = pyramids
        self.spread = False  # whether the pool move needs its table
        self._varies = evaluator.varies
        self.moving = any(map(self._varies, itertools.chain(*self._slots)))
        self._seen: list[list[Array]] | None = None
        self._shapes: list[tuple[int, ...]] = []
        self.rows = arrange([], 0, pyramids, law=self._law, moving=self.moving, spread=False)

    def reset(self) -> None:
        """Forget the order that an earlier chain left, as it would change how sums are rounded."""
        self._seen = None if self.moving else self._seen

    def restore(self, order: Array) -> None:
        """Put moving rows back in an earlier `order`, so that sums are rounded as they were."""
        if self.moving and order.shape == self.rows.order.shape:
            self.rows.order[:] = order

    def load(self, values: list[Array]) -> bool:
        """Write the TRIAL rows if they have changed, and say whether they had."""
        samples = [[values[slot] for slot in slots] for slots in self._slots]
        seen = self._seen
        pairs = itertools.chain(*samples), itertools.chain(*seen or [])
        if seen is not None and all(map(operator.is_, *pairs)):
            return False
        shapes = [np.broadcast(*sample).shape for sample in samples]
        if seen is None or shapes != self._shapes or not all(map(_same_kinds, samples, seen)):
            exact = sum(map(math.prod, shapes[: self._exact]))
            self._shapes = shapes
            self.rows = arrange(
                samples,
                exact,
                self._pyramids,
                law=self._law,
                moving=self.moving,
                spread=self.spread,
            )
        self._seen = samples
        for slot, place in self._places():
            place[...] = values[slot]
        return True

    def moving_places(self) -> list[tuple[int, Array]]:
        """Return the evaluator's slots that a proposal must write anew, each with its place."""
        # The kernels take a standard law's intervals to (0, 1) where they lie.
        return [
            (slot, place)
            for k, (slot, place) in enumerate(self._places())
            if self._varies(slot) or (self.moving and self._law != UNIT and k % 3 != WEIGHT)
        ]

    def _places(self) -> list[tuple[int, Array]]:
        """Return the slot of every column of the rows, with its place among the TRIAL rows."""
        places = []
        start = 0
        for slots, shape in zip(self._slots, self._shapes):
            stop = start + math.prod(shape)
            trial = self.rows.columns[TRIAL, :, start:stop]
            places += [(slot, column.reshape(shape)) for slot, column in zip(slots, trial)]
            start = stop
        return places


def arrange(
    samples: list[list[Array]], exact: int, pyramids: int, *, law: int, moving: bool, spread: bool
) -> RowArrays:
    """Return arrays for these rows, of which the first `exact` are the exact likelihood's."""
    flat = [np.broadcast_arrays(*sample) for sample in samples] or [tuple(np.zeros((5, 0)))]
    lower, upper, _, index, is_point = (np.concatenate(column, None) for column in zip(*flat))
    index = index.astype(np.int64)
    is_point = is_point.astype(bool)
    is_exact = np.arange(len(index)) < exact
    orders = []
    starts = []
    used = 0
    for mask in (is_exact & is_point, is_exact & ~is_point, ~is_exact, is_exact & spread):
        chosen = np.flatnonzero(mask)
        if is_point[chosen].all():
            order = np.tile(chosen[np.argsort(lower[chosen])], (2, 1))
        else:
            ends = lower[chosen], upper[chosen]
            order = chosen[np.stack([np.lexsort(ends[::-1]), np.lexsort(ends)])]
        if pyramids > 1:
            order = np.take_along_axis(order, np.argsort(index[order], kind="stable"), 1)
        orders.append(order)
        starts.append(used + np.searchsorted(index[order[0]], np.arange(pyramids + 1)))
        used += len(chosen)
    return RowArrays(
        law=law,
        moving=moving,
        columns=np.zeros((2, 3, len(index))),
        log_mass=np.zeros((2, pyramids)),
        pyramid_index=index,
        order=np.ascontiguousarray(np.concatenate(orders, axis=1)),
        starts=np.array(starts),
        tables=np.empty((4, 2 * used)),
        offsets=np.zeros(TABLES * pyramids + 1, dtype=np.int64),
        keys=np.empty(len(index)),
    )


def _same_kinds(new: list[Array], old: list[Array]) -> bool:
    """Return whether each row keeps its pyramid, and stays a point or an interval."""
    return all(
        now is before or np.array_equal(now, before) for now, before in zip(new[3:], old[3:])
    )
