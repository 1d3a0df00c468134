"""Sample copula pyramids under a count likelihood.

A run of moves under the probed Gaussian law and tabulated Beta quantiles is one proposal, which
the model's own log-density then accepts or rejects. For that, a run is a palindrome.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_quantile.common.types import Array, Options
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.copula import CopulaKnots
from pymc_quantile.pyramids.distributions.graphs import current_shape, depends_on, fixed_value
from pymc_quantile.pyramids.step import walks
from pymc_quantile.pyramids.step.count_terms import CountTerm, read_counts
from pymc_quantile.pyramids.step.evaluator import Evaluator, ModelPoint
from pymc_quantile.pyramids.step.gaussian import Gaussian, GaussianProbe
from pymc_quantile.pyramids.step.latent_moves import (
    LONGEST_STEP,
    NORMAL_RANGE,
    CopulaLayout,
    move_normals,
    set_states,
)
from pymc_quantile.pyramids.step.ownership import is_claimed
from pymc_quantile.pyramids.step.reading import model_terms
from pymc_quantile.pyramids.step.rows import RowSource
from pymc_quantile.pyramids.step.tables import take_up, tree_arrays
from pymc_quantile.pyramids.step.target import KNOT
from pymc_quantile.pyramids.step.watch import Snapshot

_CLOSE_AGREEMENT = 0.9  # If fewer whole runs than this would be accepted, each move is corrected.
# The moves on the normals then cost about what the other does.
_EFFORT = 8.0
_MOST_SWEEPS = 12
_FAR_LONGER = 2.0  # Single moves undo each other where the prior ties the normals together.
_STIFFNESS = 4.3  # scale² x members x the likelihood's curvature, where 30% of moves are accepted


def find_copulas(
    model: pm.Model, variables: list[Tensor], point: ModelPoint, options: Options
) -> list["CopulaSampler"]:
    """Return a sampler for each copula with fixed concentrations and one normal a driver entry."""
    ops = (getattr(variable.owner, "op", None) for variable in ancestors(model.observed_RVs))
    if not any(isinstance(op, CopulaKnots) for op in ops):
        return []
    by_copula: dict[Tensor, list[CountTerm]] = {}
    for count in read_counts(model):
        if count.knots.owner and isinstance(count.knots.owner.op, CopulaKnots):
            by_copula.setdefault(count.knots, []).append(count)
    samplers = []
    for knots, counts in by_copula.items():
        shapes = [fixed_value(shape) for shape in knots.owner.inputs[1:]]
        size = np.prod(current_shape(knots))  # type: ignore[arg-type]
        (normals,) = model.replace_rvs_by_values(knots.owner.inputs[:1])
        drivers = [
            value
            for value in variables
            if depends_on([normals], [value]) and point[value.name].size == size
        ]
        if not drivers or any(shape is None or shape.ndim != 1 for shape in shapes):
            continue
        if depends_on([tensor for count in counts for tensor in count.tensors], drivers[:1]):
            continue
        try:
            sampler = CopulaSampler(model, counts, normals, shapes, drivers[0], point, options)
        except (NullTypeGradError, NotImplementedError):
            continue
        if sampler.probe(point) is not None:
            samplers.append(sampler)
    return samplers


class _CopulaState(NamedTuple):
    """Where a run is: the model's point, the normals with their law, and their likelihood."""

    point: ModelPoint  # Its driver is stale during a run.
    law: Gaussian
    normals: Array
    log_likelihood: float

    @property
    def log_density(self) -> float:
        """The log-density that the moves see, under the probed law and the tabulated quantiles."""
        return self.law.log_density(self.normals) + self.log_likelihood


@dataclass
class _CopulaTuning:
    """What a chain learns: the moves' `scales` and `visits`, and the parameters' `walks`.

    `agreement` is about the share of whole runs that the model would accept.
    """

    scales: Array
    visits: Array
    walks: walks.Walks
    agreement: float = 1.0


class CopulaSampler:
    """Moves the driver of the normals, and the parameters of their dependence."""

    def __init__(
        self,
        model: pm.Model,
        counts: list[CountTerm],
        normals: Tensor,
        shapes: list[Tensor],
        driver: Tensor,
        point: ModelPoint,
        options: Options,
    ) -> None:
        self.name = driver.name
        tree = counts[0].knots.owner.op.tree
        variables = model.basic_RVs + model.potentials
        terms = {rv: term.sum() for rv, term in zip(variables, model_terms(model, variables))}
        observed = [rv for count in counts for rv in count.variables]
        priors = [term for rv, term in terms.items() if rv not in observed]
        law = [normals, *(term for term in priors if depends_on([term], [driver]))]
        data = [tensor for count in counts for tensor in count.tensors]
        self._hyper = [
            value
            for value in model.continuous_value_vars
            if value is not driver and depends_on(law, [value]) and not depends_on(data, [value])
            if not is_claimed(model.values_to_rvs[value])
        ]
        self.variables = [driver, *self._hyper]
        self._parameters = walks.ParameterVector(self._hyper, point)
        prior = pt.sum([term for term in priors if depends_on([term], self.variables)])
        self.probe = GaussianProbe(model, normals, prior, driver, point, options)
        self._logp = Evaluator([pt.sum(list(terms.values()))], model.value_vars, options)
        columns = [column for count in counts for column in count.columns]
        self._data = Evaluator(columns, model.value_vars, options)

        pyramids, knots = np.divmod(np.ascontiguousarray(self.probe.normal_index), tree.size)
        self._states = np.zeros((2, pyramids.size // tree.size, 4, tree.size + 2))
        self._cells = (tree.right - tree.left)[knots].mean(axis=1)
        self._source = RowSource(counts, self._data, self._states.shape[1])
        self._tree = tree_arrays(tree)
        self._levels = tree.levels
        self._places = _tabulate_logits(*shapes), pyramids, knots + 1
        self._tuning = self._untuned()

    def _untuned(self) -> _CopulaTuning:
        """Return the tuning with which each chain starts."""
        blocks, members = self.probe.normal_index.shape
        scales = np.full((blocks, members + 1), 0.5)
        hyper_walk = walks.Walks.on([self._parameters.positions(self._hyper)])
        return _CopulaTuning(scales, np.arange(scales.size), hyper_walk)

    @property
    def learned(self) -> Options:
        """The tuning, and the order in which the rows are summed."""
        return {"tuning": vars(self._tuning), "order": self._source.rows.order}

    @learned.setter
    def learned(self, state: Options) -> None:
        self._tuning = _CopulaTuning(**state["tuning"])
        self._source.restore(state["order"])

    def reset(self) -> None:
        """Forget all tuning."""
        self._tuning = self._untuned()
        self._source.reset()

    def run(
        self, point: ModelPoint, rounds: int, gain: float, rng: np.random.Generator
    ) -> tuple[ModelPoint, float]:
        """Run these rounds. Return the new point, and the share of runs that the model accepted."""
        law = self.probe(point)
        if law is None:
            return point, 0.0
        self._data.refresh()
        if self._source.load(self._data(point)):
            take_up(self._source.rows)
        layout = CopulaLayout(*self._tree, self._source.rows, *self._places)
        normals = law.normals(point[self.name].ravel()[self.probe.driver_index])
        state = _CopulaState(point, law, normals, set_states(layout, normals, self._states))
        excess = float(self._logp(point)[0]) - state.log_density

        if gain > 0:
            self._tuning.visits = _visits(self._tuning.scales, law, self._cells)
        turn = [self._move_dependence, self._move_normals] if self._hyper else [self._move_normals]
        moves = [self._move_normals, *turn * rounds]
        runs = [moves] if self._tuning.agreement > _CLOSE_AGREEMENT else [[move] for move in moves]
        accepted = 0
        for sequence in runs:
            trial = state
            for move in sequence:
                trial = move(layout, trial, gain, rng)
            driver = np.empty_like(point[self.name], order="C")
            driver.flat[self.probe.driver_index] = trial.law.driver(trial.normals)
            trial = trial._replace(point=trial.point | {self.name: driver})
            change = float(self._logp(trial.point)[0]) - trial.log_density - excess
            if gain > 0:
                self._tuning.agreement += 0.05 * (
                    np.nan_to_num(np.exp(-abs(change))) - self._tuning.agreement
                )
            if -rng.standard_exponential() < change:
                state = trial
                excess += change
                accepted += 1
        return state.point, accepted / len(runs)

    def snapshot(self) -> Snapshot:
        """Return the knots of the last move, under the name of the normals."""
        knots = self._states[0, :, KNOT, 1:-1]
        return Snapshot(self.name, self._levels, knots.shape[:1], knots, self._source.rows)

    def _move_normals(
        self, layout: CopulaLayout, state: _CopulaState, gain: float, rng: np.random.Generator
    ) -> _CopulaState:
        """Return the state after a sweep of compiled moves on the normals."""
        law = state.law
        normals = state.normals.copy()
        prior = law.mean, law.precision, law.axes, law.eigenvalues**-0.5
        tuning = (self._tuning.scales, self._tuning.visits)
        work = np.empty((2, normals.shape[1]))
        score = move_normals(layout, self._states, normals, *prior, *tuning, work, gain, rng)
        return state._replace(normals=normals, log_likelihood=score)

    def _move_dependence(
        self, layout: CopulaLayout, state: _CopulaState, gain: float, rng: np.random.Generator
    ) -> _CopulaState:
        """Return the state after a move on the dependence, by Murray and Adams' surrogate data.

        The data fix some normals and say little of others. Noisy copies of the normals stand in for
        the data, and the move holds the white noise behind the normals' law given those copies.
        """
        vector = self._parameters.flatten(state.point)
        walks.propose(self._tuning.walks, 0, vector, rng)
        point = state.point | self._parameters.point(vector)
        old = state.law
        new = self.probe(point)
        trial = state
        log_ratio = -math.inf
        if new is not None:
            weight = _STIFFNESS / (state.normals.shape[1] * self._tuning.scales[:, -1:] ** 2)
            noisy = state.normals + rng.standard_normal(state.normals.shape) / np.sqrt(weight)
            mean, precision = old.given(noisy, weight)
            new_mean, new_precision = new.given(noisy, weight)
            whitened = old.stretch(state.normals - mean, precision**0.5)
            normals = new_mean + new.stretch(whitened, new_precision**-0.5)
            trial = _CopulaState(point, new, normals, set_states(layout, normals, self._states))
            misfit = weight * ((noisy - state.normals) ** 2 - (noisy - normals) ** 2)
            log_ratio = trial.log_density - state.log_density + new.log_volume - old.log_volume
            log_ratio += (misfit + np.log(precision / new_precision)).sum() / 2
        return (
            trial
            if walks.decide(self._tuning.walks, 0, log_ratio, gain > 0, rng.random())
            else state
        )


def _visits(scales: Array, law: Gaussian, cells: Array) -> Array:
    """Return a round's moves, as flat positions in `scales`.

    Moving each of a block's normals costs as much as moving them all at once, so a block gets the
    first kind only where its steps are far longer. It gets more moves the shorter they are, and the
    fewer `cells` they shift.
    """
    curvature = np.diagonal(law.precision, axis1=1, axis2=2)
    single = ((scales[:, :-1] ** -2 + curvature / LONGEST_STEP**2) ** -0.5).mean(axis=1)
    is_single = single > _FAR_LONGER * scales[:, -1]
    sweeps = np.round(_EFFORT / np.sqrt(cells * np.where(is_single, single, scales[:, -1])))
    sweeps = sweeps.clip(1, _MOST_SWEEPS).astype(int)
    repeats = np.outer(sweeps * is_single, np.ones(scales.shape[1], dtype=int))
    repeats[:, -1] = np.where(is_single, 1, sweeps)
    return np.repeat(np.arange(scales.size), repeats.ravel())


def _tabulate_logits(alpha: Array, beta: Array) -> Array:
    """Return `CopulaLayout.logits`: logit BetaQuantile(Phi(normal)), each from its nearer tail."""
    grid = np.linspace(-NORMAL_RANGE, NORMAL_RANGE, 1025)
    fraction = special.betaincinv(alpha[:, None], beta[:, None], special.ndtr(grid))
    remainder = special.betaincinv(beta[:, None], alpha[:, None], special.ndtr(-grid))
    return np.where(grid < 0, special.logit(fraction), -special.logit(remainder))
