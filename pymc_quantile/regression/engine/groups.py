"""Solve with the groups' part F of the penalised curvature, at a cost linear in their number.

Each row is in one group of the largest grouping, so that grouping's part D is block diagonal. With
C between it and the other groupings, and O among those, only the Schur complement O - C' D^-1 C is
dense.
"""

import numpy as np
from scipy import linalg, sparse

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import summing_kernel
from pymc_quantile.regression.engine.effect_sums import Curvature
from pymc_quantile.regression.engine.terms import Layout

MOST_OTHERS = 3000  # effects besides those of the largest grouping


class Crossing:
    """The curvature between groupings, which all components share: C, and O off its diagonal.

    `inner` and `outer` are the places of the largest grouping's effects, and of all the others'.
    """

    def __init__(self, layout: Layout, curvature: Curvature) -> None:
        self.largest = layout.largest
        self.others = [k for k in range(len(layout.groupings)) if k != self.largest]
        places = [block.places - layout.curve_size for block in layout.groupings]
        self.inner = places[self.largest]
        self.outer = np.concatenate([np.zeros(0, int), *(places[k].ravel() for k in self.others)])
        self.sets = [np.searchsorted(self.outer, places[k]) for k in self.others]
        self.among_others = np.zeros((len(self.outer), len(self.outer)))
        self.with_largest = None
        if not self.others:
            return

        def block(first: int, second: int) -> sparse.sparray:
            pair = curvature.between[max(first, second)][min(first, second)]
            return pair if first < second else pair.T

        self.with_largest = sparse.hstack([block(self.largest, k) for k in self.others], "csr")
        for first, rows in zip(self.others, self.sets):
            for second, columns in zip(self.others, self.sets):
                if first != second:
                    pair = block(first, second).toarray()
                    self.among_others[np.ix_(rows.ravel(), columns.ravel())] = pair


class GroupSystem:
    """One component's F, factorised. `blocks` (group, slope, slope) are on its diagonal."""

    def __init__(self, crossing: Crossing, blocks: list[Array]) -> None:
        self._crossing = crossing
        largest = blocks[crossing.largest]
        self._inner = 1 / largest if largest.shape[-1] == 1 else np.linalg.inv(largest)
        schur = crossing.among_others.copy()
        self._factor = schur  # With one grouping, this and its inverse are empty.
        self._outer = schur
        if (cross := crossing.with_largest) is not None:
            for k, places in zip(crossing.others, crossing.sets):
                schur[places[:, :, None], places[:, None]] = blocks[k]
            _eliminate(cross.indptr, cross.indices, cross.data, self._inner, schur)
            self._factor = linalg.cholesky(schur.T, lower=True, overwrite_a=True)
            half = linalg.lapack.dpotri(self._factor, lower=True)[0]
            self._outer = half + half.T
            self._outer[np.diag_indices(len(half))] /= 2

    def _by_inner(self, matrices: Array, values: Array) -> Array:
        """Return the block diagonal `matrices` times `values` (the largest's effect, case)."""
        if matrices.shape[-1] == 1:
            return matrices[:, 0] * values
        return (matrices @ values.reshape(*matrices.shape[:2], -1)).reshape(values.shape)

    def _joined(self, inner: Array, outer: Array) -> Array:
        """Return all the groups' effects, given the others' and the largest's own part."""
        crossing = self._crossing
        if crossing.with_largest is None:
            return inner
        cross = crossing.with_largest.astype(outer.dtype, copy=False)
        result = np.empty((len(inner) + len(outer), inner.shape[1]), inner.dtype)
        result[crossing.outer] = outer
        result[crossing.inner.ravel()] = inner - self._by_inner(self._inner, cross @ outer)
        return result

    def solve(self, values: Array) -> Array:
        """Return F^-1 `values`, which have shape (group effect, case)."""
        crossing = self._crossing
        if crossing.with_largest is None:
            return self._by_inner(self._inner, values)
        inner = self._by_inner(self._inner, values[crossing.inner.ravel()])
        outer = self._outer @ (values[crossing.outer] - crossing.with_largest.T @ inner)
        return self._joined(inner, outer)

    def inverse_blocks(self) -> list[Array]:
        """Return each grouping's diagonal blocks of F^-1."""
        crossing = self._crossing
        largest = self._inner
        if (cross := crossing.with_largest) is not None:
            passed = np.zeros(largest.shape)
            _quadratic_forms(cross.indptr, cross.indices, cross.data, self._outer, passed)
            largest = largest + largest @ passed @ largest
        blocks = [self._outer[places[:, :, None], places[:, None]] for places in crossing.sets]
        blocks.insert(crossing.largest, largest)
        return blocks

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return normal draws (group effect, draw) whose covariance is F^-1."""
        normals = rng.standard_normal((self._crossing.inner.size, count), np.float32)
        inner = self._by_inner(np.linalg.cholesky(self._inner).astype(np.float32), normals)
        outer = rng.standard_normal((len(self._outer), count), np.float32)
        if len(outer):
            outer = linalg.solve_triangular(self._factor.T.astype(np.float32), outer)
        return self._joined(inner, outer)


@summing_kernel
def _eliminate(starts: Array, columns: Array, values: Array, inner: Array, schur: Array) -> None:
    """Subtract C' D^-1 C from `schur`. C is given by its compressed rows, and D^-1 is `inner`."""
    groups, width, _ = inner.shape
    for group in range(groups):
        for slope in range(width):
            for other_slope in range(width):
                first = group * width + slope
                second = group * width + other_slope
                for i in range(starts[first], starts[first + 1]):
                    row = schur[columns[i]]
                    factor = values[i] * inner[group, slope, other_slope]
                    for j in range(starts[second], starts[second + 1]):
                        row[columns[j]] -= factor * values[j]


@summing_kernel
def _quadratic_forms(
    starts: Array, columns: Array, values: Array, outer: Array, out: Array
) -> None:
    """Fill `out` with the diagonal blocks of C `outer` C'."""
    groups, width, _ = out.shape
    for group in range(groups):
        for slope in range(width):
            for other_slope in range(width):
                first = group * width + slope
                second = group * width + other_slope
                total = 0.0
                for i in range(starts[first], starts[first + 1]):
                    row = outer[columns[i]]
                    for j in range(starts[second], starts[second + 1]):
                        total += values[i] * row[columns[j]] * values[j]
                out[group, slope, other_slope] = total
