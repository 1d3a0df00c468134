"""Choose a pyramid prior, and see what it implies."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import optimize, special, stats

from pymc_quantile.core import checks
from pymc_quantile.core.draws import FamilyBase
from pymc_quantile.core.tree import Tree, dyadic_levels, pad
from pymc_quantile.core.types import Array
from pymc_quantile.distributions.graphs import evaluate
from pymc_quantile.distributions.likelihood import PyramidLikelihood
from pymc_quantile.distributions.pyramid import QuantilePyramid
from pymc_quantile.distributions.weights import concentration_by_knot
from pymc_quantile.results.extraction import posterior
from pymc_quantile.results.posterior import QuantilePosterior


def prior(
    *, base: Any = None, draws: int = 2000, random_seed: Any = None, **pyramid: Any
) -> QuantilePosterior:
    """Draws from a pyramid prior around a fixed `base`, with every summary and plot of a posterior.

    `pyramid` holds the arguments of `QuantilePyramid`.

    Examples
    --------
    >>> uniform = pq.prior(depth=5, concentration=2)
    >>> uniform.summary()  # bands for Q
    >>> uniform.quantile_density_range().mean(("chain", "draw"))
    """
    with pm.Model(model=None):
        PyramidLikelihood("y", QuantilePyramid("q", **pyramid), base=base)
        idata = pm.sample_prior_predictive(draws, var_names=["q"], random_seed=random_seed)
        return posterior(idata, "y", group="prior")


@dataclass(frozen=True)
class ElicitedPrior:
    """For `QuantilePyramid("q", **guess.pyramid)`, with `base=guess.base` in the likelihood."""

    pyramid: dict[str, Array]
    base: Any


def elicit(
    guesses: Mapping[float, float | tuple[float, float]], *, positive: bool = False, depth: int = 4
) -> ElicitedPrior:
    """Turn guesses of quantiles into a pyramid's arguments and a base.

    Parameters
    ----------
    guesses : mapping
        From a level to a value, or to (value, give or take). "Give or take" is one prior standard
        deviation. At least two levels are needed. Those with none are about as sure as their
        neighbours; with none at all, the guesses are worth about ten observations.
    positive : bool, default False
        Use a lognormal base in place of a normal one.
    depth : int, default 4
        The knots are at the guessed levels and the levels `j / 2**depth`.

    Examples
    --------
    >>> guess = pq.elicit({0.5: (40, 5), 0.9: 70})
    >>> pq.prior(**guess.pyramid, base=guess.base).summary([0.5, 0.9])
    """
    at = checks.as_levels(sorted(guesses), "guesses")
    pairs = [np.append(guesses[level], np.nan)[:2] for level in sorted(guesses)]
    values, sds = np.transpose(pairs)
    if (
        len(at) < 2
        or not np.all(np.diff(values) > 0)
        or np.any(sds <= 0)
        or (positive and values[0] <= 0)
    ):
        raise ValueError(
            "`guesses` needs two or more values that rise with the level (and are above zero if "
            "`positive`), each alone or with a positive give-or-take: {0.5: (40, 5), 0.9: 70}."
        )
    scaled = np.log(values) if positive else values
    sigma, mu = np.polyfit(special.ndtri(at), scaled, 1)
    base = FamilyBase("lognormal" if positive else "normal", [mu, sigma])
    grid = dyadic_levels(depth)
    tree = Tree(np.union1d(at, grid[np.abs(grid[:, None] - at).min(axis=1) > 0.25 / 2**depth]))
    misfit = np.interp(tree.levels, at, (scaled - mu) / sigma - special.ndtri(at))
    center = special.ndtr(special.ndtri(tree.levels) + misfit)
    if not np.all(np.diff(center) > 0):
        center = np.interp(tree.levels, pad(at), pad(base.cdf(values)))

    stated, mean = ~np.isnan(sds), tree.fractions(center)
    quantiles = stats.qmc.Sobol(tree.size, rng=0).random(1024)

    def concentration(log_sizes: Array) -> Array:
        # A concentration in proportion to the parent's width is worth that many observations.
        size = np.exp(np.interp(tree.levels, at[stated], log_sizes)) if stated.any() else 10.0
        return size * sum(tree.gaps(pad(center))) * tree.generation**2

    def log_sd_errors(log_sizes: Array) -> Array:
        a = concentration(log_sizes)
        logits = special.logit(
            special.betaincinv(a * mean, a * (1 - mean), quantiles).clip(1e-9, 1 - 1e-9)
        )
        knots = tree.knots(logits)[:, np.searchsorted(tree.levels, at[stated])].clip(
            1e-15, 1 - 1e-15
        )
        return np.log(base.ppf(knots).std(axis=0) / sds[stated])

    log_sizes = np.full(stated.sum(), 3.0)
    if stated.any():
        solution = optimize.least_squares(log_sd_errors, log_sizes, bounds=(0, 20), ftol=1e-4)
        log_sizes = solution.x
        if np.abs(solution.fun).max() > 0.2:
            got = np.round(sds[stated] * np.exp(solution.fun), 3)
            checks.warn(f"No ordered prior here has those give-or-takes. The nearest has {got}.")
    a = concentration(log_sizes)
    arguments = {"levels": tree.levels, "center": center, "concentration": tree.as_argument(a)}
    return ElicitedPrior(arguments, (pm.LogNormal if positive else pm.Normal).dist(mu, sigma))


class LimitProperties(NamedTuple):
    """Each is True, False, or None where the known conditions do not decide it."""

    continuous: bool | None
    absolutely_continuous: bool
    full_support: bool | None


def limit_properties(c: float, p: float) -> LimitProperties:
    """What the infinitely deep pyramid with concentrations `a_m = c * m**p` is like.

    It is continuous if a_m stays away from zero (§2.2), has a density just when the sum of 1 / a_m
    is finite (§4.1), and has full Kullback-Leibler support if the sum of 1 / sqrt(a_m) is (§3).
    """
    if not c > 0:
        raise ValueError(f"`c` must be positive, as concentrations are, but is {c}.")
    return LimitProperties(
        True if p >= 0 else None, p > 1, True if p > 2 else None if p > 1 else False
    )


def max_density_bound(depth: int = 5, *, concentration: Any = None) -> float:
    """The product in §4.1: a lower bound on the Beta pyramid's expected greatest quantile density.

    It follows the wider child at each split, which need not lead to the widest cell. For the
    value itself, simulate with `prior(...).quantile_density_range()`.
    """
    tree = Tree(dyadic_levels(depth))
    b = evaluate([concentration_by_knot(tree, concentration)])[0][2 ** np.arange(depth) - 1] / 2
    return float(
        np.prod(1 + np.exp(special.gammaln(b + 0.5) - special.gammaln(b + 1)) / np.sqrt(np.pi))
    )


def default_depth(n: int) -> int:
    """A depth with about sqrt(n) cells: they grow without bound, but slower than n (eq. 17)."""
    if not n >= 1:
        raise ValueError(f"`n` is the sample size and must be at least 1, not {n}.")
    return min(max(round(math.log2(n) / 2), 1), checks.MAX_DEPTH)
