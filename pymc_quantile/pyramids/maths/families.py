"""SciPy twins of PyMC's distributions, for work on draws that needs no compiled graph."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from pymc_quantile.common.types import Array


class _Direct(NamedTuple):
    """A law at location 0 and scale 1, from `scipy.special`. Shape parameters follow the value.

    `scipy.stats` takes some 100 microseconds over its arguments, more than a sampler's whole move.
    """

    cdf: Callable[..., Array]
    ppf: Callable[..., Array]
    logpdf: Callable[..., Array]
    is_positive: bool = False

    def evaluate(
        self, method: str, x: Array, shapes: list[Array], loc: Array, scale: Array
    ) -> Array:
        """Return the "cdf", the "ppf" or the "logpdf" at x, for this location and scale."""
        if method == "ppf":
            return loc + scale * self.ppf(x, *shapes)
        z = (x - loc) / scale
        if method == "cdf":
            return self.cdf(np.maximum(z, 0) if self.is_positive else z, *shapes)
        logpdf = self.logpdf(z, *shapes) - np.log(scale)
        return np.where(z > 0, logpdf, -np.inf) if self.is_positive else logpdf


_NORMAL = _Direct(special.ndtr, special.ndtri, lambda z: -(z * z + np.log(2 * np.pi)) / 2)
_LOGISTIC = _Direct(
    special.expit, special.logit, lambda z: special.log_expit(z) + special.log_expit(-z)
)
_STUDENT_T = _Direct(
    lambda z, df: special.stdtr(df, z),
    lambda u, df: np.copysign(special.stdtrit(df, u), u - 0.5),  # stdtrit(df, 0) is +inf
    lambda z, df: (
        -(df + 1) / 2 * np.log1p(z * z / df) - special.betaln(df / 2, 0.5) - np.log(df) / 2
    ),
)
_LOGNORMAL = _Direct(
    lambda z, sigma: special.ndtr(np.log(z) / sigma),
    lambda u, sigma: np.exp(sigma * special.ndtri(u)),
    lambda z, sigma: _NORMAL.logpdf(np.log(z) / sigma) - np.log(sigma * z),
    is_positive=True,
)
_GAMMA = _Direct(
    lambda z, k: special.gammainc(k, z),
    lambda u, k: special.gammaincinv(k, u),
    lambda z, k: (k - 1) * np.log(z) - z - special.gammaln(k),
    is_positive=True,
)
_WEIBULL = _Direct(
    lambda z, k: -np.expm1(-(z**k)),
    lambda u, k: (-np.log1p(-u)) ** (1 / k),
    lambda z, k: np.log(k) + (k - 1) * np.log(z) - z**k,
    is_positive=True,
)

# From the name and parameters of a PyTensor random variable to a law, shapes, location and scale.
_TWINS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "beta": lambda a, b: (stats.beta, a, b, 0, 1),
    "cauchy": lambda loc, scale: (stats.cauchy, loc, scale),
    "exponential": lambda scale: (stats.expon, 0, scale),
    "gamma": lambda shape, scale: (_GAMMA, shape, 0, scale),
    "gumbel": lambda loc, scale: (stats.gumbel_r, loc, scale),
    "halfnormal": lambda loc, scale: (stats.halfnorm, loc, scale),
    "laplace": lambda loc, scale: (stats.laplace, loc, scale),
    "logistic": lambda loc, scale: (_LOGISTIC, loc, scale),
    "lognormal": lambda mu, sigma: (_LOGNORMAL, sigma, 0, np.exp(mu)),
    "normal": lambda loc, scale: (_NORMAL, loc, scale),
    "pareto": lambda shape, scale: (stats.pareto, shape, 0, scale),
    "t": lambda df, loc, scale: (_STUDENT_T, df, loc, scale),
    "uniform": lambda lower, upper: (stats.uniform, lower, upper - lower),
    "weibull": lambda shape, scale: (_WEIBULL, shape, 0, scale),
}
FAMILIES = tuple(_TWINS)


def split_parameters(family: str, parameters: list[Array]) -> tuple[list[Array], Array, Array]:
    """Return the shapes, the location and the scale, given PyTensor's parameters for the family."""
    _, *shapes, loc, scale = _TWINS[family](*parameters)
    return shapes, loc, scale


def evaluate(family: str, method: str, x: Array, parameters: list[Array]) -> Array:
    """Return the family's "cdf", "ppf" or "logpdf" at x, given PyTensor's parameters for it."""
    law, *shapes, loc, scale = _TWINS[family](*parameters)
    if not isinstance(law, _Direct):
        return getattr(law, method)(x, *shapes, loc, scale)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return law.evaluate(method, x, shapes, loc, scale)
