"""The posterior of one pyramid, as the compiled moves see it.

Knots are padded with 0 and 1. A state has one column a knot and the rows named below, so a move
costs a binary search for each knot that it shifts, and never a pass over the data.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_quantile.common.jit import inner_kernel, kernel
from pymc_quantile.common.types import Array
from pymc_quantile.pyramid import median_dirichlet
from pymc_quantile.pyramid.counts import count_below, mean_density, rank

KNOT, EXACT_RANK, SUBSTITUTE_RANK, CELL_TERM = range(4)
LEFT, RIGHT, ORDER = range(3)
LEVEL, LOG_MASS, CONCENTRATION, CENTER = range(4)
MIN_WIDTH = 1e-14  # narrower cells would not survive the round trip through the transform
_LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(1024)])


class Target(NamedTuple):
    """Everything that one pyramid's conditional posterior depends on."""

    tree: Array  # LEFT and RIGHT parent of each padded knot; ORDER, parents first, from column 1
    nodes: Array  # LEVEL, LOG_MASS of the cell to the left, and the prior's parameters
    median_dirichlet: bool  # CENTER is then a shift of logit V; otherwise it is the mean of V
    adaptive: bool
    points: Array  # rank table of the exact likelihood's points
    by_lower: Array  # its intervals (lower, upper, weight), sorted by lower end
    by_upper: Array  # the same, sorted by upper end
    substitute: Array  # rank table of the substitute likelihood
    callback: int  # address of a function that scores the trial knots on all other terms, or 0


@intrinsic
def _call(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.FunctionType(ir.DoubleType(), []).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], pointer), [])

    return types.float64(types.int64), generate


@inner_kernel
def other_terms(target: Target) -> float:
    """The model's own log-density of the trial knots, for the terms that are not compiled."""
    return _call(target.callback) if target.callback else 0.0  # type: ignore[call-arg]


@inner_kernel
def log_factorial(count: float) -> float:
    """From a table, or Stirling's series where it is exact to rounding: both beat lgamma."""
    if 0 <= count < len(_LOG_FACTORIALS) and count == int(count):
        return _LOG_FACTORIALS[int(count)]
    if count < 30:
        return math.lgamma(max(count, 0.0) + 1)
    y = 1 / (count * count)
    series = (1 / 12 - y * (1 / 360 - y / 1260)) / count
    return (count + 0.5) * math.log(count) - count + 0.9189385332046727 + series


@inner_kernel
def _log_factor(
    below: float, above: float, a: float, center: float, is_median_dirichlet: bool, constant: bool
) -> float:
    width = below + above
    if is_median_dirichlet:
        tilt = math.exp(center)
        total = below + tilt * above
        jacobian = math.log(tilt * width / (total * total))
        return median_dirichlet.log_density(below / total, a) + jacobian
    alpha, beta = a * center, a * (1 - center)
    value = (alpha - 1) * math.log(below) + (beta - 1) * math.log(above) + (1 - a) * math.log(width)
    if constant:
        value += math.lgamma(a) - math.lgamma(alpha) - math.lgamma(beta)
    return value


@inner_kernel
def log_prior(target: Target, knots: Array, knot: int) -> float:
    """log p(V) - log(the parents' gap), up to a constant: one factor of eq. (15)."""
    below = knots[knot] - knots[target.tree[LEFT, knot]]
    above = knots[target.tree[RIGHT, knot]] - knots[knot]
    a, center = target.nodes[CONCENTRATION, knot], target.nodes[CENTER, knot]
    if target.adaptive:
        a /= below + above
    return _log_factor(below, above, a, center, target.median_dirichlet, target.adaptive)


@kernel
def total_log_prior(
    tree: Array, knots: Array, a: Array, center: Array, is_median_dirichlet: bool, adaptive: bool
) -> float:
    """The sum of log p(V) - log(the parents' gap) over a table of padded pyramids (eq. 15)."""
    total = 0.0
    for row in range(len(knots)):
        for knot in range(1, knots.shape[1]):
            if not knots[row, knot] - knots[row, knot - 1] > MIN_WIDTH * knots[row, knot]:
                return -np.inf
        for knot in range(1, knots.shape[1] - 1):
            below = knots[row, knot] - knots[row, tree[LEFT, knot]]
            above = knots[row, tree[RIGHT, knot]] - knots[row, knot]
            own = a[row, knot - 1] / (below + above) if adaptive else a[row, knot - 1]
            if not own > 0:
                return -np.inf
            total += _log_factor(
                below, above, own, center[row, knot - 1], is_median_dirichlet, True
            )
    return total


@inner_kernel
def score_cells(target: Target, state: Array, left: int, right: int) -> float:
    """Refresh the ranks strictly between two knots; return the log-likelihood of those cells."""
    total = 0.0
    for knot in range(left + 1, right + 1):
        x = state[KNOT, knot]
        width = x - state[KNOT, knot - 1]
        if not width > MIN_WIDTH * x:
            return -np.inf
        term, log_mass = 0.0, target.nodes[LOG_MASS, knot]
        if target.points.size:
            if knot < right:
                state[EXACT_RANK, knot] = rank(target.points, x)
            count = state[EXACT_RANK, knot] - state[EXACT_RANK, knot - 1]
            term += count * (log_mass - math.log(width))
        if target.substitute.size:
            if knot < right:
                state[SUBSTITUTE_RANK, knot] = rank(target.substitute, x)
            count = state[SUBSTITUTE_RANK, knot] - state[SUBSTITUTE_RANK, knot - 1]
            term += count * log_mass - log_factorial(count)
        state[CELL_TERM, knot] = term
        total += term
    return total


@inner_kernel
def score_intervals(target: Target, knots: Array, left: int, right: int) -> float:
    """The log-likelihood of the rounded and censored values with an end between two knots."""
    start, stop = knots[left], knots[right] if knots[right] < 1 else np.inf
    levels, total = target.nodes[LEVEL], 0.0
    table = target.by_lower
    first = count_below(table[0], start)
    for knot in range(left + 1, right + 1):
        last, inside = count_below(table[0], knots[knot] if knot < right else stop), 0.0
        for i in range(first, last):
            if table[1, i] <= knots[knot]:
                inside += table[2, i]  # These share one logarithm.
            else:
                total += table[2, i] * math.log(
                    mean_density(knots, levels, table[0, i], table[1, i])
                )
        total += inside * (target.nodes[LOG_MASS, knot] - math.log(knots[knot] - knots[knot - 1]))
        first = last
    table = target.by_upper
    for i in range(count_below(table[1], start), count_below(table[1], min(stop, 1.0))):
        if table[0, i] < start:
            total += table[2, i] * math.log(mean_density(knots, levels, table[0, i], table[1, i]))
    return total


@inner_kernel
def likelihood_change(target: Target, state: Array, trial: Array, left: int, right: int) -> float:
    """The gain in log-likelihood from a trial that differs only between two knots."""
    change = score_cells(target, trial, left, right)
    for knot in range(left + 1, right + 1):
        change -= state[CELL_TERM, knot]
    if target.by_lower.size and change > -np.inf:
        change += score_intervals(target, trial[KNOT], left, right)
        change -= score_intervals(target, state[KNOT], left, right)
    return change


@inner_kernel
def prior_change(target: Target, state: Array, trial: Array, left: int, right: int) -> float:
    """The gain in log-prior from a trial that differs only between two knots."""
    change = 0.0
    for knot in range(1, state.shape[1] - 1):
        if (
            left < knot < right
            or left < target.tree[LEFT, knot] < right
            or left < target.tree[RIGHT, knot] < right
        ):
            change += log_prior(target, trial[KNOT], knot) - log_prior(target, state[KNOT], knot)
    return change


@inner_kernel
def copy_knots(source: Array, destination: Array, left: int, right: int) -> None:
    """Copy the part of a state between two knots."""
    for row in range(4):
        for knot in range(left + 1, right + 1):
            destination[row, knot] = source[row, knot]


@inner_kernel
def start(target: Target, state: Array, trial: Array) -> None:
    """Complete a state whose knots are set, and make the trial equal to it."""
    last = state.shape[1] - 1
    state[EXACT_RANK, last] = rank(target.points, 1.0)
    state[SUBSTITUTE_RANK, last] = rank(target.substitute, 1.0)
    score_cells(target, state, 0, last)
    copy_knots(state, trial, 0, last)


@inner_kernel
def settle(
    target: Target,
    state: Array,
    trial: Array,
    left: int,
    right: int,
    log_ratio: float,
    uniform: float,
) -> bool:
    """The Metropolis-Hastings decision. Afterwards the state and the trial agree again.

    Column 0 has no cell, so its CELL_TERM keeps the state's score on the other terms.
    """
    others = other_terms(target) if log_ratio > -np.inf else 0.0
    log_ratio += others - state[CELL_TERM, 0]
    if log_ratio >= 0 or math.log(uniform) < log_ratio:
        copy_knots(trial, state, left, right)
        state[CELL_TERM, 0] = others
        return True
    copy_knots(state, trial, left, right)
    return False
