"""Matrices that may be sparse."""

import numpy as np
from scipy import sparse

from pymc_quantile.common.types import Array


def dense(matrix: Array | sparse.sparray) -> Array:
    """Return a dense or a sparse matrix as a NumPy array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
