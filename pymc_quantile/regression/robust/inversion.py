"""Find a value's level on a `QuantileProcess`: one compiled pass for each draw and row."""

import math

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inner_kernel, small_kernel, subroutine

STEEPEST = 2.5  # A cubic whose end slopes are below 3 times its chord's is increasing.


@inner_kernel
def locate(
    values: Array, y: Array, grid: Array, shapes: Array, least_scales: Array, z: Array, slope: Array
) -> None:
    """Fill logit(CDF) and dQ/dz, both (draw, row, point). `values` are sorted in place."""
    last = len(grid) - 1
    for draw in range(values.shape[0]):
        for row in range(values.shape[1]):
            row_values = values[draw, row]
            _sort(row_values)
            for point in range(y.shape[1]):
                at = y[row, point]
                passed = 0
                for k in range(last + 1):
                    passed += row_values[k] <= at
                if 0 < passed <= last:
                    logit, derivative = _in_cell(row_values, grid, passed - 1, at)
                    z[draw, row, point] = logit
                    slope[draw, row, point] = derivative
                    continue
                side, end, inner = (1, last, last - 2) if passed else (0, 0, 2)
                scale = (row_values[end] - row_values[inner]) / (grid[end] - grid[inner])
                scale = max(scale, least_scales[draw, side])
                shape = shapes[draw, side]
                excess = shape * abs(at - row_values[end])
                distance = math.log1p(excess / scale) / shape
                z[draw, row, point] = grid[end] + (2 * side - 1) * distance
                slope[draw, row, point] = scale + excess


@small_kernel
def _sort(values: Array) -> None:
    """Sort in place by insertion, which is quickest where few levels cross."""
    for first in range(1, len(values)):
        value = values[first]
        place = first
        while place and value < values[place - 1]:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value


@subroutine
def _in_cell(values: Array, grid: Array, cell: int, y: float) -> tuple[float, float]:
    """Return logit(CDF) and dQ/dz at y, by inverting one cell's cubic with Newton's method."""
    width = grid[cell + 1] - grid[cell]
    rise = values[cell + 1] - values[cell]
    # These are the slopes at the cell's ends, over the chord's.
    start = 1.0
    end = 1.0
    if cell > 0:
        other = grid[cell] - grid[cell - 1]
        beside = (values[cell] - values[cell - 1]) * width / (other * rise)
        start = min((other + width * beside) / (other + width), STEEPEST * min(1.0, beside))
    if cell + 2 < len(grid):
        other = grid[cell + 2] - grid[cell + 1]
        beside = (values[cell + 2] - values[cell + 1]) * width / (other * rise)
        end = min((other + width * beside) / (other + width), STEEPEST * min(1.0, beside))
    square = 3 - 2 * start - end
    cube = start + end - 2
    share = (y - values[cell]) / rise
    t = share
    speed = 1.0
    for _ in range(30):
        speed = max(start + t * (2 * square + 3 * t * cube), 1e-12)
        step = min(max((t * (start + t * (square + t * cube)) - share) / speed, -0.25), 0.25)
        t = min(max(t - step, t / 4), (3 + t) / 4)
        if abs(step) < 1e-7:
            break
    return grid[cell] + width * t, speed * rise / width
