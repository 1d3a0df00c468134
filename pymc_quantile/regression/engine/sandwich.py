"""The textbook covariance of the plain terms and the curves, with nothing tuned.

The solution moves linearly with its scores, so its covariance is the sandwich

    (H + P)^-1 (V + P v P) (H + P)^-1,

where H is the loss's curvature, P the penalty, V the scores' covariance under the sampling design,
and v the effects' prior covariance. Each part is kept as a root, whose rows are independent sources
of error. `corrections` has what is added to it.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.designs.schemes import Scheme
from pymc_quantile.numerics.check_loss import matrix_power
from pymc_quantile.regression.engine.normal import compressed
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.engine.solver import Penalised, Solution
from pymc_quantile.regression.engine.unit_sums import Reduction, UnitSums, unit_sums


class Influence(NamedTuple):
    """How far each independent unit's scores move the solution.

    `coefficients` (unit, level, term) are J^-1 times the scores, as if the effects were held.
    `shared` (unit, component, shared) is what the effects add by moving too. Where the units are
    whole groups, `leverage` (unit, term) is each one's share in the information on a plain term.
    """

    coefficients: Array
    shared: Array
    leverage: Array


class Sandwich(NamedTuple):
    """The parts of the covariance.

    `by_design` gives V. For each grouping that the design's units do not hold whole, `of_groups`
    has a root (rank, component, shared) of its part in P v P, and `by_group` the influence of its
    groups. `of_curves` is the root for the curves. `unidentified` (level, term) is J^-1 times the
    weight of the rows whose quantile is unidentified.
    """

    by_design: Influence
    by_group: dict[int, Influence]
    of_groups: dict[int, Array]
    of_curves: Array | None
    unidentified: Array


class PlainSandwich(NamedTuple):
    """J^-1 V J^-1, for a fit without effects. `unidentified` is as in `Sandwich`.

    The `scheme` gives V from the units' `scores` (unit, level, term). `inverses` are each J^-1.
    """

    scheme: Scheme
    scores: Array
    inverses: Array
    unidentified: Array

    def root(self) -> Array:
        """Return a root (rank, level, term) of the covariance."""
        return _times_inverses(compressed(self.scheme.root(self.scores)), self.inverses)

    def by_unit(self) -> Array:
        """Return each unit's influence on the coefficients, shape (unit, level, term)."""
        return _times_inverses(self.scores, self.inverses)


def plain_sandwich(source: Source, solution: Solution) -> PlainSandwich:
    """Return the sandwich of a fit without effects. It takes one more pass over the rows."""
    levels, state, *_ = solution
    (sums,) = source.total(unit_sums, levels, state.coefficients, None)
    unidentified = _times_inverses(sums.unidentified[None], state.inverses)[0]
    return PlainSandwich(source.scheme, sums.coefficients, state.inverses, unidentified)


def sandwich(source: Source, solution: Solution, axes: Array) -> Sandwich:
    """Return the sandwich of a fit with effects. It takes one more pass over the rows.

    Leverage is measured along the `axes` (shared, term).
    """
    levels, state, _, penalised = solution
    assert penalised is not None
    reduction = _reduction(penalised, axes)
    by_design, *by_group = source.total(unit_sums, levels, state.coefficients, reduction)
    layout = penalised.problem.layout
    curves = len(layout.blocks) - len(layout.groupings)
    others = [k for k in range(len(layout.groupings)) if k not in reduction.nested]
    return Sandwich(
        _influence(by_design, state.inverses, penalised),
        {k: _influence(sums, state.inverses, penalised) for k, sums in zip(others, by_group)},
        {k: _prior_root(penalised, [curves + k]) for k in others},
        _prior_root(penalised, list(range(curves))) if curves else None,
        _times_inverses(by_design.unidentified[None], state.inverses)[0],
    )


def _reduction(penalised: Penalised, axes: Array) -> Reduction:
    """Return what a pass needs to profile the groups out of each row's scores."""
    layout = penalised.problem.layout
    totals = penalised.problem.totals
    systems = penalised.effects.systems
    profile_slopes = np.array([system.profile_slopes for system in systems])
    gradients = np.array(
        [
            system.penalty_gradient(values)
            for system, values in zip(systems, penalised.estimate.values)
        ]
    )
    priors = []
    for block, (weights, *_) in zip(layout.groupings, totals.by_group):
        of_block = profile_slopes[:, block.places - layout.curve_size]
        prior = np.einsum("mga,mgas->gms", gradients[:, layout.terms + block.places], of_block)
        priors.append(prior / np.maximum(weights, 1e-300)[:, None, None])
    nested = [number for number in range(len(priors)) if totals.is_nested(number)]
    return Reduction(
        penalised.level_basis, penalised.estimate, profile_slopes, axes, priors, nested
    )


def _times_inverses(scores: Array, inverses: Array) -> Array:
    """Return each level's J^-1 times these `scores` (unit, level, term)."""
    return (np.ascontiguousarray(scores.swapaxes(0, 1)) @ inverses).swapaxes(0, 1)


def _influence(sums: UnitSums, plain_inverses: Array, penalised: Penalised) -> Influence:
    """Return the influence of these units' scores. `plain_inverses` are each level's J^-1."""
    effects = penalised.effects
    plain = slice(penalised.problem.layout.terms)
    inverses = np.array([system.inverse for system in effects.systems])
    shared = (sums.reduced.swapaxes(0, 1) @ inverses).swapaxes(0, 1)
    alone = np.linalg.inv(effects.curvature.shared[plain, plain])
    shared[..., plain] -= penalised.level_basis.of_scores.T @ sums.coefficients @ alone
    return Influence(_times_inverses(sums.coefficients, plain_inverses), shared, sums.leverage)


def _prior_root(penalised: Penalised, blocks: list[int]) -> Array:
    """Return a root (rank, component, shared) of these blocks' (H + P)^-1 P v P (H + P)^-1."""
    layout = penalised.problem.layout
    systems = penalised.effects.systems
    moves = []
    for component, system in enumerate(systems):
        parts = []
        for number in blocks:
            block = layout.blocks[number]
            prior = system.priors[number]
            root = system.penalties[number] @ prior.roots / np.sqrt(prior.weights)[:, None, None]
            if block.kind == "groups":
                gradients = root.mT @ system.profile_slopes[block.places - layout.curve_size]
                gradients = gradients.reshape(-1, layout.shared) @ system.inverse
                parts.append(matrix_power(gradients.T @ gradients + 1e-300, 0.5))
            else:
                parts.append(root[:, 0] * system.inverse[layout.terms + block.places[:, 0]])
        in_component = np.zeros((sum(map(len, parts)), len(systems), layout.shared))
        in_component[:, component] = np.vstack(parts)
        moves.append(in_component)
    return np.concatenate(moves)
