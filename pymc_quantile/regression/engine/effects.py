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

_LEAST_GAIN = 0.03


class Problem(NamedTuple):
    """What stays the same while the effects are found. `spread` is the response's.

    `between` is from `rates.between_shares`. `loosened` may have a mask for each grouping, of the
    groups that are hardly to be pooled.
    """

    source: Source
    layout: Layout
    totals: Totals
    spread: float
    between: Array
    loosened: list[Array] | None = None

    def borrowed(self, priors: list[variances.Prior]) -> Array:
        """Return the share of the curvature that each of the most numerous groups borrows.

        It comes from the whole sample, as far as the group's prior takes it to be like the others.
        """
        layout = self.layout
        if not layout.groupings:
            return np.zeros(0)
        rows = self.totals.rows(layout.largest)
        weights = priors[layout.largest - len(layout.groupings)].weights
        return weights * constants.BORROWED_ROWS / (constants.BORROWED_ROWS + rows)

    def rows_a_group(self) -> float:
        """Return the size of the median row's group in the largest grouping, if there is one."""
        if not self.layout.groupings:
            return 0.0
        rows = self.totals.rows(self.layout.largest)
        return float(np.quantile(rows, 0.5, weights=rows, method="inverted_cdf"))

    def may_be_far(self) -> list[Array]:
        """Return, for each block, which of its sets may escape their prior: the groups' alone.

        A group needs two rows for that, as a single far row is likelier to be a far response.
        """
        layout = self.layout
        curves = [np.zeros(1, bool)] * (len(layout.blocks) - len(layout.groupings))
        return curves + [self.totals.rows(k) > 1.5 for k in range(len(layout.groupings))]


class Stride(NamedTuple):
    """Newton's step for the effects, and the shares `gains` (mode, 1) of it that were taken.

    The `moves` (mode, effect) come with their `forces`, which are the curvature times them.
    """

    moves: Array
    forces: Array
    gains: Array

    def followed_by(self, moves: Array, forces: Array) -> "Stride":
        """Return the next stride, whose gains are set by Aitken's method.

        One curvature serves all levels, so a whole step may overshoot. Each gain is that which
        would have ended the last step where the two steps say that the solution lies. It at most
        doubles.
        """
        change = forces - self.forces
        along = -np.sum(change * self.moves, axis=1, keepdims=True)
        turn = np.sum(change * (moves - self.moves), axis=1, keepdims=True)
        factors = np.where(along > 0, np.minimum(along / np.maximum(turn, 1e-300), 2), 2)
        return Stride(moves, forces, np.clip(self.gains * factors, _LEAST_GAIN, 1))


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

    own = layout.within.own_effects(values + moves)
    marginal = [system.variances() for system in systems]
    learned = [
        variances.updated(
            block.kind,
            correlated,
            prior,
            (own[:, block.places], np.stack(posterior)),
            problem.spread,
            may_be_far,
        )
        for block, correlated, prior, may_be_far, *posterior in zip(
            layout.blocks, layout.correlated, priors, problem.may_be_far(), *marginal
        )
    ]
    for number, is_loose in enumerate(problem.loosened or (), len(learned) - len(layout.groupings)):
        weights = learned[number].prior.weights
        weights[is_loose] = np.minimum(weights[is_loose], constants.LOOSE_WEIGHT)
    plain = slice(layout.terms)
    # The gradient of the effects, without what the plain terms would take away alone.
    alone = np.linalg.solve(curvature.shared[plain, plain], gradients[:, plain].T).T
    forces = gradients[:, layout.terms :] - alone @ _with_plain(layout, curvature).T
    forces /= all_rates.mean(axis=1, keepdims=True)
    stride = Stride(moves, forces, np.ones((len(moves), 1)))
    if before is not None:
        stride = before.followed_by(moves, forces)
    estimate = Estimate.of(values + stride.gains * moves, systems)
    shift = -stride.gains * plain_part(layout, curvature, moves)
    freedom = sum(block.freedom.sum() for block in learned)
    step = np.sqrt(np.abs(np.sum(moves * forces, axis=1)).sum() / (freedom + 1))
    absorbed = rates.absorbed_shares(layout, learned, problem.between, problem.totals.squares)
    return Effects(
        estimate, learned, systems, curvature, design, absorbed, stride, shift, float(step)
    )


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
