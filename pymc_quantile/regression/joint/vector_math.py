"""exp, log and dot as loops that compile to vector instructions, which calls to libm prevent."""

import math

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inner_kernel, summing_kernel

_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(15, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(21, 0, -2))
_BITS_OF_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))


@inner_kernel
def decay(values: Array, out: Array) -> None:
    """Write exp(-value) to `out`, for values from 0, with an absolute error under 1e-13."""
    for i in range(len(values)):
        reduced = -min(values[i], 40.0) / 64
        total = 0.0
        for coefficient in _EXP_SERIES:
            total = total * reduced + coefficient
        for _ in range(6):
            total *= total
        out[i] = total


@inner_kernel
def log_in_place(values: Array) -> None:
    """Overwrite positive, finite values with their logarithms, and any others with NaN."""
    for i in range(len(values)):
        bits = np.float64(values[i]).view(np.int64)
        power = (bits - _BITS_OF_ROOT_HALF) >> 52
        near_one = np.int64(bits - (power << 52)).view(np.float64)
        ratio = (near_one - 1) / (near_one + 1)
        total = 0.0
        for coefficient in _ATANH_SERIES:
            total = total * ratio * ratio + coefficient
        is_valid = (values[i] > 1e-300) & (values[i] < np.inf)
        values[i] = total * ratio + power * math.log(2) if is_valid else np.nan


@summing_kernel
def dot(first: Array, second: Array, size: int) -> float:
    """Return the dot product of the first `size` entries."""
    total = 0.0
    for i in range(size):
        total += first[i] * second[i]
    return total
