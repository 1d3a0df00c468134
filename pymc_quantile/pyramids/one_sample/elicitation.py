"""Turn guesses of quantiles into a pyramid prior."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import optimize, special, stats

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.maths.draws import FamilyBase
from pymc_quantile.pyramids.maths.tree import Tree, dyadic_levels, pad


@dataclass(frozen=True)
class ElicitedPrior:
    """A prior from `elicit`: the arguments of its `pyramid`, and its `base`.

    For `QuantilePyramid("q", **guess.pyramid)`, with `base=guess.base` in the likelihood.
    """

    pyramid: dict[str, Array]
    base: Tensor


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
    >>> table = pq.prior(**guess.pyramid, base=guess.base).summary([0.5, 0.9])
    """
    guessed_levels = checks.as_levels(sorted(guesses), "guesses")
    pairs = [np.append(guesses[level], np.nan)[:2] for level in sorted(guesses)]
    values, sds = np.transpose(pairs)
    is_rising = len(values) >= 2 and np.all(np.diff(values) > 0)
    if not is_rising or np.any(sds <= 0) or (positive and values[0] <= 0):
        raise ValueError(
            "`guesses` needs two or more values that rise with the level (and are above zero if "
            "`positive`), each alone or with a positive give-or-take: {0.5: (40, 5), 0.9: 70}."
        )
    scaled = np.log(values) if positive else values
    sigma, mu = np.polyfit(special.ndtri(guessed_levels), scaled, 1)
    base = FamilyBase("lognormal" if positive else "normal", [mu, sigma])
    grid = dyadic_levels(depth)
    tree = Tree(
        np.union1d(
            guessed_levels,
            grid[np.abs(grid[:, None] - guessed_levels).min(axis=1) > 0.25 / 2**depth],
        )
    )
    misfit = np.interp(
        tree.levels, guessed_levels, (scaled - mu) / sigma - special.ndtri(guessed_levels)
    )
    center = special.ndtr(special.ndtri(tree.levels) + misfit)
    if not np.all(np.diff(center) > 0):
        center = np.interp(tree.levels, pad(guessed_levels), pad(base.cdf(values)))

    stated = ~np.isnan(sds)
    mean = tree.fractions(center)
    quantiles = stats.qmc.Sobol(tree.size, rng=0).random(1024)

    def concentration(log_sizes: Array) -> Array:
        # A concentration in proportion to the parent's width is worth that many observations.
        size = (
            np.exp(np.interp(tree.levels, guessed_levels[stated], log_sizes))
            if stated.any()
            else 10.0
        )
        return size * sum(tree.gaps(pad(center))) * tree.generation**2

    def log_sd_errors(log_sizes: Array) -> Array:
        a = concentration(log_sizes)
        splits = special.betaincinv(a * mean, a * (1 - mean), quantiles).clip(1e-9, 1 - 1e-9)
        columns = np.searchsorted(tree.levels, guessed_levels[stated])
        knots = tree.knots(special.logit(splits))[:, columns].clip(1e-15, 1 - 1e-15)
        return np.log(base.ppf(knots).std(axis=0) / sds[stated])

    log_sizes = np.full(stated.sum(), 3.0)
    if stated.any():
        solution = optimize.least_squares(log_sd_errors, log_sizes, bounds=(0, 20), ftol=1e-4)
        log_sizes = solution.x
        if np.abs(solution.fun).max() > 0.2:
            nearest = np.round(sds[stated] * np.exp(solution.fun), 3)
            checks.warn(
                f"No ordered prior here has those give-or-takes. The nearest has {nearest}."
            )
    a = concentration(log_sizes)
    arguments = {"levels": tree.levels, "center": center, "concentration": tree.as_argument(a)}
    return ElicitedPrior(arguments, (pm.LogNormal if positive else pm.Normal).dist(mu, sigma))
