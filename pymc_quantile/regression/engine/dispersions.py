"""Each effect's dispersion: the variance of its score over that score's slope, under the design.

For independent rows the variance follows from their weights. Dependent rows multiply it by a design
effect, which differs between a curve's low and high frequencies. It is measured along the effects'
own directions, so that a curve does not follow what a cluster's rows, or neighbours in time, share.
"""

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.designs.schemes import Scheme
from pymc_quantile.regression.engine.effect_sums import PROBES, Curvature, EffectSums, RowTotals
from pymc_quantile.regression.engine.rows import Part, Source
from pymc_quantile.regression.engine.terms import Layout
from pymc_quantile.regression.engine.variances import Learned


def for_independent_rows(layout: Layout, totals: RowTotals, curvature: Curvature) -> Array:
    """Return the dispersions for independent rows whose scores have unit variance."""
    usual = totals.squares.sum() / (
        curvature.shared.diagonal()[layout.terms :].sum()
        + sum(np.einsum("gaa->", blocks) for blocks in curvature.within)
    )
    slopes = [curvature.shared.diagonal()[layout.terms :]]
    squares = [totals.squares[: layout.curve_size]]
    for block, within in zip(layout.groupings, curvature.within):
        width = block.places.shape[1]
        slopes.append(np.einsum("gaa->g", within).repeat(width))
        squares.append(totals.squares[block.places].sum(axis=1).repeat(width))
    slope = np.concatenate(slopes)
    # An effect whose column is zero in every row needs some rate too.
    return np.divide(np.concatenate(squares), slope, np.full(len(slope), usual), where=slope > 0)


def between_shares(source: Source, layout: Layout) -> Array:
    """Return the share of each shared column's variance that lies between the design's units.

    A column's own design effect is 1 + (m - 1) times that share, where a unit has m rows.
    """
    size = layout.training.size
    if not (source.is_dependent and layout.curve_size and size.units):
        return np.zeros(layout.shared)
    by_unit, squares = source.total(_column_sums)
    design = (source.scheme.root(by_unit) ** 2).sum(axis=0) / np.maximum(squares, 1e-300)
    shares = np.clip((design - 1) / max(size.effective_rows / size.units - 1, 1), 0, 1)
    shares[0] = 1.0  # The first column is the height.
    return shares


def _column_sums(part: Part) -> tuple[Array, Array]:
    """Return the shared columns' weighted sums in each unit, and their sums of squares."""
    return part.loadings @ (part.shared * part.weights[:, None]), part.squares @ part.shared**2


def design_effects(
    layout: Layout, totals: RowTotals, sums: EffectSums, scheme: Scheme, absorbed: Array
) -> Array:
    """Return the design effects (component, effect), which are at least one.

    The curves have `absorbed` (component, effect) shares of the noise that is measured. It is put
    back as generalised cross-validation does, or a curve that had followed the noise would see
    none, and follow more.
    """
    result = np.ones((len(sums.scores), layout.size))
    if not sums.by_unit.size:
        return result
    by_design = (scheme.root(sums.by_unit) ** 2).sum(axis=0)
    ratios = by_design / np.maximum(sums.by_row, 1e-300)
    for block in layout.blocks:
        if block.kind != "groups":
            places = block.places[:, 0]
            sizes = np.log(totals.squares[places] + 1e-300) / 2
            window = np.exp(-0.5 * ((sizes - sizes[:, None]) / constants.DESIGN_EFFECT_WINDOW) ** 2)
            restored = ratios[:, places] / (1 - absorbed[:, places]) ** 2
            result[:, places] = restored @ window / window.sum(axis=0)
    for number, block in enumerate(layout.groupings):
        if not totals.is_nested(number):  # Otherwise its effects are what the rows share.
            probes = layout.curve_size + PROBES * number + np.arange(PROBES)
            result[:, block.places.ravel()] = ratios[:, probes].mean(axis=1, keepdims=True)
    return np.maximum(result, 1)


def absorbed_shares(layout: Layout, learned: list[Learned], between: Array, sizes: Array) -> Array:
    """Return each component's degrees of freedom of curves between units, over the units.

    `between` is from `between_shares`, and `sizes` are the columns' sums of squares.
    """
    freedom = np.zeros(len(learned[0].freedom))
    for block, of_block in zip(layout.blocks, learned):
        if block.kind != "groups":
            places = block.places[:, 0]
            share = np.average(between[layout.terms + places], weights=sizes[places] + 1e-300)
            freedom += (of_block.freedom + (block.kind == "smooth")) * share  # with its line
    return np.minimum(freedom / (layout.training.size.units or np.inf), constants.MOST_ABSORBED)
