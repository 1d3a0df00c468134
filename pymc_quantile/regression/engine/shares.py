"""Check a solution by the share of its own rows that lie below each fitted quantile.

At a solution that share is near the level, overall and in each large group. A row within the sd of
its fit counts for either side, as a tied one must, but a large sd is no excuse. And a fit with d
degrees of freedom may interpolate up to d rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.residuals import Quantiles
from pymc_quantile.regression.engine.rows import Part, Source
from pymc_quantile.regression.engine.solver import Solution
from pymc_quantile.regression.engine.terms import indicators
from pymc_quantile.regression.exact.solutions import typical_size

_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)


class Misfit(NamedTuple):
    """Where the shares are off. `groups` has a mask for each grouping.

    The worst `share` is at this `level`, in the group at `place` (grouping, group), or if that is
    None, in all the rows.
    """

    groups: list[Array]
    level: float
    share: float
    place: tuple[int, int] | None


def misfit_of(source: Source, solution: Solution) -> Misfit | None:
    """Return where the shares are off, or None if they are right everywhere."""
    quantiles = Quantiles.of(solution, np.isin(solution.levels, _LEVELS))
    pilot = source.samples[0]
    scale = typical_size(quantiles.residuals(pilot).values[:, quantiles.levels == 0.5])
    penalised = solution.penalised
    if penalised is None or not penalised.problem.layout.groupings:
        sums = _sums(source.samples[-1], quantiles, scale)
    else:
        sums = source.total(_sums, quantiles, scale)
    freedom = quantiles.coefficients.shape[1]
    if penalised is not None:
        freedom += sum(block.freedom.sum() for block in penalised.effects.learned)
    rows = sums[0][0].max() ** 2 / sums[0][1].max()
    slack = constants.SHARE_SLACK + constants.SHARE_SLACK_A_FREEDOM * freedom / rows

    shares, deviances = zip(*(_deviances(of_sets, quantiles.levels, slack) for of_sets in sums))
    limit = 2 * np.log(sum(each.size for each in deviances) / constants.SHARE_FALSE_ALARMS)
    are_off = [each.max(axis=1) > limit for each in deviances]
    if not any(is_off.any() for is_off in are_off):
        return None
    worst = 0 if are_off[0].any() else int(np.argmax([each.max() for each in deviances]))
    group, level = np.unravel_index(deviances[worst].argmax(), deviances[worst].shape)
    place = (worst - 1, int(group)) if worst else None
    share = float(shares[worst][group, level])
    return Misfit(are_off[1:], float(quantiles.levels[level]), share, place)


def _sums(part: Part, quantiles: Quantiles, scale: float) -> list[Array]:
    """Return the sums (4, set, level) for all rows as one set, and then for each grouping.

    They are of w, of w^2, and of w over the rows that are surely below and perhaps below.
    """
    values, sds, weights = quantiles.residuals(part)
    near = np.clip(sds, 1e-6 * scale, constants.SHARE_MOST_NEAR * scale)
    squares = weights**2 * (part.squares / part.weights**2)[:, None]
    of_rows = weights, squares, weights * (values < -near), weights * (values <= near)
    ones = np.ones((len(values), 1))
    groupings = zip(part.columns.codes, part.group_counts)
    sets = [indicators(codes, ones, count) for codes, count in groupings]
    return [
        np.array([members.T @ of_row for of_row in of_rows])
        for members in [sparse.csr_array(ones), *sets]
    ]


def _deviances(sums: Array, levels: Array, slack: float) -> tuple[Array, Array]:
    """Return the shares (set, level) that are nearest to the levels, and binomial deviances.

    A share counts only as far as it is off by more than the `slack`.
    """
    weights, squares, surely, perhaps = sums
    weights = np.maximum(weights, 1e-150)
    shares = np.clip(levels, surely / weights, perhaps / weights).clip(0, 1)
    off = shares - np.clip(shares - levels, -slack, slack)
    divergence = special.rel_entr(off, levels) + special.rel_entr(1 - off, 1 - levels)
    return shares, 2 * divergence * weights**2 / np.maximum(squares, 1e-300)
