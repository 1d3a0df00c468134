"""Draw the knots of one sample, from its posterior or by the bootstrap, and make a result."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_quantile.common import checks
from pymc_quantile.common.checks import INDEPENDENT_OPTIONS
from pymc_quantile.common.types import Array, Options, Trace
from pymc_quantile.interop.inference_data import make_idata
from pymc_quantile.pyramids.maths import tails
from pymc_quantile.pyramids.maths.generations import continued, finer_levels
from pymc_quantile.pyramids.maths.tree import Tree
from pymc_quantile.pyramids.maths.unit_sample import UnitSample
from pymc_quantile.pyramids.one_sample.bootstrap import Shared, bootstrap_knots, sound_levels
from pymc_quantile.pyramids.one_sample.exact import exact_knots
from pymc_quantile.pyramids.one_sample.knot_levels import choose_levels
from pymc_quantile.pyramids.one_sample.tally import Tally
from pymc_quantile.pyramids.results.posterior import QuantilePosterior
from pymc_quantile.reporting import labels
from pymc_quantile.samples.seeds import mixed_seed, seed_from_draws

_OPTIONS = {*INDEPENDENT_OPTIONS, "compute_convergence_checks"}
_MOVES = ("coordinate", "subtree", "relocate", "pool", "interweave", "parameters", "copula", "rate")
_VALUES_BEYOND = 2.1  # the number expected beyond a level that its intervals need

_MOST_KNOTS = 500  # about, in a draw


def by_bootstrap(
    sample: UnitSample,
    counted: Tally,
    asked: Array | None,
    options: Options,
    shared: Shared | None = None,
) -> QuantilePosterior:
    """Return the posterior of a sample with a design, from the Bayesian bootstrap."""
    shape = shape_of_independent(options)
    description = counted.size.check()
    rng = np.random.default_rng(mixed_seed(options.get("random_seed"), sample.bins))
    levels = finer_levels(choose_levels(asked, 2 / sample.size), sample.size)
    knots = bootstrap_knots(counted, levels, math.prod(shape), rng, shared)
    description["sampling"] = f"{len(knots):,} independent draws of the Bayesian bootstrap"
    idata = knots_idata(knots, levels, shape)
    sound = sound_levels(counted)
    has_clusters = counted.by_cluster is not None
    return make_result(idata, sample, levels, asked, description, rng, None, sound, has_clusters)


def knots_idata(
    knots: Array, levels: Array, shape: tuple[int, int], observed: Array | None = None
) -> Trace:
    """Return what `pm.sample` would for independent draws of `q`, in this (chain, draw) shape.

    Given the `observed` values of the base's CDF, it has all the names that `PyramidStep` gives.
    """
    axes = dict(zip(labels.SAMPLE_DIMS, map(np.arange, shape)))
    groups = {"posterior": labels.label(knots, "q", axes | {"level": levels}).to_dataset()}
    if observed is not None:
        stats = {f"accept_{move}": np.full(shape, np.nan) for move in _MOVES}
        stats["rounds"] = np.zeros(shape, int)
        variables = {name: (labels.SAMPLE_DIMS, values) for name, values in stats.items()}
        groups["sample_stats"] = xr.Dataset(variables, axes)
        by_value = {"base_cdf_dim_0": np.arange(len(observed))}
        groups["observed_data"] = labels.label(observed, "base_cdf", by_value).to_dataset()
    return make_idata(groups)


def by_sampling(sample: UnitSample, asked: Array | None, options: Options) -> QuantilePosterior:
    """Return the flat pyramid's posterior: by exact draws if possible, and else by chains."""
    # A cell that is often empty would make the prior count as data, and the intervals too narrow.
    levels = choose_levels(asked, (6.0 if sample.censored else 2.0) / sample.size)
    description = {
        "prior": "a Beta pyramid that is flat on the ordered knots",
        "likelihood": "exact, for the censoring" if sample.censored else "substitute",
    }
    if not sample.censored and set(options) <= _OPTIONS:
        shape = shape_of_independent(options)
        rng = np.random.default_rng(mixed_seed(options.get("random_seed"), sample.bins))
        intervals = sample.lower, sample.upper, sample.weights
        if (knots := exact_knots(intervals, levels, math.prod(shape), rng)) is not None:
            description["sampling"] = f"{len(knots):,} exact, independent draws"
            idata = knots_idata(knots, levels, shape, (sample.lower + sample.upper) / 2)
            return make_result(idata, sample, levels, asked, description, rng)

    from pymc_quantile.pyramids.one_sample.stepping import run_chains  # Only chains need PyMC.

    idata = run_chains(sample, Tree(levels), options)
    description["sampling"] = labels.Diagnostics.of([idata.posterior["q"]]).report()
    rng = np.random.default_rng(seed_from_draws(idata.posterior["q"].values[0]))
    result = make_result(idata, sample, levels, asked, description, rng)
    return replace(result, is_independent=False)


def shape_of_independent(options: Options) -> tuple[int, int]:
    """Return the numbers of chains and of draws that are asked for, or refuse other options."""
    if unknown := sorted(set(options) - _OPTIONS):
        raise TypeError(
            f"Independent draws do not go through pm.sample, so they take no {unknown}."
        )
    chains = checks.as_count(options, "chains", 4)
    draws = checks.as_count(options, "draws", 1000)
    checks.require_room(chains * draws, _MOST_KNOTS)
    return chains, draws


def make_result(
    idata: Trace,
    sample: UnitSample,
    levels: Array,
    asked: Array | None,
    description: dict[str, str],
    rng: np.random.Generator,
    reach: tuple[float, float] | None = None,
    sound: tuple[float, float] | None = None,
    has_clusters: bool = False,
) -> QuantilePosterior:
    """Return the posterior for these draws of the knots `q`, with finer knots and tails added.

    A Pareto tail makes far levels `sound`, unless whole clusters may be missing from it.
    """
    knots = idata.posterior["q"]
    # Censoring leaves a tail to the base's own, and the large-sample limit has none.
    learns_tails = reach is None and not sample.censored
    draws, has_tail = continued(levels, labels.flat(knots), sample, rng, learns_tails=learns_tails)
    least = _VALUES_BEYOND / sample.size
    reaches = list(reach or sample.reach)
    sounds = list(sound or (least, 1 - least))
    for side in np.flatnonzero(has_tail).tolist():
        reaches[side] = abs(side - tails.VALUES_BEYOND_REACH / sample.size)
        sounds[side] = sounds[side] if has_clusters else reaches[side]
    reach = reaches[0], reaches[1]
    sound = sounds[0], sounds[1]
    knot_line = {"levels": f"{len(levels)} knots, {levels[0]:.3g} to {levels[-1]:.6g}"}
    default = checks.DEFAULT_LEVELS if asked is None else tuple(asked.tolist())
    if asked is not None:
        labels.warn_beyond(asked, reach, sound)
    axes = labels.sample_axes(knots)
    lines = sample.description | knot_line | description
    return QuantilePosterior(
        idata, draws, axes, lines, default, reach, levels, sound=sound, is_independent=True
    )
