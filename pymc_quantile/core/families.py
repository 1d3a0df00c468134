"""SciPy twins of PyMC's distributions, for work on draws that needs no compiled graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from pymc_quantile.core.types import Array

# From the name and parameters of a PyTensor random variable to SciPy's law and arguments.
_TWINS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "beta": lambda a, b: (stats.beta, a, b),
    "cauchy": lambda loc, scale: (stats.cauchy, loc, scale),
    "exponential": lambda scale: (stats.expon, 0, scale),
    "gamma": lambda shape, scale: (stats.gamma, shape, 0, scale),
    "gumbel": lambda loc, scale: (stats.gumbel_r, loc, scale),
    "halfnormal": lambda loc, scale: (stats.halfnorm, loc, scale),
    "laplace": lambda loc, scale: (stats.laplace, loc, scale),
    "logistic": lambda loc, scale: (stats.logistic, loc, scale),
    "lognormal": lambda mu, sigma: (stats.lognorm, sigma, 0, np.exp(mu)),
    "normal": lambda loc, scale: (_Normal, loc, scale),
    "pareto": lambda shape, scale: (stats.pareto, shape, 0, scale),
    "t": lambda df, loc, scale: (stats.t, df, loc, scale),
    "uniform": lambda lower, upper: (stats.uniform, lower, upper - lower),
    "weibull": lambda shape, scale: (stats.weibull_min, shape, 0, scale),
}
FAMILIES = tuple(_TWINS)
POSITIVE_FAMILIES = ("beta", "exponential", "gamma", "halfnormal", "lognormal", "pareto", "weibull")


class _Normal:
    """scipy.stats.norm without its argument handling, which would dominate a sampler's move."""

    @staticmethod
    def cdf(x: Array, loc: Array, scale: Array) -> Array:
        return special.ndtr((x - loc) / scale)

    @staticmethod
    def ppf(u: Array, loc: Array, scale: Array) -> Array:
        return loc + scale * special.ndtri(u)

    @staticmethod
    def logpdf(x: Array, loc: Array, scale: Array) -> Array:
        return -0.5 * ((x - loc) / scale) ** 2 - np.log(scale * np.sqrt(2 * np.pi))


def evaluate(family: str, method: str, x: Array, parameters: list[Array]) -> Array:
    """The family's "cdf", "ppf" or "logpdf" at x."""
    law, *arguments = _TWINS[family](*parameters)
    return getattr(law, method)(x, *arguments)
