"""One compiled pass over some rows, for `linearised`. All that it returns can be added up."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_quantile.common.check_loss import normal_density
from pymc_quantile.common.jit import summing_kernel
from pymc_quantile.common.types import Array

_REACH = 3.8  # in bandwidths; a row further from a plane is wholly on one side of it

_PIECE = 1024  # rows, whose work stays in the cache
_STEPS = 100  # a bandwidth, in the table of Phi(-z) and phi(z), which is far quicker than they are
_Z = np.arange(2 * round(_REACH * _STEPS) + 2) / _STEPS - _REACH
_TABLE = np.column_stack([ndtr(-_Z), normal_density(_Z) * (np.abs(_Z) < _REACH - 0.01)])
_TABLE[0, 0], _TABLE[-2:, 0] = 1.0, 0.0


class Part(NamedTuple):
    """Some of the rows. `x` (row, term) has about orthonormal columns over all of them.

    A row's weight varies between draws by `noise` times the variation of its unit, which is one of
    the `units`, as `groups` says. With replicate weights, it has a column for each unit.
    A sample that only gives a start needs none of those.
    """

    x: Array
    y: Array
    weights: Array
    noise: Array = np.zeros(0)
    groups: Array = np.zeros(0, dtype=np.int64)
    units: int = 0


def smoothed_sums(
    part: Part, levels: Array, planes: Array, bandwidths: Array
) -> tuple[Array, Array, Array]:
    """For each plane: the smoothed score, its derivative, and the weight within one bandwidth.

    With r = y - x . plane and s^2 = x' bandwidth x, the first two are the sums of
    w x (level - Phi(-r / s)) and of w x x' phi(r / s) / s.
    """
    count, terms = planes.shape
    sums = np.zeros((count, terms)), np.zeros((count, terms, terms)), np.zeros(count)
    widest = _REACH * np.sqrt(np.linalg.eigvalsh(bandwidths)[:, -1])
    scratch = np.empty(_PIECE, np.int64), np.empty((terms + 3, _PIECE))
    for x, y, weights in zip(*(_pieces(column) for column in part[:3])):
        pulls, lengths = planes @ x.T, np.sqrt(np.einsum("ij,ij->i", x, x))
        _score(
            x, y, weights, lengths, levels, widest, bandwidths, pulls, *sums[1:], _TABLE, *scratch
        )
        sums[0][:] += pulls @ x
    return sums


def _pieces(column: Array) -> list[Array]:
    """Runs of rows whose work stays in the cache."""
    return [column[start : start + _PIECE] for start in range(0, len(column), _PIECE)]


@summing_kernel
def _score(
    x: Array,
    y: Array,
    weights: Array,
    lengths: Array,
    levels: Array,
    widest: Array,
    bandwidths: Array,
    pulls: Array,
    derivatives: Array,
    close: Array,
    table: Array,
    near: Array,
    work: Array,
) -> None:
    """`pulls` (level, row) comes with the planes' values, and leaves with w (level - Phi).

    The rows near a plane are gathered into `work`, a term to a line, for vector instructions.
    """
    rows, terms = x.shape
    residual, variance, along = work[terms], work[terms + 1], work[terms + 2]
    for k in range(len(levels)):
        own, count = pulls[k], 0
        for i in range(rows):
            along[i] = y[i] - own[i]
            own[i] = weights[i] * (levels[k] - (along[i] < 0))
        for i in range(rows):
            near[count] = i
            count += abs(along[i]) < widest[k] * lengths[i]
        for j in range(count):
            residual[j], variance[j] = along[near[j]], 1e-300
            for a in range(terms):
                work[a, j] = x[near[j], a]
        for a in range(terms):
            for b in range(a + 1):
                first, second, factor = work[a], work[b], bandwidths[k, a, b] * (2 - (a == b))
                for j in range(count):
                    variance[j] += factor * first[j] * second[j]
        for j in range(count):
            i, inverse = near[j], 1 / math.sqrt(abs(variance[j]))
            place = (min(max(residual[j] * inverse, -_REACH), _REACH) + _REACH) * _STEPS
            cell, share = int(place), place - int(place)
            below = table[cell, 0] + share * (table[cell + 1, 0] - table[cell, 0])
            density = table[cell, 1] + share * (table[cell + 1, 1] - table[cell, 1])
            own[i], variance[j] = weights[i] * (levels[k] - below), weights[i] * density * inverse
            close[k] += weights[i] * (abs(residual[j] * inverse) < 1)
        for a in range(terms):
            for b in range(a + 1):
                first, second, total = work[a], work[b], 0.0
                for j in range(count):
                    total += variance[j] * first[j] * second[j]
                derivatives[k, a, b] += total
                derivatives[k, b, a] = derivatives[k, a, b]


def group_scores(part: Part, levels: Array, planes: Array) -> tuple[Array]:
    """The sum of noise x (level - 1[y < x . plane]) in each group, shape (group, term, level)."""
    if part.noise.ndim == 2:
        sides = levels - (part.y[:, None] < part.x @ planes.T)
        return (np.stack([part.noise.T @ (part.x * own[:, None]) for own in sides.T], axis=-1),)
    sums = np.zeros((part.units, *planes.T.shape))
    # In order of their groups, the rows add to sums that stay in the cache.
    order = np.argsort(part.groups.astype(np.min_scalar_type(part.units)), kind="stable")
    for rows in _pieces(order):
        x = part.x[rows]
        _add_to_groups(
            x, part.y[rows], x @ planes.T, levels, part.noise[rows], part.groups[rows], sums
        )
    return (sums,)


@summing_kernel
def _add_to_groups(
    x: Array, y: Array, sides: Array, levels: Array, noise: Array, groups: Array, sums: Array
) -> None:
    """`sides` comes with the planes' values."""
    for i in range(len(x)):
        own, group = sides[i], sums[groups[i]]
        for k in range(len(levels)):
            own[k] = noise[i] * (levels[k] - (y[i] < own[k]))
        for j in range(x.shape[1]):
            total, value = group[j], x[i, j]
            for k in range(len(levels)):
                total[k] += value * own[k]
