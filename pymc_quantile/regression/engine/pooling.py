"""Let neighbouring levels share information, as far as the data's own noise allows.

Each draw is smoothed across levels. The height at the mean covariates is locally cubic in
logit(level), and the slopes are locally linear in that height, which is exact when covariates shift
and scale one law. Smoothing has a bias that the draws would not show, so what it takes away is
given back according to the evidence for it. With d = raw - smooth, of posterior mean m and
variance v,

    draw = smooth + kept * m + sqrt(kept) * (d - m),    kept = m^2 / (m^2 + 3 v),

which is the posterior of d under a normal prior that shrinks it by `kept`. A kink stands out more
as rows accumulate, so its bias fades. A level that lies on a point mass is not smoothed.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.exact.solutions import typical_size


class Pooling(NamedTuple):
    """The pooled `mean` (level, term), and the `change` (term, level, level) of its errors."""

    mean: Array
    change: Array | None

    def of(self, errors: Array) -> Array:
        """Return these errors (draw, level, term) pooled. A root of their covariance serves too."""
        return errors if self.change is None else across_levels(self.change, errors)


def across_levels(change: Array, errors: Array) -> Array:
    """Return each term's `errors` (draw, level, term) times its `change` (term, level, level)."""
    return (change @ np.ascontiguousarray(errors.transpose(2, 1, 0))).transpose(2, 1, 0)


def pooling_of(mean: Array, root: Array, tied: Array, levels: Array, rows: float) -> Pooling:
    """Return the pooling for coefficients with this `mean`, and this `root` of their covariance.

    The first term is the height at the mean covariates. `tied` is as in `plain_terms.Iterate`.
    """
    terms = mean.shape[1]
    identity = np.eye(len(levels))
    by_term = np.ascontiguousarray(root.transpose(2, 1, 0))
    covariances = by_term @ by_term.mT
    information = rows * levels * (1 - levels) / terms
    variances = np.einsum("tll->l", covariances)
    usual_variance = np.quantile(np.append(variances[tied < 1], variances.max()), 0.25)
    is_erratic = variances > constants.POOLING_ERRATIC**2 * usual_variance
    of_heights, of_slopes = _smoothers(mean[:, 0], variances, is_erratic, levels, information)
    rough = identity - np.stack([of_heights, *[of_slopes] * (terms - 1)])
    departure = (rough @ mean.T[..., None])[..., 0]
    variance = ((rough @ covariances) * rough).sum(axis=-1)
    total = departure**2 + constants.POOLING_EVIDENCE * variance
    kept = np.divide(departure**2, total, out=np.ones_like(departure), where=total > 0)
    kept = np.maximum(kept, np.minimum(tied / constants.POOLING_TIED + is_erratic, 1) ** 2)
    added = (1 - kept) * (constants.POOLING_BIAS + constants.POOLING_OVERFIT / information)
    widening = np.minimum(np.sqrt(1 + added), constants.POOLING_MOST_WIDENING)
    change = widening[..., None] * (identity - (1 - np.sqrt(kept))[..., None] * rough)
    return Pooling(mean - ((1 - kept) * departure).T, change)


def _smoothers(
    heights: Array, variances: Array, is_erratic: Array, levels: Array, information: Array
) -> tuple[Array, Array]:
    """Return the two matrices (level, level) that smooth the heights, and the slopes."""
    variances = variances + 1e-6 * typical_size(variances)
    z = logit(levels)
    precision = _precision(variances, levels)
    gaps = z - z[:, None]
    distances = gaps * np.cbrt(information)[:, None] / constants.POOLING_WINDOW
    window = np.exp(-0.5 * distances**2) * np.gradient(z)
    # Halfway between the measured precision, which is noisy, and that of a logistic law.
    relative_precision = np.minimum(
        precision / precision[:, None], constants.POOLING_MOST_PRECISION
    )
    weights = window * np.sqrt(relative_precision * levels * (1 - levels))
    usual = np.maximum(variances, typical_size(variances))[:, None]
    weights *= np.minimum(constants.POOLING_ERRATIC * usual / variances, 1) ** 2
    weights[np.ix_(~is_erratic, is_erratic)] = 0.0
    of_heights = _smoother(gaps[..., None] ** np.arange(4), weights)
    rises = heights - (of_heights @ heights)[:, None]
    rises /= np.abs(rises * np.sqrt(weights)).max(axis=1, keepdims=True).clip(1e-300)
    return of_heights, _smoother(rises[..., None] ** np.arange(2), weights)


def _precision(variances: Array, levels: Array) -> Array:
    """Return one over each level's posterior variance, smoothed across levels."""
    z = logit(levels)
    distances = (z - z[:, None]) / constants.POOLING_PRECISION_WINDOW
    weights = np.exp(-0.5 * distances**2) * np.gradient(z)
    return np.exp(-(weights @ np.log(variances)) / weights.sum(axis=1))


def _smoother(basis: Array, weights: Array) -> Array:
    """Return the weights on the levels that give a weighted least-squares fit's intercept."""
    root = np.sqrt(weights)
    return np.linalg.pinv(basis * root[..., None])[:, 0] * root
