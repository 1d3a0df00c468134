"""Find out how sorted values were rounded, through any floating-point noise."""

import numpy as np

from pymc_quantile.common.types import Array

_FEWEST_VALUES = 6  # Fewer distinct values are more likely scores than measurements.
_MOST_DISTINCT = 0.95  # of the sample; with fewer repeats, rounding hardly matters
_EXAMINED = 100_000  # distinct values, from the middle, which bounds the memory
_NOISE_JUMP = 300  # A grid's step is at least this many times the largest gap that is noise.
_NOISE_BITS = 20
_LARGEST_NOISE = 2.0**-7
_PRODUCT_ERROR = 1e-12  # of a typical value: some thousand roundings of a double
_OFF_GRID = 0.02  # of a step
_MOST = 0.6  # of a sample


def _middle_gaps(values: Array) -> tuple[Array, int]:
    """Return the gaps between distinct sorted values, and the number of those values.

    Of a very large sample, only the gaps in the middle are returned.
    """
    is_new = values[1:] != values[:-1]
    count = 1 + int(np.count_nonzero(is_new))
    if count <= _EXAMINED:
        return np.diff(np.append(values[:1], values[1:][is_new])), count
    gaps = np.diff(values[len(values) // 2 - _EXAMINED // 2 :][:_EXAMINED])
    return gaps[gaps > 0], count


def _is_noise(gaps: Array, size: float) -> Array:
    """Return whether floating-point error could have made each gap, in values of this `size`.

    Such a gap is some units in the last place of the value, or of the larger numbers whose
    difference it was. So it is either minute, or a small multiple of a small power of two.
    """
    has_few_bits = np.frexp(gaps)[0] * 2**_NOISE_BITS % 1 == 0
    return (gaps < 1e-12 * size) | (has_few_bits & (gaps < _LARGEST_NOISE))


def merge_noise(values: Array) -> None:
    """Make values that differ only by noise equal, in place. 5.3 - 5.1 is not 0.2 in binary."""
    gaps = np.sort(_middle_gaps(values)[0])
    if len(gaps) < 2:
        return
    size = np.abs(values[[len(values) // 4, -1 - len(values) // 4]]).max()
    is_small = np.logical_and.accumulate(_is_noise(gaps[:-1], size))
    jumps = np.flatnonzero(is_small & (gaps[1:] > _NOISE_JUMP * gaps[:-1]))
    if not len(jumps):
        return
    # One chance pair of close values is not noise, nor is a whole sample beside a few far values.
    noise = gaps[jumps[-1]]
    steps = gaps[jumps[-1] + 1 :]
    if not _grid_step(steps) or (len(steps) < _FEWEST_VALUES - 1 and noise > 1e-15 * size):
        return
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > steps[0] / 10)
    lengths = np.diff(starts, append=len(values))
    if (values[starts + lengths - 1] - values[starts]).max() <= 20 * noise:
        values[:] = np.repeat(values[starts + lengths // 2], lengths)


def with_ties_restored(computed: Array) -> Array:
    """Return computed values with those that differ only by floating-point error made equal.

    A matrix product rounds a row by its position, so equal rows can get unequal fitted values.
    Anything that ranks them would then depend on the rows' order, and on the processor.
    """
    distinct, places = np.unique(computed, return_inverse=True)
    tolerance = _PRODUCT_ERROR * np.median(np.abs(computed))
    is_first = np.diff(distinct, prepend=-np.inf) > tolerance
    return distinct[is_first][is_first.cumsum() - 1][places]


def censoring_edges(limits: Array, side: int, half: Array | float, seen: Array) -> Array:
    """Return where the half-lines of rounded, censored values start.

    `side` is 1 for right-censoring, and `half` is half of the rounding's step. All that would round
    to a limit is censored, as under `pm.Censored`. If some `seen` values equal the limit, that
    cannot be so, and the censored ones outlasted them, as for Kaplan and Meier. A limit that is not
    on the grid was not rounded.
    """
    steps = (limits - seen[0]) / np.where(np.greater(half, 0), 2 * np.asarray(half), np.inf)
    is_on_grid = np.abs(steps - steps.round()) < _OFF_GRID
    return limits + side * is_on_grid * np.where(np.isin(limits, seen), half, np.negative(half))


def _grid_step(gaps: Array) -> float:
    """Return the step of which all these gaps are whole multiples, or 0 if there is none."""
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    for most in (30, 1000, np.inf):  # Longer gaps refine the step, once it is known well enough.
        short_gaps = gaps[gaps < most * step]
        step = short_gaps.sum() / (short_gaps / step).round().sum()
    if np.abs(gaps / step - (gaps / step).round()).max() > _OFF_GRID:
        return 0.0
    short = float(f"{step:.3g}")
    return short if abs(short - step) < 1e-4 * step else float(f"{step:.6g}")


def resolution(values: Array, size: float) -> float:
    """Return the step of the grid that `size` sorted values lie on, or 0 if there is none."""
    gaps, count = _middle_gaps(values)
    if count > _MOST_DISTINCT * size or count < _FEWEST_VALUES or not len(gaps):
        return 0.0
    return _grid_step(gaps)


def usual_resolution(values: Array) -> float:
    """Return the step of a grid that most of these values lie on, or 0 if there is none."""
    distinct, counts = np.unique(values, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    enough = np.searchsorted(counts[order].cumsum(), _MOST * len(values)) + 1
    commonest = order[: max(enough, _FEWEST_VALUES)]
    if len(commonest) < _FEWEST_VALUES or counts[commonest].min() < 2:
        return 0.0
    return _grid_step(np.diff(np.sort(distinct[commonest])))
