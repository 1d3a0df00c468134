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
from pymc_quantile.regression.engine.effect_sums import Curvature, EffectSums, Totals
from pymc_quantile.regression.engine.estimate import Estimate
from pymc_quantile.regression.engine.groups import Crossing
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.engine.system import System
from pymc_quantile.regression.engine.terms import Layout


class Problem(NamedTuple):
    """What stays the same while the effects are found. `spread` is the response's."""

    source: Source
    layout: Layout
    totals: Totals
    spread: float

    def borrowed(self) -> Array:
        """Return the share of each group's curvature that comes from the whole sample."""
        if not self.layout.groupings:
            return np.zeros(0)
        rows = self.totals.rows(self.layout.largest)
        return constants.BORROWED_ROWS / (constants.BORROWED_ROWS + rows)

    def may_be_far(self) -> list[Array]:
        """Return, for each block, which of its sets may escape their prior: the groups' alone.

        A group needs two rows for that, as a single far row is likelier to be a far response.
        """
        layout = self.layout
        curves = [np.zeros(1, bool)] * (len(layout.blocks) - len(layout.groupings))
        return curves + [self.totals.rows(k) > 1.5 for k in range(len(layout.groupings))]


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
    shift: Array
    step: float

    @property
    def priors(self) -> list[variances.Prior]:
        """Each block's prior for the next round."""
        return [block.prior for block in self.learned]


class Begun(NamedTuple):
    """What a round takes over from the last: the effects, their `priors`, and `absorbed`."""

    values: Array
    priors: list[variances.Prior]
    absorbed: Array


def advanced(
    problem: Problem, begun: Begun, sums: EffectSums, noise: Array, gain: float
) -> Effects:
    """Return the effects after one round, which takes the share `gain` of Newton's step.

    `noise` is the variance of a row's score in each mode.
    """
    layout = problem.layout
    values, priors, absorbed = begun
    curvature = sums.curvature
    design = rates.design_effects(layout, problem.totals, sums, problem.source.root, absorbed)
    all_rates = np.outer(noise, rates.independent_rates(layout, problem.totals, curvature))
    all_rates *= np.where(layout.smoothed_by_design, design, 1)
    crossing = Crossing(layout, curvature) if layout.groupings else None
    systems = [
        System(
            layout, curvature, crossing, all_rates[mode], [prior.in_mode(mode) for prior in priors]
        )
        for mode in range(len(values))
    ]
    gradients = sums.scores - [system.pull(effects) for system, effects in zip(systems, values)]
    steps = np.array(
        [system.solve(gradient[:, None])[:, 0] for system, gradient in zip(systems, gradients)]
    )
    moves = steps[:, layout.terms :]

    marginal = [system.variances() for system in systems]
    learned = [
        variances.updated(
            block.kind,
            correlated,
            prior,
            ((values + moves)[:, block.places], np.stack(posterior)),
            problem.spread,
            may_be_far,
        )
        for block, correlated, prior, may_be_far, *posterior in zip(
            layout.blocks, layout.correlated, priors, problem.may_be_far(), *marginal
        )
    ]
    estimate = Estimate.of(values + gain * moves, systems)
    shift = -plain_part(layout, curvature, moves)
    # Newton's decrement, without what the plain terms would gain alone.
    decrement = np.sum(moves * gradients[:, layout.terms :], 1)
    decrement += np.sum(shift * gradients[:, : layout.terms], 1)
    freedom = sum(block.freedom.sum() for block in learned)
    step = np.sqrt(np.abs(decrement / all_rates.mean(axis=1)).sum() / (freedom + 1))
    absorbed = rates.absorbed_shares(layout, learned, design)
    return Effects(
        estimate, learned, systems, curvature, design, absorbed, gain * shift, float(step)
    )


def plain_part(layout: Layout, curvature: Curvature, values: Array) -> Array:
    """Return the planes (mode, term) that come closest to these effects (mode, effect)."""
    plain = slice(layout.terms)
    cross = np.vstack([curvature.shared[layout.terms :, plain], curvature.cross[:, plain]])
    return np.linalg.solve(curvature.shared[plain, plain], (values @ cross).T).T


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
    preference = (
        np.diag(np.pad(constants.MODE_PREFERENCE, (0, len(values) - 2)))
        * freedom
        * first.rates.mean()
    )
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
