"""Which levels a regression's rows can tell of."""

import numpy as np
from scipy import special

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array
from pymc_quantile.regression.data.training import ConditionalLaw, Training
from pymc_quantile.regression.robust import grid


def least_level(training: Training) -> float:
    """How far into either tail an exact plane has enough rows beyond it."""
    return grid.least_level(training.size.effective_rows, len(training.design.terms))


def warn_of_thin_levels(training: Training, levels: Array) -> None:
    """Say when the sample is too small for a level's intervals."""
    least = least_level(training)
    if len(thin := levels[np.minimum(levels, 1 - levels) < least]):
        others = f", or levels from {least:.2g} to {1 - least:.2g}" * (least < 0.5)
        warn(
            f"{training.size.effective_rows:,.0f} rows are few for {len(training.design.terms)} "
            f"terms at level {thin[0]:g}: the sample is too small for its intervals to hold. "
            f"Use more rows, fewer terms{others}."
        )


def row_levels(law: ConditionalLaw) -> Array:
    """The posterior mean CDF at the two ends of each training response, shape (row, 2)."""
    ends = np.column_stack([law.training.lower, law.training.upper])
    return law.evaluate(
        law.training.design.frame, ends, lambda z, *_: special.expit(z).mean(axis=0, keepdims=True)
    )[0]


def seen_levels(law: ConditionalLaw) -> tuple[float, float]:
    """The levels beyond which the rows hold less than one observation that is not censored."""
    training = law.training
    low = 1 / (training.size.effective_rows + 1)
    high = 1 - low
    is_left, is_right = np.isinf(training.lower), np.isinf(training.upper)
    if is_left.any() or is_right.any():
        seen = row_levels(law)[~is_left & ~is_right]
        low = max(low, seen.min()) if is_left.any() else low
        high = min(high, seen.max()) if is_right.any() else high
    return float(low), float(high)


def warn_of_hidden_values(training: Training, quantiles: Array) -> None:
    """Say when posterior mean quantiles lie past a limit beyond which all is censored."""
    y = training.design.y
    for sign, end in ((1, training.upper), (-1, training.lower)):
        is_censored = np.isinf(end)
        if not is_censored.any() or not quantiles.size:
            continue
        last = (sign * y[np.isfinite(training.upper - training.lower)]).max()
        if (sign * y[is_censored]).max() >= last and (sign * quantiles).max() > last:
            warn(
                f"No response beyond {sign * last:g} was seen, as censoring hid them. Quantiles "
                "past it are extrapolated from the model, and may be far off."
            )
