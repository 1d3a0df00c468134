"""Normal draws from a root of their covariance."""

import numpy as np

from pymc_quantile.common.types import Array


def normal_draws(root: Array, draws: int, rng: np.random.Generator) -> Array:
    """With the covariance root' root. Single precision is ample for noise, and twice as fast."""
    flat = root.reshape(len(root), -1)
    sds = np.sqrt(np.einsum("ij,ij->j", flat, flat))
    unit = flat / np.where(sds > 0, sds, 1)
    if unit.shape[0] > 1.5 * unit.shape[1]:
        unit = np.linalg.cholesky(unit.T @ unit + 1e-10 * np.eye(len(sds))).T
    noise = rng.standard_normal((draws, len(unit)), np.float32) @ unit.astype(np.float32)
    return (noise * sds).reshape(draws, *root.shape[1:])
