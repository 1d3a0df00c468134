"""Turn guesses of quantiles into a pyramid prior."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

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
        neighbours; with none at all, the guesses count as about ten observations.
    positive : bool, default False
        Use a lognormal base in place of a normal one.
    depth : int, default 4
        The knots are at the guessed levels and the levels `j / 2**depth`.

    Examples
    --------
    >>> guess = pq.elicit({0.5: (40, 5), 0.9: 70})
    >>> table = pq.prior(**guess.pyramid, base=guess.base).summary([0.5, 0.9])
    """
    guessed = _read_guesses(guesses, positive)
    scaled = np.log(guessed.values) if positive else guessed.values
    sigma, mu = np.polyfit(special.ndtri(guessed.levels), scaled, 1)
    base = FamilyBase("lognormal" if positive else "normal", [mu, sigma])
    tree = _tree_through(guessed.levels, depth)

    # The knots' prior means follow the base, moved by its misfit at the guesses.
    misfits = (scaled - mu) / sigma - special.ndtri(guessed.levels)
    center = special.ndtr(
        special.ndtri(tree.levels) + np.interp(tree.levels, guessed.levels, misfits)
    )
    if not np.all(np.diff(center) > 0):
        center = np.interp(tree.levels, pad(guessed.levels), pad(base.cdf(guessed.values)))

    concentration = tree.as_argument(_matching_concentration(guessed, tree, center, base))
    arguments = {"levels": tree.levels, "center": center, "concentration": concentration}
    return ElicitedPrior(arguments, (pm.LogNormal if positive else pm.Normal).dist(mu, sigma))


class _Guesses(NamedTuple):
    """Guessed quantiles in order of their levels. An sd that was not stated is NaN."""

    levels: Array
    values: Array
    sds: Array


def _read_guesses(guesses: Mapping[float, float | tuple[float, float]], positive: bool) -> _Guesses:
    """Return the user's guesses as checked arrays."""
    levels = checks.as_levels(sorted(guesses), "guesses")
    pairs = [np.append(guesses[level], np.nan)[:2] for level in sorted(guesses)]
    values, sds = np.transpose(pairs)
    is_rising = len(values) >= 2 and np.all(np.diff(values) > 0)
    if not is_rising or np.any(sds <= 0) or (positive and values[0] <= 0):
        raise ValueError(
            "`guesses` needs two or more values that rise with the level (and are above zero if "
            "`positive`), each alone or with a positive give-or-take: {0.5: (40, 5), 0.9: 70}."
        )
    return _Guesses(levels, values, sds)


def _tree_through(levels: Array, depth: int) -> Tree:
    """Return the tree on these levels, and on the dyadic ones that are not too near them."""
    dyadic = dyadic_levels(depth)
    distances = np.abs(dyadic[:, None] - levels).min(axis=1)
    return Tree(np.union1d(levels, dyadic[distances > 0.25 / 2**depth]))


def _matching_concentration(
    guessed: _Guesses, tree: Tree, center: Array, base: FamilyBase
) -> Array:
    """Return each split's concentration, fitted so that the prior has the stated sds."""
    is_stated = ~np.isnan(guessed.sds)
    levels = guessed.levels[is_stated]
    sds = guessed.sds[is_stated]

    def concentration(sizes: Array | float) -> Array:
        # A concentration in proportion to the parent's width counts as that many observations.
        return sizes * sum(tree.gaps(pad(center))) * tree.generation**2

    if not is_stated.any():
        return concentration(10.0)

    mean = tree.fractions(center)
    uniforms = stats.qmc.Sobol(tree.size, rng=0).random(1024)
    columns = np.searchsorted(tree.levels, levels)

    def between_guesses(log_sizes: Array) -> Array:
        return concentration(np.exp(np.interp(tree.levels, levels, log_sizes)))

    def log_sd_errors(log_sizes: Array) -> Array:
        a = between_guesses(log_sizes)
        splits = special.betaincinv(a * mean, a * (1 - mean), uniforms).clip(1e-9, 1 - 1e-9)
        knots = tree.knots(special.logit(splits))[:, columns].clip(1e-15, 1 - 1e-15)
        return np.log(base.ppf(knots).std(axis=0) / sds)

    start = np.full(len(sds), 3.0)
    solution = optimize.least_squares(log_sd_errors, start, bounds=(0, 20), ftol=1e-4)
    if np.abs(solution.fun).max() > 0.2:
        nearest = np.round(sds * np.exp(solution.fun), 3)
        checks.warn(f"No ordered prior here has those give-or-takes. The nearest has {nearest}.")
    return between_guesses(solution.x)
