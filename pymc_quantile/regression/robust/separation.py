"""Keep draws of logistic coefficients within their likelihood, under near separation.

The likelihood is then flat on one side and steep on the other, which no normal law can follow. A
normal draw may put rows that lie far below a cut above it, and a mean over draws would follow.
"""

import numpy as np
from scipy import special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array

_SAMPLED_ROWS = 100
_RISKED_SDS = np.array([[1], [2], [4]])  # A move of each size chooses a third of those rows.
_BISECTIONS = 8


def within_likelihood(errors: Array, x: Array, beta: Array, weights: Array) -> Array:
    """Return the `errors` (draw, feature) of `beta`, shortened where the likelihood rules them out.

    That is where the deviance exceeds `constants.MOST_DEVIANCE` times its quadratic approximation.
    The excess is estimated from a few rows, which are sampled in proportion to what they may add.
    """
    logits = x @ beta
    variances = special.expit(logits) * special.expit(-logits)
    curvature = (x.T * (weights * variances)) @ x
    quadratic = np.sum(errors @ curvature * errors, axis=1)

    sds = np.sqrt(np.sum(x @ (errors.T @ errors / len(errors)) * x, axis=1).clip(0))
    risks = weights * _deviances(logits, -np.copysign(_RISKED_SDS * sds, logits)).clip(1e-300)
    risks = (risks / risks.sum(axis=1, keepdims=True)).sum(axis=0)
    spacing = risks.sum() / _SAMPLED_ROWS
    rows = np.searchsorted(risks.cumsum(), spacing * (np.arange(_SAMPLED_ROWS) + 0.5))
    counts = weights[rows] * spacing / risks[rows]

    def is_ruled_out(draws: Array, shares: Array) -> Array:
        moves = (shares[:, None] * errors[draws]) @ x[rows].T
        excess = (_deviances(logits[rows], moves) - variances[rows] * moves**2) @ counts
        return excess > (constants.MOST_DEVIANCE - shares**2) * quadratic[draws]

    kept = np.ones(len(errors))
    ruled_out = np.flatnonzero(is_ruled_out(np.arange(len(errors)), kept))
    for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
        kept[ruled_out] -= step * is_ruled_out(ruled_out, kept[ruled_out] - step)
    return errors * kept[:, None]


def _deviances(logits: Array, moves: Array) -> Array:
    """Return twice each row's expected loss of log likelihood, if its logit moves by so much."""
    rise = np.logaddexp(0, logits + moves) - np.logaddexp(0, logits)
    return 2 * (rise - special.expit(logits) * moves)
