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
    """Return the factors 1 / (1 - h) on each cluster's influence, where h is its leverage.

    A cluster draws the fit towards itself, which hides part of its scores. This is the clustered
    form of HC3, taken term by term. The shapes are (unit, term).
    """
    return 1 / (1 - np.minimum(leverage_shares(leverage), constants.MOST_LEVERAGE))


def residual_freedom(penalised: Penalised) -> Array:
    """Return the factors 1 / sqrt(1 - b d / G - k / n) on the sds of the shared coefficients.

    Curves that differ between the design's G units spend d degrees of freedom on following those
    units' noise. That hides it from a coefficient by the share b of its column that lies between
    units. Shrunk columns spend k on the noise of all n rows. Curves spend too few for that to show.
    """
    layout = penalised.problem.layout
    design = layout.training.design
    shrunk = {smooth.code.name for smooth in design.smooths if smooth.function == "shrink"}
    blocks = zip(layout.blocks, penalised.effects.learned)
    of_rows = sum(learned.freedom[0] for block, learned in blocks if block.name in shrunk)
    hidden = penalised.problem.between * penalised.effects.absorbed[0]
    hidden += of_rows / layout.training.size.effective_rows
    return 1 / np.sqrt(1 - np.minimum(hidden, constants.MOST_ABSORBED))


def unidentified_rows(moves: Array, levels: Array) -> Array:
    """Return the error (line, level, term) from rows whose quantile the censoring hides.

    The share of their filled-in values that lie below a level t could be wrong by its whole sd,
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

    known = sum((noise.planes**2).sum(axis=0) for noise in so_far) + 1e-100
    ratios = level_masses(levels) @ ((by_cluster.planes**2).sum(axis=0) / known)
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
    *clustered, cells = zip(np.split(by_unit.planes, edges), np.split(by_unit.curves, edges))
    noises = [Noise(*cells, np.inf)]
    units = layout.training.units
    assert units.clusters is not None and units.crossed is not None
    for (planes, curves), labels in zip(clustered, (units.clusters, units.crossed)):
        count = np.maximum(effective_number(np.bincount(labels, units.weights)), 2)
        unbiased = np.sqrt(count / (count - 1))
        by_cluster = Noise(planes, curves, float(count - 1)).scaled(unbiased, unbiased)
        evidence = constants.CROSSED_EVIDENCE
        noises.append(cluster_excess(layout, levels, by_cluster, noises[:1], count, evidence))
    return noises


def clustered_groups(effects: Effects, mode: int) -> Array:
    """Return the factors on the variances of the groups' effects, for dependent rows in a group.

    With the design effect D, the sandwich of an effect that rests on its rows by the share
    s = H / (H + P) is 1 + (D - 1) s times its variance for independent rows. D - 1 is measured
    about the fit, so it is divided by 1 - d / G, for d degrees of freedom and G units.
    """
    system = effects.systems[mode]
    layout = system.layout
    shares = system.data_shares()
    units = layout.training.size.units or np.inf
    absorbed = [min(each[:, 0].sum() / units, constants.MOST_ABSORBED) for each in shares]
    restored = np.concatenate([each / (1 - d) for each, d in zip(shares, absorbed)], axis=None)
    return 1 + (effects.design_effects[mode, layout.curve_size :] - 1) * restored


def profile_hessian(penalised: Penalised, densities: list[Densities], axes: Array) -> Array:
    """Return the map (term, level, level) on each term's errors, as groups give way by level.

    Where x says how high in its group a row lies, as time does if groups drift apart, the rows near
    an outer quantile differ little in x. The groups' effects can then take over more of a slope
    than the common curvature J says. The Hessian with those effects profiled out is J - Q, where

        Q(t, u) = sum over modes m of G_m(t) R_m(u) sum over groups of e(t) e(u) / (H + P_m).

    Here G are the modes, R the weights of their scores, and e is as in `Densities`. The errors are
    multiplied by (I - Q / J)^-1. The terms are those along the `axes` (shared, term).
    """
    modes = penalised.modes
    systems = penalised.effects.systems
    shares = [[each[:, 0].mean() for each in system.data_shares()] for system in systems]
    lost = sum(
        (modes.shapes * of_modes / of_modes[0]) @ modes.of_scores.T * sums.products
        for of_modes, sums in zip(np.transpose(shares), densities)
    )
    information = np.einsum("st,st->t", axes, np.linalg.solve(systems[0].inverse, axes))
    lost = lost * modes.sparsity[:, None] / information[:, None, None]
    largest = np.abs(np.linalg.eigvals(lost)).max(axis=1)
    lost /= np.maximum(largest / constants.MOST_PROFILED, 1)[:, None, None]
    return np.linalg.inv(np.eye(len(modes.levels)) - lost)


def own_densities(penalised: Penalised, number: int, densities: Densities) -> Array:
    """Return the map (group, slope, mode, mode) on the errors of one grouping's effects.

    A group's quantile is less certain where its own density f is low. The modes' curvature in that
    group is K = R' diag(f) G times the usual one, with R and G as in `profile_hessian`. So an error
    that rests on the rows by the shares S is multiplied by (S K + I - S)^-1. A small group borrows
    its density, and so keeps K = I.
    """
    modes = penalised.modes
    identity = np.eye(modes.shapes.shape[1])
    usual = np.maximum(densities.of_groups @ modes.of_densities, 1e-300)
    relative = densities.of_groups / usual[:, None]
    curvatures = (modes.of_scores.T * relative[:, None]) @ modes.shapes
    rows = penalised.problem.totals.rows(number)
    own = rows / (rows + constants.BORROWED_SHAPE)
    shares = np.stack([system.data_shares()[number] for system in penalised.effects.systems], -1)
    departures = (own[:, None, None] * (curvatures - identity))[:, None]
    return np.linalg.inv(identity + shares[..., None] * departures)


def uncertain_sds(information: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw factors (draw, mode) on the groups' sds, from which new groups are drawn.

    The log of an sd that was learned from n groups in effect has the variance 1 / 2n.
    """
    log_sds = rng.standard_normal((count, len(information)))
    return np.exp(log_sds / np.sqrt(2 * np.maximum(information, constants.FEWEST_FREEDOMS - 1)))


def students_t(freedom: float, count: int, rng: np.random.Generator) -> Array:
    """Draw factors sqrt(f / chi^2(f)) on a noise whose size was learned with f degrees of freedom.

    They turn a normal into Student's t.
    """
    freedom = max(freedom, constants.FEWEST_FREEDOMS)
    return np.sqrt(freedom / rng.chisquare(freedom, count))


def uncertain_variances(effects: Effects, mode: int) -> Array:
    """Return how far one sd of each learned part of the prior moves this mode's coefficients.

    This is Kass and Steffey's (1989) correction. The parts are each block's log variance and, as
    the first mode was turned towards the effects, how much of the first mode's effects belongs in
    this one. The shape is (part, coefficient).
    """
    system = effects.systems[mode]
    layout = system.layout
    whole = system.pull(effects.estimate.values[mode])
    pulls = np.zeros((len(whole), len(layout.blocks) + 1))
    for number, (block, learned) in enumerate(zip(layout.blocks, effects.learned)):
        places = layout.terms + block.places
        sd = np.sqrt(2 / (learned.information[mode] + constants.PRIOR_INFORMATION))
        pulls[places, number] = whole[places] * sd
    first = effects.estimate.values[0]
    pulls[:, -1] = system.pull(first) * (mode > 0)
    moves = system.solve(pulls).T
    left = layout.within.own_effects(first) - moves[-1, layout.terms :]
    information = (pulls[layout.terms :, -1] / system.rates) @ left
    moves[-1] /= np.sqrt(max(information, 0) + constants.TURN_SD**-2)
    return moves
