"""Normal draws from a root of their covariance."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array


class Noise(NamedTuple):
    """One source of error, as a root of its covariance.

    `coefficients` has shape (rank, level, term), and `curves` (rank, component, effect). The
    covariance was estimated with so many degrees of `freedom`, where None stands for the sampling
    design's.
    """

    coefficients: Array
    curves: Array
    freedom: float | None

    @classmethod
    def of_coefficients(cls, coefficients: Array) -> "Noise":
        """Return the noise of a fit without effects, with the design's degrees of freedom."""
        return cls(coefficients, np.zeros((len(coefficients), 0, 0)), None)

    def scaled(self, of_terms: Array | float, of_effects: Array | float) -> "Noise":
        """Return the noise with its plain terms and its curves multiplied by these factors."""
        return Noise(self.coefficients * of_terms, self.curves * of_effects, self.freedom)


def _unit_columns(flat: Array) -> tuple[Array, Array]:
    """Return the columns scaled to unit length, and their lengths."""
    sds = np.sqrt(np.einsum("ij,ij->j", flat, flat))
    return flat / np.where(sds > 0, sds, 1), sds


def compressed(root: Array) -> Array:
    """Return a root of the same covariance, with not many more rows than there are variables."""
    flat = root.reshape(len(root), -1)
    if flat.shape[0] <= 1.5 * flat.shape[1]:
        return root
    unit, sds = _unit_columns(flat)
    square = np.linalg.cholesky(unit.T @ unit + 1e-10 * np.eye(len(sds))).T
    return (square * sds).reshape(-1, *root.shape[1:])


def normal_draws(root: Array, draws: int, rng: np.random.Generator) -> Array:
    """Return draws with the covariance root' root. Single precision is ample for noise."""
    root = compressed(root)
    unit, sds = _unit_columns(root.reshape(len(root), -1))
    noise = rng.standard_normal((draws, len(unit)), np.float32) @ unit.astype(np.float32)
    return (noise * sds).reshape(draws, *root.shape[1:])
