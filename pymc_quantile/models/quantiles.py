"""All the quantiles of one sample, in one call."""

import threading
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from scipy.special import expit, logit

from pymc_quantile import compat
from pymc_quantile.core import checks
from pymc_quantile.core.counts import rank_table
from pymc_quantile.core.draws import PyramidDraws
from pymc_quantile.core.tree import Tree, pad
from pymc_quantile.core.types import Array
from pymc_quantile.distributions.likelihood import PyramidLikelihood, SubstituteLikelihood
from pymc_quantile.distributions.pyramid import QuantilePyramid
from pymc_quantile.models.unit_sample import UnitSample, prepare
from pymc_quantile.results import labels
from pymc_quantile.results.posterior import QuantilePosterior
from pymc_quantile.sampling.step import PyramidStep

_CONFIG_LOCK = threading.Lock()  # PyTensor's settings are shared by all threads


def fit_quantiles(
    y: Any,
    *,
    levels: Any = None,
    weights: Any = None,
    resolution: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    censored: Any = None,
    **sample_kwargs: Any,
) -> QuantilePosterior:
    """The posterior of every quantile of a sample. Print the result to see what was assumed.

    Parameters
    ----------
    y : array_like
        Real values in any units.
    levels : array_like, optional
        The levels of most interest. They get knots, and are the default for `.summary()`.
    weights : array_like, optional
        How many times each value was seen, such as the counts of a GROUP BY.
    resolution : float, optional
        The width that the values were rounded to; detected by default. The quantiles are then
        those of the values before rounding. Pass 0 for values that are exact, such as counts.
    lower, upper : float, optional
        Known bounds. If no value is negative, `lower` is 0 by default; pass `-np.inf` to lift it.
    censored : array_like, optional
        Booleans (true: right-censored), or "left", "none" and "right".
    **sample_kwargs
        For `pm.sample`. The defaults are 4 chains of 1,000 draws after 300 of tuning, on one core.

    Examples
    --------
    >>> pq.fit_quantiles(pq.datasets.old_faithful()["waiting"]).summary([0.1, 0.5, 0.9])
    """
    asked = None if levels is None else checks.as_knot_levels(np.unique(checks.as_levels(levels)))
    sample = prepare(y, weights, resolution, lower, upper, censored)
    # A cell that is often empty would make the prior count as data, and the intervals too narrow.
    tree = Tree(choose_levels(asked, (6.0 if sample.censored else 2.0) / sample.size))
    options = {"chains": 4, "tune": 300, "cores": 1, "compute_convergence_checks": False}
    if "quiet" not in sample_kwargs and not sample_kwargs.get("progressbar", True):
        options["quiet"] = True

    # The moves are compiled already, and the rest of the graph runs too seldom to repay compiling.
    with _CONFIG_LOCK, pytensor.config.change_flags(mode="FAST_COMPILE", floatX="float64"):
        model = _build_model(sample, tree)
        step = PyramidStep(model=model, moves=None if sample.censored else ["subtree"])
        idata = pm.sample(model=model, **({"step": step} | options | sample_kwargs))

    description = {
        "prior": "a Beta pyramid that is flat on the ordered knots",
        "likelihood": "exact, for the censoring" if sample.censored else "substitute",
        "sampling": labels.Diagnostics.of([idata.posterior["q"]]).report(),
    }
    return _result(idata, sample, tree.levels, asked, description)


def _build_model(sample: UnitSample, tree: Tree) -> pm.Model:
    with pm.Model(model=None) as model, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`observed` has tied")  # `prepare` dealt with them
        # One pseudo-observation a cell makes the prior flat on the ordered knots.
        q = QuantilePyramid(
            "q",
            levels=tree.levels,
            concentration=tree.as_argument(tree.right - tree.left),
            center=np.arange(1, tree.size + 1) / (tree.size + 1),
            dims="level",
            initval=tree.levels,
            default_transform=None,  # The step works on the knots themselves.
        )
        (PyramidLikelihood if sample.censored else SubstituteLikelihood)(
            "base_cdf",
            q,
            resolution=sample.upper - sample.lower,
            weights=sample.weights,
            observed=(sample.lower + sample.upper) / 2,
        )
    return model


def bernstein_von_mises(
    y: Any,
    *,
    levels: Any = None,
    weights: Any = None,
    resolution: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    draws: int = 4000,
    random_seed: Any = None,
) -> QuantilePosterior:
    """`fit_quantiles` without sampling, by the large-sample limit of Proposition 8.1.

    The knots are the sample quantiles plus a Brownian bridge over sqrt(n), on the scale of the
    base's CDF, which supplies the density. It is good at levels with some 50 values beyond them.
    The arguments are those of `fit_quantiles`.
    """
    asked = None if levels is None else checks.as_knot_levels(np.unique(checks.as_levels(levels)))
    sample = prepare(y, weights, resolution, lower, upper, None)
    if sample.size < 500:
        checks.warn(f"{sample.size:g} values are few for a large-sample limit. Use fit_quantiles.")
    least = min(20 / sample.size, 0.25)
    knot_levels = choose_levels(asked, least)
    knot_levels = knot_levels[np.minimum(knot_levels, 1 - knot_levels) >= least]
    edges, ranks, _ = rank_table(sample.lower, sample.upper, sample.weights)
    masses = np.diff(pad(knot_levels))
    noise = np.random.default_rng(random_seed).standard_normal((1, draws, len(masses)))
    walk = (noise * np.sqrt(masses / sample.size)).cumsum(axis=-1)
    bridge = walk[..., :-1] - knot_levels * walk[..., -1:]
    knots = np.sort(np.abs(np.interp(knot_levels * sample.size, ranks, edges) + bridge)).clip(
        0, 1 - 1e-12
    )
    axes = {"chain": [0], "draw": np.arange(draws), "level": knot_levels}
    idata = compat.make_idata({"posterior": xr.Dataset({"q": labels.label(knots, "q", axes)})})
    description = {"sampling": "none; independent draws from the Bernstein-von Mises limit"}
    return _result(idata, sample, knot_levels, asked, description, (least, 1 - least))


def choose_levels(asked: Array | None, least_gap: float) -> Array:
    """Knots at the levels asked for, the usual levels, and between; no two within `least_gap`."""
    chosen: list[float] = []

    def add(level: float, gap: float) -> bool:
        is_free = len(chosen) < checks.MAX_LEVELS and all(
            abs(level - c) > 0.999 * gap for c in chosen
        )
        chosen.extend([level] * is_free)
        return is_free

    for level in [] if asked is None else asked:
        add(level, least_gap)
    tails = [factor * 10.0**-power for power in range(2, 10) for factor in (1, 0.5, 0.2)]
    for tail in (0.5, 0.25, 0.05, 0.1, *tails):
        for level in (tail, 1 - tail):
            if tail >= min(least_gap / 2, 0.25):
                add(level, least_gap if tail >= 0.05 else 1.5 * least_gap)
    for _ in range(3):
        # Between two knots a quantile misses up to width / (4 p (1 - p)) of its variance.
        knots = np.sort(chosen)
        for middle, width in zip(expit((logit(knots[1:]) + logit(knots[:-1])) / 2), np.diff(knots)):
            if 0.01 < middle < 0.99 and width > 0.45 * middle * (1 - middle):
                add(middle, 1.5 * least_gap)
    return np.sort(chosen)


def _result(
    idata: Any,
    sample: UnitSample,
    levels: Array,
    asked: Array | None,
    description: dict[str, str],
    reach: tuple[float, float] | None = None,
) -> QuantilePosterior:
    knots = idata.posterior["q"]
    draws = PyramidDraws(
        levels, labels.flat(knots)[:, None], np.zeros(1, dtype=int), False, sample.base
    )
    described = sample.description | {
        "levels": f"{len(levels)} knots, {levels[0]:.3g} to {levels[-1]:.6g}"
    }
    default = checks.DEFAULT_LEVELS if asked is None else tuple(asked.tolist())
    if asked is not None:
        labels.warn_beyond(asked, reach or sample.reach)
    axes = labels.sample_axes(knots)
    return QuantilePosterior(
        idata, draws, axes, described | description, default, reach or sample.reach
    )
