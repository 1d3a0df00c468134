"""Find the Gaussian law of a copula's normals by probing the model's graph.

The normals are taken to be affine in one free variable, the driver, whose log-density is taken to
be quadratic. Both are read off at zero and at unit vectors. Where the model is otherwise, the
result is only a poorer proposal, since every move is corrected on the model's own log-density.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pymc_quantile.common.types import Array, Options
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.step.evaluator import Evaluator, ModelPoint

_PROBES = "probes of the driver"
_AT_ONCE = 64  # probes, while looking for the blocks


class Gaussian(NamedTuple):
    """The normals' law by block, where normals = offset + slope @ driver.

    Blocks that share a matrix hold it once.
    """

    offset: Array
    slope: Array
    inverse_slope: Array
    mean: Array
    precision: Array
    axes: Array  # the precision's eigenvectors, one a row
    eigenvalues: Array
    peak: float  # the log-density of the driver and the other variables, at the mean
    log_volume: float  # log |d driver / d normals|

    def normals(self, driver: Array) -> Array:
        """Return the normals for a driver that is arranged by block."""
        return self.offset + times(self.slope, driver)

    def driver(self, normals: Array) -> Array:
        """Return the driver that gives these normals."""
        return times(self.inverse_slope, normals - self.offset)

    def log_density(self, normals: Array) -> float:
        """Return the log-density of the driver that gives these normals."""
        gap = normals - self.mean
        return self.peak - float(np.vdot(gap, times(self.precision, gap))) / 2

    def given(self, noisy: Array, weight: Array) -> tuple[Array, Array]:
        """Return the mean and each axis's precision, after seeing Normal(normals, 1 / weight)."""
        precision = self.eigenvalues + weight
        shift = times(self.axes, noisy - self.mean) * weight / precision
        return self.mean + times(self.axes.mT, shift), precision

    def stretch(self, vectors: Array, factors: Array) -> Array:
        """Multiply each block's vector by these factors along the axes."""
        return times(self.axes.mT, times(self.axes, vectors) * factors)


def times(matrices: Array, vectors: Array) -> Array:
    """Return each block's matrix times its vector."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[..., None])[..., 0]


class GaussianProbe:
    """Reads the normals' Gaussian law off the model's graph, at any point.

    `prior` is the sum of the terms, other than the counts, that the moves can change.
    """

    def __init__(
        self,
        model: pm.Model,
        normals: Tensor,
        prior: Tensor,
        driver: Tensor,
        point: ModelPoint,
        options: Options,
    ) -> None:
        self._shape = point[driver.name].shape
        self._dtype = driver.dtype
        probes = pt.tensor(_PROBES, dtype=driver.dtype, shape=(None, *driver.type.shape))
        probed = vectorize_graph([normals, pytensor.grad(prior, driver), prior], {driver: probes})
        self._evaluator = Evaluator(probed, [probes, *model.value_vars], options)
        self._slots = [self._evaluator.slot(tensor) for tensor in probed]
        # A correlation often starts at zero, which would hide the links that it makes.
        rng = np.random.default_rng(0)
        point = point | {
            name: np.asarray(value + rng.uniform(0.1, 0.2, value.shape), dtype=value.dtype)
            for name, value in point.items()
            if value.dtype.kind == "f"
        }
        self.driver_index, self.normal_index = self._find_blocks(point)
        self._probes = self._unit_vectors(self.driver_index.T)
        self._distinct = slice(None)
        if all(np.allclose(moment, moment[0], 1e-9, 1e-12) for moment in self._read(point)[:2]):
            self._distinct = slice(1)

    def _unit_vectors(self, ones: Array) -> Array:
        """Return a driver of zeros, and one with ones at the places in each row of `ones`."""
        probes = np.zeros((len(ones) + 1, *self._shape), self._dtype)
        np.put_along_axis(probes.reshape(len(probes), -1)[1:], ones, 1, axis=1)
        return probes

    def _evaluate(self, point: ModelPoint, probes: Array) -> list[Array]:
        """Return the normals, the prior's gradient and the prior, at each of these drivers."""
        values = self._evaluator(point | {_PROBES: probes})
        return [values[slot].reshape(len(probes), -1) for slot in self._slots]

    def _find_blocks(self, point: ModelPoint) -> tuple[Array, Array]:
        """Return the driver's and the normals' positions, in independent blocks of equal size.

        All the blocks can then be probed at once.
        """
        size = int(np.prod(self._shape))
        links = []
        for first in range(0, size, _AT_ONCE):
            ones = np.arange(first, min(first + _AT_ONCE, size))[:, None]
            values = np.hstack(self._evaluate(point, self._unit_vectors(ones))[:2])
            probe, changed = np.nonzero(~np.isclose(values[1:], values[0], 1e-12, 0))
            links.append([size + first + probe, changed])
        sources, targets = np.hstack(links)
        graph = coo_array((np.ones(len(sources)), (sources, targets)), (2 * size,) * 2)
        count, labels = connected_components(graph, directed=False)
        by_side = labels.reshape(2, size)
        if any(np.any(np.bincount(side, minlength=count) * count != size) for side in by_side):
            count = 1
            by_side = np.zeros_like(by_side)
        normal_index, driver_index = np.argsort(by_side, kind="stable").reshape(2, count, -1)
        return driver_index, normal_index

    def _read(self, point: ModelPoint) -> tuple[Array, Array, Array, Array, float]:
        """Return the slope, the prior's curvature, and the normals, gradient and prior at zero."""
        normals, gradient, prior = self._evaluate(point, self._probes)
        slope = normals[:, self.normal_index[self._distinct]].transpose(1, 2, 0)
        curvature = gradient[:, self.driver_index[self._distinct]].transpose(1, 2, 0)
        return (
            slope[..., 1:] - slope[..., :1],
            curvature[..., :1] - curvature[..., 1:],
            normals[0][self.normal_index],
            gradient[0][self.driver_index],
            float(prior[0, 0]),
        )

    def __call__(self, point: ModelPoint) -> Gaussian | None:
        """Return the normals' law given the other variables, or None if it is singular."""
        slope, curvature, offset, gradient, prior = self._read(point)
        try:
            inverse = np.linalg.inv(slope.astype(np.float64))
            precision = inverse.mT @ curvature @ inverse
            eigenvalues, axes = np.linalg.eigh(precision)
        except np.linalg.LinAlgError:
            return None
        along = times(axes.mT, times(inverse.mT, gradient))
        peak = prior + float(np.vdot(along, along / eigenvalues)) / 2
        if not (eigenvalues.min() > 0 and np.isfinite(peak)):
            return None
        mean = offset + times(axes, along / eigenvalues)
        log_volume = -np.linalg.slogdet(slope)[1].mean() * len(offset)
        axes = np.ascontiguousarray(axes.mT)
        return Gaussian(
            offset, slope, inverse, mean, precision, axes, eigenvalues, peak, log_volume
        )
