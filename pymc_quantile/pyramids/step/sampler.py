"""One draw of the pyramids, and of the other parameters of their likelihoods."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.common.types import Array, Options
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import depends_on
from pymc_quantile.pyramids.step import interweaving, rounds
from pymc_quantile.pyramids.step.batch import Batch, empty_batch, move_knots
from pymc_quantile.pyramids.step.callback import Callbacks
from pymc_quantile.pyramids.step.evaluator import Evaluator, Point
from pymc_quantile.pyramids.step.ownership import is_claimed
from pymc_quantile.pyramids.step.pyramids import PyramidBatch
from pymc_quantile.pyramids.step.reading import read_model
from pymc_quantile.pyramids.step.sweeps import KNOT_MOVES
from pymc_quantile.pyramids.step.walks import Parameters, Walks

TALLIED = (*KNOT_MOVES, "interweave", "parameters", "copula")


class State(NamedTuple):
    """Where a draw is, in the kernels' terms."""

    batches: tuple[Batch, ...]
    vector: Array
    knot_free: float
    others: int


class Sampler:
    """Updates `variables`: pyramids by the moves on their knots, and the rest by block walks."""

    def __init__(
        self,
        model: pm.Model,
        variables: list[Tensor],
        point: Point,
        moves: tuple[str, ...],
        compiled: bool,
        options: Options,
    ) -> None:
        # The pool move searches rows on the unit scale. A moving base drops it if it can.
        standardise = "subtree" in moves or "pool" not in moves
        reading = read_model(model, variables, point, compiled=compiled, standardise=standardise)
        pyramids = reading.pyramids
        parameters = [
            value for value in variables if all(value is not pyramid.value for pyramid in pyramids)
        ]
        priors = [term for pyramid in pyramids for term in (pyramid.concentration, pyramid.center)]
        # Whichever step owns a prior's parameters cannot move the knots with them, so we do.
        hyper = [value for value in model.continuous_value_vars if depends_on(priors, [value])]
        hyper = [
            value
            for value in hyper
            if "interweave" in moves and not is_claimed(model.values_to_rvs[value])
        ]

        moved = list(dict.fromkeys(parameters + hyper))
        knot_free = pt.sum([term for term in reading.knot_free if depends_on([term], moved)])
        tensors = [tensor for pyramid in pyramids for tensor in pyramid.tensors]
        self._evaluator = Evaluator([knot_free, *tensors], model.value_vars, options)
        self._knot_free_slot = self._evaluator.slot(knot_free)
        self._others = None
        if reading.others:
            self._others = Evaluator([pt.sum(reading.others)], model.value_vars, options)
        self.batches = [PyramidBatch(terms, self._evaluator, point, moves) for terms in pyramids]

        has_frame = "interweave" in moves and any(pyramid.frame for pyramid in pyramids)
        blocks = {
            interweaving.HOLD_KNOTS: parameters,
            interweaving.HOLD_DATA_SCALE: parameters if has_frame else [],
            interweaving.HOLD_STANDARDISED: hyper,
        }
        self._carries = [carry for carry, block in blocks.items() if block]
        self._parameters = Parameters(moved, point)
        self._blocks = [blocks[carry] for carry in self._carries]
        self._walks = self._parameters.walks(self._blocks)
        self.block_sizes = self._walks.members.sum(axis=1).astype(int).tolist()
        # Larger blocks take smaller steps, so they take more.
        repeats = [min(size, 1 + 2 * math.isqrt(size)) for size in self.block_sizes]
        if has_frame:  # The data pin the knots, so holding them is the weaker move.
            repeats[0] = (repeats[0] + 1) // 2
        self._schedule = np.repeat(list(enumerate(self._carries)), repeats, axis=0)

    @property
    def is_compiled(self) -> bool:
        """Whether every term that the knots enter is compiled."""
        return self._others is None

    @property
    def learned(self) -> Options:
        """The tuning of the parameters' walks. Each of the `batches` has its own."""
        return self._walks._asdict()

    @learned.setter
    def learned(self, state: Options) -> None:
        self._walks = Walks(**state)

    def reset(self) -> None:
        """Forget all tuning."""
        for batch in self.batches:
            batch.reset()
        self._walks = self._parameters.walks(self._blocks)

    def begin(self, point: Point, callbacks: Callbacks) -> State:
        """Return the state in which a draw starts at this point."""
        for evaluator in filter(None, (self._evaluator, self._others)):
            evaluator.refresh()
        values = self._evaluator(point)
        batches = tuple(batch.begin(point, values, callbacks) for batch in self.batches)
        vector = self._parameters.flatten(point)
        state = State(batches or (empty_batch(),), vector, float(values[self._knot_free_slot]), 0)
        if (others := self._others) is None:
            return state
        address = callbacks.address(lambda: float(others(self._point_at(point, state))[0]))
        return state._replace(others=address)

    def draw(
        self, point: Point, first: int, stop: int, gain: float, rng: np.random.Generator
    ) -> tuple[Point, State]:
        """Run the rounds from `first` to `stop`, and return where they end. A `gain` tunes them."""
        self._walks.tally[:] = 0
        with Callbacks() as callbacks:
            state = self.begin(point, callbacks)
            batches, vector, knot_free, others = state
            if self._carries:
                evaluate = callbacks.address(self.trial_writer(point, state))
                moving = self._walks, self._schedule, vector, knot_free, evaluate, others
                rounds.run_rounds(batches, *moving, first, stop, gain, rng)
            else:
                for batch in batches[: len(self.batches)]:
                    move_knots(batch, first, stop, gain, others, rng)
        return self._point_at(point, state), state

    def tally(self, state: State) -> Array:
        """Return the last draw's accepted proposals and all its proposals, by move of `TALLIED`."""
        tally = np.zeros((2, len(TALLIED)))
        for batch in state.batches:
            tally[:, : len(KNOT_MOVES)] += batch.tally
        for carry, counts in zip(self._carries, self._walks.tally):
            move = "parameters" if carry == interweaving.HOLD_KNOTS else "interweave"
            tally[:, TALLIED.index(move)] += counts
        return tally

    def _point_at(self, point: Point, state: State) -> Point:
        """Return the model's point with the state's parameters and knots in it."""
        knots = {
            layout.name: layout.value_of(batch)
            for layout, batch in zip(self.batches, state.batches)
        }
        return point | self._parameters.point(state.vector) | knots

    def trial_writer(self, point: Point, state: State) -> Callable[[], float]:
        """Return the `evaluate` of `run_rounds`, which writes every batch's TRIAL side."""
        places = [
            slot_and_place
            for layout, batch in zip(self.batches, state.batches)
            for slot_and_place in layout.moving_places(batch)
        ]
        parameters = self._parameters
        knot_free = self._knot_free_slot
        values_now = self._evaluator.bind(point | parameters.views(state.vector))
        is_double = set(parameters.dtypes.values()) == {"float64"}

        def write() -> float:
            values = (
                values_now()
                if is_double
                else self._evaluator(point | parameters.point(state.vector))
            )
            for slot, place in places:
                place[...] = values[slot]
            return float(values[knot_free])

        return write
