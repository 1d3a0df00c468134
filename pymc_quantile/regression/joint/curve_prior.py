"""The default prior of the regression curves, for standardised covariates.

log(spacing) and each term's variation are built down the pyramid by midpoint displacement: an
overall level, a tilt between the end knots, then one displacement a knot, shrinking by generation.
Learned scales let the data decide how far the law is from the normal, and which terms change it.
"""

import numpy as np
from scipy import special, stats

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.maths.tree import Tree

_UNIT_LOGIT = 4.0  # the z at which the tilt and the tail weight are about one
MEDIAN_SD = 10.0
LOG_TAIL_MEAN = -2.5
LOG_TAIL_SD = 1.0
# The means of the scales' priors
SHAPE_SCALE = 0.5
VARIATION_SCALE = 0.17
GROUP_SCALE = 0.8

# Standard deviations, in units of the curve's scale: level, tilt, and generations 1, 2, 3, later.
# They stop shrinking: later generations exist only for large samples, where smoothing over a kink
# would leave the intervals too narrow.
_SPACING_SD = np.array([2.0, 1.0, 1.0, 0.35, 0.2, 0.2])
_VARIATION_SD = np.array([1.0, 0.5, 2.0, 0.7, 0.5, 0.6])


def default_levels(rows: float, terms: int) -> Array:
    """Return the knots' levels: closer near the median, and more for larger samples."""
    count, outermost, bend = (9, _UNIT_LOGIT, 1.2) if rows < 1000 or terms > 50 else (17, 6.5, 2.4)
    return special.expit(outermost * np.sinh(bend * np.linspace(-1, 1, count)) / np.sinh(bend))


def normal_log_spacing(logits: Array) -> Array:
    """Return log dQ/dz of the standard normal, on which log(spacing) is centred."""
    return stats.logistic.logpdf(logits) - stats.norm.logpdf(special.ndtri(special.expit(logits)))


def displacement_bases(logits: Array, terms: int) -> tuple[Array, Array]:
    """Return the matrices (knot, effect) that turn effects into log(spacing) and variation."""
    size = len(logits)
    tree = Tree(np.arange(1, size - 1) / (size - 1))
    functions = [np.ones(size), logits / _UNIT_LOGIT]
    for knot in tree.order:
        corners = logits[[tree.left[knot], knot + 1, tree.right[knot]]]
        functions.append(np.interp(logits, corners, [0, 1, 0]))
    of_spacing = np.column_stack(functions)
    of_variation = np.column_stack(functions)
    # Tail weight: smooth at the median, and linear in z far out, as for Pareto tails.
    of_spacing[:, 2] = (np.sqrt(1 + logits**2) - 1.5) / (_UNIT_LOGIT - 1)
    kind = np.concatenate([[0, 1], np.minimum(tree.generation[tree.order] + 1, 5)])
    # The terms share one budget for changes of shape, or with many of them the prior would be too
    # diffuse.
    share = np.where(kind > 0, max(terms, 1) ** -0.5, 1.0)
    return of_spacing * _SPACING_SD[kind], of_variation * _VARIATION_SD[kind] * share


def scale_layout(size: int, terms: int) -> tuple[Array, Array]:
    """Return the number of each effect's scale (effect, curve), and those scales' prior means.

    Curve 0 is log(spacing), and curve j is term j's variation. Scale 0 is fixed at one.
    """
    index = np.tile(np.arange(1, terms + 2), (size, 1))
    index[0, 0] = 0
    return index, np.array([SHAPE_SCALE, *[VARIATION_SCALE] * terms])
