"""The default pyramid of `PyramidNormal`.

Its first knots are the quantiles at 0.02, 0.1, 0.9 and 0.98, and later generations fill in between
the deciles. The levels of those later knots can slide together, by about a cell. With fixed levels,
a gap between two humps must fall at one of them, which biases the median. More freedom does harm:
if a wide cell could hold less mass, chains would empty one beside the data and stick there.

The prior is on log dQ/ds in each cell, where s is the normal score, so zero gives the normal. It is
built by midpoint displacement: skew, tail weight, and then a tent between each knot's parents. The
displacements follow Student's t, which holds a nearly normal law close to the normal, and still
lets the data open a gap.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_quantile.common.types import Array, Tensor
from pymc_quantile.pyramid.tree import Tree

_DECILE, _OUTERMOST = special.ndtri([0.9, 0.98])
_INNER_CELLS = 11
_SLIDE = 0.5  # the steepest tilt of the log of the cells' rises in score, against their score
_DEGREES_OF_FREEDOM = 4
_SKEW, _TAIL_WEIGHT, _TENT = 0.25, 0.25, 0.12  # the scales of the displacements

NORMAL_KNOTS = np.r_[-_OUTERMOST, np.linspace(-_DECILE, _DECILE, _INNER_CELLS + 1), _OUTERMOST]
"""The knots, and their scores, when the errors are normal."""
_MIDDLES = (NORMAL_KNOTS[1:] + NORMAL_KNOTS[:-1]) / 2


def displacements() -> Array:
    """The matrix (cell, effect) from effects of unit scale to log dQ/ds."""
    tree = Tree(np.arange(1, len(_MIDDLES) - 1) / (len(_MIDDLES) - 1))
    shapes = [_SKEW * _MIDDLES, _TAIL_WEIGHT * np.sqrt(1 + 2 * _MIDDLES**2)]
    for cell in tree.order:
        corners = _MIDDLES[[tree.left[cell], cell + 1, tree.right[cell]]]
        shapes.append(_TENT * np.interp(_MIDDLES, corners, [0, 1, 0]))
    # The first tent is nearly the tail weight upside down, so it would only add a ridge.
    basis = np.column_stack(shapes[:2] + shapes[3:])
    return basis - basis[1:-1].mean(axis=0)


def default_points(name: str) -> tuple[Tensor, Tensor]:
    """Add the pyramid's effects to the model. Return its knots, and their normal scores."""
    basis = displacements()
    effects = pm.StudentT(name, nu=_DEGREES_OF_FREEDOM, shape=basis.shape[1] + 1)
    logs = _times(np.pad(basis, [(0, 0), (0, 1)]), effects)
    tilt = _SLIDE * pt.tanh(_times(np.eye(basis.shape[1] + 1)[-1] / 2, effects))  # the last effect
    is_inner = np.arange(len(basis)) % (len(basis) - 1) > 0
    rises = np.diff(NORMAL_KNOTS) * pt.exp(tilt * (_MIDDLES * is_inner))
    # Each set of steps is added up from the lower decile, and scaled to reach the upper one.
    from_decile = np.tri(len(NORMAL_KNOTS), len(basis), -1) - np.eye(1, len(basis))
    widths = rises * pt.exp(logs)
    knots = _times(from_decile, widths) * (2 * _DECILE / _times(is_inner, widths)) - _DECILE
    inner = _times(from_decile * is_inner, rises) * (2 * _DECILE / _times(is_inner, rises))
    return knots, inner + (NORMAL_KNOTS - NORMAL_KNOTS.clip(-_DECILE, _DECILE) - _DECILE)


def _times(matrix: Array, vector: Tensor) -> Tensor:
    """A product that is too small for BLAS, which PyTensor often has to reach through Python."""
    return (vector * matrix.astype(np.float64)).sum(axis=-1)
