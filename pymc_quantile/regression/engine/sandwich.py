"""The posterior covariance of the planes and the curves, as independent sources of noise.

The solution moves linearly with its scores, so its covariance is the sandwich

    (H + P)^-1 (V + P v P) (H + P)^-1,

where V is the scores' covariance under the sampling design, and v the effects' prior covariance.
Groups are a sample too, and their rows may be dependent beyond their effects. So V is also found
with whole groups as the units, and any excess is added as far as it stands out from chance.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.designs.size import Size, effective_number
from pymc_quantile.numerics.check_loss import matrix_power
from pymc_quantile.regression.engine import effects
from pymc_quantile.regression.engine.grid import level_masses
from pymc_quantile.regression.engine.normal import compressed
from pymc_quantile.regression.engine.pooling import Pooling, pooling_of
from pymc_quantile.regression.engine.rows import Source
from pymc_quantile.regression.engine.solver import Penalised, Solution
from pymc_quantile.regression.engine.unit_sums import Reduction, UnitSums, unit_sums


class Noise(NamedTuple):
    """One source of error, as a root of its covariance.

    `planes` has shape (root, level, term), and `curves` (root, mode, effect). It was learned with
    so many degrees of `freedom`, where None stands for the sampling design's.
    """

    planes: Array
    curves: Array
    freedom: float | None


class Posterior(NamedTuple):
    """The mean `planes` (level, term), and the independent `noises` that add up to their error."""

    planes: Array
    noises: list[Noise]


def posterior_of(source: Source, solution: Solution, size: Size, *, pool: bool = True) -> Posterior:
    """Return the posterior about a solution, with its levels pooled. It takes one more pass."""
    levels, state, _, penalised = solution
    reduction = penalised and _reduction(penalised)
    by_design, *by_grouping = source.total(unit_sums, levels, state.planes, reduction)
    # The share of filled-in values that lie below a plane could be wrong by its whole sd.
    unseen = by_design.unseen * np.sqrt(levels * (1 - levels))[:, None]
    unseen = _times_inverses(unseen[None][: int(unseen.any())], state.inverses)
    if penalised is None:
        root = _times_inverses(compressed(_root(source, by_design.planes)), state.inverses)
        root = np.concatenate([root, unseen])
        pooling = Pooling(state.planes, None)
        if pool:
            pooling = pooling_of(state.planes, root, state.heaped, levels, size.effective_rows)
        return Posterior(pooling.mean, [Noise(pooling.of(root), np.zeros((len(root), 0, 0)), None)])

    # What is pooled is the plane of the whole fit, which the effects leave as it was.
    layout = penalised.problem.layout
    last = _last(penalised)
    root = np.concatenate([_root(source, _plane_moves(by_design, state.inverses)), unseen])
    closest = effects.plain_part(layout, last.curvature, last.estimate.values)
    taken = penalised.modes.shapes @ closest
    pooling = pooling_of(state.planes + taken, root, state.heaped, levels, size.effective_rows)
    shifts = _root(source, _shared_moves(penalised, by_design))
    shifts = np.pad(shifts, [(0, len(unseen)), (0, 0), (0, 0)])
    restored = 1 / np.sqrt(1 - last.absorbed[0])
    noises = [_noise(penalised, restored * shifts, None, restored * pooling.of(root))]

    samples = iter(by_grouping)
    curves = len(layout.blocks) - len(layout.groupings)
    for number in range(len(layout.groupings)):
        if not penalised.problem.totals.is_nested(number):
            sums = next(samples)
            moves = pooling.of(_plane_moves(sums, state.inverses))
            groups = effective_number(_shares(sums))
            whole = _noise(penalised, _shared_moves(penalised, sums), groups.min() - 1, moves)
            freedom = float(last.learned[curves + number].information[0])
            noises.append(_of_prior(penalised, [curves + number], freedom))
            noises.append(_excess(penalised, whole, noises, groups))
    if curves:
        noises.append(_of_prior(penalised, list(range(curves)), np.inf))
    return Posterior(pooling.mean - taken, noises)


def _last(penalised: Penalised) -> effects.Effects:
    """Return the effects after the solver's last round."""
    assert penalised.last is not None
    return penalised.last


def _reduction(penalised: Penalised) -> Reduction:
    """Return what a pass needs to reduce each row's scores, once the groups have given way."""
    layout = penalised.problem.layout
    totals = penalised.problem.totals
    systems = _last(penalised).systems
    links = np.array([system.links for system in systems])
    pulls = np.array(
        [system.pull(values) for system, values in zip(systems, penalised.estimate.values)]
    )
    priors = []
    for block, (weights, *_) in zip(layout.groupings, totals.by_group):
        of_block = links[:, block.places - layout.curve_size]
        prior = np.einsum("mga,mgas->gms", pulls[:, layout.terms + block.places], of_block)
        priors.append(prior / np.maximum(weights, 1e-300)[:, None, None])
    nested = [number for number in range(len(priors)) if totals.is_nested(number)]
    return Reduction(penalised.modes, penalised.estimate, links, systems[0].inverse, priors, nested)


def _root(source: Source, sums: Array) -> Array:
    """Return the design's root of the covariance of these sums, which have the units first."""
    return source.root(sums.reshape(len(sums), -1)).reshape(-1, *sums.shape[1:])


def _times_inverses(scores: Array, inverses: Array) -> Array:
    """Return each level's J^-1 times these `scores` (unit, level, term)."""
    return (np.ascontiguousarray(scores.swapaxes(0, 1)) @ inverses).swapaxes(0, 1)


def _shares(sums: UnitSums) -> Array:
    """Return each unit's leverage for each term, as a share of that of all units."""
    leverage = np.maximum(sums.leverage, 0) + 1e-300
    return leverage / leverage.sum(axis=0)


def _left_out(sums: UnitSums) -> Array:
    """Return the factors (unit, 1, term) for what a unit's pull on the fit hid of its scores."""
    return 1 / (1 - np.minimum(_shares(sums), constants.MOST_LEVERAGE))[:, None]


def _plane_moves(sums: UnitSums, inverses: Array) -> Array:
    """Return J^-1 times the units' scores, as (unit, level, term)."""
    moves = _times_inverses(sums.planes, inverses)
    return moves * _left_out(sums) if sums.leverage.size else moves


def _shared_moves(penalised: Penalised, sums: UnitSums) -> Array:
    """Return the moves (unit, mode, shared) that the effects add to the planes' own."""
    last = _last(penalised)
    plain = slice(penalised.problem.layout.terms)
    moves = np.stack(
        [sums.reduced[:, mode] @ system.inverse for mode, system in enumerate(last.systems)], axis=1
    )
    alone = np.linalg.inv(last.curvature.shared[plain, plain])
    moves[..., plain] -= penalised.modes.of_scores.T @ sums.planes @ alone
    if sums.leverage.size:
        moves[..., plain] *= _left_out(sums)
    return moves


def _noise(
    penalised: Penalised, shared: Array, freedom: float | None, planes: Array | float = 0.0
) -> Noise:
    """Return the noise of these moves (root, mode, shared), added to those of the `planes`."""
    plain, curves = np.split(shared, [penalised.problem.layout.terms], axis=-1)
    freedom = None if freedom is None else max(freedom, constants.FEWEST_FREEDOMS)
    return Noise(planes + penalised.modes.shapes @ plain, curves, freedom)


def _of_prior(penalised: Penalised, blocks: list[int], freedom: float) -> Noise:
    """Return the noise that comes from not knowing the true effects of these blocks."""
    layout = penalised.problem.layout
    systems = _last(penalised).systems
    moves = []
    for mode, system in enumerate(systems):
        parts = []
        for number in blocks:
            block = layout.blocks[number]
            root = system.penalties[number] @ system.roots[number]
            if block.kind == "groups":
                pulls = root.mT @ system.links[block.places - layout.curve_size]
                pulls = pulls.reshape(-1, layout.shared) @ system.inverse
                parts.append(matrix_power(pulls.T @ pulls + 1e-300, 0.5))
            else:
                parts.append(root[:, 0] * system.inverse[layout.terms + block.places[:, 0]])
        in_mode = np.zeros((sum(map(len, parts)), len(systems), layout.shared))
        in_mode[:, mode] = np.vstack(parts)
        moves.append(in_mode)
    return _noise(penalised, np.concatenate(moves), freedom)


def _excess(penalised: Penalised, by_groups: Noise, so_far: list[Noise], groups: Array) -> Noise:
    """Return the part of the groups' sandwich that exceeds the other noises, beyond chance.

    Each plain term and each curve is judged by itself, over all levels together. `groups` is the
    effective number of them behind each plain term.
    """
    layout = penalised.problem.layout

    def share(ratio: Array, units: Array) -> Array:
        excess = np.maximum(ratio - 1, 0)
        kept = excess**2 / (excess**2 + constants.GROUP_EVIDENCE / units)
        return np.sqrt(kept * excess / np.maximum(ratio, 1e-300))

    known = sum((noise.planes**2).sum(axis=0) for noise in so_far) + 1e-300
    ratios = level_masses(penalised.modes.levels) @ ((by_groups.planes**2).sum(axis=0) / known)
    sizes = penalised.problem.totals.squares[: layout.curve_size]
    known = sum((noise.curves**2).sum(axis=(0, 1)) for noise in so_far) * sizes
    seen = (by_groups.curves**2).sum(axis=(0, 1)) * sizes
    of_curves = np.zeros(layout.curve_size)
    for places in layout.curve_places.values():
        of_curves[places] = share(seen[places].sum() / known[places].sum(), groups[0])
    planes = by_groups.planes * share(ratios, groups)
    return Noise(planes, by_groups.curves * of_curves, by_groups.freedom)
