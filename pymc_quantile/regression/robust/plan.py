"""The plan of a robust fit: its estimator, its levels and its tails, and the reason for each."""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.grid import grid_levels
from pymc_quantile.regression.engine.solver import Solution
from pymc_quantile.regression.exact.bootstrap import expected_seconds
from pymc_quantile.regression.tables.preparation import Prepared
from pymc_quantile.regression.tables.training import Training

FEWEST_DRAWS = 500  # in all chains, however costly each is
_DEFAULT_DRAWS = 4000


class Tails(NamedTuple):
    """The levels that keep their coefficients, the sides with a learned tail, and the `reach`."""

    kept: slice
    learned: tuple[int, ...]
    reach: tuple[float, float]


class Plan(NamedTuple):
    """How some rows are to be fitted.

    There are two estimators: the Bayesian bootstrap of exact regression quantiles, and the engine's
    normal approximation. `seconds` is what one draw of the first is expected to take. It is
    infinite if the bootstrap cannot take the rows, or would take too long.
    """

    training: Training
    levels: Array
    seconds: float
    needs_bootstrap: bool

    @property
    def can_bootstrap(self) -> bool:
        """Whether the bootstrap can take these rows, and in good time."""
        return math.isfinite(self.seconds)

    def short_of(self, far_shares: Array) -> "Plan":
        """Return the plan without the levels near far values, whose shares on each side these are.

        It is for fits with effects, as no smooth basis function of the level could follow such
        values.
        """
        below, above = np.minimum(constants.FAR_VALUE_MARGIN * far_shares, constants.MOST_LEFT_OUT)
        return self._replace(
            levels=self.levels[(self.levels >= below) & (self.levels <= 1 - above)]
        )

    def falls_back(self, solution: Solution) -> bool:
        """Return whether the bootstrap must take over, as levels are tied or did not converge."""
        is_tied = solution.state.tied.max() >= 1
        return self.can_bootstrap and bool(is_tied or solution.is_unconverged.any())

    def tails(self, known_reach: tuple[float, float] | None, bounds: Array) -> Tails:
        """Return where the fitted levels end and tails begin, given the rows' `known_reach`.

        A side gets no tail if censoring, a point mass at its end or far values cut it short, or on
        Dask, where the furthest rows are not at hand.
        """
        training = self.training
        levels = self.levels
        rows = training.size.effective_rows
        terms = len(training.design.terms)
        beyond = max(constants.TAIL_ROWS, constants.TAIL_ROWS_A_TERM * terms)
        least = min(beyond / rows, constants.USUAL_LEVEL)
        edges = np.searchsorted(levels, [least - 1e-12, 1 - least + 1e-12])
        reach = list(known_reach or (levels[0], levels[-1]))
        is_whole = training.whole is None and not training.sides.any()
        is_whole &= rows >= constants.FEWEST_ROWS_FOR_A_TAIL
        learned = []
        for side, sign in enumerate((-1, 1)):
            is_uncut = levels[-side] == grid_levels(rows, terms)[-side] and np.isinf(bounds[side])
            if is_whole and is_uncut and sign * reach[side] >= sign * levels[edges[side] - side]:
                learned.append(side)
                reach[side] = abs(side - constants.ROWS_BEYOND_REACH / rows)
            else:
                edges[side] = side * len(levels)
        return Tails(slice(*edges), tuple(learned), (float(reach[0]), float(reach[1])))


def plan(prepared: Prepared, fewest_units: float) -> Plan:
    """Return the plan for these rows, given the least effective sample size of any term.

    The bootstrap earns its cost where a term has few rows, and wherever it is cheap.
    """
    training = prepared.training
    seconds = bootstrap_seconds(prepared)
    is_cheap = _DEFAULT_DRAWS * seconds < constants.CHEAP_SECONDS and not training.units.is_combined
    rows_a_term = training.size.effective_rows / len(training.design.terms)
    is_thin = min(rows_a_term, fewest_units) < constants.NORMAL_ROWS
    needs_bootstrap = math.isfinite(seconds) and (is_cheap or is_thin)
    seen = np.average(training.sides == 0, weights=training.units.weights)
    levels = grid_levels(training.size.effective_rows * seen, len(training.design.terms))
    return Plan(training, levels, seconds, needs_bootstrap)


def bootstrap_seconds(prepared: Prepared) -> float:
    """Return what a draw of the bootstrap is expected to take, or infinity if it is no option.

    It takes only plain terms and uncensored rows that are in memory.
    """
    training = prepared.training
    is_plain = not training.design.is_mixed and not training.sides.any()
    if not is_plain or training.whole is not None or prepared.distinct is None:
        return math.inf
    size = training.size
    terms = len(training.design.terms)
    units = size.effective_clusters or size.effective_rows
    levels = len(grid_levels(size.effective_rows, terms))
    seconds = expected_seconds(len(prepared.distinct.rows), terms, units, levels)
    return seconds if seconds * FEWEST_DRAWS < constants.MOST_SECONDS else math.inf
