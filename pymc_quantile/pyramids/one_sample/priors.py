"""What a pyramid prior implies."""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import special

from pymc_quantile.common import checks
from pymc_quantile.common.types import Column, Seed
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import evaluate
from pymc_quantile.pyramids.distributions.likelihood import PyramidLikelihood
from pymc_quantile.pyramids.distributions.pyramid import QuantilePyramid
from pymc_quantile.pyramids.distributions.splits import concentration_by_knot
from pymc_quantile.pyramids.maths.tree import Tree, dyadic_levels
from pymc_quantile.pyramids.results.extraction import posterior
from pymc_quantile.pyramids.results.posterior import QuantilePosterior


def prior(
    *, base: Tensor = None, draws: int = 2000, random_seed: Seed = None, **pyramid: Any
) -> QuantilePosterior:
    """Draw from a pyramid prior round a fixed `base`, with every summary and plot of a posterior.

    `pyramid` holds the arguments of `QuantilePyramid`.

    Examples
    --------
    >>> uniform = pq.prior(depth=5, concentration=2)
    >>> bands = uniform.summary()
    >>> extremes = uniform.quantile_density_range().mean(("chain", "draw"))
    """
    with pm.Model(model=None):
        PyramidLikelihood("y", QuantilePyramid("q", **pyramid), base=base)
        idata = pm.sample_prior_predictive(draws, var_names=["q"], random_seed=random_seed)
        return posterior(idata, "y", group="prior")


class LimitProperties(NamedTuple):
    """What an infinite pyramid is like. None means that the known conditions do not decide."""

    continuous: bool | None
    absolutely_continuous: bool
    full_support: bool | None


def limit_properties(c: float, p: float) -> LimitProperties:
    """Return what the infinitely deep pyramid with concentrations `a_m = c * m**p` is like.

    It is continuous if a_m stays away from zero (§2.2), has a density just when the sum of 1 / a_m
    is finite (§4.1), and has full Kullback-Leibler support if the sum of 1 / sqrt(a_m) is (§3).

    Examples
    --------
    >>> pq.limit_properties(c=2.5, p=3).full_support
    True
    """
    if not c > 0:
        raise ValueError(f"`c` must be positive, as concentrations are, but is {c}.")
    continuous = True if p >= 0 else None
    full_support = None if 1 < p <= 2 else p > 2
    return LimitProperties(continuous, p > 1, full_support)


def max_density_bound(depth: int = 5, *, concentration: Column | None = None) -> float:
    """Return a lower bound on the Beta pyramid's expected greatest quantile density (§4.1).

    With b = a_m / 2, generation m gives the factor 1 + Gamma(b + 1/2) / (Gamma(b + 1) sqrt(pi)).
    It follows the wider child at each split, which need not lead to the widest cell. For the
    value itself, simulate with `prior(...).quantile_density_range()`.

    Examples
    --------
    >>> round(pq.max_density_bound(5, concentration=2), 2)
    7.59
    """
    tree = Tree(dyadic_levels(depth))
    b = evaluate([concentration_by_knot(tree, concentration)])[0][2 ** np.arange(depth) - 1] / 2
    ratios = np.exp(special.gammaln(b + 0.5) - special.gammaln(b + 1))
    return float(np.prod(1 + ratios / np.sqrt(np.pi)))


def default_depth(n: int) -> int:
    """Return a depth with about sqrt(n) cells: ever more, but far fewer than n (eq. 17).

    Examples
    --------
    >>> pq.default_depth(1000)
    5
    """
    if not n >= 1:
        raise ValueError(f"`n` is the sample size and must be at least 1, not {n}.")
    return min(max(round(math.log2(n) / 2), 1), checks.MAX_DEPTH)
