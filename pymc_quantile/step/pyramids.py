"""Run and tune the compiled moves on one batch of pyramids."""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logit

from pymc_quantile.common.jit import kernel
from pymc_quantile.common.types import Array
from pymc_quantile.pyramid import counts
from pymc_quantile.pyramid.tree import pad
from pymc_quantile.step import target as compiled
from pymc_quantile.step.evaluator import Evaluator, Point
from pymc_quantile.step.moves import coordinate_sweep, relocate_sweep, subtree_sweep
from pymc_quantile.step.pool import pool_move
from pymc_quantile.step.reading import Observations, PyramidTerms
from pymc_quantile.step.tables import Tables, build_tables, flatten, spread_table, tree_arrays

KNOT_MOVES = ("coordinate", "subtree", "relocate", "pool")
COORDINATE, SUBTREE, RELOCATE, POOL = range(4)
_REPEATS = (1, 3, 4, 1)  # in each round
POOL_PERIOD = 4  # The pool move costs more, so it runs once in this many rounds.
_POOL_SIZE = 16
_WORTHWHILE = (0.0, 0.0, 0.02, 0.1)  # moves accepted less often are dropped while tuning


@kernel
def _run_rounds(
    target: compiled.Target,
    spread: Array,
    state: Array,
    trial: Array,
    scales: Array,
    lattice: Array,
    repeats: Array,
    tally: Array,
    first: int,
    rounds: int,
    gain: float,
    rng: np.random.Generator,
) -> None:
    compiled.start(target, state, trial)
    state[compiled.CELL_TERM, 0] = compiled.other_terms(target)
    for index in range(first, first + rounds):
        for move in range(4):
            for _ in range(repeats[move] if move != POOL or index % POOL_PERIOD == 0 else 0):
                if move == COORDINATE:
                    rate = coordinate_sweep(target, state, trial, rng)
                elif move == SUBTREE:
                    rate = subtree_sweep(target, state, trial, scales, gain, rng)
                elif move == RELOCATE:
                    rate = relocate_sweep(target, state, trial, rng)
                else:
                    rate = pool_move(target, spread, state, trial, lattice, _POOL_SIZE, rng)
                tally[0, move] += rate
                tally[1, move] += 1


class Callback:
    """Lets a kernel call Python. An exception cannot cross the kernel, so it waits for `check`."""

    def __init__(self, function: Callable[[], float]) -> None:
        self._error: BaseException | None = None

        def guarded() -> float:
            try:
                return math.nan if self._error else function()
            except BaseException as error:
                self._error = error
                return math.nan

        self._pointer = ctypes.CFUNCTYPE(ctypes.c_double)(guarded)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    def check(self) -> None:
        """Raise what the function raised."""
        if self._error:
            raise self._error


class PyramidBatch:
    """Knots are a table with one padded pyramid a row; `values` come from the `Evaluator`."""

    def __init__(
        self, terms: PyramidTerms, evaluator: Evaluator, point: Point, moves: tuple[str, ...]
    ) -> None:
        self.name, self.form, self.transformed = terms.value.name, terms.form, terms.transformed
        self.shape = point[self.name].shape
        self.count = math.prod(self.shape[:-1])
        self.links, self.nodes = tree_arrays(self.form.tree)
        self._flags: tuple[bool, bool] = (self.form.family != "beta", self.form.adaptive)
        self._prior_slots = [evaluator.slot(terms.concentration), evaluator.slot(terms.center)]
        samples = [(count, sample) for count in terms.counts for sample in count.samples]
        self._is_substitute = [count.substitute for count, _ in samples]
        self._sample_slots = [evaluator.slot(column) for _, sample in samples for column in sample]
        if any(map(evaluator.varies, self._sample_slots)) and "subtree" in moves:
            # The pool's lattices are fixed, and would seldom be where a moving base puts the knots.
            moves = tuple(move for move in moves if move != "pool")
        self._moves = moves
        self.reset()

    def reset(self) -> None:
        """Forget all tuning."""
        self._scales = np.full((self.count, self.shape[-1] + 2), 0.5)
        self._lattices = np.ones((self.count, 2, self.shape[-1] + 2))
        self._lattices[:, 0, 1:-1] = logit(self.form.tree.levels)
        self._repeats = np.array(
            [n * (move in self._moves) for move, n in zip(KNOT_MOVES, _REPEATS)]
        )
        self._cache: dict[Any, Any] = {}
        self._history: list[Array] = []
        self._window_tally = np.zeros((2, 4))
        self.tally = np.zeros((2, 4))

    def knots_at(self, point: Point) -> Array:
        """The table of knots at a point."""
        value = point[self.name].reshape(self.count, -1).astype(np.float64)
        return pad(self.form.tree.knots(value) if self.transformed else value)

    def value_of(self, knots: Array) -> Array:
        """The inverse of `knots_at`."""
        if not self.transformed:
            return knots[:, 1:-1].reshape(self.shape).copy()
        below, above = self.form.tree.gaps(knots)
        return np.log(below / above).reshape(self.shape)

    def _derived(self, slots: list[int], values: list[Array], build: Callable[..., Any]) -> Any:
        """build(the values at these slots), kept for as long as they are the same objects."""
        key, sources = (build, *slots), [values[slot] for slot in slots]
        known = self._cache.get(key)
        if known is None or not all(map(operator.is_, sources, known[0])):
            known = self._cache[key] = sources, build(*sources)
        return known[1]

    def _by_row(self, *parameters: Array) -> list[Array]:
        return [np.full(self.shape, values).reshape(self.count, -1) for values in parameters]

    def prior_parameters(self, values: list[Array]) -> list[Array]:
        """Concentrations and centres, shape (rows, knots)."""
        return self._derived(self._prior_slots, values, self._by_row)

    def _flatten(self, *columns: Array) -> list[Observations]:
        return [flatten(Observations(*columns[i : i + 4])) for i in range(0, len(columns), 4)]

    def _sort(self, *columns: Array) -> list[tuple[Tables, Array]]:
        tables = build_tables(self._flatten(*columns), self._is_substitute, self.count)
        return [(own, spread_table(own) if self._repeats[POOL] else own.points) for own in tables]

    def log_density(self, knots: Array, values: list[Array]) -> float:
        """The compiled terms, as a density of the knots."""
        total = compiled.total_log_prior(
            self.links, knots, *self.prior_parameters(values), *self._flags
        )
        if not total > -np.inf:
            return -np.inf
        levels = self.nodes[compiled.LEVEL]
        samples = self._derived(self._sample_slots, values, self._flatten)
        for substitute, sample in zip(self._is_substitute, samples):
            if substitute:
                total += counts.substitute_total(knots, levels, *sample)
            else:
                total += counts.exact_terms(knots, levels, *sample[:3]) @ sample.weights
        return total

    def sweep(
        self,
        knots: Array,
        values: list[Array],
        rounds: range,
        gain: float,
        others: Callable[[], float] | None,
        rng: np.random.Generator,
    ) -> None:
        """Update the knots in place. `others` scores them on the terms that are not compiled."""
        tables: list[tuple[Tables, Array]] = self._derived(self._sample_slots, values, self._sort)
        concentration, center = self.prior_parameters(values)
        state, trial = np.zeros((2, 4, knots.shape[1]))

        def score_trial() -> float:
            knots[row] = trial[compiled.KNOT]
            return others()  # type: ignore[misc]

        callback = Callback(score_trial) if others else None
        for row, (own, spread) in enumerate(tables):
            self.nodes[compiled.CONCENTRATION :, 1:-1] = concentration[row], center[row]
            address = callback.address if callback and callback.address else 0
            target = compiled.Target(self.links, self.nodes, *self._flags, *own, address)
            state[compiled.KNOT] = trial[compiled.KNOT] = knots[row]
            tuning = self._scales[row], self._lattices[row], self._repeats, self.tally
            _run_rounds(
                target,
                spread,
                state,
                trial,
                *tuning,
                rounds.start,
                len(rounds),
                gain,
                rng,
            )
            knots[row] = state[compiled.KNOT]
            if callback:
                callback.check()

    def record(self, knots: Array) -> None:
        """Keep a tuning draw."""
        self._history.append(logit(knots[:, 1:-1]))
        self._window_tally += self.tally

    def retune(self, settled: bool) -> None:
        """Fit the pool's lattices to the recent draws, and drop moves that are not accepted."""
        recent = np.array(self._history[len(self._history) // 2 :])
        spread = recent.std(axis=0) * (1 if settled else 2)
        self._lattices[:, 0, 1:-1] = recent.mean(axis=0)
        self._lattices[:, 1, 1:-1] = np.maximum(spread, self._lattices[:, 1, 1:-1] / 30)
        accepted, tried = self._window_tally
        if settled and self._repeats[SUBTREE]:
            self._repeats[accepted < np.multiply(_WORTHWHILE, tried)] = 0
        self._window_tally[:] = 0
