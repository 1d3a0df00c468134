"""Set up and tune the compiled moves on one batch of pyramids."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logit

from pymc_quantile.common.types import Array, Options
from pymc_quantile.pyramids.distributions.transform import StickBreaking
from pymc_quantile.pyramids.maths import families
from pymc_quantile.pyramids.maths.standard_laws import UNIT
from pymc_quantile.pyramids.step.approach import penalty_on_bases
from pymc_quantile.pyramids.step.batch import Batch
from pymc_quantile.pyramids.step.callback import Callbacks
from pymc_quantile.pyramids.step.evaluator import Evaluator, ModelPoint
from pymc_quantile.pyramids.step.interweaving import hold_data_scale_by_scipy, to_data_scale
from pymc_quantile.pyramids.step.pool import PoolWorkspace
from pymc_quantile.pyramids.step.reading import PyramidTerms
from pymc_quantile.pyramids.step.rows import CURRENT, TRIAL, RowSource
from pymc_quantile.pyramids.step.sweeps import KNOT_MOVES, SUBTREE
from pymc_quantile.pyramids.step.tables import take_up, tree_arrays
from pymc_quantile.pyramids.step.target import FAMILIES, KNOT
from pymc_quantile.pyramids.step.watch import Snapshot

_REPEATS = (1, 3, 4, 1)  # of each of KNOT_MOVES in a round
_WORTHWHILE = (0.0, 0.0, 0.02, 0.1)  # moves accepted less often are dropped while tuning
_POOL_SIZE = 16  # candidates for each knot
# On a moving base the knots wait for the parameters, so they get fewer and more useful moves.
_MOVING_REPEATS = (1, 2, 1, 1)
_MOVING_WORTHWHILE = (0.25, 0.0, 0.02, 0.1)  # under the exact likelihood
# These gave the slowest of 32 real groups the most effective draws a second.
_REPEATS_IN_HIERARCHY = (1, 1, 1, 1)
_POOL_SIZE_IN_HIERARCHY = 12


@dataclass
class _BatchTuning:
    """What a chain learns: the `scales`, `lattices`, `repeats` and `efforts` of `Batch`.

    They come from the tuning draws of the `knots` and of their `quantiles`, and from the `tally` of
    the last window. Each draw of `centres` has the quantiles of each pyramid's centre.
    """

    scales: Array
    lattices: Array
    repeats: Array
    efforts: Array
    knots: list[Array]
    quantiles: list[Array]
    centres: list[Array]
    tally: Array


def lay_out(
    pyramids: list[PyramidTerms], evaluator: Evaluator, point: ModelPoint, moves: tuple[str, ...]
) -> list["PyramidBatch"]:
    """Return the batches of these pyramids, numbered in order. Centres have moves of their own."""
    batches: list[PyramidBatch] = []
    for terms, after in zip(pyramids, [*pyramids[1:], None]):
        first = sum(batch.count for batch in batches)
        is_centre = after is not None and after.centres is not None
        batches.append(PyramidBatch(terms, first, evaluator, point, () if is_centre else moves))
    return batches


class PyramidBatch:
    """Makes the kernels' `Batch` for each draw of one variable, and keeps its tuning."""

    def __init__(
        self,
        terms: PyramidTerms,
        first: int,
        evaluator: Evaluator,
        point: ModelPoint,
        moves: tuple[str, ...],
    ) -> None:
        self.first = first
        self.name = terms.value.name
        self.form = terms.form
        self.transformed = terms.transformed
        self.shape = point[self.name].shape
        self.count = math.prod(self.shape[:-1])
        self.has_centres = terms.centres is not None
        self._links, self._nodes = tree_arrays(self.form.tree)
        self._prior_slots = [evaluator.slot(tensor) for tensor in terms.prior]
        self._centres_slot = self._prior_slots.pop() if self.has_centres else None
        self._prior_moves = self.has_centres or any(map(evaluator.varies, self._prior_slots))
        self._base_parameters = terms.base_parameters
        if terms.base_parameters is not None:
            slots = [evaluator.slot(parameter) for parameter in terms.base_parameters.parameters]
            self._base_parameters = terms.base_parameters._replace(parameters=slots)
        self._source = RowSource(terms.counts, evaluator, self.count)
        self._substitute_slots = [evaluator.slot(tensor) for tensor in terms.substitute_rows]

        base_moves = self._source.moving or terms.base_parameters is not None
        is_in_hierarchy = self.count > 1 and (base_moves or self._prior_moves)
        # The pool's lattices are fixed, and would seldom be where a moving base puts the knots. But
        # in a hierarchy the knots stay near their centre, and only the pool frees them from clumps.
        if "subtree" in moves and (self._source.moving or (base_moves and self.count == 1)):
            moves = tuple(move for move in moves if move != "pool")
        self._source.spread = "pool" in moves
        usual = _MOVING_REPEATS if base_moves else _REPEATS
        usual = _REPEATS_IN_HIERARCHY if is_in_hierarchy else usual
        self._first_repeats = np.where(np.isin(KNOT_MOVES, moves), usual, 0)
        # The density jumps most at the first knots, which gives them several modes. Without the
        # pool, leaps cross between those: two for the first generation, and one for the second.
        self._has_jumps = base_moves and not self._substitute_slots
        leaps = np.maximum(3 - self.form.tree.generation, 0) * self._has_jumps
        self._leaps = np.repeat(np.arange(1, len(leaps) + 1), leaps)
        pool_size = _POOL_SIZE_IN_HIERARCHY if is_in_hierarchy else _POOL_SIZE
        self._pool_workspace = PoolWorkspace.of(self.shape[-1] + 2, pool_size)
        self._tuning = self._untuned()

    def _untuned(self) -> _BatchTuning:
        """Return the tuning with which each chain starts."""
        padded = self.shape[-1] + 2
        lattices = np.ones((self.count, 2, padded))
        lattices[:, 0, 1:-1] = logit(self.form.tree.levels)
        return _BatchTuning(
            scales=np.full((self.count, padded), 0.5),
            lattices=lattices,
            repeats=self._first_repeats.copy(),
            efforts=np.ones(self.count, np.int64),
            knots=[],
            quantiles=[],
            centres=[],
            tally=np.zeros((2, 4)),
        )

    @property
    def learned(self) -> Options:
        """The tuning, and the order in which the rows are summed."""
        return {"tuning": vars(self._tuning), "order": self._source.rows.order}

    @learned.setter
    def learned(self, state: Options) -> None:
        self._tuning = _BatchTuning(**state["tuning"])
        self._source.restore(state["order"])

    def reset(self) -> None:
        """Forget all tuning."""
        self._tuning = self._untuned()
        self._source.reset()

    def begin(self, point: ModelPoint, values: list[Array], callbacks: Callbacks) -> Batch:
        """Return the batch at a point, with its two sides equal. `values` are the evaluator's.

        If it `has_centres`, its prior still needs `centres.take_centres`.
        """
        if self._source.load(values):
            take_up(self._source.rows)
        size = self.shape[-1]
        base_parameters = self._base_parameters
        states = np.zeros((2, self.count, 4, size + 2))
        value = point[self.name].reshape(self.count, -1).astype(np.float64)
        states[:, :, KNOT, 1:-1] = self.form.tree.knots(value) if self.transformed else value
        states[:, :, KNOT, -1] = 1
        prior = np.zeros((2, 2, self.count, size))
        for k, slot in enumerate(self._prior_slots):
            prior.reshape(2, 2, *self.shape)[:, k] = values[slot]
        centres = np.zeros(self.count * self.has_centres, np.int64)
        if self._centres_slot is not None:
            centres.reshape(self.shape[:-1])[...] = values[self._centres_slot]
        means = np.empty((2, len(base_parameters.parameters) if base_parameters else 0, self.count))
        for k, slot in enumerate(base_parameters.parameters if base_parameters else []):
            means[:, k] = values[slot]
        log_jacobians = np.zeros(self.count)
        carry = None
        if base_parameters and base_parameters.law == UNIT:
            carry = partial(
                hold_data_scale_by_scipy, base_parameters.family, means, states, log_jacobians
            )
        return Batch(
            first=self.first,
            tree=self._links,
            nodes=self._nodes,
            family=(FAMILIES.index(self.form.family), bool(self.form.adaptive)),
            states=states,
            prior=prior,
            prior_moves=self._prior_moves,
            centres=centres,
            rows=self._source.rows,
            base_parameters=means,
            base_law=base_parameters.law if base_parameters else UNIT,
            carry=callbacks.address(carry),
            log_jacobians=log_jacobians,
            leaps=self._leaps,
            scales=self._tuning.scales,
            lattices=self._tuning.lattices,
            pool_workspace=self._pool_workspace,
            work=np.empty((2, size + 2)),
            repeats=self._tuning.repeats,
            efforts=self._tuning.efforts,
            tally=np.zeros((2, 4)),
        )

    def moving_places(self, batch: Batch) -> list[tuple[int, Array]]:
        """Return the evaluator's slots that a proposal must write anew, each with its place."""
        places = self._source.moving_places()
        if self._prior_moves:
            places += zip(self._prior_slots, batch.prior[TRIAL].reshape(2, *self.shape))
        return places + list(
            zip(
                self._base_parameters.parameters if self._base_parameters else [],
                batch.base_parameters[TRIAL],
            )
        )

    def start_penalty(self, batch: Batch, values: list[Array]) -> Callable[[], Array] | None:
        """Return the start's penalty on moving TRIAL bases, under the substitute likelihood."""
        if self._base_parameters is None or not self._substitute_slots:
            return None
        rows = [values[slot] for slot in self._substitute_slots]
        return penalty_on_bases(
            rows, self.count, partial(self._on_data_scale, batch.base_parameters[TRIAL])
        )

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
        if self._substitute_slots and batch.rows.law != UNIT:
            knots = self._on_data_scale(batch.base_parameters[CURRENT], knots)
        return Snapshot(name, self.form.tree.levels, self.shape[:-1], knots, batch.rows)

    def _on_data_scale(self, base_parameters: Array, knots: Array) -> Array:
        """Return a moving base's quantiles at these knots, as logs if its standard law's are."""
        if self._base_parameters is not None and self._base_parameters.law == UNIT:
            return families.evaluate(
                self._base_parameters.family, "ppf", knots, list(base_parameters[..., None])
            )
        quantiles = knots.copy()
        if self._base_parameters is not None:
            to_data_scale(self._base_parameters.law, base_parameters, quantiles)
        return quantiles

    def record(self, batch: Batch, batches: tuple[Batch, ...]) -> None:
        """Keep a draw of tuning. The `batches` are all the step's, among them any centres."""
        knots = batch.states[TRIAL, :, KNOT, 1:-1]
        base_parameters = batch.base_parameters[CURRENT]
        self._tuning.knots.append(knots.copy())
        self._tuning.quantiles.append(self._on_data_scale(base_parameters, knots))
        self._tuning.tally += batch.tally
        centres = np.zeros((self.count, 0))
        if self.has_centres:
            before = [other for other in batches if other.first < self.first][-1]
            centres = before.states[TRIAL, batch.centres, KNOT, 1:-1]
            if batch.base_law != UNIT:
                mean_parameters = np.tile(base_parameters.mean(axis=1, keepdims=True), self.count)
                centres = self._on_data_scale(mean_parameters, centres)
        self._tuning.centres.append(centres)

    def tuning_draws(self) -> Array:
        """Return the knots and their quantiles, which may mix slower: (pyramid, draw, column)."""
        return np.concatenate([self._tuning.knots, self._tuning.quantiles], axis=-1).swapaxes(0, 1)

    def held_draws(self) -> Array:
        """Return the draws (pyramid, draw, column) of what a move on the data's scale holds."""
        held = np.concatenate([self._tuning.quantiles, self._tuning.centres], axis=-1)
        return held.swapaxes(0, 1)

    def retune(self, recent_tally: bool) -> None:
        """Fit the pool's lattices to the recent draws, and drop moves that are not accepted."""
        recent = logit(self._tuning.knots[len(self._tuning.knots) // 2 :])
        spread = recent.std(axis=0) * (1 if recent_tally else 2)
        self._tuning.lattices[:, 0, 1:-1] = recent.mean(axis=0)
        self._tuning.lattices[:, 1, 1:-1] = np.maximum(
            spread, self._tuning.lattices[:, 1, 1:-1] / 30
        )
        accepted, tried = self._tuning.tally
        if recent_tally and self._tuning.repeats[SUBTREE]:
            least = _MOVING_WORTHWHILE if self._has_jumps else _WORTHWHILE
            self._tuning.repeats[accepted < np.multiply(least, tried)] = 0
        self._tuning.tally[:] = 0

    def end_tuning(self, efforts: Array) -> None:
        """Repeat each pyramid's moves so many times from now on, and forget the tuning draws."""
        self._tuning.efforts[:] = efforts
        for draws in (self._tuning.knots, self._tuning.quantiles, self._tuning.centres):
            draws.clear()
