"""All the quantiles of one sample, in one call."""

import threading
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from pymc_quantile.common import checks, labels
from pymc_quantile.common.types import Array
from pymc_quantile.distributions.likelihood import PyramidLikelihood, SubstituteLikelihood
from pymc_quantile.distributions.pyramid import QuantilePyramid
from pymc_quantile.one_sample.knot_levels import asked_levels, choose_levels
from pymc_quantile.one_sample.unit_sample import UnitSample, prepare
from pymc_quantile.pyramid.draws import PyramidDraws
from pymc_quantile.pyramid.tree import Tree
from pymc_quantile.results.posterior import QuantilePosterior
from pymc_quantile.step.method import PyramidStep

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
    asked = asked_levels(levels)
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
    return make_result(idata, sample, tree.levels, asked, description)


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


def make_result(
    idata: Any,
    sample: UnitSample,
    levels: Array,
    asked: Array | None,
    description: dict[str, str],
    reach: tuple[float, float] | None = None,
) -> QuantilePosterior:
    """The posterior from draws of the knots `q`, described and checked against the levels asked."""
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
