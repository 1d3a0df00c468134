"""The posterior of one pyramid, as the compiled moves see it.

Knots are padded with 0 and 1. A state has one column a knot and the rows named below, so a move
costs a binary search for each knot that it shifts, and never a pass over the data.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inlined_kernel, small_kernel, subroutine
from pymc_quantile.pyramids.maths import median_dirichlet
from pymc_quantile.pyramids.maths.counts import (
    count_below,
    density_across,
    mean_density,
    rank,
    weight_below,
)
from pymc_quantile.pyramids.maths.standard_laws import UNIT, ppf
from pymc_quantile.pyramids.maths.tree import WEAK_CONCENTRATION, WEAK_SHARE
from pymc_quantile.pyramids.step.location_scale import LocationScale, location_scale_rank

Span: TypeAlias = tuple[int, int]
KNOT, EXACT_RANK, SUBSTITUTE_RANK, CELL_TERM = range(4)
LEFT, RIGHT, ORDER = range(3)
LEVEL, LOG_MASS, CONCENTRATION, CENTER, STRONG_LOG_ODDS = range(5)
FAMILIES = ("beta", "median_dirichlet", "robust")
BETA, MEDIAN_DIRICHLET, ROBUST = range(3)
MIN_WIDTH = 1e-14  # narrower cells would not survive the round trip through the transform
_LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(1024)])


class Target(NamedTuple):
    """Everything that one pyramid's conditional posterior depends on."""

    tree: Array  # LEFT and RIGHT parent of each padded knot; ORDER, parents first, from column 1
    nodes: Array  # LEVEL, LOG_MASS of the cell to the left, and the prior's parameters
    family: int  # For MEDIAN_DIRICHLET, CENTER is a shift of logit V; otherwise the mean of V.
    adaptive: bool
    base: LocationScale  # The points lie on its law's standard scale.
    tables: Array  # The next five are spans of its columns.
    points: Span  # rank table of the exact likelihood's points
    by_lower: Span  # its intervals (lower, upper, weight), sorted by lower end
    by_upper: Span  # the same, sorted by upper end
    substitute: Span  # the substitute likelihood's rank table, or its table of `location_scale.py`
    spread: Span  # rank table of the exact likelihood with each interval spread evenly
    others: int  # address of a function that scores the trial knots on all other terms, or 0


@small_kernel
def is_used(span: Span) -> bool:
    """Return whether the table with this span has any rows."""
    return span[1] > span[0]


@small_kernel
def add_log(total: float, product: float, value: float, weight: float) -> tuple[float, float]:
    """Add weight * log(value) to total + log(product). Rows of weight one share a logarithm."""
    if weight != 1 or not 1e-100 < value < 1e100:
        return total + weight * math.log(value) if weight else total, product
    if 1e-100 < product < 1e100:
        return total, product * value
    return total + math.log(product), value


@small_kernel
def log_factorial(count: float) -> float:
    """Return log(count!), from a table or by Stirling's series, which both beat lgamma."""
    if 0 <= count < len(_LOG_FACTORIALS) and count == int(count):
        return _LOG_FACTORIALS[int(count)]
    if count < 12:  # From there on the series is within 2e-11.
        return math.lgamma(max(count, 0.0) + 1)
    y = 1 / (count * count)
    series = (1 / 12 - y * (1 / 360 - y / 1260)) / count
    return (count + 0.5) * math.log(count) - count + 0.9189385332046727 + series


@subroutine
def _beta_constant(a: float, center: float) -> float:
    """Return the log of the normalising constant of Beta(a center, a (1 - center))."""
    return math.lgamma(a) - math.lgamma(a * center) - math.lgamma(a * (1 - center))


@small_kernel
def _beta_factor(below: float, above: float, a: float, center: float) -> float:
    """Return one knot's log prior factor for a Beta split, without `_beta_constant`."""
    value = (a * center - 1) * math.log(below) + (a * (1 - center) - 1) * math.log(above)
    return value + (1 - a) * math.log(below + above)


@subroutine
def _strong_log_odds(a: float, center: float) -> float:
    """Return the log of the robust prior's strong share over its weak one, constants included."""
    constants = _beta_constant(a, center) - _beta_constant(WEAK_CONCENTRATION, center)
    return math.log((1 - WEAK_SHARE) / WEAK_SHARE) + constants


@subroutine
def _robust_factor(below: float, above: float, a: float, center: float, log_odds: float) -> float:
    """Return one knot's log prior factor for the mixture of a weak and a strong Beta split.

    It leaves out the weak one's share and constant. `log_odds` is `_strong_log_odds`.
    """
    weak = _beta_factor(below, above, WEAK_CONCENTRATION, center)
    strong = _beta_factor(below, above, a, center) + log_odds
    return max(weak, strong) + math.log1p(math.exp(-abs(weak - strong)))


@subroutine
def split_constants(a: float, center: float, family: int) -> tuple[float, float]:
    """Return what `split_factor` leaves out, and the `log_odds` that it takes."""
    if family == ROBUST:
        weak = math.log(WEAK_SHARE) + _beta_constant(WEAK_CONCENTRATION, center)
        return weak, _strong_log_odds(a, center)
    return _beta_constant(a, center) if family == BETA else 0.0, 0.0


@small_kernel
def split_factor(
    below: float, above: float, a: float, center: float, family: int, log_odds: float
) -> float:
    """Return the log prior factor of a knot at these distances from its parents (eq. 15).

    Its constant is costly, and most moves do not change it. See `split_constants`.
    """
    if family == MEDIAN_DIRICHLET:
        tilt = math.exp(center)
        total = below + tilt * above
        jacobian = math.log(tilt * (below + above) / (total * total))
        return median_dirichlet.log_density(below / total, a) + jacobian
    if family == ROBUST:
        return _robust_factor(below, above, a, center, log_odds)
    return _beta_factor(below, above, a, center)


@small_kernel
def set_prior(nodes: Array, a: Array, center: Array, family: int) -> None:
    """Write one pyramid's concentrations and centres, by knot, into `Target.nodes`."""
    for knot in range(len(a)):
        nodes[CONCENTRATION, knot + 1] = a[knot]
        nodes[CENTER, knot + 1] = center[knot]
        if family == ROBUST:
            nodes[STRONG_LOG_ODDS, knot + 1] = _strong_log_odds(a[knot], center[knot])


@small_kernel
def log_prior(target: Target, knots: Array, knot: int) -> float:
    """Return one knot's log p(V) - log(its parents' gap), up to a constant (eq. 15)."""
    below = knots[knot] - knots[target.tree[LEFT, knot]]
    above = knots[target.tree[RIGHT, knot]] - knots[knot]
    a = target.nodes[CONCENTRATION, knot]
    center = target.nodes[CENTER, knot]
    constant = 0.0
    log_odds = target.nodes[STRONG_LOG_ODDS, knot]
    if target.adaptive:
        a /= below + above
        constant, log_odds = split_constants(a, center, target.family)
    return constant + split_factor(below, above, a, center, target.family, log_odds)


@subroutine
def add_log_priors(
    tree: Array, states: Array, prior: Array, family: tuple[int, bool], constant: bool, out: Array
) -> None:
    """Add each pyramid's log prior (eq. 15) to `out`. Unless asked, a `constant` may be left out.

    `prior` has the concentrations and the centres, by pyramid and knot.
    """
    kind, adaptive = family
    needs_constants = constant or adaptive or kind == ROBUST
    for knot in range(1, states.shape[2] - 1):
        last = (np.nan, np.nan)
        constants = (0.0, 0.0)
        for pyramid in range(len(states)):
            knots = states[pyramid, KNOT]
            below = knots[knot] - knots[tree[LEFT, knot]]
            above = knots[tree[RIGHT, knot]] - knots[knot]
            a = prior[0, pyramid, knot - 1] / (below + above if adaptive else 1.0)
            center = prior[1, pyramid, knot - 1]
            is_apart = knots[knot] - knots[knot - 1] > MIN_WIDTH * knots[knot]
            is_apart &= knots[knot + 1] - knots[knot] > MIN_WIDTH * knots[knot + 1]
            if not (is_apart and a > 0):
                out[pyramid] = -np.inf
                continue
            if needs_constants and (a, center) != last:  # Most batches share one prior.
                last = (a, center)
                constants = split_constants(a, center, kind)
            out[pyramid] += constants[0] + split_factor(below, above, a, center, kind, constants[1])


@small_kernel
def substitute_rank(target: Target, knot: float) -> float:
    """Return the weight of the substitute likelihood's rows below a knot."""
    if target.base.law == UNIT:
        return rank(target.tables, target.substitute, knot)
    return location_scale_rank(target.tables, target.substitute, target.base, knot)


@small_kernel
def score_cells(target: Target, state: Array, left: int, right: int) -> float:
    """Refresh the ranks strictly between two knots; return the log-likelihood of those cells."""
    total = 0.0
    for knot in range(left + 1, right + 1):
        x = state[KNOT, knot]
        width = x - state[KNOT, knot - 1]
        if not width > MIN_WIDTH * x:
            return -np.inf
        term = 0.0
        log_mass = target.nodes[LOG_MASS, knot]
        if is_used(target.points):
            if knot < right:
                on_scale = ppf(target.base.law, x)
                state[EXACT_RANK, knot] = weight_below(target.tables, target.points, on_scale)
            count = state[EXACT_RANK, knot] - state[EXACT_RANK, knot - 1]
            term += count * (log_mass - math.log(width))
        if is_used(target.substitute):
            if knot < right:
                state[SUBSTITUTE_RANK, knot] = substitute_rank(target, x)
            count = state[SUBSTITUTE_RANK, knot] - state[SUBSTITUTE_RANK, knot - 1]
            term += count * log_mass - log_factorial(count)
        state[CELL_TERM, knot] = term
        total += term
    return total


@subroutine
def score_intervals(target: Target, knots: Array, left: int, right: int) -> float:
    """Return the log-likelihood of the intervals that have an end between two knots."""
    start = knots[left]
    stop = knots[right] if knots[right] < 1 else np.inf
    levels = target.nodes[LEVEL]
    total = 0.0
    product = 1.0
    lower, upper, weights = _intervals(target.tables, target.by_lower)
    first = count_below(lower, start)
    for cell in range(left, right):
        edge = knots[cell + 1]
        inside = 0.0
        last = count_below(lower, edge if cell + 1 < right else stop)
        for i in range(np.uint64(first), np.uint64(last)):
            if upper[i] <= edge:
                inside += weights[i]  # These share one logarithm.
            else:
                mean = density_across(knots, levels, cell, lower[i], upper[i])
                total, product = add_log(total, product, mean, weights[i])
        total += inside * (target.nodes[LOG_MASS, cell + 1] - math.log(edge - knots[cell]))
        first = last
    lower, upper, weights = _intervals(target.tables, target.by_upper)
    for i in range(count_below(upper, start), count_below(upper, min(stop, 1.0))):
        if lower[i] < start:
            mean = mean_density(knots, levels, lower[i], upper[i])
            total, product = add_log(total, product, mean, weights[i])
    return total + math.log(product)


@small_kernel
def _intervals(tables: Array, span: Span) -> tuple[Array, Array, Array]:
    """Return the lower ends, upper ends and weights in this span of the tables."""
    start, stop = span
    return tables[0, start:stop], tables[1, start:stop], tables[2, start:stop]


@inlined_kernel
def likelihood_change(target: Target, state: Array, trial: Array, left: int, right: int) -> float:
    """Return the gain in log-likelihood from a trial that differs only between two knots."""
    change = score_cells(target, trial, left, right)
    for knot in range(left + 1, right + 1):
        change -= state[CELL_TERM, knot]
    if is_used(target.by_lower) and change > -np.inf:
        change += score_intervals(target, trial[KNOT], left, right)
        change -= score_intervals(target, state[KNOT], left, right)
    return change


@small_kernel
def _factor_change(target: Target, old: Array, new: Array, knot: int) -> float:
    """Return the gain in one knot's `log_prior`. A Beta's is a sum over the gaps that changed."""
    if target.family != BETA or target.adaptive:
        return log_prior(target, new, knot) - log_prior(target, old, knot)
    left = target.tree[LEFT, knot]
    right = target.tree[RIGHT, knot]
    a = target.nodes[CONCENTRATION, knot]
    alpha = a * target.nodes[CENTER, knot]
    change = 0.0
    gaps = (left, knot, alpha - 1), (knot, right, a - alpha - 1), (left, right, 1 - a)
    for low, high, power in gaps:
        ratio = (new[high] - new[low]) / (old[high] - old[low])
        change += power * math.log(ratio) if new[low] != old[low] or new[high] != old[high] else 0.0
    return change


@subroutine
def prior_change(target: Target, state: Array, trial: Array, left: int, right: int) -> float:
    """Return the gain in log-prior from a trial that differs only between two knots."""
    change = 0.0
    for knot in range(1, state.shape[1] - 1):
        if (
            left < knot < right
            or left < target.tree[LEFT, knot] < right
            or left < target.tree[RIGHT, knot] < right
        ):
            change += _factor_change(target, state[KNOT], trial[KNOT], knot)
    return change


@small_kernel
def copy_knots(source: Array, destination: Array, left: int, right: int) -> None:
    """Copy the part of a state between two knots."""
    for row in range(4):
        for knot in range(left + 1, right + 1):
            destination[row, knot] = source[row, knot]


@inlined_kernel
def start(target: Target, state: Array, trial: Array) -> float:
    """Complete a state whose knots are set, and make the trial equal to it. Score its cells."""
    last = state.shape[1] - 1
    state[EXACT_RANK, last] = rank(target.tables, target.points, 1.0)
    state[SUBSTITUTE_RANK, last] = substitute_rank(target, 1.0)
    total = score_cells(target, state, 0, last)
    copy_knots(state, trial, 0, last)
    return total
