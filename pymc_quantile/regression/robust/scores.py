"""One compiled pass over some rows, for `linearised`. All that it returns can be added up."""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.jit import kernel, summing_kernel
from pymc_quantile.common.types import Array

GROUPS = 1024  # Scores are summed in this many random groups, which leaves their sds 2% off.
_REACH = 3.8  # in bandwidths; a row further from a plane is wholly on one side of it


class Part(NamedTuple):
    """Some of the rows. `x` (row, term) has about orthonormal columns over all of them.

    A row's weight varies between draws by `noise` times its group's standard normal. A random sign
    in `noise` keeps the rows of a group uncorrelated, unless they are a cluster.
    """

    x: Array
    y: Array
    weights: Array
    noise: Array
    groups: Array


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
    for x, y, weights in zip(*(_pieces(column) for column in part[:3])):
        pulls = planes @ x.T
        lengths = np.sqrt(np.einsum("ij,ij->i", x, x))
        _score(x, y, weights, lengths, levels, widest, bandwidths, pulls, sums[1], sums[2])
        sums[0][:] += pulls @ x
    return sums


def _pieces(column: Array) -> list[Array]:
    """Runs of rows whose work stays in the cache."""
    return [column[start : start + 1024] for start in range(0, len(column), 1024)]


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
) -> None:
    """`pulls` (level, row) comes with the planes' values, and leaves with w (level - Phi)."""
    rows, terms = x.shape
    for k in range(len(levels)):
        for i in range(rows):
            residual = y[i] - pulls[k, i]
            below = 1.0 if residual < 0 else 0.0
            if abs(residual) < widest[k] * lengths[i]:
                variance = 0.0
                for a in range(terms):
                    along = 0.0
                    for b in range(terms):
                        along += bandwidths[k, a, b] * x[i, b]
                    variance += along * x[i, a]
                if residual * residual < _REACH * _REACH * variance:
                    z = residual / math.sqrt(variance)
                    below = math.erfc(z * 0.7071067811865476) / 2
                    density = weights[i] * math.exp(-z * z / 2) / math.sqrt(2 * math.pi * variance)
                    close[k] += weights[i] * (abs(z) < 1)
                    for a in range(terms):
                        along = density * x[i, a]
                        for b in range(terms):
                            derivatives[k, a, b] += along * x[i, b]
            pulls[k, i] = weights[i] * (levels[k] - below)


def group_scores(part: Part, levels: Array, planes: Array) -> tuple[Array]:
    """The sum of noise x (level - 1[y < x . plane]) in each group, shape (group, term, level)."""
    sums = np.zeros((GROUPS, *planes.T.shape))
    for x, y, _, noise, groups in zip(*map(_pieces, part)):
        _add_to_groups(x, (levels - (y[:, None] < x @ planes.T)), noise, groups, sums)
    return (sums,)


@kernel
def _add_to_groups(x: Array, sides: Array, noise: Array, groups: Array, sums: Array) -> None:
    for i in range(len(x)):
        for j in range(x.shape[1]):
            group, scaled = groups[i], noise[i] * x[i, j]
            for k in range(sides.shape[1]):
                sums[group, j, k] += scaled * sides[i, k]


def noise_gram(part: Part) -> tuple[Array]:
    """The sum of noise^2 x x', which times level (1 - level) is about the score's variance."""
    scaled = part.x * part.noise[:, None]
    return (scaled.T @ scaled,)
