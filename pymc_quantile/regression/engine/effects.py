"""Newton's method for the effects of groups and curves, one linear system for each mode.

With the effects a, their scores S, the curvature H and the penalty P, a round takes the step

    a <- a + gain (H + P)^-1 (S - P a),

and then updates each block's prior variance, and with it P (see `variances`).
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine import rates, variances
from pymc_quantile.regression.engine.effect_sums import Curvature, EffectSums
from pymc_quantile.regression.engine.estimate import Estimate
from pymc_quantile.regression.engine.groups import Crossing
from pymc_quantile.regression.engine.problem import Problem
from pymc_quantile.regression.engine.stride import Stride
from pymc_quantile.regression.engine.system import System
from pymc_quantile.regression.engine.terms import Layout


class Effects(NamedTuple):
    """The effects after a round, with that round's systems and what it learned of each block.

    `shift` (mode, term) is how the plain terms must move to make room for the effects' step.
    `step` is that step's size, in posterior sds. `design_effects` have shape (mode, effect).
    `absorbed` is the share of each mode's noise between the design's units that the curves have
    followed, and so hidden.
    """

    estimate: Estimate
    learned: list[variances.Learned]
    systems: list[System]
    curvature: Curvature
    design_effects: Array
    absorbed: Array
    stride: Stride
    shift: Array
    step: float

    @property
    def priors(self) -> list[variances.Prior]:
        """Each block's prior for the next round."""
        return [block.prior for block in self.learned]


class Begun(NamedTuple):
    """What a round takes over from the last: the effects, their `priors`, and `absorbed`.

    Given the last round's `stride`, it may take only a part of Newton's step.
    """

    values: Array
    priors: list[variances.Prior]
    absorbed: Array
    stride: Stride | None = None


def advanced(problem: Problem, begun: Begun, sums: EffectSums, noise: Array) -> Effects:
    """Return the effects after one round.

    `noise` is the variance of a row's score in each mode.
    """
    layout = problem.layout
    values, priors, absorbed, before = begun
    curvature = sums.curvature
    hidden = np.outer(absorbed, problem.between[layout.terms :])
    design = rates.design_effects(layout, problem.totals, sums, problem.source.scheme, hidden)
    all_rates = np.outer(noise, rates.independent_rates(layout, problem.totals, curvature))
    all_rates *= np.where(layout.smoothed_by_design, design, 1)
    crossing = Crossing(layout, curvature) if layout.groupings else None
    systems = []
    for mode, of_mode in enumerate(all_rates):
        in_mode = [prior.in_mode(mode) for prior in priors]
        systems.append(System(layout, curvature, crossing, of_mode, in_mode))

    gradients = sums.scores - [system.pull(effects) for system, effects in zip(systems, values)]
    stride = _newton(systems, curvature, gradients)
    if before is not None:
        stride = before.followed_by(stride.moves, stride.forces)
    learned = _learned(problem, priors, systems, values + stride.moves)
    freedom = sum(block.freedom.sum() for block in learned)
    decrement = np.abs(np.sum(stride.moves * stride.forces, axis=1)).sum()
    return Effects(
        estimate=Estimate.of(values + stride.gains * stride.moves, systems),
        learned=learned,
        systems=systems,
        curvature=curvature,
        design_effects=design,
        absorbed=rates.absorbed_shares(layout, learned, problem.between, problem.totals.squares),
        stride=stride,
        shift=-stride.gains * plain_part(layout, curvature, stride.moves),
        step=float(np.sqrt(decrement / (freedom + 1))),
    )


def _newton(systems: list[System], curvature: Curvature, gradients: Array) -> Stride:
    """Return Newton's whole step for these `gradients` (mode, coefficient)."""
    layout = systems[0].layout
    plain = slice(layout.terms)
    steps = [system.solve(gradient[:, None])[:, 0] for system, gradient in zip(systems, gradients)]
    # The effects' gradient, without what the plain terms would take away alone.
    alone = np.linalg.solve(curvature.shared[plain, plain], gradients[:, plain].T).T
    forces = gradients[:, layout.terms :] - alone @ _with_plain(layout, curvature).T
    forces /= [[system.rates.mean()] for system in systems]
    return Stride(np.array(steps)[:, layout.terms :], forces, np.ones((len(systems), 1)))


def _learned(
    problem: Problem, priors: list[variances.Prior], systems: list[System], values: Array
) -> list[variances.Learned]:
    """Return what the effects' new `values` (mode, effect) teach of each block's prior."""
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
    """Return the planes (mode, term) that come closest to these effects (mode, effect)."""
    plain = slice(layout.terms)
    pulls = values @ _with_plain(layout, curvature)
    return np.linalg.solve(curvature.shared[plain, plain], pulls.T).T


def _with_plain(layout: Layout, curvature: Curvature) -> Array:
    """Return the curvature (effect, term) between the effects and the plain terms."""
    plain = slice(layout.terms)
    return np.vstack([curvature.shared[layout.terms :, plain], curvature.cross[:, plain]])


def main_direction(effects: Effects, sums: EffectSums, values: Array) -> Array:
    """Return the mix of modes in which the effects are largest, in a round begun at `values`.

    Every mode is shrunk as the first is, so that noise favours none. A slight preference for the
    present order settles it when the effects are small.
    """
    first = effects.systems[0]
    layout = first.layout
    pulls = sums.scores + [_times_curvature(layout, sums.curvature, mode) for mode in values]
    fitted = first.solve(pulls.T).T[:, layout.terms :]
    planes = plain_part(layout, sums.curvature, fitted)
    moments = fitted @ pulls[:, layout.terms :].T - planes @ pulls[:, : layout.terms].T
    freedom = sum(block.freedom[0] for block in effects.learned)
    shares = np.pad(constants.MODE_PREFERENCE, (0, len(values) - 2))
    preference = np.diag(shares) * freedom * first.rates.mean()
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
