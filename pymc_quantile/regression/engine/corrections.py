"""What is added to the textbook sandwich, one function for each correction.

`pooling` is one more. docs/benchmarks.md gives what each of them earns on real data.
"""

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.effects import Effects
from pymc_quantile.regression.engine.grid import level_masses
from pymc_quantile.regression.engine.normal import Noise
from pymc_quantile.regression.engine.solver import Penalised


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


def residual_freedom(absorbed: float) -> float:
    """Return the factor 1 / sqrt(1 - d / n) on the sds, for curves with d degrees of freedom.

    `absorbed` is d / n, where n counts independent units.
    """
    return 1 / np.sqrt(1 - absorbed)


def unidentified_rows(moves: Array, levels: Array) -> Array:
    """Return the error (line, level, term) from rows whose quantile the censoring hides.

    The share of their filled-in values that lie below a level t could be wrong by its whole sd,
    sqrt(t (1 - t)). `moves` (level, term) are those for an error of one in that share.
    """
    return (moves * np.sqrt(levels * (1 - levels))[:, None])[None][: int(moves.any())]


def groups_as_clusters(
    penalised: Penalised, by_group: Noise, so_far: list[Noise], groups: Array
) -> Noise:
    """Return the part of the sandwich clustered by group that exceeds the noises `so_far`.

    A group's rows may be dependent beyond their effects. With r the ratio of the two variances and
    G the effective number of `groups`, the excess e = r - 1 is kept by the share
    e^2 / (e^2 + GROUP_EVIDENCE / G). Each plain term and each curve is judged by itself, over all
    levels together.
    """
    layout = penalised.problem.layout

    def share(ratio: Array, units: Array) -> Array:
        excess = np.maximum(ratio - 1, 0)
        kept = excess**2 / (excess**2 + constants.GROUP_EVIDENCE / units)
        return np.sqrt(kept * excess / np.maximum(ratio, 1e-300))

    known = sum((noise.planes**2).sum(axis=0) for noise in so_far) + 1e-300
    ratios = level_masses(penalised.modes.levels) @ ((by_group.planes**2).sum(axis=0) / known)
    sizes = penalised.problem.totals.squares[: layout.curve_size]
    known = sum((noise.curves**2).sum(axis=(0, 1)) for noise in so_far) * sizes
    seen = (by_group.curves**2).sum(axis=(0, 1)) * sizes
    of_curves = np.zeros(layout.curve_size)
    for places in layout.curve_places.values():
        of_curves[places] = share(seen[places].sum() / known[places].sum(), groups[0])
    planes = by_group.planes * share(ratios, groups)
    return Noise(planes, by_group.curves * of_curves, by_group.freedom)


def clustered_groups(effects: Effects, mode: int) -> Array:
    """Return the factors on the variances of the groups' effects, for dependent rows in a group.

    With the design effect D, the sandwich of an effect that rests on its rows by the share
    s = H / (H + P) is 1 + (D - 1) s times its variance for independent rows.
    """
    system = effects.systems[mode]
    layout = system.layout
    penalties = system.penalties[len(layout.blocks) - len(layout.groupings) :]
    shares = [
        np.einsum("gaa->ga", within) / np.einsum("gaa->ga", within + penalty)
        for within, penalty in zip(effects.curvature.within, penalties)
    ]
    design = effects.design_effects[mode, layout.curve_size :]
    return 1 + (design - 1) * np.concatenate(shares, axis=None)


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
        pulls[places, number] = whole[places] * np.sqrt(2 / (learned.information[mode] + 2))
    first = effects.estimate.values[0]
    pulls[:, -1] = system.pull(first) * (mode > 0)
    moves = system.solve(pulls).T
    information = (pulls[layout.terms :, -1] / system.rates) @ (first - moves[-1, layout.terms :])
    moves[-1] /= np.sqrt(max(information, 0) + constants.TURN_SD**-2)
    return moves
