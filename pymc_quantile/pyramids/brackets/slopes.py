"""Learn the slope of a quantile function inside brackets from its mean slopes across them.

The function is taken against the logit of the level. The log of its slope is a Gaussian process
with three parts: a trend, a smooth curve, and noise that is independent between cells. The sizes of
the last two are learned from how well each bracket's slope is predicted by the others'.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array

_SCORES = np.linspace(-2.25, 6.75, 13)  # at which the log of each size is tried
_FREE = 10.0  # the prior sd of the mean log slope
_NARROWEST = 0.01  # in logits. A narrower cell has no more noise.
_JITTER = 1e-8


class BracketSlopes(NamedTuple):
    """Draws (draw, bracket) of the brackets' log slopes, with each one's sampling `variance`.

    A bracket's is the mean of its cells', under the `weights` (bracket, cell).
    """

    log_slopes: Array
    variance: Array
    weights: Array


def draw_log_slopes(logits: Array, seen: BracketSlopes, rng: np.random.Generator) -> Array:
    """Return draws (draw, cell) of the log slope, in the cells between these `logits`."""
    count = len(seen.log_slopes)
    middles = (logits[1:] + logits[:-1]) / 2
    mean, trends = _trend(middles)
    mean += np.median(seen.log_slopes)
    distances = np.abs(middles[:, None] - middles) / constants.BRACKET_CURVE_LENGTH
    curve = (1 + distances) * np.exp(-distances)  # Matern, once differentiable
    noise = 1 / (np.diff(logits) + _NARROWEST)

    # Each part's covariance of the cells with the brackets, at a size of one.
    parts = np.array([trends @ trends.T, curve, np.diag(noise)]) @ seen.weights.T
    sizes, log_prior = _sizes()
    covariances = np.tensordot(sizes**2, seen.weights @ parts, 1) + np.diag(seen.variance)
    precisions = np.linalg.inv(covariances)
    residuals = seen.log_slopes - seen.weights @ mean
    typical = residuals.mean(axis=0)
    deviance = np.linalg.slogdet(covariances)[1] + precisions @ typical @ typical
    chosen = rng.choice(len(sizes), count, p=special.softmax(log_prior - deviance / 2))

    # A draw from the prior, moved by its own misfit, is a draw from the posterior.
    root = np.linalg.cholesky(curve + _JITTER * np.eye(len(curve)))
    draws = rng.standard_normal((count, trends.shape[1])) @ trends.T
    draws += sizes[chosen, 1:2] * (rng.standard_normal(draws.shape) @ root.T)
    draws += sizes[chosen, 2:] * rng.normal(0, np.sqrt(noise), draws.shape)
    misfits = residuals - draws @ seen.weights.T
    for position in np.unique(chosen):
        gain = np.tensordot(sizes[position] ** 2, parts, 1) @ precisions[position]
        draws[chosen == position] += misfits[chosen == position] @ gain.T

    return mean + draws + _unseen_parts(middles, noise, seen.weights.any(axis=0), count, rng)


def _unseen_parts(
    middles: Array, noise: Array, is_inside: Array, count: int, rng: np.random.Generator
) -> Array:
    """Draw what leaves no trace in the counts: narrow clumps, and a turn beyond the last edge."""
    clumps = rng.normal(0, constants.BRACKET_CLUMPS * np.sqrt(noise), (count, len(noise)))
    inner = middles[is_inside]
    beyond = np.maximum([inner[0] - middles, middles - inner[-1]], 0)
    turns = rng.normal(0, constants.BRACKET_TURN, (count, 2))
    return is_inside * clumps + turns @ np.tanh(beyond / constants.BRACKET_TILT_LENGTH)


def _trend(logits: Array) -> tuple[Array, Array]:
    """Return the trend's prior mean, and its terms (cell, term) at their prior sds.

    The terms are a constant, a tilt that levels off in the tails, and the normal law's log slope.
    """
    tail = special.log_expit(-np.abs(logits))
    normal = tail + special.log_expit(np.abs(logits)) + special.ndtri_exp(tail) ** 2 / 2
    centre, sd = constants.BRACKET_NORMALITY
    tilt = np.tanh(logits / constants.BRACKET_TILT_LENGTH)
    return centre * normal, np.column_stack([np.full(len(logits), _FREE), tilt, sd * normal])


def _sizes() -> tuple[Array, Array]:
    """Return the three parts' sizes (case, part) on a grid, and each case's log prior.

    That prior has Student's tails, so that counts which are plainly rough can say so.
    """
    scores = np.array(np.meshgrid(_SCORES, _SCORES)).reshape(2, -1).T
    medians = np.array([constants.BRACKET_CURVE, constants.BRACKET_NOISE])
    sizes = medians * np.exp(constants.BRACKET_SIZE_SCALE * scores)
    freedom = constants.BRACKET_SIZE_FREEDOM
    log_prior = -(freedom + 1) / 2 * np.log1p(scores**2 / freedom).sum(axis=1)
    return np.column_stack([np.ones(len(sizes)), sizes]), log_prior
