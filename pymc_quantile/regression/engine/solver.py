"""Solve the estimating equations behind the normal approximation.

At each level t, a row's fit is x . beta(t) + z . G(t) a: the plain terms are free, and the effects
a of groups and curves change with the level by the basis functions G. The solution has

    sum of w x score(t) = 0  at every level,        sum of w z (components' scores) = P a,

where score(t) = t - P(y < fit), averaged over the posterior of the row's own fit. No row is
weighted by its spread, so every formula aims at the least expected check loss. Four pieces enter:

    terms      the columns x and z (`terms`), and the penalty P (`system`)
    response   each row's y: as seen, jittered (`end_masses`), or imputed (`censoring`)
    design     the weights w, and the variance of the sums (`sandwich`, `corrections`)
    source     the sums themselves, from `memory` or from Dask's `partitions`

Each pass over the rows gives a Newton step for the plain terms, and one for the effects. The
effects' step is taken with the plain terms profiled out, so the two hardly interact. Effects that
are only noise shrink to nothing, and leave the plain fit as it was.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine import effects, plain_terms
from pymc_quantile.regression.engine.effect_sums import EffectSums
from pymc_quantile.regression.engine.effects import Effects
from pymc_quantile.regression.engine.estimate import Estimate
from pymc_quantile.regression.engine.level_basis import LevelBasis, component_count
from pymc_quantile.regression.engine.passes import EffectState, pass_sums
from pymc_quantile.regression.engine.plain_terms import Iterate
from pymc_quantile.regression.engine.problem import Problem
from pymc_quantile.regression.engine.rows import Part, Source, Sums
from pymc_quantile.regression.engine.scores import ScoreSums
from pymc_quantile.regression.engine.start import Centre, Start
from pymc_quantile.regression.engine.terms import Layout
from pymc_quantile.regression.engine.variances import Prior
from pymc_quantile.regression.exact.solutions import regression_quantiles

_MOST_PASSES = 30
_CONVERGED_EFFECTS = 0.1  # posterior sds, as a root mean square
_UNCONVERGED = 2.5  # times the step that counts as converged


class Penalised(NamedTuple):
    """The state of the effects' iteration. `last` is None before the first pass."""

    problem: Problem
    level_basis: LevelBasis
    estimate: Estimate
    priors: list[Prior]
    last: Effects | None

    @property
    def effects(self) -> Effects:
        """The effects after the last pass."""
        assert self.last is not None
        return self.last

    def effect_state(self, coefficients: Array) -> EffectState:
        """Return what a pass needs of the effects, beside these `coefficients` (level, term)."""
        return EffectState.of(
            self.problem, self.level_basis, self.estimate, self.priors, coefficients
        )


class Solution(NamedTuple):
    """The solver's result. `is_unconverged` has an entry for each level."""

    levels: Array
    state: Iterate
    is_unconverged: Array
    penalised: Penalised | None

    @property
    def has_unconverged_effects(self) -> bool:
        """Whether the effects failed to converge."""
        last = self.penalised and self.penalised.last
        return bool(last and last.step > 2 * _UNCONVERGED * _CONVERGED_EFFECTS)


class _Stage(NamedTuple):
    """Passes over `rows` effective rows, which are `growth` times as many as the last stage's."""

    total: Callable[..., tuple[ScoreSums, EffectSums | None]]
    rows: float
    growth: float
    passes: range = range(_MOST_PASSES)


def solve(source: Source, layout: Layout, levels: Array, start: Start | None = None) -> Solution:
    """Return the coefficients and any effects. A formula with effects needs a `start`."""
    rows = layout.training.size.effective_rows
    pilot, *larger = source.samples
    if start is not None:
        centre = start.centre
        residuals, variances = centre.residuals(pilot)
        errors = residuals + np.sqrt(variances) * pilot.jitter
        pilot = replace(pilot, y=pilot.x @ centre.beta + errors)
        larger = []  # A sample holds too few rows of each group.
    first_coefficients = regression_quantiles(pilot.x, pilot.y, pilot.weights, levels).coefficients
    sparsity = plain_terms.first_sparsity(pilot, first_coefficients, levels)
    penalised = None
    if start is not None:
        count = component_count(levels, rows / layout.size, start.problem.rows_a_group())
        level_basis = LevelBasis.of(levels, sparsity, count)
        penalised = _from_centre(*start, level_basis)

    unit_variances = sparsity**2 * levels * (1 - levels)
    stages = _stages(source, larger, min(len(pilot.y), rows), rows)
    state = Iterate.first(first_coefficients, unit_variances / stages[0].rows)
    for number, stage in enumerate(stages):
        if number:  # The first pass is about half as wide as the last sample's error.
            state = state._replace(roots=state.roots / 2)
        penalised = _converge(state, penalised, stage, levels, pilot, unit_variances / stage.rows)

    # On a point mass the pilot's exact fit passes through the tied values.
    distances = ((state.coefficients - first_coefficients) ** 2).sum(axis=1)
    is_exact = np.isinf(state.tied) & (
        distances < 1e3 * plain_terms.COLLAPSED * unit_variances / rows
    )
    state.coefficients[is_exact] = first_coefficients[is_exact]
    return Solution(levels, state, state.remaining > _UNCONVERGED, penalised)


def resume(
    source: Source, solution: Solution, rows: float, loosened: list[Array] | None
) -> Solution:
    """Return the solution after a further, longer run, in which every oscillation is damped.

    With effects, the scores are smoothed more, as tied responses can leave them too rough to solve.
    `rows` is the effective number of rows, and `loosened` is as in `Problem`.
    """
    levels, state, _, penalised = solution
    state = state.take(np.arange(len(levels)))
    if penalised is not None:
        floor = constants.SECOND_RUN_BANDWIDTH
        problem = penalised.problem._replace(loosened=loosened, least_bandwidth=floor)
        penalised = penalised._replace(problem=problem)
    stage = _Stage(source.total, rows, 1.0, range(_MOST_PASSES, 3 * _MOST_PASSES))
    variances = np.einsum("lab,lab->l", state.roots, state.roots)
    penalised = _converge(state, penalised, stage, levels, source.samples[0], variances)
    return Solution(levels, state, state.remaining > _UNCONVERGED, penalised)


def _stages(source: Source, samples: list[Part], pilot_rows: float, rows: float) -> list[_Stage]:
    """Return passes over samples of growing size, and then over all the rows."""

    def of_sample(sample: Part, function: Callable[..., Sums], *arguments: object) -> Sums:
        return function(sample, *arguments)

    totals: list[Callable] = [*(partial(of_sample, sample) for sample in samples), source.total]
    sizes = [*(min(len(sample.y), rows) for sample in samples), rows]
    known = [pilot_rows, *(min(4 * before, size) for before, size in pairwise(sizes))]
    return [_Stage(total, size, size / had) for total, size, had in zip(totals, sizes, known)]


def _from_centre(problem: Problem, centre: Centre, level_basis: LevelBasis) -> Penalised:
    """Return the state in which every level has the centre's effects."""
    shift = level_basis.duals.sum(axis=0)
    priors = []
    for roots, weights in centre.priors:
        first = roots * abs(shift[0])
        # A later component starts smaller, and at most at the size of a row's own noise.
        later = first * min(0.2, 1 / np.linalg.norm(first))
        priors.append(Prior(np.concatenate([first, *[later] * (len(shift) - 1)]), weights))
    problem = problem._replace(spread=problem.spread * abs(shift[0]))
    return Penalised(problem, level_basis, centre.estimate.mixed(shift[:, None]), priors, None)


def _converge(
    state: Iterate,
    penalised: Penalised | None,
    stage: _Stage,
    levels: Array,
    pilot: Part,
    first_variances: Array,
) -> Penalised | None:
    """Pass over the stage's rows until nothing moves. The plain terms' `state` changes in place."""
    state.step_sizes[:] = 1.0
    state.moves[:] = 0.0
    weight = pilot.weights.sum()
    active = np.flatnonzero(np.isfinite(state.tied))
    for count in stage.passes:
        if not len(active):
            break
        moving = state.take(active)
        variance = levels[active] * (1 - levels[active])
        bandwidths = moving.roots @ moving.roots.mT
        effect_state = penalised and penalised.effect_state(moving.coefficients)
        sums, for_effects = stage.total(
            pass_sums, levels[active], moving.coefficients, bandwidths, effect_state
        )
        noise = sums.noise
        if pilot.censoring_limits is None:  # The plain columns are orthonormal.
            noise = np.eye(noise.shape[1]) * weight**2 / stage.rows
        moving = plain_terms.advanced(
            moving, sums, variance[:, None, None] * noise, count, stage.growth
        )
        if penalised is None:
            close = sums.close / weight * np.sqrt(stage.rows / variance)
            moving = plain_terms.with_ties(moving, close, first_variances[active])
            state.put(active, moving)
            active = active[moving.remaining > 1]
            continue
        assert for_effects is not None
        before = penalised.estimate.values
        penalised = _advanced(penalised, for_effects, count)
        last = penalised.effects
        moving.coefficients[:] += penalised.level_basis.functions @ last.shift
        state.put(active, moving)
        if count < constants.SHAPING_PASSES:
            sparsity = weight / np.maximum(sums.slope[:, 0, 0], 1e-300)
            direction = effects.main_direction(last, for_effects, before)
            penalised = _reshaped(penalised, sparsity, direction)
            continue
        done = count - stage.passes.start  # The longer the run, the looser the tolerance.
        if done and last.step < _CONVERGED_EFFECTS and moving.remaining.max() <= 1 + done / 15:
            break
    return penalised


def _advanced(penalised: Penalised, sums: EffectSums, count: int) -> Penalised:
    """Return the effects after one step. While the basis still changes, it is a whole one."""
    problem, level_basis, estimate, priors, before = penalised
    last_round = effects.LastRound(
        estimate.values, priors, before.absorbed if before else np.zeros(1)
    )
    if before and count > constants.SHAPING_PASSES:
        last_round = last_round._replace(newton_step=before.newton_step)
    if before and count >= plain_terms.PATIENT_PASSES:
        # The curvature sets the bandwidths that it is measured with, and so it may oscillate.
        sums = sums._replace(curvature=before.curvature.towards(sums.curvature, 1 / 3))
    last = effects.advanced(problem, last_round, sums, level_basis.variances)
    return Penalised(problem, level_basis, last.estimate, last.priors, last)


def _reshaped(penalised: Penalised, sparsity: Array, direction: Array) -> Penalised:
    """Return the same fit in a basis for this sparsity, whose first function has a `direction`."""
    old = penalised.level_basis
    new = LevelBasis.of(old.levels, np.sqrt(sparsity * old.sparsity), len(direction))
    towards = new.duals.T @ old.functions @ direction
    new = new.turned(towards / np.linalg.norm(towards))
    estimate = penalised.estimate.mixed(new.duals.T @ old.functions)
    return penalised._replace(level_basis=new, estimate=estimate)
