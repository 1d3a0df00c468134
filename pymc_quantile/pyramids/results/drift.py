"""A fit check: does the share of rows below a quantile drift along some direction?

One error law for all rows is an assumption. If the spread or the shape changes with a covariate,
rows at one end fall below a quantile too often, and the slopes at that level are wrong. The draws
of the rows' location and spread span every direction in which those can move, so the check looks
along their principal components, and along their squares for a bend.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array
from pymc_quantile.numerics.check_loss import matrix_power, rank_cosines
from pymc_quantile.numerics.score_test import (
    ScoreTestResult,
    chi_squared,
    orthonormal,
    standardised,
)
from pymc_quantile.pyramids.maths.draws import PyramidDraws
from pymc_quantile.samples.rounding import with_ties_restored

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
DRAWS = 100  # are enough, as the shares are averaged over rows too
FEWEST_ROWS = 30
_BINS = 5
_MOST_DIRECTIONS = 24
_ROWS_A_DIRECTION = 15
_LEAST_VARIANCE = 0.3  # The difference of two estimated variances is kept above this share.
_SCORED = np.array([0.05, *LEVELS, 0.95])
# Each kind of drift: its weights on the levels, and its part of the false alarms.
_KINDS = {
    "spread": (np.sign(_SCORED - 0.5), 0.018),
    "skew": (np.array([1, 1, 0, -2, 0, 1, 1.0]), 0.007),
    "location": (np.ones(len(_SCORED)), 0.015),
}
_AT_THE_LEVEL = 0.03


class Drift(NamedTuple):
    """The `shares` (bin, level) of rows below each quantile, in bins `along` a direction."""

    medians: Array
    counts: Array
    shares: Array
    along: str = "Fitted median"


def check_drift(
    name: str,
    draws: PyramidDraws,
    observed: tuple[Array, Array, Array],
    level: float,
    parameters: Mapping[str, Array],
    likelihood: str,
) -> tuple[Drift, str]:
    """Warn of a drift. Return the shares by bin, and a line for printing.

    Each response is an interval, and counts by its chance of being below. A score is level -
    1[below]. The posterior mean of its sums has their variance under the model, less their variance
    over the draws, since fitting takes that much away. The advice follows the `likelihood`.
    """
    lower, upper, weights = observed
    bottom, medians, top = np.moveaxis(draws.quantile(np.array([0.1, 0.5, 0.9])), -1, 0)
    low, high = (draws.cdf(np.clip(end, -1e150, 1e150)[:, None])[..., 0] for end in (lower, upper))

    def score(at: float) -> Array:
        return at - np.clip((at - low) / np.maximum(high - low, 1e-12), 0, 1)

    moving = medians, np.log(top - bottom)
    lines, bends = _directions(*moving)
    at_the_level = _test(score(level), level * (1 - level), lines, weights)
    tests = {"level": (at_the_level, _AT_THE_LEVEL, lines)}
    covariance = np.minimum.outer(_SCORED, _SCORED) - np.outer(_SCORED, _SCORED)
    for kind, (mix, alarms) in _KINDS.items():
        scores = sum((share * score(at) for share, at in zip(mix, _SCORED)), np.zeros(low.shape))
        along = bends if kind == "location" else lines
        tests[kind] = _test(scores, mix @ covariance @ mix, along, weights), alarms, along
    kind = min(tests, key=lambda key: tests[key][0].p_value / tests[key][1])
    finding, alarms, along = tests[kind]

    direction = along @ finding.weights
    median = medians.mean(axis=0)
    where = _name(direction, moving, parameters, kind)
    axis = "Fitted median"
    link = _correlations(direction, median[:, None])[0]
    if np.ptp(median) > 0 and (finding.p_value >= alarms or abs(link) > 0.9):
        direction = median
    else:
        direction = direction * np.copysign(1, link)
        axis = f"Position {where}"
    order = np.argsort(direction, kind="stable")
    bins = np.array_split(order[weights[order] > 0], _BINS)
    below = np.column_stack([at - score(at).mean(axis=0) for at in (*LEVELS, level)])
    shares = np.array([np.average(below[members], 0, weights[members]) for members in bins])
    places = np.array([np.median(direction[members]) for members in bins])
    counts = np.array([weights[members].sum() for members in bins])
    drift = Drift(places, counts, shares[:, :-1], axis)

    what = f"the errors' {kind}"
    if kind == "level":
        what = f"the share of rows below the {level:g} quantile"
    text = f"{what} changes {where} ({finding.errors:.1f} standard errors)"
    if finding.p_value >= alarms:
        return drift, f"passed; at worst, {text}"
    advice = _advice(kind, level, likelihood)
    warn(f"One error law does not fit all rows of {name!r}: {text}. {advice}")
    return drift, f"FAILED; {text}"


def _advice(kind: str, level: float, likelihood: str) -> str:
    """Return what the warning advises for this kind of drift, under this kind of likelihood."""
    if likelihood == "joint regression":
        return (
            "Give `median` and `x` a curve or another term along that direction, or use "
            "pq.fit_regression, whose default assumes no error law."
        )
    cure = {
        "location": "give `mu` a curve or another term",
        "spread": "let `sigma` follow that direction, and `mu` too unless it is the median",
    }.get(kind, "use pq.PyramidRegression, in which the errors' shape changes")
    first = "" if likelihood == "normal-centred" else "use pq.PyramidNormal and "
    return (
        f"So `mu` may be far from the {level:g} quantile. To learn that quantile, {first}sample "
        f"pq.calibrate(model), which assumes no error law. To model the whole distribution, {cure}."
    )


def _moves(draws: Array) -> Array:
    """Return how each draw (draw, row) moves the rows against one another."""
    moves = draws - draws.mean(axis=0)
    return moves - moves.mean(axis=1, keepdims=True)


def _directions(location: Array, spread: Array) -> tuple[Array, Array]:
    """Return orthonormal columns along which the rows can move, and those with bends too."""
    most = min(_MOST_DIRECTIONS, max(2, location.shape[1] // _ROWS_A_DIRECTION))
    parts = []
    for parameter in (location, spread):
        moves = _moves(parameter)
        if np.abs(moves).max() > 1e-9 * np.abs(parameter).max():
            parts.append(orthonormal(moves.T, 1e-2)[:, :most])
    fitted = np.column_stack([location.mean(axis=0), spread.mean(axis=0)])
    lines = orthonormal(standardised(np.hstack([fitted, *parts])), 0.15)
    cosines = rank_cosines(with_ties_restored(fitted[:, 0]))[:, :3]
    bends = standardised(np.hstack([lines, lines[:, :4] ** 2, cosines]))
    return lines, orthonormal(bends, 0.05)


def _test(scores: Array, variance: float, directions: Array, weights: Array) -> ScoreTestResult:
    """Test that the scores' sums along these directions are zero.

    `scores` is (draw, row), and `variance` that of one which is neither rounded nor censored.
    """
    if not directions.size:
        return ScoreTestResult(1.0, np.zeros(0))
    sums = scores @ (directions * weights[:, None])
    squares = (scores**2).mean(axis=0)
    # A few rows far out can leave the sum of squares below what chance gives.
    squares = (squares + max(np.average(squares, weights=weights), variance / 2)) / 2
    chance = directions.T * (weights * squares) @ directions
    whitened = matrix_power(chance, -0.5)
    taken, axes = np.linalg.eigh(np.atleast_2d(np.cov((sums @ whitened).T, bias=True)))
    root = matrix_power(chance, 0.5) @ axes * np.sqrt(np.maximum(1 - taken, _LEAST_VARIANCE))
    return chi_squared(sums.mean(axis=0), root @ root.T)


def _correlations(direction: Array, columns: Array) -> Array:
    """Return the correlation of a direction with each of these columns."""
    return standardised(direction[:, None])[:, 0] @ standardised(columns) / len(direction)


def _name(
    direction: Array, moving: tuple[Array, Array], parameters: Mapping[str, Array], kind: str
) -> str:
    """Return words for a direction, by the parameter that moves the rows most nearly along it."""
    labels = [
        f"{name}[{k}]" if parameter[0].size > 1 else name
        for name, parameter in parameters.items()
        for k in range(parameter[0].size)
    ]
    if kind != "location" and 0 < 2 * len(labels) < len(moving[0]):
        columns = [parameter.reshape(len(parameter), -1) for parameter in parameters.values()]
        values = standardised(np.hstack(columns))
        inverse = np.linalg.pinv(values)
        links = np.max([_links(direction, moves, values, inverse) for moves in moving], axis=0)
        if links.any():
            return f"along the covariate of `{labels[links.argmax()]}`"
    return "with the fitted location"


def _links(direction: Array, moving: Array, values: Array, inverse: Array) -> Array:
    """Return how closely each parameter moves the rows along this direction.

    It is zero for a parameter that moves all rows alike, but for the noise of a linear fit.
    """
    moves = _moves(moving)
    slopes = inverse @ moves
    noise = (moves - values @ slopes).std() * np.linalg.norm(inverse, axis=1)
    sizes = slopes.std(axis=1)
    is_real = sizes > np.maximum(4 * noise, 1e-9 * np.abs(moving).max())
    return is_real * np.abs(_correlations(direction, slopes.T)) * sizes**0.1
