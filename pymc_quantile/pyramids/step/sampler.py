"""One draw of the pyramids, and of the other parameters of their likelihoods."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_quantile.common.types import Array, Options
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import depends_on
from pymc_quantile.pyramids.step import approach, following, locality, rounds, schedule
from pymc_quantile.pyramids.step.batch import Batch, empty_batch, move_knots
from pymc_quantile.pyramids.step.callback import Callbacks
from pymc_quantile.pyramids.step.centres import take_centres
from pymc_quantile.pyramids.step.effects import EffectCarrier
from pymc_quantile.pyramids.step.evaluator import ModelPoint
from pymc_quantile.pyramids.step.graph import ModelGraph
from pymc_quantile.pyramids.step.interweaving import HOLD_KNOTS
from pymc_quantile.pyramids.step.ownership import is_claimed
from pymc_quantile.pyramids.step.pyramids import lay_out
from pymc_quantile.pyramids.step.reading import read_model
from pymc_quantile.pyramids.step.rounds import Position
from pymc_quantile.pyramids.step.rows import CURRENT, TRIAL
from pymc_quantile.pyramids.step.schedule import CARRY, FIRST, SHARED, STOP, Schedule
from pymc_quantile.pyramids.step.sweeps import KNOT_MOVES
from pymc_quantile.pyramids.step.walks import ParameterVector, Walks

TALLIED = (*KNOT_MOVES, "interweave", "group", "parameters", "copula")


class State(NamedTuple):
    """Where a draw is, in the kernels' terms."""

    batches: tuple[Batch, ...]
    position: Position


class Sampler:
    """Updates `variables`: pyramids by the moves on their knots, and the rest by random walks."""

    def __init__(
        self,
        model: pm.Model,
        variables: list[Tensor],
        point: ModelPoint,
        moves: tuple[str, ...],
        compiled: bool,
        options: Options,
    ) -> None:
        # The pool move searches rows on the unit scale. A moving base drops it if it can.
        standardise = "subtree" in moves or "pool" not in moves
        reading = read_model(model, variables, point, compiled=compiled, standardise=standardise)
        pyramids = reading.pyramids
        self._interweaves = "interweave" in moves
        self._has_moving_base = self._interweaves and any(
            pyramid.base_parameters for pyramid in pyramids
        )

        knots = [pyramid.value for pyramid in pyramids]
        assigned = [value for value in variables if value not in knots]
        # Whichever step owns a prior's parameters cannot move the knots with them, so we do.
        priors = [tensor for pyramid in pyramids for tensor in pyramid.prior]
        of_priors = [
            value
            for value in (model.continuous_value_vars if self._interweaves else [])
            if depends_on(priors, [value]) and not is_claimed(model.values_to_rvs[value])
        ]
        moved = list(dict.fromkeys(assigned + of_priors))
        self._parameters = ParameterVector(moved, point)

        shapes = [point[value.name].shape[:-1] for value in knots]
        self._candidates = locality.candidates(moved, point, shapes) if "group" in moves else []
        self._graph = ModelGraph(model, reading, moved, self._candidates, options)
        self.batches = lay_out(pyramids, self._graph.inputs, point, moves)
        self._count = sum(batch.count for batch in self.batches)
        self._graph.refresh()
        self._read_locality(point)

        places = self._parameters.views(self._owners)
        own = [value for value in self._candidates if np.all(places[value.name] != SHARED)]
        has_centres = any(batch.has_centres for batch in self.batches)
        self.is_hierarchy = has_centres or bool(own) or (self._count > 1 and bool(of_priors))
        # Only arrays of doubles can be carried where they lie.
        carried = own if self._interweaves and self._parameters.are_doubles else []
        self._effects = EffectCarrier(model, carried, moved, options)
        bases = [tensor for pyramid in pyramids for tensor in pyramid.tensors]
        of_bases = [value for value in moved if depends_on(bases, [value])]
        roles = assigned, of_priors, of_bases, self._effects.parameters
        self._roles = schedule.Roles(*map(self._parameters.positions, roles))
        self._schedule = self._untuned()
        self._vectors: list[Array] = []  # the parameters in each draw of tuning

    def _read_locality(self, point: ModelPoint) -> None:
        """Find each pyramid's own parameters, and the pyramids that uncompiled terms read."""
        probe = locality.Probe(self._graph, self.batches, self._parameters, point)
        self._owners, self._graph.term_owners = probe.owners(self._candidates)
        self._is_read = probe.read_by_others(self._owners)

    def _untuned(self) -> Schedule:
        """Return the schedule with which each chain starts."""
        is_alone = np.append(self._is_read, False)
        if self.is_hierarchy:
            return schedule.in_hierarchy(self._roles, self._owners, self._interweaves, is_alone)
        return schedule.in_blocks(self._roles, self._owners, self._has_moving_base, is_alone)

    @property
    def is_compiled(self) -> bool:
        """Whether every term that the knots enter is compiled."""
        return self._graph.others is None

    @property
    def shared_count(self) -> int:
        """The number of parameters that belong to no one pyramid."""
        return int(np.count_nonzero(self._owners == SHARED))

    @property
    def alone_count(self) -> int:
        """The number of pyramids that must move while all others rest."""
        return int(self._schedule.is_alone.sum())

    @property
    def learned(self) -> Options:
        """The tuning of the parameters' walks. Each of the `batches` has its own."""
        fields = self._schedule._asdict() | {"walks": self._schedule.walks._asdict()}
        return {"schedule": fields, "vectors": self._vectors}

    @learned.setter
    def learned(self, state: Options) -> None:
        fields = state["schedule"]
        self._schedule = Schedule(**fields | {"walks": Walks(**fields["walks"])})
        self._vectors = state["vectors"]

    def reset(self) -> None:
        """Forget all tuning."""
        for batch in self.batches:
            batch.reset()
        self._schedule = self._untuned()
        self._vectors = []

    def record(self, state: State) -> None:
        """Keep a draw of tuning."""
        self._vectors.append(state.position.vectors[CURRENT].copy())
        for layout, batch in zip(self.batches, state.batches):
            layout.record(batch, state.batches)
        if self.is_hierarchy and len(self._vectors) == approach.DRAWS:
            self._schedule = self._schedule._replace(walks=self._untuned().walks)

    def retune(self) -> None:
        """Fit the moves to the draws of tuning so far."""
        is_done = len(self._vectors) >= 100
        for batch in self.batches:
            batch.retune(is_done)
        if self.is_hierarchy and is_done:
            start = len(self._vectors) // 3
            held = [draws[start:] for batch in self.batches for draws in batch.held_draws()]
            with np.errstate(all="ignore"):
                following.learn_slopes(self._schedule, np.array(self._vectors[start:]), held)
            schedule.favour_longest_steps(self._schedule)

    def begin(self, point: ModelPoint, callbacks: Callbacks, approaches: bool = False) -> State:
        """Return the state in which a draw starts at this point. See `approach.py` for the flag."""
        if self._graph.refresh() and (self._candidates or not self.is_compiled):
            owners = self._owners
            self._read_locality(point)
            if not np.array_equal(owners, self._owners):
                self._schedule = self._untuned()
        values = self._graph.inputs(point)
        batches = tuple(batch.begin(point, values, callbacks) for batch in self.batches)
        for centres, children in itertools.pairwise(batches):
            if len(children.centres):
                take_centres(children, centres, CURRENT)
        position = Position.at(self._parameters.flatten(point), self._count)
        state = State(batches or (empty_batch(),), position)
        write = self._trial_writer(point, state, approaches)
        write(values)
        position.knot_free[CURRENT] = position.knot_free[TRIAL]

        current, trial = (point | self._parameters.views(side) for side in position.vectors)
        values_now = self._values_at(point, position.vectors[TRIAL])
        others = self._graph.score_others
        position = position._replace(
            evaluate=callbacks.address(lambda: write(values_now())),
            carry_effects=callbacks.address(self._effects.bind(current, trial)),
            others=callbacks.address(
                None if self.is_compiled else lambda: others(self._point_at(point, state))
            ),
        )
        return state._replace(position=position)

    def _values_at(self, point: ModelPoint, vector: Array) -> Callable[[], list[Array]]:
        """Return a function that evaluates the kernels' inputs at a vector, as that changes."""
        if self._parameters.are_doubles:
            return self._graph.inputs.bind(point | self._parameters.views(vector))
        return lambda: self._graph.inputs(point | self._parameters.point(vector))

    def _trial_writer(
        self, point: ModelPoint, state: State, approaches: bool
    ) -> Callable[[list[Array]], float]:
        """Return a function that writes the evaluated inputs to every TRIAL side."""
        pairs = list(zip(self.batches, state.batches))
        places = [place for layout, batch in pairs for place in layout.moving_places(batch)]
        scores = state.position.knot_free[TRIAL]
        write_scores = self._graph.scorer(scores)
        start_penalties = []
        for layout, batch in pairs if approaches else []:
            if start_penalty := layout.start_penalty(batch, self._graph.inputs(point)):
                start_penalties.append(
                    (scores[batch.first : batch.first + layout.count], start_penalty)
                )

        def write(values: list[Array]) -> float:
            for slot, place in places:
                place[...] = values[slot]
            write_scores(values)
            for own_scores, start_penalty in start_penalties:
                own_scores += start_penalty()
            return 0.0

        return write

    def draw(
        self, point: ModelPoint, first: int, stop: int, gain: float, rng: np.random.Generator
    ) -> tuple[ModelPoint, State]:
        """Run the rounds from `first` to `stop`, and return where they end. A `gain` tunes them."""
        self._schedule.walks.tally[:] = 0
        approaches = self.is_hierarchy and gain > 0 and len(self._vectors) < approach.DRAWS
        if approaches:
            self._schedule.walks.updates[:] = 0
            stop = max(stop, first + approach.ROUNDS)
        with Callbacks() as callbacks:
            state = self.begin(point, callbacks, approaches)
            is_sound = self._run(state, first, stop, gain, rng)
        if is_sound or self._schedule.is_alone[:-1].all():
            return self._point_at(point, state), state
        # A term ties pyramids together, though it did not at the probe, as a constraint may.
        self._schedule.is_alone[:-1] = True
        return self.draw(point, first, stop, gain, rng)

    def _run(
        self, state: State, first: int, stop: int, gain: float, rng: np.random.Generator
    ) -> bool:
        """Run the rounds, and return whether pyramids that moved side by side were independent."""
        batches, position = state
        if self.is_hierarchy or len(self._schedule.turns):
            has_centres = any(batch.has_centres for batch in self.batches) or None
            return rounds.run_rounds(
                batches, self._schedule, position, first, stop, gain, has_centres, rng
            )
        is_alone = self._schedule.is_alone
        return all(
            move_knots(batch, first, stop, gain, position.others, is_alone[batch.first :], rng)
            for batch in batches[: len(self.batches)]
        )

    def tally(self, state: State) -> Array:
        """Return the last draw's accepted proposals and all its proposals, by move of `TALLIED`."""
        tally = np.zeros((2, len(TALLIED)))
        for batch in state.batches:
            tally[:, : len(KNOT_MOVES)] += batch.tally
        for first, stop, carry in {*map(tuple, self._schedule.turns[:, [FIRST, STOP, CARRY]])}:
            move = "parameters" if carry == HOLD_KNOTS else "interweave"
            move = move if self._schedule.walk_owners[first] == SHARED else "group"
            tally[:, TALLIED.index(move)] += self._schedule.walks.tally[first:stop].sum(axis=0)
        return tally

    def _point_at(self, point: ModelPoint, state: State) -> ModelPoint:
        """Return the model's point with the state's TRIAL parameters and knots in it."""
        knots = {
            layout.name: layout.value_of(batch)
            for layout, batch in zip(self.batches, state.batches)
        }
        return point | self._parameters.point(state.position.vectors[TRIAL]) | knots
