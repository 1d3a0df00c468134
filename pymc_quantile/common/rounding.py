"""Find out how sorted values were rounded, through any floating-point noise."""

import numpy as np

from pymc_quantile.common.types import Array

_FEWEST_VALUES = 6  # Fewer distinct values are more likely scores than measurements.
_MOST_DISTINCT = 0.95  # of the sample; with fewer repeats, rounding hardly matters
_EXAMINED = 100_000  # distinct values, from the middle, which bounds the memory
_NOISE_JUMP = 300  # A grid's step is at least this many times the largest gap that is noise,
_NOISE_SHARE = 1e-4  # and noise is at most this share of the range without the outer 2%.
_OFF_GRID = 0.02  # of a step


def _middle_gaps(values: Array) -> tuple[Array, int]:
    """Gaps between distinct values, and the number of those values."""
    is_new = values[1:] != values[:-1]
    count = 1 + int(np.count_nonzero(is_new))
    if count <= _EXAMINED:
        return np.diff(np.append(values[:1], values[1:][is_new])), count
    gaps = np.diff(values[len(values) // 2 - _EXAMINED // 2 :][:_EXAMINED])
    return gaps[gaps > 0], count


def merge_noise(values: Array) -> None:
    """Make values that differ only by noise equal, in place. 5.3 - 5.1 is not 0.2 in binary."""
    gaps = np.sort(_middle_gaps(values)[0])
    if len(gaps) < 2:
        return
    trim = len(values) // 50
    is_small = gaps[:-1] < _NOISE_SHARE * (values[-1 - trim] - values[trim])
    jumps = np.flatnonzero(is_small & (gaps[1:] > _NOISE_JUMP * gaps[:-1]))
    if not len(jumps):
        return
    # One chance pair of close values in a continuous sample is not noise: the rest is no grid.
    if not _grid_step(gaps[jumps[-1] + 1 :]):
        return
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > gaps[jumps[-1] + 1] / 10)
    lengths = np.diff(starts, append=len(values))
    values[:] = np.repeat(values[starts + lengths // 2], lengths)


def _grid_step(gaps: Array) -> float:
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    for most in (30, 1000, np.inf):  # Longer gaps refine the step, once it is known well enough.
        own = gaps[gaps < most * step]
        step = own.sum() / (own / step).round().sum()
    if np.abs(gaps / step - (gaps / step).round()).max() > _OFF_GRID:
        return 0.0
    short = float(f"{step:.3g}")
    return short if abs(short - step) < 1e-4 * step else float(f"{step:.6g}")


def resolution(values: Array, size: float) -> float:
    """The step of the grid that `size` tied values lie on, or 0 if they do not look rounded."""
    gaps, count = _middle_gaps(values)
    if count > _MOST_DISTINCT * size or count < _FEWEST_VALUES or not len(gaps):
        return 0.0
    return _grid_step(gaps)
