"""What is added to the textbook sandwich, one function for each correction.

Two more work on the scores and the levels: `unit_sums.redrawn_effects` and `pooling`.
`benchmarks/corrections.py` switches each one off, to show what it earns on real data.
"""

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.designs.schemes import Crossed
from pymc_quantile.designs.size import effective_number
from pymc_quantile.regression.engine.densities import Densities
from pymc_quantile.regression.engine.effects import Effects
from pymc_quantile.regression.engine.grid import level_masses
from pymc_quantile.regression.engine.normal import Noise
from pymc_quantile.regression.engine.solver import Penalised
from pymc_quantile.regression.engine.terms import Layout


def leverage_shares(leverage: Array) -> Array:
    """Return each unit's leverage for each term, as a share of that of all units."""
    leverage = np.maximum(leverage, 0) + 1e-300
    return leverage / leverage.sum(axis=0)


def cluster_leverage(leverage: Array) -> Array:
    """Return each cluster's leverage correction 1 / (1 - h), which scales its scores up as in HC3.

    A cluster draws the fit towards itself, which makes its residuals too small. The correction is
    taken term by term. The shapes are (unit, term).
    """
    return 1 / (1 - np.minimum(leverage_shares(leverage), constants.MOST_LEVERAGE))


def residual_freedom(penalised: Penalised) -> Array:
    """Return the factors 1 / sqrt(1 - b d / G - k / n) on the sds of the shared coefficients.

    Curves that differ between the design's G units spend d degrees of freedom on following those
    units' noise. A coefficient's variance misses that noise by the share b of its column that lies
    between units. Shrunk columns spend k on the noise of all n rows. Curves spend too few for that
    to show.
    """
    layout = penalised.problem.layout
    design = layout.training.design
    shrunk = {smooth.code.name for smooth in design.smooths if smooth.function == "shrink"}
    blocks = zip(layout.blocks, penalised.effects.learned)
    of_rows = sum(learned.freedom[0] for block, learned in blocks if block.name in shrunk)
    absorbed_share = penalised.problem.between * penalised.effects.absorbed[0]
    absorbed_share += of_rows / layout.training.size.effective_rows
    return 1 / np.sqrt(1 - np.minimum(absorbed_share, constants.MOST_ABSORBED))


def unidentified_rows(moves: Array, levels: Array) -> Array:
    """Return a root (rank, level, term) of the error from rows whose quantile is unidentified.

    The share of their imputed values that lie below a level t could be wrong by its whole sd,
    sqrt(t (1 - t)). `moves` (level, term) are those for an error of one in that share.
    """
    return (moves * np.sqrt(levels * (1 - levels))[:, None])[None][: int(moves.any())]


def cluster_excess(
    layout: Layout,
    levels: Array,
    by_cluster: Noise,
    so_far: list[Noise],
    clusters: Array,
    evidence: float,
) -> Noise:
    """Return the part of a clustered sandwich that exceeds the noises `so_far`, beyond chance.

    It serves for groups, whose rows may be dependent beyond their effects, and for
    `two_way_clusters`. With r the ratio of the two variances and G the effective number of
    `clusters`, the excess e = r - 1 is kept by the share e^2 / (e^2 + evidence / G). Each plain
    term and each curve is judged by itself, over all levels together.
    """

    def share(ratio: Array | float, count: Array | float) -> Array:
        excess = np.maximum(ratio - 1, 0)
        kept = excess**2 / (excess**2 + evidence / count)
        return np.sqrt(kept * excess / np.maximum(ratio, 1e-300))

    known = sum((noise.coefficients**2).sum(axis=0) for noise in so_far) + 1e-100
    ratios = level_masses(levels) @ ((by_cluster.coefficients**2).sum(axis=0) / known)
    known = sum((noise.curves**2).sum(axis=(0, 1)) for noise in so_far) + 1e-100
    of_effects = (by_cluster.curves**2).sum(axis=(0, 1)) / known
    of_curves = np.zeros(layout.curve_size)
    for places in layout.curve_places.values():
        of_curves[places] = share(of_effects[places].mean(), np.ravel(clusters)[0])
    return by_cluster.scaled(share(ratios, clusters), of_curves)


def two_way_clusters(layout: Layout, levels: Array, scheme: Crossed, by_unit: Noise) -> list[Noise]:
    """Return the noises of two crossed clusterings, as variance components.

    The textbook's V1 + V2 - V12 is V12 + (V1 - V12) + (V2 - V12), where V12 is that of their cells.
    Each bracket is a `cluster_excess` with its own degrees of freedom. So a clustering with few
    clusters makes the intervals wide only if it matters.
    """
    edges = np.cumsum([scheme.count, scheme.second.count])
    *clustered, cells = zip(np.split(by_unit.coefficients, edges), np.split(by_unit.curves, edges))
    noises = [Noise(*cells, np.inf)]
    units = layout.training.units
    assert units.clusters is not None and units.crossed is not None
    for (coefficients, curves), labels in zip(clustered, (units.clusters, units.crossed)):
        count = np.maximum(effective_number(np.bincount(labels, units.weights)), 2)
        unbiased = np.sqrt(count / (count - 1))
        by_cluster = Noise(coefficients, curves, float(count - 1)).scaled(unbiased, unbiased)
        evidence = constants.CROSSED_EVIDENCE
        noises.append(cluster_excess(layout, levels, by_cluster, noises[:1], count, evidence))
    return noises


def clustered_groups(effects: Effects, component: int) -> Array:
    """Return the factors on the variances of the groups' effects, for dependent rows in a group.

    With the design effect D, the sandwich of an effect that rests on its rows by the share
    s = H / (H + P) is 1 + (D - 1) s times its variance for independent rows. D - 1 is measured
    about the fit, so it is divided by 1 - d / G, for d degrees of freedom and G units.
    """
    system = effects.systems[component]
    layout = system.layout
    shares = system.data_shares()
    units = layout.training.size.units or np.inf
    absorbed = [min(each[:, 0].sum() / units, constants.MOST_ABSORBED) for each in shares]
    restored = np.concatenate([each / (1 - d) for each, d in zip(shares, absorbed)], axis=None)
    return 1 + (effects.design_effects[component, layout.curve_size :] - 1) * restored


def profile_hessian(penalised: Penalised, densities: list[Densities], axes: Array) -> Array:
    """Return the map (term, level, level) on each term's errors that profiles the groups out.

    Where x says how high in its group a row lies, as time does if groups drift apart, the rows near
    an outer quantile differ little in x. The groups' effects can then take over more of a slope
    than the common curvature J says. The Hessian with those effects profiled out is J - Q, where

        Q(t, u) = sum over components m of G_m(t) R_m(u) sum over groups of e(t) e(u) / (H + P_m).

    Here G are the basis functions of the level, R the weights of their scores, and e is as in
    `Densities`. The errors are multiplied by (I - Q / J)^-1. The terms are those along the `axes`
    (shared, term).
    """
    level_basis = penalised.level_basis
    systems = penalised.effects.systems
    shares = [[each[:, 0].mean() for each in system.data_shares()] for system in systems]
    profiled = sum(
        (level_basis.functions * of_components / of_components[0])
        @ level_basis.of_scores.T
        * sums.products
        for of_components, sums in zip(np.transpose(shares), densities)
    )
    information = np.einsum("st,st->t", axes, np.linalg.solve(systems[0].inverse, axes))
    profiled = profiled * level_basis.sparsity[:, None] / information[:, None, None]
    largest = np.abs(np.linalg.eigvals(profiled)).max(axis=1)
    profiled /= np.maximum(largest / constants.MOST_PROFILED, 1)[:, None, None]
    return np.linalg.inv(np.eye(len(level_basis.levels)) - profiled)


def own_densities(penalised: Penalised, number: int, densities: Densities) -> Array:
    """Return the map (group, slope, component, component) on the errors of a grouping's effects.

    A group's quantile is less certain where its own density f is low. The components' curvature in
    that group is K = R' diag(f) G times the usual one, with R and G as in `profile_hessian`. So an
    error that rests on the rows by the shares S is multiplied by (S K + I - S)^-1. A small group
    borrows its density, and so keeps K = I.
    """
    level_basis = penalised.level_basis
    identity = np.eye(level_basis.functions.shape[1])
    usual = np.maximum(densities.of_groups @ level_basis.of_densities, 1e-300)
    relative = densities.of_groups / usual[:, None]
    curvatures = (level_basis.of_scores.T * relative[:, None]) @ level_basis.functions
    rows = penalised.problem.totals.rows(number)
    own = rows / (rows + constants.BORROWED_SHAPE)
    shares = np.stack([system.data_shares()[number] for system in penalised.effects.systems], -1)
    departures = (own[:, None, None] * (curvatures - identity))[:, None]
    return np.linalg.inv(identity + shares[..., None] * departures)


def uncertain_sds(information: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw factors (draw, component) on the groups' sds, from which new groups are drawn.

    The log of an sd that was learned from an effective number n of groups has the variance 1 / 2n.
    """
    log_sds = rng.standard_normal((count, len(information)))
    return np.exp(log_sds / np.sqrt(2 * np.maximum(information, constants.FEWEST_FREEDOMS - 1)))


def students_t(freedom: float, count: int, rng: np.random.Generator) -> Array:
    """Draw factors sqrt(f / chi^2(f)) on a noise whose size was learned with f degrees of freedom.

    They turn a normal into Student's t.
    """
    freedom = max(freedom, constants.FEWEST_FREEDOMS)
    return np.sqrt(freedom / rng.chisquare(freedom, count))


def uncertain_variances(effects: Effects, component: int) -> Array:
    """Return how far one sd of each learned part of the prior moves a component's coefficients.

    This is Kass and Steffey's (1989) correction. The parts are each block's log variance and, as
    the first basis function was turned towards the effects, how much of the first component belongs
    in this one. The shape is (part, coefficient).
    """
    system = effects.systems[component]
    layout = system.layout
    whole = system.penalty_gradient(effects.estimate.values[component])
    gradients = np.zeros((len(whole), len(layout.blocks) + 1))
    for number, (block, learned) in enumerate(zip(layout.blocks, effects.learned)):
        places = layout.terms + block.places
        sd = np.sqrt(2 / (learned.information[component] + constants.PRIOR_INFORMATION))
        gradients[places, number] = whole[places] * sd
    first = effects.estimate.values[0]
    gradients[:, -1] = system.penalty_gradient(first) * (component > 0)
    moves = system.solve(gradients).T
    left = layout.within.own_effects(first) - moves[-1, layout.terms :]
    information = (gradients[layout.terms :, -1] / system.dispersions) @ left
    moves[-1] /= np.sqrt(max(information, 0) + constants.TURN_SD**-2)
    return moves
