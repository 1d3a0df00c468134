"""Let neighbouring levels share information, as far as the data's own noise allows.

Each draw is smoothed across levels. The height at the mean covariates is locally cubic in
logit(level), and the slopes are locally linear in that height, which is exact when covariates shift
and scale one law. Smoothing has a bias that the draws would not show, so what it takes away is
given back according to the evidence for it. With d = raw - smooth, of posterior mean m and
variance v,

    draw = smooth + kept * m + sqrt(kept) * (d - m),    kept = m^2 / (m^2 + 3 v),

which is the posterior of d under a normal prior that shrinks it by `kept`. A kink stands out more
as rows accumulate, so its bias fades. A plane on a heap of tied values is kept whole.
"""

import numpy as np
from scipy.special import logit

from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.linearised import Planes
from pymc_quantile.regression.exact.planes import typical_size

# These were chosen on samples from 19 real populations. Scores hardly change within 30%.
_WINDOW = 2.7  # in logit(level), times (rows level (1 - level) / terms)^(-1/3)
_NOISE_UNITS = 3.0  # the squared z-score of d at which half of it is kept
_UNSEEN_BIAS = 0.08  # the variance that is added for the bias that remains, as a share
_FEW_ROWS_BEYOND = 0.5  # and, times terms / (rows level (1 - level)), for a plane that overfits
_MOST_WIDENING = 1.25
_WILD = 100  # times a level's variance: a plane that reaches far values must not pass them on
_WHOLE_HEAP = 1.5  # in the units of `Planes.heaped`


def pooled(found: Planes, levels: Array, rows: float) -> Planes:
    """The first term is the height at the mean. The noise is changed linearly, so a root serves."""
    terms, noise = found.mean.shape[1], np.ascontiguousarray(found.noise.transpose(2, 1, 0))
    information = rows * levels * (1 - levels) / terms
    variances = np.einsum("rlt,rlt->l", found.noise, found.noise)
    calm = np.quantile(np.append(variances[found.heaped < 1], variances.max()), 0.25)
    is_wild = variances > _WILD**2 * calm
    of_heights, of_slopes = _smoothers(found.mean[:, 0], variances, is_wild, levels, information)
    rough = np.eye(len(levels)) - np.stack(
        [of_heights, *[of_slopes] * (terms - 1)]
    )  # (term, level, level)
    mean = (rough @ found.mean.T[..., None])[..., 0]
    variance = ((rough @ (noise @ noise.mT)) * rough).sum(axis=-1)
    total = mean**2 + _NOISE_UNITS * variance
    kept = np.divide(mean**2, total, out=np.ones_like(mean), where=total > 0)
    kept = np.maximum(kept, np.minimum(found.heaped / _WHOLE_HEAP + is_wild, 1) ** 2)
    added = (1 - kept) * (_UNSEEN_BIAS + _FEW_ROWS_BEYOND / information)
    widening = np.minimum(np.sqrt(1 + added), _MOST_WIDENING)
    change = widening[..., None] * (np.eye(len(levels)) - (1 - np.sqrt(kept))[..., None] * rough)
    return found._replace(
        mean=found.mean - ((1 - kept) * mean).T, noise=(change @ noise).transpose(2, 1, 0)
    )


def _smoothers(
    heights: Array, variances: Array, is_wild: Array, levels: Array, information: Array
) -> tuple[Array, Array]:
    """The matrices (level, level) that smooth the heights, and the slopes."""
    variances = variances + 1e-6 * typical_size(variances)
    z, precision = logit(levels), _precision(variances, levels)
    gaps = z - z[:, None]
    window = np.exp(-0.5 * (gaps * np.cbrt(information)[:, None] / _WINDOW) ** 2) * np.gradient(z)
    # Halfway between the measured precision, which is noisy, and that of a logistic law.
    weights = window * np.sqrt(
        np.minimum(precision / precision[:, None], 2) * levels * (1 - levels)
    )
    usual = np.maximum(variances, typical_size(variances))[:, None]
    weights *= np.minimum(_WILD * usual / variances, 1) ** 2
    weights[np.ix_(~is_wild, is_wild)] = 0.0
    of_heights = _smoother(gaps[..., None] ** np.arange(4), weights)
    rises = heights - (of_heights @ heights)[:, None]
    rises /= np.abs(rises * np.sqrt(weights)).max(axis=1, keepdims=True).clip(1e-300)
    return of_heights, _smoother(rises[..., None] ** np.arange(2), weights)


def _precision(variances: Array, levels: Array) -> Array:
    """One over each level's posterior variance, smoothed across levels."""
    z = logit(levels)
    weights = np.exp(-0.5 * ((z - z[:, None]) / 0.8) ** 2) * np.gradient(z)
    return np.exp(-(weights @ np.log(variances)) / weights.sum(axis=1))


def _smoother(basis: Array, weights: Array) -> Array:
    """The weights on the levels that give the intercept of a weighted least-squares fit."""
    root = np.sqrt(weights)
    return np.linalg.pinv(basis * root[..., None])[:, 0] * root
