"""The exact and the substitute likelihood."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none

from pymc_quantile.common.checks import as_probability, require_choice
from pymc_quantile.common.types import Column, Levels, Options
from pymc_quantile.interop import internals
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import observations
from pymc_quantile.pyramids.distributions.anchor import anchored_base
from pymc_quantile.pyramids.distributions.base import BaseRecipe, check_base
from pymc_quantile.pyramids.distributions.bracket_checks import check_brackets
from pymc_quantile.pyramids.distributions.graphs import current_shape, shape_of
from pymc_quantile.pyramids.distributions.intervals import ObservedIntervals, take_counts
from pymc_quantile.pyramids.distributions.knots import locate
from pymc_quantile.pyramids.distributions.law import LikelihoodForm, PyramidLaw
from pymc_quantile.pyramids.distributions.likelihood_rv import ExactRV, SubstituteRV, law_of
from pymc_quantile.pyramids.distributions.support import known_bounds
from pymc_quantile.pyramids.maths.interpolation import INTERPOLATIONS
from pymc_quantile.samples.intervals import Intervals, read_intervals


class _Likelihood(Continuous):
    """What the two likelihoods share: reading arguments, and checking observed data."""

    def __new__(
        cls, name: str, q: Tensor, *, observed: Column | Tensor = None, **kwargs: Any
    ) -> Tensor:
        substitute = cls.rv_type is SubstituteRV
        observed = take_counts(observed, kwargs)
        intervals = None if substitute else read_intervals(observed, "observed")
        if intervals is not None:
            bounds = known_bounds(check_base(kwargs.get("base")))
            kwargs["_intervals"] = ObservedIntervals.of(intervals, bounds)
            observed = kwargs["_intervals"].stand_ins
        values = None if observed is None else observations.observed_values(observed)
        if values is not None:
            options = ("base", "levels", "interpolation", "anchor", "resolution", "weights")
            dist = cls.dist(q, **{key: kwargs[key] for key in options if key in kwargs})
            if substitute and np.isnan(values).any():
                raise ValueError("`observed` has NaN, which counts cannot impute. Drop those rows.")
            seen = values if intervals is None else kwargs["_intervals"].seen_values
            observations.check_against(law_of(dist), seen, substitute=substitute)
            if not substitute and values.ndim == 1 and not np.isnan(values).any():
                check_brackets(law_of(dist), intervals or Intervals(values, values))
            observed = observations.as_observed(observed, values)
            observations.warn_of_many_knots(law_of(dist))
            observations.unweigh_missing(kwargs, values)
            is_by_row = values.ndim == dist.ndim > 0 and current_shape(dist) == values.shape
            if observations.is_unsized(kwargs) and is_by_row:
                # Follow the covariates, so that `pm.set_data` need not resize the response too.
                kwargs["shape"] = tuple(dist.owner.inputs[1])
        kwargs["_checked_data"] = observations.fingerprint(values)
        return super().__new__(cls, name, q, observed=observed, **kwargs)

    @classmethod
    def _dist(
        cls,
        q: Tensor,
        base: Tensor,
        levels: Levels | None,
        resolution: Column | Tensor,
        weights: Column | Tensor,
        smooth: bool,
        anchor: float | None,
        kwargs: Options,
    ) -> Tensor:
        """Return the unnamed variable of either likelihood, from its checked arguments."""
        knots, pyramid_index, levels = locate(q, levels)
        base = check_base(base)
        recipe, base_inputs = BaseRecipe.split(base)
        is_rounded = resolution is not None
        is_weighted = weights is not None
        checked_data = kwargs.pop("_checked_data", None)
        if internals.inside_custom_dist():
            checked_data = observations.fingerprint(None)
        intervals = kwargs.pop("_intervals", None)
        form = LikelihoodForm(
            levels, recipe, smooth, is_rounded, is_weighted, checked_data, intervals
        )
        resolution = observations.nonnegative(resolution, "resolution", 0.0)
        weights = observations.nonnegative(weights, "weights", 1.0)
        parameters = [knots, pyramid_index, resolution, weights, *base_inputs]
        if anchor is not None:
            base = anchored_base(PyramidLaw(form, *parameters), as_probability(anchor, "anchor"))
            recipe, parameters[4:] = BaseRecipe.split(base)
            form = replace(form, base=recipe)
        if kwargs.get("shape") is None and rv_size_is_none(kwargs.get("size")):
            kwargs["size"] = shape_of(base + pyramid_index + resolution)
        return super().dist(parameters, form=form, **kwargs)


class PyramidLikelihood(_Likelihood):
    """The distribution with quantile function `base.icdf(Q(u))`, where Q joins the knots `q`.

    Its density is the base's, times the pyramid's at the base's CDF (eq. 9 and §9.2). With the
    knots at their levels it is the base itself. The base's location is not the median: read
    quantiles from `pq.posterior`, or set `anchor`.

    For a regression's errors, prefer `PyramidNormal`. With another base, use `anchor`,
    `interpolation="smooth"` and few knots, such as
    `levels=[0.01, 0.1, 0.5, 0.9, 0.99]` with `concentration=20`. Bumps and jumps in the density
    make slopes too certain.

    Parameters
    ----------
    q : tensor, shape (..., knots)
        A `QuantilePyramid`, `q[group]`, a `copula_pyramid`, or any ordered knots in (0, 1).
    base : distribution, optional
        A continuous `.dist()` with a CDF; uniform on [0, 1] by default. Its parameters may be
        random, and may vary by observation.
    levels : array_like, optional
        The knots' levels, where they cannot be traced from `q`.
    interpolation : {"linear", "smooth"}
        "linear" is the paper's random histogram, sampled by `PyramidStep`. "smooth" passes through
        the same knots with a continuous density, and has gradients for NUTS.
    anchor : float, optional
        A level. The location of a location-scale `base` then means this quantile of the whole law,
        and its scale sets the distance between the outer deciles, as in `PyramidNormal`.
    resolution : float or array_like, optional
        The width that the values were rounded to. Each scores the probability of its interval,
        and random draws are rounded too. Tied data need it.
    weights : array_like, optional
        How many times each row was seen.
    observed : array_like, optional
        Values, or pandas intervals as for `fit_quantiles`. An interval scores its probability.
        Random draws are still values.

    Examples
    --------
    >>> waiting = pq.datasets.old_faithful()["waiting"]
    >>> with pm.Model():
    ...     base = pm.Normal.dist(pm.Normal("mu", 70, 10), 14)
    ...     q = pq.QuantilePyramid("q", depth=3)
    ...     y = pq.PyramidLikelihood("y", q, base=base, resolution=1, observed=waiting)
    """

    rv_type = ExactRV
    rv_op = ExactRV.rv_op

    @classmethod
    def dist(
        cls,
        q: Tensor,
        *,
        base: Tensor = None,
        levels: Levels | None = None,
        interpolation: Literal["linear", "smooth"] = "linear",
        anchor: float | None = None,
        resolution: Column | Tensor = None,
        weights: Column | Tensor = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return the unnamed variable, as for `pm.Censored`. The arguments are the class's."""
        require_choice(interpolation, "interpolation", INTERPOLATIONS)
        is_smooth = interpolation == "smooth"
        return cls._dist(q, base, levels, resolution, weights, is_smooth, anchor, kwargs)


class SubstituteLikelihood(_Likelihood):
    """Jeffreys's multinomial pseudo-likelihood for the counts between the knots (eq. 11).

    It is n! times the product over cells of mass^N / N!, for N observations in a cell.
    It assumes nothing about the density inside a cell, so the knots converge to the true
    quantiles, and `pq.posterior` draws all other levels from the data. A large tie is spread over
    a short stretch, which `pq.posterior` turns back into a point mass. It has no pointwise terms,
    hence no LOO, and it cannot identify a slope.

    Parameters
    ----------
    q, base, levels, weights
        As for `PyramidLikelihood`. Random parameters of the base may differ between pyramids, as
        `mu[group]` does beside `q[group]`, but not among the rows of one.
    resolution : float or array_like, optional
        The width that the values were rounded to. Each count is spread over its interval. By
        default the values are exact.

    Examples
    --------
    >>> with pm.Model():
    ...     q = pq.QuantilePyramid("q", levels=[0.25, 0.5, 0.75])
    ...     y = pq.SubstituteLikelihood("y", q, observed=[0.1, 0.3, 0.35, 0.6, 0.9])
    """

    rv_type = SubstituteRV
    rv_op = SubstituteRV.rv_op

    @classmethod
    def dist(
        cls,
        q: Tensor,
        *,
        base: Tensor = None,
        levels: Levels | None = None,
        resolution: Column | Tensor = None,
        weights: Column | Tensor = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return the unnamed variable. The arguments are the class's."""
        rv = cls._dist(q, base, levels, resolution, weights, False, None, kwargs)
        observations.require_one_base_each(law_of(rv))
        return rv
