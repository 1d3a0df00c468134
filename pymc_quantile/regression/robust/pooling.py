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

# These were chosen on samples from 19 real populations. Scores hardly change within 30%.
_WINDOW = 2.7  # in logit(level), times (rows level (1 - level) / terms)^(-1/3)
_NOISE_UNITS = 3.0  # the squared z-score of d at which half of it is kept
_UNSEEN_BIAS = 0.08  # the variance that is added for the bias that remains, as a share
_FEW_ROWS_BEYOND = 0.5  # and, times terms / (rows level (1 - level)), for a plane that overfits
_MOST_WIDENING = 1.25
_WHOLE_HEAP = 1.5  # in the units of `PlaneDraws.heaped`


def pool(planes: Array, levels: Array, rows: float, heaped: Array) -> None:
    """Pool `planes` (draw, level, term) in place. The first term is the height at the mean."""
    information = rows * levels * (1 - levels) / planes.shape[2]
    of_heights, of_slopes = _smoothers(planes, levels, information)

    def roughness(block: Array) -> Array:
        smooth = of_slopes @ block
        smooth[..., 0] = block[..., 0] @ of_heights.T
        return block - smooth

    center, blocks = planes.mean(axis=0), np.array_split(planes, -(-len(planes) // 200))
    mean = roughness(center)
    variance = sum((roughness(block - center) ** 2).sum(axis=0) for block in blocks) / len(planes)
    total = mean**2 + _NOISE_UNITS * variance
    kept = np.divide(mean**2, total, out=np.ones_like(mean), where=total > 0)
    kept = np.maximum(kept, np.minimum(heaped[:, None] / _WHOLE_HEAP, 1) ** 2)
    added = (1 - kept) * (_UNSEEN_BIAS + _FEW_ROWS_BEYOND / information[:, None])
    widening = np.minimum(np.sqrt(1 + added), _MOST_WIDENING)
    for block in blocks:
        noise = block - center
        block -= widening * (1 - np.sqrt(kept)) * roughness(noise)
        block += (widening - 1) * noise - (1 - kept) * mean


def _smoothers(planes: Array, levels: Array, information: Array) -> tuple[Array, Array]:
    """The matrices (level, level) that smooth the heights, and the slopes."""
    z, heights = logit(levels), planes[..., 0].mean(axis=0)
    precision, (of_heights, of_slopes) = _precision(planes, z), np.empty((2, len(z), len(z)))
    for k, gap in enumerate(z - z[:, None]):
        window = np.exp(-0.5 * (gap * np.cbrt(information[k]) / _WINDOW) ** 2) * np.gradient(z)
        # Halfway between the measured precision, which is noisy, and that of a logistic law.
        weights = window * np.sqrt(np.minimum(precision / precision[k], 2) * levels * (1 - levels))
        of_heights[k] = _smoother(np.vander(gap, 4, increasing=True), weights)
        rise = heights - heights @ of_heights[k]
        rise /= np.abs(rise).max() or 1.0
        of_slopes[k] = _smoother(np.vander(rise, 2, increasing=True), weights)
    return of_heights, of_slopes


def _precision(planes: Array, z: Array) -> Array:
    """One over each level's posterior variance, smoothed across levels."""
    low, high = np.quantile(planes[:500], [0.1, 0.9], axis=0)
    variance = ((high - low) ** 2).sum(axis=1)
    variance += 1e-6 * variance.mean() or 1.0
    weights = np.exp(-0.5 * ((z - z[:, None]) / 0.8) ** 2) * np.gradient(z)
    return np.exp(-(weights @ np.log(variance)) / weights.sum(axis=1))


def _smoother(basis: Array, weights: Array) -> Array:
    """The weights on the levels that give the intercept of a weighted least-squares fit."""
    root = np.sqrt(weights)
    return np.linalg.pinv(basis * root[:, None])[0] * root
