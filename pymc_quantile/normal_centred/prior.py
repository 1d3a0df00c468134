"""The default pyramid of `PyramidNormal`.

Its first knots are the quantiles at 0.02, 0.1, 0.9 and 0.98, and later generations fill in between
the deciles. The levels of those later knots can slide together, by about a cell. With fixed levels,
a gap between two humps must fall at one of them, which biases the median. More freedom does harm:
if a wide cell could hold less mass, chains would empty one beside the data and stick there.

The prior is on log dQ/ds in each cell, where s is the normal score, so zero gives the normal. It is
built by midpoint displacement: skew, tail weight, and then a tent between each knot's parents. The
displacements follow Student's t, which holds a nearly normal law close to the normal, and still
lets the data open a gap. Each generation's are smaller than the last's.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import special

from pymc_quantile.common.types import Array, Tensor
from pymc_quantile.pyramid import scores
from pymc_quantile.pyramid.tree import Tree

DECILE, _OUTERMOST = special.ndtri([0.9, 0.98])
_INNER_CELLS = 11
SLIDE = 0.2  # the steepest tilt of the log of the cells' rises in score, against their score
_DEGREES_OF_FREEDOM = 4
_WIDE_TENT, _SMOOTHNESS = 6.0, 1.6
_LARGEST_EFFECT = 18.0
_SKEW, _TAIL_WEIGHT, _TENT = 0.25, 0.25, 0.12  # the scales of the displacements

NORMAL_KNOTS = np.r_[-_OUTERMOST, np.linspace(-DECILE, DECILE, _INNER_CELLS + 1), _OUTERMOST]
"""The knots, and their scores, when the errors are normal."""
MIDDLES = (NORMAL_KNOTS[1:] + NORMAL_KNOTS[:-1]) / 2


def _displacements() -> Array:
    """The matrix (cell, effect) from effects of unit scale to log dQ/ds."""
    tree = Tree(np.arange(1, len(MIDDLES) - 1) / (len(MIDDLES) - 1))
    shapes = [_SKEW * MIDDLES, _TAIL_WEIGHT * np.sqrt(1 + 2 * MIDDLES**2)]
    for cell in tree.order:
        corners = MIDDLES[[tree.left[cell], cell + 1, tree.right[cell]]]
        shapes.append(_TENT * np.interp(MIDDLES, corners, [0, 1, 0]))
    # The first tent is nearly the tail weight upside down, so it would only add a ridge.
    basis = np.column_stack(shapes[:2] + shapes[3:])
    return basis - basis[1:-1].mean(axis=0)


DISPLACEMENTS = _displacements()
EFFECTS = DISPLACEMENTS.shape[1] + 1


def _scales() -> Array:
    """Each effect's. A fine tent makes the density rough, which slows NUTS by its square."""
    tents = DISPLACEMENTS[:, 2:]
    widths = (tents - tents.min(axis=0)).sum(axis=0) / _TENT  # in cells
    return np.r_[1, 1, np.minimum((widths / _WIDE_TENT) ** _SMOOTHNESS, 1), 1]


class _Unfolded(Transform):
    """Sampling is on the inverse hyperbolic sine of each effect, which tames its heavy tails.

    The effects also stop at a bound. Beyond it a chain could open one vast, empty cell, crowd all
    the rows into a few others under a huge `sigma`, and take thousands of draws to come back.
    """

    name = "unfolded"

    def __init__(self, scales: Array) -> None:
        self.scales, self.ends = scales, np.arcsinh(_LARGEST_EFFECT / scales)

    def backward(self, value: Tensor, *_: Tensor) -> Tensor:
        return self.scales * pt.sinh(self.ends * pt.tanh(value / self.ends))

    def forward(self, value: Tensor, *_: Tensor) -> Tensor:
        share = pt.arcsinh(value / self.scales) / self.ends
        return self.ends * pt.arctanh(pt.clip(share, -0.999999, 0.999999))

    def log_jac_det(self, value: Tensor, *_: Tensor) -> Tensor:
        inner = value / self.ends
        return pt.log(self.scales * pt.cosh(self.ends * pt.tanh(inner)) / pt.cosh(inner) ** 2)


def add_effects(name: str) -> Tensor:
    """The model's variable: one effect for each displacement, and a last one for the slide."""
    scales = _scales()
    return pm.StudentT(
        name,
        nu=_DEGREES_OF_FREEDOM,
        sigma=scales,
        shape=EFFECTS,
        default_transform=_Unfolded(scales),
    )


def plain_tables(effects: Tensor, anchor: Tensor) -> list[Tensor]:
    """The knots, slopes and scores, each of shape (1, knot), with zero at the score `anchor[0]`."""
    is_inner = 1.0 * (np.arange(len(MIDDLES)) % (len(MIDDLES) - 1) > 0)
    rises = np.diff(NORMAL_KNOTS) * pt.exp(SLIDE * pt.tanh(effects[-1] / 2) * MIDDLES * is_inner)
    widths = rises * pt.exp(DISPLACEMENTS @ effects[:-1])
    # Each set of steps is added up from the lower decile, and scaled to reach the upper one.
    from_decile = np.tri(len(NORMAL_KNOTS), len(MIDDLES), -1) - np.eye(1, len(MIDDLES))
    knots = (from_decile @ widths * (2 * DECILE / (is_inner @ widths)) - DECILE)[None]
    inner = (from_decile * is_inner) @ rises * (2 * DECILE / (is_inner @ rises))
    at = (inner + (NORMAL_KNOTS - NORMAL_KNOTS.clip(-DECILE, DECILE) - DECILE))[None]
    slopes = scores.knot_slopes(pt, knots, at)
    cell = scores.cell_at(knots, slopes, at, 0, (anchor[0] > at[0, 1:-1]).sum())
    return [knots - scores.value_inside(anchor[0], cell), slopes, at]
