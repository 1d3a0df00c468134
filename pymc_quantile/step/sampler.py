"""One round of moves on the pyramids and on the other parameters of their likelihoods."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.common.types import Array, Tensor
from pymc_quantile.distributions.graphs import depends_on
from pymc_quantile.step.adaptation import BlockWalk
from pymc_quantile.step.evaluator import Evaluator, Point
from pymc_quantile.step.interweaving import HoldDataScale, HoldStandardised
from pymc_quantile.step.ownership import is_claimed
from pymc_quantile.step.pyramids import KNOT_MOVES, PyramidBatch
from pymc_quantile.step.reading import read_model

Carry = Callable[[Array, list[Array], list[Array]], tuple[Array, float]]


@dataclass
class ParameterMove:
    """A block random walk, and how the knots of some batches follow it."""

    name: str
    walk: BlockWalk
    carries: dict[int, Carry]


@dataclass
class State:
    """Where a chain is. The knots in `point` are stale until `Sampler.finish`."""

    point: Point
    values: list[Array]
    knots: list[Array]


class Sampler:
    """Updates `variables`: pyramids by the compiled moves, and the rest by block moves."""

    def __init__(
        self,
        model: pm.Model,
        variables: list[Tensor],
        point: Point,
        moves: tuple[str, ...],
        compiled: bool,
        options: dict[str, Any],
    ) -> None:
        reading = read_model(model, variables, compiled=compiled)
        pyramids = reading.pyramids
        parameters = [v for v in variables if all(v is not pyramid.value for pyramid in pyramids)]
        priors = [t for pyramid in pyramids for t in (pyramid.concentration, pyramid.center)]
        counts = [count for pyramid in pyramids for count in pyramid.counts]
        # Whichever step owns a prior's parameters cannot move the knots with them, so we do.
        hyper = [v for v in model.continuous_value_vars if depends_on(priors, [v])]
        hyper = [
            v for v in hyper if "interweave" in moves and not is_claimed(model.values_to_rvs[v])
        ]

        tensors = priors + [t for count in counts for t in count.tensors[1:]]
        knot_free = pt.sum([t for t in reading.knot_free if depends_on([t], parameters + hyper)])
        self._evaluator = Evaluator([knot_free, *tensors], model, options)
        self._knot_free_slot = self._evaluator.slot(knot_free)
        self._others = (
            Evaluator([pt.sum(reading.others)], model, options) if reading.others else None
        )
        self.batches = [PyramidBatch(terms, self._evaluator, point, moves) for terms in pyramids]

        self.moves: list[ParameterMove] = []
        if parameters:
            self.moves.append(ParameterMove("parameters", BlockWalk(parameters, point), {}))
        held: dict[int, Carry] = {
            index: HoldDataScale(count, count.family, self._evaluator)
            for index, pyramid in enumerate(pyramids)
            for count in pyramid.counts[::-1]
            if count.family and depends_on(count.base_parameters, parameters)
        }
        if held and "interweave" in moves:
            self.moves.append(ParameterMove("interweave", BlockWalk(parameters, point), held))
        if hyper:
            scaled: dict[int, Carry] = dict(enumerate(map(HoldStandardised, self.batches)))
            self.moves.append(ParameterMove("interweave", BlockWalk(hyper, point), scaled))
        self.tally: dict[str, Array] = {}

    @property
    def is_compiled(self) -> bool:
        """Whether every term that the knots enter is compiled."""
        return self._others is None

    def reset(self) -> None:
        """Forget all tuning."""
        for batch in self.batches:
            batch.reset()
        for move in self.moves:
            move.walk.reset()

    def begin(self, point: Point) -> State:
        """Start a draw."""
        for evaluator in filter(None, (self._evaluator, self._others)):
            evaluator.refresh()
        self.tally = defaultdict(partial(np.zeros, 2))
        for batch in self.batches:
            batch.tally[:] = 0
        return State(dict(point), self._evaluator(point), [b.knots_at(point) for b in self.batches])

    def finish(self, state: State) -> Point:
        """End a draw."""
        for batch in self.batches:
            for name, tally in zip(KNOT_MOVES, batch.tally.T):
                self.tally[name] += tally
        return self._point_with(state.point, state.knots)

    def _point_with(self, point: Point, knots: list[Array]) -> Point:
        return point | {batch.name: batch.value_of(own) for batch, own in zip(self.batches, knots)}

    def _score_others(self, state: State) -> float:
        if self._others is None:
            return 0.0
        return float(self._others(self._point_with(state.point, state.knots))[0])

    def log_density(self, state: State) -> float:
        """The terms that the moves change, as a density of the knots themselves."""
        total = float(state.values[self._knot_free_slot])
        for batch, knots in zip(self.batches, state.knots):
            if not total > -np.inf:
                return -np.inf
            total += batch.log_density(knots, state.values)
        return total + self._score_others(state) if total > -np.inf else -np.inf

    def move_knots(
        self, state: State, rounds: range, gain: float, rng: np.random.Generator
    ) -> None:
        """Run these rounds of the compiled moves."""
        others = None if self._others is None else partial(self._score_others, state)
        for batch, knots in zip(self.batches, state.knots):
            batch.sweep(knots, state.values, rounds, gain, others, rng)

    def move_parameters(self, state: State, tune: bool, rng: np.random.Generator) -> State:
        """One round of the block moves. Larger blocks take smaller steps, so they take more."""
        current = self.log_density(state)
        for move in self.moves:
            for _ in range(min(move.walk.size, 1 + 2 * math.isqrt(move.walk.size))):
                point = move.walk.propose(state.point, rng)
                trial, jacobian = State(point, self._evaluator(point), list(state.knots)), 0.0
                for index, carry in move.carries.items():
                    trial.knots[index], change = carry(
                        state.knots[index], state.values, trial.values
                    )
                    jacobian += change
                proposed = self.log_density(trial)
                accepted = move.walk.decide(proposed - current + jacobian, tune, rng)
                if accepted:
                    state, current = trial, proposed
                self.tally[move.name] += (accepted, 1)
        return state
