"""The default pyramid of `PyramidNormal`, as a function of its effects.

Its knots are the quantiles at 0.02, 0.1, 0.9 and 0.98, and ten more between the deciles. Two
effects, skew and tail weight, set the cells' widths. Ten more are cosines of rising frequency,
which move mass between the inner cells. So a gap between two modes of the errors is a cell with
little mass, and it can lie at any level. If those ten moved widths instead, the gap would have to
fall at one of the knots' levels, and each choice of knot would be a posterior mode that NUTS cannot
leave.

No effects give the normal, and the skew alone gives nearly a lognormal.
"""

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.maths import scores
from pymc_quantile.pyramids.maths.tree import Tree

DECILE, _OUTERMOST = special.ndtri([0.9, 0.98])
CELLS = 13
NORMAL_KNOTS = np.r_[-_OUTERMOST, np.linspace(-DECILE, DECILE, CELLS - 1), _OUTERMOST]
"""The knots, and their scores, when the errors are normal."""
_MIDDLES = (NORMAL_KNOTS[1:] + NORMAL_KNOTS[:-1]) / 2
_IS_INNER = np.r_[0.0, np.ones(CELLS - 2), 0.0]
_SKEW_AND_TAILS = np.column_stack([_MIDDLES, np.sqrt(1 + 2 * _MIDDLES**2)])

FREQUENCIES = np.arange(1, CELLS - 2)
EFFECTS = 2 + len(FREQUENCIES)


def _loadings() -> Array:
    """Return how each effect moves the logs of the cells' widths and rises: (2, cell, effect).

    Higher frequencies are smaller, since a rough density slows NUTS.

    Smaller scales throughout would slow it too, by a funnel round the normal.
    """
    cosines = np.cos(np.pi * np.outer(np.arange(CELLS) - 0.5, FREQUENCIES) / (CELLS - 2))
    result = np.zeros((2, CELLS, EFFECTS))
    result[0, :, :2] = 0.15 * _SKEW_AND_TAILS
    result[1, :, 2:] = -0.1 * _IS_INNER[:, None] * cosines / FREQUENCIES**1.5
    return result


def _version_2_loadings() -> Array:
    """Return the loadings of the thirteen effects in a trace that was saved under format 2.

    Twelve set the widths: skew, tail weight, and a tent between each knot's parents. The last
    enters as tanh(effect / 2), and tilts the widths and the rises together.
    """
    tree = Tree(np.arange(1, CELLS - 1) / (CELLS - 1))
    result = np.zeros((2, CELLS, EFFECTS + 1))
    result[0, :, :2] = 0.25 * _SKEW_AND_TAILS
    for effect, cell in enumerate(tree.order[1:], 2):
        corners = _MIDDLES[[tree.left[cell], cell + 1, tree.right[cell]]]
        result[0, :, effect] = 0.12 * np.interp(_MIDDLES, corners, [0, 1, 0])
    result[:, :, -1] = 0.2 * _MIDDLES * _IS_INNER
    return result


LOADINGS = _loadings()
VERSION_2_LOADINGS = _version_2_loadings()
"""Shape (2, cell, effect), to the logs of the cells' widths and rises in score over a normal's."""


def plain_tables(effects: Tensor, anchor: Tensor) -> list[Tensor]:
    """Return the knots, slopes and scores, each (1, knot), with zero at the score `anchor[0]`."""
    first = effects[:EFFECTS]
    last = pt.tanh(effects[EFFECTS:].sum() / 2)
    of_version_2 = VERSION_2_LOADINGS[..., :-1] @ first + VERSION_2_LOADINGS[..., -1] * last
    logs = pt.switch(effects.shape[0] > EFFECTS, of_version_2, LOADINGS @ first)
    widths, rises = (np.diff(NORMAL_KNOTS) * pt.exp(logs[k]) for k in range(2))
    # Each set of steps is added up from the lower decile, and scaled to end at the upper one.
    from_decile = np.tri(CELLS + 1, CELLS, -1) - np.eye(1, CELLS)
    knots = (from_decile @ widths * (2 * DECILE / (_IS_INNER @ widths)) - DECILE)[None]
    inner = (from_decile * _IS_INNER) @ rises * (2 * DECILE / (_IS_INNER @ rises))
    knot_scores = (inner + (NORMAL_KNOTS - NORMAL_KNOTS.clip(-DECILE, DECILE) - DECILE))[None]
    slopes = scores.knot_slopes(pt, knots, knot_scores)
    cell = scores.cell_at(knots, slopes, knot_scores, 0, (anchor[0] > knot_scores[0, 1:-1]).sum())
    return [knots - scores.value_inside(anchor[0], cell), slopes, knot_scores]
