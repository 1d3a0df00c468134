"""All the quantiles of one sample, in one call."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_quantile.common import checks, compat, dependence, internals, labels, partitioned
from pymc_quantile.common.checks import INDEPENDENT_OPTIONS
from pymc_quantile.common.sampling import Sampling
from pymc_quantile.common.seeds import mixed_seed
from pymc_quantile.common.types import Array, Column, Levels, Trace
from pymc_quantile.distributions.likelihood import PyramidLikelihood, SubstituteLikelihood
from pymc_quantile.distributions.pyramid import QuantilePyramid
from pymc_quantile.one_sample.bootstrap import bootstrap_knots, sound_levels
from pymc_quantile.one_sample.knot_levels import asked_levels, bridge, choose_levels, finer_levels
from pymc_quantile.one_sample.tally import Tally, in_time, read_values, tally
from pymc_quantile.one_sample.unit_sample import UnitSample, from_tally, prepare
from pymc_quantile.pyramid.draws import PyramidDraws
from pymc_quantile.pyramid.tree import Tree
from pymc_quantile.results.posterior import QuantilePosterior
from pymc_quantile.step.method import PyramidStep

_VALUES_BEYOND = 1.5  # a level, from which its intervals hold


def fit_quantiles(
    y: Column,
    *,
    levels: Levels | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    clusters: Column | None = None,
    strata: Column | None = None,
    time: Column | None = None,
    replicate_weights: Column | None = None,
    replicate_scale: float | None = None,
    resolution: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    censored: Column | None = None,
    **sample_kwargs: Any,
) -> QuantilePosterior:
    """The posterior of every quantile of a sample. Print the result to see what was assumed.

    Parameters
    ----------
    y : array_like or Dask Series
        Real values in any units.
    levels : array_like, optional
        The levels of most interest. They get knots, and are the default for `.summary()`.
    weights : array_like, optional
        How many times each value was seen, such as the counts of a GROUP BY.
    sampling_weights : array_like, optional
        Inverse probabilities of being sampled, on any scale.
    clusters, strata : array_like or table of several columns, optional
        The label of each value's independent unit, such as its school, and of its stratum.
    time : array_like, optional
        The order of serially dependent values. With `clusters`, each is a series of its own.
    replicate_weights : matrix, optional
        A survey's replicates of the sampling weights, a column each.
    replicate_scale : float, optional
        As for `fit_regression`.
    resolution : float, optional
        The width that the values were rounded to; detected by default. The quantiles are then
        those of the values before rounding. Pass 0 for values that are exact, such as counts.
    lower, upper : float, optional
        Known bounds. If no value is negative, `lower` is 0 by default; pass `-np.inf` to lift it.
    censored : array_like, optional
        Booleans (true: right-censored), or "left", "none" and "right".
    **sample_kwargs
        For `pm.sample`. The defaults are 4 chains of 1,000 draws after 300 of tuning, on one core.
        Under any sampling design the draws are independent, and need no tuning.

    Examples
    --------
    >>> fit = pq.fit_quantiles(pq.datasets.old_faithful()["waiting"], random_seed=1)
    >>> table = fit.summary([0.1, 0.5, 0.9])
    """
    asked = asked_levels(levels)
    design = clusters, strata, time, replicate_weights, replicate_scale
    sampling = Sampling(weights, sampling_weights, *design)
    is_surveyed = bool(sampling.given)
    if not is_surveyed and not partitioned.is_dask(y):
        sample = prepare(y, weights, resolution, lower, upper, censored)
        if isinstance(y, pd.Series) and dependence.dates_of(y.index):
            in_time(*read_values(y, sampling), y.index)
        return _by_sampling(sample, asked, sample_kwargs)
    if censored is not None:
        raise ValueError(
            f"`censored` cannot be combined with `{[*sampling.given, 'Dask'][0]}` here, as its "
            'likelihood needs independent values in memory. Use pq.fit_regression("y ~ 1", ...).'
        )
    counted = tally(y, sampling)
    sample = from_tally(counted, resolution, lower, upper, is_surveyed)
    if is_surveyed:
        return _by_bootstrap(sample, counted, asked, sample_kwargs)
    return _by_sampling(sample, asked, sample_kwargs)


def _by_bootstrap(
    sample: UnitSample, counted: Tally, asked: Array | None, options: dict[str, Any]
) -> QuantilePosterior:
    if unknown := sorted(set(options) - {*INDEPENDENT_OPTIONS, "compute_convergence_checks"}):
        raise TypeError(
            f"Independent draws do not go through pm.sample, so they take no {unknown}."
        )
    shape = checks.as_count(options, "chains", 4), checks.as_count(options, "draws", 1000)
    description = counted.size.check()
    rng = np.random.default_rng(mixed_seed(options.get("random_seed"), sample.bins))
    levels = finer_levels(choose_levels(asked, 2 / sample.size), sample.size)
    knots = bootstrap_knots(counted, levels, math.prod(shape), rng)
    description["sampling"] = f"{len(knots):,} independent draws of the Bayesian bootstrap"
    idata, sound = knots_idata(knots, levels, shape), sound_levels(counted)
    return make_result(idata, sample, levels, asked, description, rng, sound=sound)


def knots_idata(knots: Array, levels: Array, shape: tuple[int, int]) -> Trace:
    """What `pm.sample` would return for independent draws of `q`, in this (chain, draw) shape."""
    axes = dict(zip(labels.SAMPLE_DIMS, map(np.arange, shape))) | {"level": levels}
    return compat.make_idata({"posterior": xr.Dataset({"q": labels.label(knots, "q", axes)})})


def _by_sampling(
    sample: UnitSample, asked: Array | None, sample_kwargs: dict[str, Any]
) -> QuantilePosterior:
    # A cell that is often empty would make the prior count as data, and the intervals too narrow.
    tree = Tree(choose_levels(asked, (6.0 if sample.censored else 2.0) / sample.size))
    options = {"chains": 4, "tune": 300, "cores": 1, "compute_convergence_checks": False}
    if "quiet" not in sample_kwargs and not sample_kwargs.get("progressbar", True):
        options["quiet"] = True

    # The moves are compiled already, and the rest of the graph runs too seldom to repay compiling.
    with internals.interpreted():
        model = _build_model(sample, tree)
        step = PyramidStep(model=model, moves=None if sample.censored else ["subtree"])
        seed = {"random_seed": mixed_seed(sample_kwargs.get("random_seed"), sample.bins)}
        idata = pm.sample(model=model, **({"step": step} | options | sample_kwargs | seed))

    description = {
        "prior": "a Beta pyramid that is flat on the ordered knots",
        "likelihood": "exact, for the censoring" if sample.censored else "substitute",
        "sampling": labels.Diagnostics.of([idata.posterior["q"]]).report(),
    }
    # The seed fixed the chains, so they can seed what is drawn beside them.
    rng = np.random.default_rng(idata.posterior["q"].values[0, :3].round(6).ravel().view(np.uint64))
    return make_result(idata, sample, tree.levels, asked, description, rng)


def _build_model(sample: UnitSample, tree: Tree) -> pm.Model:
    with pm.Model(model=None) as model, checks.quietly():  # `prepare` dealt with ties.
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


def make_result(
    idata: Trace,
    sample: UnitSample,
    levels: Array,
    asked: Array | None,
    description: dict[str, str],
    rng: np.random.Generator,
    reach: tuple[float, float] | None = None,
    sound: tuple[float, float] | None = None,
) -> QuantilePosterior:
    """The posterior from draws of the knots `q`, described and checked against the levels asked."""
    knots = idata.posterior["q"]
    finer = finer_levels(levels, sample.events)
    flat = bridge(levels, labels.flat(knots), finer, sample.events, rng)
    base = sample.base.with_uncertain_tails(len(flat), rng)
    draws = PyramidDraws(finer, flat[:, None], np.zeros(1, dtype=int), False, base)
    described = sample.description | {
        "levels": f"{len(levels)} knots, {levels[0]:.3g} to {levels[-1]:.6g}"
    }
    default = checks.DEFAULT_LEVELS if asked is None else tuple(asked.tolist())
    reach, least = reach or sample.reach, _VALUES_BEYOND / sample.size
    sound = sound or (least, 1 - least)
    if asked is not None:
        labels.warn_beyond(asked, reach, sound)
    axes, lines = labels.sample_axes(knots), described | description
    return QuantilePosterior(idata, draws, axes, lines, default, reach, levels, sound=sound)
