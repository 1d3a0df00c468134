"""Each effect's rate: the variance of its score over that score's slope, under the design.

For independent rows the variance follows from their weights. Dependent rows multiply it by a design
effect, which differs between a curve's slow and quick waves. It is measured along the effects' own
directions, so that a curve does not follow what a cluster's rows, or neighbours in time, share.
"""

from collections.abc import Callable

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.effect_sums import PROBES, Curvature, EffectSums, Totals
from pymc_quantile.regression.engine.terms import Layout
from pymc_quantile.regression.engine.variances import Learned


def independent_rates(layout: Layout, totals: Totals, curvature: Curvature) -> Array:
    """Return the rates for independent rows whose scores have unit variance."""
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


def design_effects(
    layout: Layout,
    totals: Totals,
    sums: EffectSums,
    root: Callable[[Array], Array],
    absorbed: Array,
) -> Array:
    """Return the design effects (mode, effect), which are at least one.

    The curves have `absorbed` some of the noise that is measured. It is put back as generalised
    cross-validation does, or a curve that had followed the noise would see none, and follow more.
    """
    result = np.ones((len(sums.scores), layout.size))
    if not sums.by_unit.size:
        return result
    by_design = (root(sums.by_unit.reshape(len(sums.by_unit), -1)) ** 2).sum(axis=0)
    ratios = by_design.reshape(sums.by_row.shape) / np.maximum(sums.by_row, 1e-300)
    for block in layout.blocks:
        if block.kind != "groups":
            places = block.places[:, 0]
            sizes = np.log(totals.squares[places] + 1e-300) / 2
            window = np.exp(-0.5 * ((sizes - sizes[:, None]) / constants.DESIGN_EFFECT_WINDOW) ** 2)
            result[:, places] = ratios[:, places] @ window / window.sum(axis=0)
            result[:, places] /= (1 - absorbed[:, None]) ** 2
    for number, block in enumerate(layout.groupings):
        if not totals.is_nested(number):  # Otherwise its effects are what the rows share.
            probes = layout.curve_size + PROBES * number + np.arange(PROBES)
            result[:, block.places.ravel()] = ratios[:, probes].mean(axis=1, keepdims=True)
    return np.maximum(result, 1)


def absorbed_shares(layout: Layout, learned: list[Learned], design: Array) -> Array:
    """Return the curves' degrees of freedom in each mode, over the number of independent units.

    A curve takes its freedom from the units as far as its `design` effect shows that they count.
    """
    size = layout.training.size
    shares = np.zeros(len(design))
    for block, of_block in zip(layout.blocks, learned):
        if block.kind != "groups":
            freedom = of_block.freedom + (block.kind == "smooth")  # with the curve's line
            between = 1 - 1 / design[:, block.places[:, 0]].mean(axis=1)
            shares += freedom * (between / (size.units or np.inf) + 1 / size.effective_rows)
    return np.minimum(shares, constants.MOST_ABSORBED)
