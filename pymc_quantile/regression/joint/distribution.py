"""Quantile regression whose slopes vary with the level, as a PyMC distribution."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none

from pymc_quantile.common.types import Column, Levels, Options
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import observations
from pymc_quantile.pyramids.distributions.graphs import as_float, current_shape, pad_with, shape_of
from pymc_quantile.regression.joint import curve_prior, curves
from pymc_quantile.regression.joint import reading as reading  # It tells pq.posterior how.
from pymc_quantile.regression.joint.rv import CurveForm, RegressionRV


class PyramidRegression(Continuous):
    """A response whose conditional quantiles are all linear in `x`, and never cross.

    With z = logit(level), the quantile function passes through `median` at z = 0, and its slope at
    knot r is `spacing[r] * link(1 + x @ variation[r])`. The slope is linear in z between knots, and
    the tails beyond them are generalised Pareto. The density is continuous, so NUTS can sample it.

    Parameters
    ----------
    median : tensor, shape (rows,)
        Any expression.
    x : array or tensor, shape (rows, terms)
        The covariates that change the spread and shape. Centre and scale them; no intercept.
    spacing : tensor, shape (knots,)
        Positive slopes dQ/dz at x = 0.
    variation : tensor, shape (knots, terms)
        Zero gives the same slopes at every level.
    tails : tensor, shape (2,)
        Positive Pareto shapes, lower tail first. Near zero is exponential; from 1 there is no mean.
    levels : array_like
        The knots' levels, 0.5 among them.
    floor : float or one value a knot, default 0.2
        The link is the identity down to `2 * floor`, then bends to stay above `floor`. Lower it if
        the spread shrinks below about 40% of that at x = 0; sampling gets slower.
    resolution, weights : float or array_like, optional
        As for `PyramidLikelihood`.

    Examples
    --------
    >>> x, y = np.random.default_rng(1).normal(size=(2, 100))
    >>> with pm.Model():
    ...     median, curves = pm.Normal("a") + pm.Normal("b") * x, pq.curve_priors("y", terms=1)
    ...     response = pq.PyramidRegression("y", median, x[:, None], **curves, observed=y)
    """

    rv_type = RegressionRV
    rv_op = RegressionRV.rv_op

    def __new__(
        cls,
        name: str,
        median: Tensor,
        x: Tensor,
        *,
        observed: Column | Tensor = None,
        **kwargs: Any,
    ) -> Tensor:
        values = None if observed is None else observations.observed_values(observed)
        if values is not None:
            observed = observations.as_observed(observed, values)
            x = as_float(x)
            if current_shape(x)[:1] not in ((None,), values.shape[-1:]):
                raise ValueError(
                    f"`x` must have a row for each of the {values.size} observed values."
                )
            observations.unweigh_missing(kwargs, values)
            if values.ndim == 1 and observations.is_unsized(kwargs):
                kwargs["shape"] = shape_of(x)[:1]
        return super().__new__(cls, name, median, x, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        median: Tensor,
        x: Tensor,
        *,
        spacing: Tensor,
        variation: Tensor,
        tails: Tensor,
        levels: Levels,
        floor: Column = curves.DEFAULT_FLOOR,
        resolution: Column | Tensor = None,
        weights: Column | Tensor = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return the unnamed variable, once its parameters' shapes have been checked."""
        logits = curves.knot_logits(levels)
        floor = curves.knot_floors(floor, len(logits))
        median, x, spacing, variation, tails = map(as_float, (median, x, spacing, variation, tails))
        if x.ndim != 2 or median.ndim > 1:
            raise ValueError(
                "`x` must be a (rows, terms) matrix and `median` a vector. Use x[:, None]?"
            )
        expected = {
            "spacing": (len(logits),),
            "variation": (len(logits), current_shape(x)[1]),
            "tails": (2,),
        }
        for (name, shape), tensor in zip(expected.items(), (spacing, variation, tails)):
            actual = current_shape(tensor)
            if len(actual) != len(shape) or any(a and b and a != b for a, b in zip(actual, shape)):
                raise ValueError(f"`{name}` must have shape {shape}, not {actual}.")
        form = CurveForm(logits, floor, resolution is not None, weights is not None)
        resolution = observations.nonnegative(resolution, "resolution", 0.0)
        weights = observations.nonnegative(weights, "weights", 1.0)
        if kwargs.get("shape") is None and rv_size_is_none(kwargs.get("size")):
            kwargs["size"] = shape_of(median + x.sum(axis=1))
        parameters = [median, x, spacing, variation, tails, resolution, weights]
        return super().dist(parameters, form=form, **kwargs)


def curve_priors(
    name: str, terms: int, *, scale: float | Tensor = 1.0, levels: Levels | None = None
) -> Options:
    """Add the priors of the joint regression to the model, as arguments for `PyramidRegression`.

    Parameters
    ----------
    name : str
        A prefix for the new variables. `spacing`, `variation` and `tails` are recorded under it.
    terms : int
        The number of columns of `x`, which should be centred and scaled.
    scale : float, default 1
        A guess at the residual standard deviation, good to a factor of ten.
    levels : array_like, optional
        The knots' levels; nine by default.

    Examples
    --------
    >>> with pm.Model():
    ...     sorted(pq.curve_priors("y", terms=2))
    ['levels', 'spacing', 'tails', 'variation']
    """
    levels = curve_prior.default_levels(0, terms) if levels is None else levels
    logits = curves.knot_logits(levels)
    of_spacing, of_variation = curve_prior.displacement_bases(logits, terms)
    index, means = curve_prior.scale_layout(len(logits), terms)
    scales = pad_with(pm.Exponential(f"{name}_scales", scale=means), 1.0, None)
    scaled = pm.Normal(f"{name}_effects", shape=index.shape) * scales[index]
    spacing = scale * pt.exp(curve_prior.normal_log_spacing(logits) + of_spacing @ scaled[:, 0])
    return {
        "spacing": pm.Deterministic(f"{name}_spacing", spacing),
        "variation": pm.Deterministic(f"{name}_variation", of_variation @ scaled[:, 1:]),
        "tails": pm.LogNormal(
            f"{name}_tails", curve_prior.LOG_TAIL_MEAN, curve_prior.LOG_TAIL_SD, shape=2
        ),
        "levels": levels,
    }
