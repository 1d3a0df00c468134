"""The median-Dirichlet law of eq. (8).

Its CDF is H(x) = P(B >= 1/2) with B ~ Beta(a x, a (1 - x)). Differentiating under the integral,
with t = logit B and x <= 1/2,

    h(x) = a / Beta(a x, a (1 - x)) * integral over t > 0 of (t - E t) e^(a x t) / (1 + e^t)^a.

The integrand is positive and smooth, so a fixed double-exponential rule gives about eight digits.
"""

import math

import numpy as np
from scipy import optimize, special

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inner_kernel, subroutine

_STEPS = np.arange(-3.0, 4.01, 0.2)
NODES = np.exp(_STEPS - np.exp(-_STEPS))
WEIGHTS = 0.2 * NODES * (1 + np.exp(-_STEPS))


@subroutine
def _digamma(x: float) -> float:
    """Return the digamma function at x > 0, by its recurrence and its asymptotic series."""
    shift = 0.0
    while x < 10:
        shift -= 1 / x
        x += 1
    y = 1 / (x * x)
    return shift + math.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240)))


@inner_kernel
def log_density(x: float, a: float) -> float:
    """Return log h(x), the log-density of the law with concentration a."""
    x = min(x, 1 - x)
    alpha = a * x
    beta = a * (1 - x)
    mean = _digamma(alpha) - _digamma(beta)
    scale = 1 / (a * (0.5 - x) + a / (2 * math.sqrt(1 + a)))
    total = 0.0
    for i in range(len(NODES)):
        t = scale * NODES[i]
        decay = -beta * t - a * math.log(0.5 + 0.5 * math.exp(-t))
        total += WEIGHTS[i] * (t - mean) * math.exp(decay)
    log_beta = math.lgamma(alpha) + math.lgamma(beta) - math.lgamma(a)
    return math.log(a * scale * total) - a * math.log(2.0) - log_beta


def cdf(x: Array, a: Array | float) -> Array:
    """Return H(x), the CDF of the law with concentration a."""
    return special.betainc(a * (1 - x), a * x, 0.5)


def tilt_for_mean(mean: float, a: float) -> float:
    """Return the shift of logit V that moves the mean of V ~ MD(a) from 1/2 to `mean`."""
    edges = special.expit(np.linspace(-20, 20, 8001) / np.sqrt(1 + a / 20))
    mass = np.diff(cdf(edges, a))
    logits = special.logit((edges[1:] + edges[:-1]) / 2)
    return optimize.brentq(
        lambda tilt: np.average(special.expit(logits + tilt), weights=mass) - mean, -60, 60
    )
