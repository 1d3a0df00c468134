"""Check for prior-data conflict: whether a prior or a base has overruled the data.

Whatever the true law, the number of values below its quantile is binomial at that level. So in a
sound posterior the standardised count z has a mean near zero: if the data came from the prior,
that mean varies between samples by 1 - Var(z), the part of z's variance that the posterior lacks.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array

DRAWS = 40  # of the posterior, which are enough for the check
_FALSE_ALARMS = 0.05  # over all knots of all pyramids, by Bonferroni's bound
_LEAST_VARIANCE = 0.35  # of that mean. Var(z) differs between samples, so one says little of it.
_FAR_GROUP = " If that group lies far from the others, give their locations a heavier-tailed prior."


class Counts(NamedTuple):
    """The weight (pyramid, knot) surely below each knot, the most that may be, and the total."""

    least: Array
    most: Array
    total: Array


def count_below(knots: Array, index: Array, lower: Array, upper: Array, weights: Array) -> Counts:
    """Return the counts for these intervals. Each belongs to the pyramid at its `index`."""
    pyramids, size = knots.shape

    def below(values: Array) -> Array:
        cells = sum(values > knots[index, knot] for knot in range(size))
        counts = np.bincount(index * (size + 1) + cells, weights, pyramids * (size + 1))
        return counts.reshape(pyramids, -1).cumsum(axis=1)

    least = below(upper)
    most = least if lower is upper else below(lower)
    return Counts(least[:, :-1], most[:, :-1], least[:, -1:])


def excesses(counts: Counts, levels: Array) -> Array:
    """Return the standardised counts (pyramid, knot). A value that may lie on either side helps.

    They are deviance residuals, which stay nearly normal where a count is small and so skewed.
    """
    expected = counts.total * levels
    nearest = expected.clip(counts.least, counts.most)
    above = np.maximum(counts.total - nearest, 0)
    half_deviance = special.kl_div(nearest, expected) + special.kl_div(
        above, counts.total - expected
    )
    return np.sign(nearest - expected) * np.sqrt(2 * np.maximum(half_deviance, 0))


class Conflict(NamedTuple):
    """The knot that strays most, in `errors`. Those are positive if too many values lie below."""

    errors: float
    level: float
    pyramid: tuple[int, ...]
    position: int  # of that pyramid, in the flat batch
    is_beyond_chance: bool

    def message(self, name: str, labels: list[str] | None) -> str:
        """Return the warning for the variable of this name, whose pyramids may have `labels`."""
        label = repr(labels[self.position]) if labels else list(self.pyramid)
        which = f" in pyramid {label}" if self.pyramid else ""
        return (
            f"The prior or the base of {name!r} overrules the data{which}: far "
            f"{'more' if self.errors > 0 else 'fewer'} of the values lie below the knot at level "
            f"{self.level:g} than that level says, so its intervals cannot be trusted. Use "
            'concentration="robust" (2 in a copula) and a base nearer to the data. If only the '
            f"quantiles matter, use SubstituteLikelihood.{_FAR_GROUP if self.pyramid else ''}"
        )


def find_conflict(draws: Array, levels: Array, batch: tuple[int, ...]) -> Conflict:
    """Return the worst knot, from `draws` (draw, pyramid, knot) of the `excesses`."""
    variance = np.maximum(1 - draws.var(axis=0), _LEAST_VARIANCE) + draws.var(axis=0) / len(draws)
    errors = draws.mean(axis=0) / np.sqrt(variance)
    pyramid, knot = np.unravel_index(np.abs(errors).argmax(), errors.shape)
    worst = float(errors[pyramid, knot])
    place = tuple(map(int, np.unravel_index(pyramid, batch))) if len(errors) > 1 else ()
    limit = -special.ndtri(_FALSE_ALARMS / 2 / errors.size)
    return Conflict(worst, float(levels[knot]), place, int(pyramid), bool(abs(worst) > limit))
