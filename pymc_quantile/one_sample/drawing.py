"""Draw the knots of one sample, by sampling or by the bootstrap, and make a result of them."""

import math
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.common import checks, compat, internals, labels
from pymc_quantile.common.checks import INDEPENDENT_OPTIONS
from pymc_quantile.common.seeds import mixed_seed
from pymc_quantile.common.types import Array, Trace
from pymc_quantile.distributions.likelihood import PyramidLikelihood, SubstituteLikelihood
from pymc_quantile.distributions.pyramid import QuantilePyramid
from pymc_quantile.one_sample.bootstrap import bootstrap_knots, sound_levels
from pymc_quantile.one_sample.knot_levels import bridge, choose_levels, finer_levels
from pymc_quantile.one_sample.tally import Tally
from pymc_quantile.one_sample.unit_sample import UnitSample
from pymc_quantile.pyramid.draws import PyramidDraws
from pymc_quantile.pyramid.tree import Tree
from pymc_quantile.results.posterior import QuantilePosterior
from pymc_quantile.step.method import PyramidStep

_VALUES_BEYOND = 2.1  # a level, from which its intervals hold


def by_bootstrap(
    sample: UnitSample,
    counted: Tally,
    asked: Array | None,
    options: dict[str, Any],
    shared: tuple[int, Array | None] | None = None,
) -> QuantilePosterior:
    """`shared` has the seed and the clusters of a whole sample, of which this is a part."""
    if unknown := sorted(set(options) - {*INDEPENDENT_OPTIONS, "compute_convergence_checks"}):
        raise TypeError(
            f"Independent draws do not go through pm.sample, so they take no {unknown}."
        )
    shape = checks.as_count(options, "chains", 4), checks.as_count(options, "draws", 1000)
    description = counted.size.check()
    rng = np.random.default_rng(mixed_seed(options.get("random_seed"), sample.bins))
    levels = finer_levels(choose_levels(asked, 2 / sample.size), sample.size)
    of_units, clusters = (
        (rng, None) if shared is None else (np.random.default_rng(shared[0]), shared[1])
    )
    knots = bootstrap_knots(counted, levels, math.prod(shape), of_units, clusters)
    description["sampling"] = f"{len(knots):,} independent draws of the Bayesian bootstrap"
    idata, sound = knots_idata(knots, levels, shape), sound_levels(counted)
    return make_result(idata, sample, levels, asked, description, rng, sound=sound)


def knots_idata(knots: Array, levels: Array, shape: tuple[int, int]) -> Trace:
    """What `pm.sample` would return for independent draws of `q`, in this (chain, draw) shape."""
    axes = dict(zip(labels.SAMPLE_DIMS, map(np.arange, shape))) | {"level": levels}
    return compat.make_idata({"posterior": xr.Dataset({"q": labels.label(knots, "q", axes)})})


def by_sampling(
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
