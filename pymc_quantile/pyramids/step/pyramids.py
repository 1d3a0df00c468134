"""Set up and tune the compiled moves on one batch of pyramids."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logit

from pymc_quantile.common.types import Array, Options
from pymc_quantile.pyramids.distributions.transform import StickBreaking
from pymc_quantile.pyramids.maths.standard_laws import UNIT
from pymc_quantile.pyramids.maths.tree import pad
from pymc_quantile.pyramids.step.batch import Batch
from pymc_quantile.pyramids.step.callback import Callbacks
from pymc_quantile.pyramids.step.evaluator import Evaluator, Point
from pymc_quantile.pyramids.step.interweaving import hold_data_scale_by_scipy, to_data_scale
from pymc_quantile.pyramids.step.pool import PoolRoom
from pymc_quantile.pyramids.step.reading import PyramidTerms
from pymc_quantile.pyramids.step.rows import TRIAL, RowSource
from pymc_quantile.pyramids.step.sweeps import KNOT_MOVES, SUBTREE
from pymc_quantile.pyramids.step.tables import take_up, tree_arrays
from pymc_quantile.pyramids.step.target import FAMILIES, KNOT
from pymc_quantile.pyramids.step.watch import Snapshot

_REPEATS = (1, 3, 4, 1)  # of each of KNOT_MOVES in a round
_WORTHWHILE = (0.0, 0.0, 0.02, 0.1)  # moves accepted less often are dropped while tuning
# On a moving base the knots wait for the parameters, so they get fewer and more useful moves.
_MOVING_REPEATS = (1, 2, 1, 1)
_MOVING_WORTHWHILE = (0.25, 0.0, 0.02, 0.1)


@dataclass
class _Tuning:
    """What a chain learns: the `scales`, `lattices` and `repeats` of `Batch`.

    They come from the `history` of the knots' logits, and from the `tally` of the last window.
    """

    scales: Array
    lattices: Array
    repeats: Array
    history: list[Array]
    tally: Array


class PyramidBatch:
    """Makes the kernels' `Batch` for each draw of one variable, and keeps its tuning."""

    def __init__(
        self, terms: PyramidTerms, evaluator: Evaluator, point: Point, moves: tuple[str, ...]
    ) -> None:
        self.name = terms.value.name
        self.form = terms.form
        self.transformed = terms.transformed
        self.shape = point[self.name].shape
        self.count = math.prod(self.shape[:-1])
        self._links, self._nodes = tree_arrays(self.form.tree)
        self._prior_slots = [evaluator.slot(terms.concentration), evaluator.slot(terms.center)]
        self._prior_moves = any(map(evaluator.varies, self._prior_slots))
        self._frame = terms.frame
        if terms.frame is not None:
            slots = [evaluator.slot(parameter) for parameter in terms.frame.parameters]
            self._frame = terms.frame._replace(parameters=slots)
        self._source = RowSource(terms.counts, evaluator, self.count)
        if self._source.moving and "subtree" in moves:
            # The pool's lattices are fixed, and would seldom be where a moving base puts the knots.
            moves = tuple(move for move in moves if move != "pool")
        self._source.spread = "pool" in moves
        self._moves = moves
        # The density jumps most at the first knots, which gives them several modes. Without the
        # pool, leaps cross between those: two for the first generation, and one for the second.
        leaps = np.maximum(3 - self.form.tree.generation, 0) * self._source.moving
        self._leaps = np.repeat(np.arange(1, len(leaps) + 1), leaps)
        self._pool_room = PoolRoom.of(self.shape[-1] + 2)
        self._tuning = self._untuned()

    def _untuned(self) -> _Tuning:
        """Return the tuning with which each chain starts."""
        padded = self.shape[-1] + 2
        lattices = np.ones((self.count, 2, padded))
        lattices[:, 0, 1:-1] = logit(self.form.tree.levels)
        usual = _MOVING_REPEATS if self._source.moving else _REPEATS
        repeats = np.where(np.isin(KNOT_MOVES, self._moves), usual, 0)
        return _Tuning(np.full((self.count, padded), 0.5), lattices, repeats, [], np.zeros((2, 4)))

    @property
    def learned(self) -> Options:
        """The tuning, and the order in which the rows are summed."""
        return {"tuning": vars(self._tuning), "order": self._source.rows.order}

    @learned.setter
    def learned(self, state: Options) -> None:
        self._tuning = _Tuning(**state["tuning"])
        self._source.restore(state["order"])

    def reset(self) -> None:
        """Forget all tuning."""
        self._tuning = self._untuned()
        self._source.reset()

    def begin(self, point: Point, values: list[Array], callbacks: Callbacks) -> Batch:
        """Return the batch at a point, with its two sides equal. `values` are the evaluator's."""
        if self._source.load(values):
            take_up(self._source.rows)
        size = self.shape[-1]
        frame = self._frame
        states = np.zeros((2, self.count, 4, size + 2))
        value = point[self.name].reshape(self.count, -1).astype(np.float64)
        states[:, :, KNOT] = pad(self.form.tree.knots(value) if self.transformed else value)
        prior = np.empty((2, 2, self.count, size))
        for k, slot in enumerate(self._prior_slots):
            prior.reshape(2, 2, *self.shape)[:, k] = values[slot]
        means = np.empty((2, len(frame.parameters) if frame else 0, self.count))
        for k, slot in enumerate(frame.parameters if frame else []):
            means[:, k] = values[slot]
        carry = None
        if frame and frame.law == UNIT:
            carry = partial(hold_data_scale_by_scipy, frame.family, means, states)
        return Batch(
            tree=self._links,
            nodes=self._nodes,
            family=(FAMILIES.index(self.form.family), bool(self.form.adaptive)),
            states=states,
            prior=prior,
            prior_moves=self._prior_moves,
            rows=self._source.rows,
            frame=means,
            frame_law=frame.law if frame else UNIT,
            carry=callbacks.address(carry),
            leaps=self._leaps,
            scales=self._tuning.scales,
            lattices=self._tuning.lattices,
            pool_room=self._pool_room,
            repeats=self._tuning.repeats,
            tally=np.zeros((2, 4)),
        )

    def moving_places(self, batch: Batch) -> list[tuple[int, Array]]:
        """Return the evaluator's slots that a proposal must write anew, each with its place."""
        places = self._source.moving_places()
        if self._prior_moves:
            places += zip(self._prior_slots, batch.prior[TRIAL].reshape(2, *self.shape))
        return places + list(zip(self._frame.parameters if self._frame else [], batch.frame[TRIAL]))

    def value_of(self, batch: Batch) -> Array:
        """Return the value variable of the TRIAL knots, which between moves are CURRENT too."""
        knots = batch.states[TRIAL, :, KNOT]
        if not self.transformed:
            return knots[:, 1:-1].reshape(self.shape).copy()
        below, above = self.form.tree.gaps(knots)
        return np.log(below / above).reshape(self.shape)

    def snapshot(self, batch: Batch) -> Snapshot:
        """Return the present knots, under the name that the user gave them."""
        name = self.name.removesuffix(f"_{StickBreaking.name}__")
        knots = batch.states[TRIAL, :, KNOT, 1:-1]
        return Snapshot(name, self.form.tree.levels, self.shape[:-1], knots, batch.rows)

    def record(self, batch: Batch) -> Array:
        """Keep a tuning draw. Return its knots, in the data's scale too, where they mix slower."""
        knots = batch.states[TRIAL, :, KNOT, 1:-1]
        self._tuning.history.append(logit(knots))
        self._tuning.tally += batch.tally
        if batch.frame_law == UNIT:
            return knots
        held = knots.copy()
        to_data_scale(batch, held)
        return np.hstack([knots, held])

    def retune(self, settled: bool) -> None:
        """Fit the pool's lattices to the recent draws, and drop moves that are not accepted."""
        recent = np.array(self._tuning.history[len(self._tuning.history) // 2 :])
        spread = recent.std(axis=0) * (1 if settled else 2)
        self._tuning.lattices[:, 0, 1:-1] = recent.mean(axis=0)
        self._tuning.lattices[:, 1, 1:-1] = np.maximum(
            spread, self._tuning.lattices[:, 1, 1:-1] / 30
        )
        accepted, tried = self._tuning.tally
        if settled and self._tuning.repeats[SUBTREE]:
            least = _MOVING_WORTHWHILE if self._source.moving else _WORTHWHILE
            self._tuning.repeats[accepted < np.multiply(least, tried)] = 0
        self._tuning.tally[:] = 0
