"""Where the effects start: a robust fit of the centre alone, by Huber's loss.

It begins with no effects. So the design effects are first measured about a straight fit, and a
curve bends only as far as the design lets it tell a signal from the clusters' noise. The first
round does not pool the groups, so that a far one starts from its own rows.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine import dispersions, effect_sums, effects
from pymc_quantile.regression.engine.estimate import Estimate
from pymc_quantile.regression.engine.problem import Problem
from pymc_quantile.regression.engine.rows import Part, Source
from pymc_quantile.regression.engine.scores import RowScores
from pymc_quantile.regression.engine.terms import Layout
from pymc_quantile.regression.engine.variances import Prior
from pymc_quantile.regression.exact.solutions import typical_size

_UNPOOLED = 1e-9  # a weight on a prior that leaves it no say
_MOST_ROUNDS = 12
_CONVERGED = 0.1  # in the log of the errors' scale, and three times that in posterior sds


class Centre(NamedTuple):
    """The centre's coefficients `beta`, its effects with their `priors`, and Huber's `cutoff`."""

    beta: Array
    estimate: Estimate
    priors: list[Prior]
    cutoff: float

    def residuals(self, part: Part) -> tuple[Array, Array]:
        """Return the rows' residuals, and the posterior variances of their effects."""
        return part.y - self.fitted(part), self.estimate.variances(part)[:, 0]

    def fitted(self, part: Part) -> Array:
        """Return each row's centre."""
        return part.x @ self.beta + self.estimate.means(part)[:, 0]

    def left_out(self, part: Part) -> Array:
        """Return each row's centre, about as it would be found without that row."""
        residuals, variances = self.residuals(part)
        leverage = np.minimum(variances / self.cutoff**2, constants.MOST_ROW_LEVERAGE)
        influence = residuals.clip(-self.cutoff, self.cutoff) * leverage / (1 - leverage)
        return self.fitted(part) - influence


class Start(NamedTuple):
    """What the solver begins from, in a fit with effects."""

    problem: Problem
    centre: Centre

    @classmethod
    def of(cls, source: Source, layout: Layout) -> "Start":
        """Return the start for these rows. It takes a pass over them for each round."""
        problem = _problem_of(source, layout)
        return cls(problem, _find_centre(problem))

    def far_shares(self) -> Array:
        """Return the shares of the rows that lie very far below and above their centres."""
        limit = constants.FAR_VALUE * self.centre.cutoff / constants.HUBER_CUTOFF
        far, whole = self.problem.source.total(_far_weights, self.centre, limit)
        return far / whole


def _far_weights(part: Part, centre: Centre, limit: float) -> tuple[Array, float]:
    """Return the weights of the rows beyond the `limit` on each side, and that of all rows."""
    residuals = part.y - centre.fitted(part)
    return np.array([residuals < -limit, residuals > limit]) @ part.weights, part.weights.sum()


def _problem_of(source: Source, layout: Layout) -> Problem:
    """Return what stays fixed while the effects are found. It takes a pass or two."""
    scaling = layout.training.scaling
    pilot = source.samples[0]
    spread = max(
        1.5 * typical_size(pilot.y - pilot.x @ scaling.beta),
        constants.LEAST_SPREAD * float(scaling.spread),
    )
    totals = source.total(effect_sums.totals)
    return Problem(source, layout, totals, spread, dispersions.between_shares(source, layout))


def _huber_sums(part: Part, centre: Centre, is_dependent: bool) -> effect_sums.EffectSums:
    """Return one part's sums for a step of reweighted least squares under Huber's loss."""
    residuals = part.y - centre.fitted(part)
    weights = part.weights / np.maximum(np.abs(residuals) / centre.cutoff, 1)
    rows = RowScores((weights * residuals)[:, None], weights)
    return effect_sums.effect_sums(part, rows, is_dependent)


def _find_centre(problem: Problem) -> Centre:
    """Return Huber's fit, by reweighted least squares."""
    source = problem.source
    layout = problem.layout
    pilot = source.samples[0]
    plain = slice(layout.terms)
    priors = [
        Prior(problem.spread * root[None], np.where(is_free, _UNPOOLED, np.ones(len(block.places))))
        for block, root, is_free in zip(layout.blocks, layout.unit_roots(), problem.may_be_far())
    ]
    beta = layout.training.scaling.beta
    centre = Centre(beta, Estimate.zero(layout), priors, problem.spread)
    step = np.inf
    absorbed = np.zeros(1)
    for _ in range(_MOST_ROUNDS):
        residuals, variances = centre.residuals(pilot)
        errors = residuals + np.sqrt(variances) * pilot.jitter
        cutoff = constants.HUBER_CUTOFF * max(typical_size(errors), 1e-4 * problem.spread)
        if max(abs(np.log(cutoff / centre.cutoff)), step / 3) < _CONVERGED:
            break
        centre = centre._replace(cutoff=cutoff)
        sums = source.total(_huber_sums, centre, source.is_dependent)
        move = np.linalg.solve(sums.curvature.shared[plain, plain], sums.scores[0, plain])
        centre = centre._replace(beta=centre.beta + move)
        step = 0.0
        if layout.size:
            noise = np.mean(errors.clip(-cutoff, cutoff) ** 2, keepdims=True) * 1.3
            last_round = effects.LastRound(centre.estimate.values, centre.priors, absorbed)
            state = effects.advanced(problem, last_round, sums, noise)
            absorbed = state.absorbed
            beta = centre.beta + state.shift[0]
            centre = Centre(beta, state.estimate, state.priors, cutoff)
            step = state.step
    return centre
