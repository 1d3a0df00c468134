"""The large-sample limit of `fit_quantiles`."""

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Column, Levels, Seed
from pymc_quantile.pyramids.maths.counts import rank_table
from pymc_quantile.pyramids.maths.tree import pad
from pymc_quantile.pyramids.one_sample.drawing import knots_idata, make_result
from pymc_quantile.pyramids.one_sample.knot_levels import asked_levels, choose_levels
from pymc_quantile.pyramids.one_sample.preparation import prepare
from pymc_quantile.pyramids.results.posterior import QuantilePosterior
from pymc_quantile.samples.seeds import mixed_seed

_FEW_VALUES = 500  # With fewer, the deciles have under 50 values beyond them.
_CELL_VALUES = 20  # A cell that expects fewer could get a negative width from the normal limit.


def bernstein_von_mises(
    y: Column,
    *,
    levels: Levels | None = None,
    weights: Column | None = None,
    resolution: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    draws: int = 4000,
    random_seed: Seed = None,
) -> QuantilePosterior:
    """Return the posterior of `fit_quantiles` by its large-sample limit (Proposition 8.1).

    The knots are the sample quantiles plus a Brownian bridge over sqrt(n), on the scale of the
    base's CDF, which supplies the density. It is good at levels with some 50 values beyond them.
    The arguments are those of `fit_quantiles`.

    Examples
    --------
    >>> y = np.random.default_rng(1).lognormal(size=100_000)
    >>> table = pq.bernstein_von_mises(y, random_seed=1).summary([0.5, 0.99])
    """
    asked = asked_levels(levels)
    sample = prepare(y, weights, resolution, lower, upper, None)
    if sample.size < _FEW_VALUES:
        checks.warn(f"{sample.size:g} values are few for a large-sample limit. Use fit_quantiles.")
    least = min(_CELL_VALUES / sample.size, 0.25)
    knot_levels = choose_levels(asked, least)
    knot_levels = knot_levels[np.minimum(knot_levels, 1 - knot_levels) >= least]
    edges, ranks, _ = rank_table(sample.lower, sample.upper, sample.weights)
    masses = np.diff(pad(knot_levels))
    rng = np.random.default_rng(mixed_seed(random_seed, sample.bins))
    noise = rng.standard_normal((1, draws, len(masses)))
    walk = (noise * np.sqrt(masses / sample.size)).cumsum(axis=-1)
    bridge = walk[..., :-1] - knot_levels * walk[..., -1:]
    sample_quantiles = np.interp(knot_levels * sample.size, ranks, edges)
    knots = np.sort(np.abs(sample_quantiles + bridge)).clip(0, 1 - 1e-12)
    idata = knots_idata(knots, knot_levels, (1, draws))
    description = {"sampling": "none; independent draws from the Bernstein-von Mises limit"}
    return make_result(idata, sample, knot_levels, asked, description, rng, (least, 1 - least))
