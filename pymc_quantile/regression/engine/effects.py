"""Newton's method for the effects of groups and curves, one linear system for each component.

With the effects a, their scores S, the curvature H and the penalty P, a round takes the step

    a <- a + size (H + P)^-1 (S - P a),

and then updates each block's prior variance, and with it P (see `variances`).
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine import dispersions, variances
from pymc_quantile.regression.engine.effect_sums import Curvature, EffectSums
from pymc_quantile.regression.engine.estimate import Estimate
from pymc_quantile.regression.engine.groups import Crossing
from pymc_quantile.regression.engine.newton_step import NewtonStep
from pymc_quantile.regression.engine.problem import Problem
from pymc_quantile.regression.engine.system import System
from pymc_quantile.regression.engine.terms import Layout


class Effects(NamedTuple):
    """The effects after a round, with that round's systems and what it learned of each block.

    `shift` (component, term) is how the plain terms must move with the effects' step. `step` is
    that step's length, in posterior sds. `design_effects` have shape (component, effect).
    `absorbed` is the share of each component's noise between the design's units that the curves
    have fitted.
    """

    estimate: Estimate
    learned: list[variances.Learned]
    systems: list[System]
    curvature: Curvature
    design_effects: Array
    absorbed: Array
    newton_step: NewtonStep
    shift: Array
    step: float

    @property
    def priors(self) -> list[variances.Prior]:
        """Each block's prior for the next round."""
        return [block.prior for block in self.learned]


class LastRound(NamedTuple):
    """What a round takes over from the last: the effects, their `priors`, and `absorbed`.

    Given the last round's `newton_step`, it may take only a part of the next.
    """

    values: Array
    priors: list[variances.Prior]
    absorbed: Array
    newton_step: NewtonStep | None = None


def advanced(problem: Problem, last_round: LastRound, sums: EffectSums, noise: Array) -> Effects:
    """Return the effects after one round.

    `noise` is the variance of a row's score in each component.
    """
    layout = problem.layout
    values, priors, absorbed, before = last_round
    curvature = sums.curvature
    absorbed_by_effect = np.outer(absorbed, problem.between[layout.terms :])
    design = dispersions.design_effects(
        layout, problem.totals, sums, problem.source.scheme, absorbed_by_effect
    )
    all_dispersions = np.outer(
        noise, dispersions.for_independent_rows(layout, problem.totals, curvature)
    )
    all_dispersions *= np.where(layout.smoothed_by_design, design, 1)
    crossing = Crossing(layout, curvature) if layout.groupings else None
    systems = []
    for component, of_component in enumerate(all_dispersions):
        in_component = [prior.in_component(component) for prior in priors]
        systems.append(System(layout, curvature, crossing, of_component, in_component))

    gradients = sums.scores - [
        system.penalty_gradient(effects) for system, effects in zip(systems, values)
    ]
    newton_step = _newton(systems, curvature, gradients)
    if before is not None:
        newton_step = before.followed_by(newton_step.moves, newton_step.gradients)
    learned = _learned(problem, priors, systems, values + newton_step.moves)
    freedom = sum(block.freedom.sum() for block in learned)
    decrement = np.abs(np.sum(newton_step.moves * newton_step.gradients, axis=1)).sum()
    return Effects(
        estimate=Estimate.of(values + newton_step.step_sizes * newton_step.moves, systems),
        learned=learned,
        systems=systems,
        curvature=curvature,
        design_effects=design,
        absorbed=dispersions.absorbed_shares(
            layout, learned, problem.between, problem.totals.squares
        ),
        newton_step=newton_step,
        shift=-newton_step.step_sizes * plain_part(layout, curvature, newton_step.moves),
        step=float(np.sqrt(decrement / (freedom + 1))),
    )


def _newton(systems: list[System], curvature: Curvature, gradients: Array) -> NewtonStep:
    """Return Newton's whole step for these `gradients` (component, coefficient)."""
    layout = systems[0].layout
    plain = slice(layout.terms)
    steps = [system.solve(gradient[:, None])[:, 0] for system, gradient in zip(systems, gradients)]
    # The effects' gradient, without what the plain terms would take away alone.
    alone = np.linalg.solve(curvature.shared[plain, plain], gradients[:, plain].T).T
    profiled = gradients[:, layout.terms :] - alone @ _with_plain(layout, curvature).T
    profiled /= [[system.dispersions.mean()] for system in systems]
    return NewtonStep(np.array(steps)[:, layout.terms :], profiled, np.ones((len(systems), 1)))


def _learned(
    problem: Problem, priors: list[variances.Prior], systems: list[System], values: Array
) -> list[variances.Learned]:
    """Return what the effects' new `values` (component, effect) teach of each block's prior."""
    layout = problem.layout
    own = layout.within.own_effects(values)
    covariances = zip(*(system.variances() for system in systems))
    learned = []
    for block, correlated, prior, of_block, may_be_far in zip(
        layout.blocks, layout.correlated, priors, covariances, problem.may_be_far()
    ):
        posterior = own[:, block.places], np.stack(of_block)
        learned.append(
            variances.updated(block.kind, correlated, prior, posterior, problem.spread, may_be_far)
        )
    for grouping, is_loose in zip(learned[-len(layout.groupings) :], problem.loosened or ()):
        weights = grouping.prior.weights
        weights[is_loose] = np.minimum(weights[is_loose], constants.LOOSE_WEIGHT)
    return learned


def plain_part(layout: Layout, curvature: Curvature, values: Array) -> Array:
    """Return the plain coefficients (component, term) whose fit is closest to these effects'."""
    plain = slice(layout.terms)
    products = values @ _with_plain(layout, curvature)
    return np.linalg.solve(curvature.shared[plain, plain], products.T).T


def _with_plain(layout: Layout, curvature: Curvature) -> Array:
    """Return the curvature (effect, term) between the effects and the plain terms."""
    plain = slice(layout.terms)
    return np.vstack([curvature.shared[layout.terms :, plain], curvature.cross[:, plain]])


def main_direction(effects: Effects, sums: EffectSums, values: Array) -> Array:
    """Return the mix of components in which the effects are largest, in a round begun at `values`.

    Every component is shrunk as the first is, so that noise favours none. A slight preference for
    the present order decides it when the effects are small.
    """
    first = effects.systems[0]
    layout = first.layout
    products = sums.scores + [
        _times_curvature(layout, sums.curvature, component) for component in values
    ]
    fitted = first.solve(products.T).T[:, layout.terms :]
    coefficients = plain_part(layout, sums.curvature, fitted)
    moments = fitted @ products[:, layout.terms :].T - coefficients @ products[:, : layout.terms].T
    freedom = sum(block.freedom[0] for block in effects.learned)
    shares = np.pad(constants.COMPONENT_PREFERENCE, (0, len(values) - 2))
    preference = np.diag(shares) * freedom * first.dispersions.mean()
    return np.linalg.eigh((moments + moments.T) / 2 + preference)[1][:, -1]


def _times_curvature(layout: Layout, curvature: Curvature, effects: Array) -> Array:
    """Return H times these effects, for the plain terms and then the effects."""
    curves = effects[: layout.curve_size]
    of_shared = curvature.shared[:, layout.terms :] @ curves
    of_shared += effects[layout.curve_size :] @ curvature.cross
    by_grouping = [effects[block.places] for block in layout.groupings]
    products = [
        np.einsum("gab,gb->ga", within, values).ravel()
        for within, values in zip(curvature.within, by_grouping)
    ]
    for later, blocks in enumerate(curvature.between):
        for earlier, block in enumerate(blocks):
            products[earlier] += block @ by_grouping[later].ravel()
            products[later] += block.T @ by_grouping[earlier].ravel()
    of_groups = np.concatenate([np.zeros(0), *products])
    of_groups += curvature.cross[:, layout.terms :] @ curves
    return np.concatenate([of_shared, of_groups])
