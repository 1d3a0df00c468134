"""Groups that a fit never saw, and the stand-ins for a typical group and for all of them."""

import zlib

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array

TYPICAL = "(typical group)"
POPULATION = [f"(population {k})" for k in range(64)]


def standard_effects(factor: str, group: str, draws: int, size: int) -> Array:
    """Standard normals (draw, size), the same whenever this group is asked for.

    They are zero for the typical group. The population's stand-ins are spread evenly over the
    groups' law, and alike in all draws, so that they add no uncertainty of their own.
    """
    if TYPICAL in group:
        return np.zeros((draws, size))
    if (own := next((own for own in POPULATION if own in group), None)) is not None:
        rng, count = np.random.default_rng(zlib.crc32(factor.encode())), len(POPULATION)
        points = special.ndtri((np.argsort(rng.random((count, size)), axis=0) + 0.5) / count)
        left, _, right = np.linalg.svd(points, full_matrices=False)
        return np.tile((left @ right)[POPULATION.index(own)] * count**0.5, (draws, 1))
    rng = np.random.default_rng(zlib.crc32(f"{factor}|{group}".encode()))
    return rng.standard_normal((draws, size))
