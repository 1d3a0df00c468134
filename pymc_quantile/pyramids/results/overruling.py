"""Check a posterior for a prior or a base that has overruled the data."""

import numpy as np

from pymc_quantile.common.checks import warn
from pymc_quantile.pyramids.maths import conflict
from pymc_quantile.pyramids.maths.draws import PyramidDraws
from pymc_quantile.pyramids.results.observed import Observed


def check_counts(
    name: str,
    draws: PyramidDraws,
    observed: Observed,
    batch: tuple[int, ...],
    labels: list[str] | None,
) -> str:
    """Warn if the values below some knot are far from its level, and return a line for printing.

    `observed` has arrays of the shape (row, value). The pyramids have a `batch` shape, and perhaps
    `labels`.
    """
    _, _, weights, lower, upper = observed
    index = draws.rows.repeat(lower.shape[1])
    shape = (len(draws.knots), *lower.shape)
    ends = [np.broadcast_to(draws.base.cdf(end[None]), shape) for end in (lower, upper)]
    excesses = [
        conflict.excesses(
            conflict.count_below(knots, index, low.ravel(), high.ravel(), weights.ravel()),
            draws.levels,
        )
        for knots, low, high in zip(draws.knots, *ends)
    ]
    worst = conflict.find_conflict(np.array(excesses), draws.levels, batch)
    where = f"the count below level {worst.level:g} is {abs(worst.errors):.1f} standard errors off"
    if worst.is_beyond_chance:
        warn(worst.message(name, labels))
    return f"{'FAILED;' if worst.is_beyond_chance else 'passed; at worst'} {where}"
