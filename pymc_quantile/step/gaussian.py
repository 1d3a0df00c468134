"""Find the Gaussian law of a copula's normals by probing the model's graph.

The normals are taken to be affine in one free variable, the driver, whose log-density is taken to
be quadratic. Both are read off at zero and at unit vectors. Where the model is otherwise, the
result is only a poorer proposal, since every move is corrected on the model's own log-density.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pymc_quantile.common.types import Array
from pymc_quantile.step.evaluator import Evaluator, Point


@dataclass(frozen=True)
class Gaussian:
    """By block: normals = offset + slope @ driver, and whiten @ (normals - mean) is white noise."""

    offset: Array
    slope: Array
    inverse_slope: Array
    mean: Array
    whiten: Array
    root: Array

    @cached_property
    def precision_axes_and_sds(self) -> tuple[Array, Array, Array]:
        """Each block's precision matrix, its principal axes by row, and their sds."""
        precision = self.whiten.mT @ self.whiten
        eigenvalues, axes = np.linalg.eigh(precision)
        return precision, np.ascontiguousarray(axes.mT), np.abs(eigenvalues) ** -0.5

    def normals(self, driver: Array) -> Array:
        return self.offset + times(self.slope, driver)

    def driver(self, normals: Array) -> Array:
        return times(self.inverse_slope, normals - self.offset)


def times(matrices: Array, vectors: Array) -> Array:
    """One matrix-vector product a block."""
    return (matrices @ vectors[..., None])[..., 0]


class GaussianProbe:
    """`evaluator` returns the flat normals and the gradient of the driver's prior, at `slots`."""

    def __init__(self, evaluator: Evaluator, slots: list[int], name: str, point: Point) -> None:
        self.evaluator, self._slots, self._name = evaluator, slots, name
        self._zero = np.zeros_like(point[name])
        self.driver_index, self.normal_index = self._find_blocks(point)

    def _probe(self, point: Point, ones: Array | list[int]) -> Array:
        driver = self._zero.copy()
        driver.flat[ones] = 1
        values = self.evaluator(point | {self._name: driver})
        return np.stack([values[slot] for slot in self._slots])

    def _find_blocks(self, point: Point) -> tuple[Array, Array]:
        """Independent blocks of equal size. All of them can then be probed at once."""
        # A correlation often starts at zero, which would hide the links that it makes.
        floats = [name for name in self.evaluator.names if point[name].dtype.kind == "f"]
        point = point | {name: np.asarray(point[name] + 0.137) for name in floats}
        size, origin = self._zero.size, self._probe(point, [])
        links = [np.flatnonzero(self._probe(point, [i]) != origin) for i in range(size)]
        sources = size + np.repeat(np.arange(size), [len(link) for link in links])
        graph = coo_array(
            (np.ones(len(sources)), (sources, np.concatenate(links))), (2 * size,) * 2
        )
        count, labels = connected_components(graph, directed=False)
        by_side = labels.reshape(2, size)
        if any(np.any(np.bincount(side, minlength=count) * count != size) for side in by_side):
            count, by_side = 1, np.zeros_like(by_side)
        normal_index, driver_index = np.argsort(by_side, kind="stable").reshape(2, count, -1)
        return driver_index, normal_index

    def __call__(self, point: Point) -> Gaussian | None:
        """The law given the other variables, or None if it is singular."""
        origin = self._probe(point, [])
        changes = np.stack([self._probe(point, ones) - origin for ones in self.driver_index.T], -1)
        offset, slope = origin[0][self.normal_index], changes[0][self.normal_index]
        try:
            inverse_slope = np.linalg.inv(slope)
            factor = np.linalg.cholesky(-changes[1][self.driver_index])
            inverse_factor = np.linalg.inv(factor)
        except np.linalg.LinAlgError:
            return None
        root = slope @ inverse_factor.mT
        mean = offset + times(root, times(inverse_factor, origin[1][self.driver_index]))
        law = Gaussian(offset, slope, inverse_slope, mean, factor.mT @ inverse_slope, root)
        return law if np.isfinite(mean).all() and np.isfinite(law.whiten).all() else None
