"""A replacement for `pm.Normal` whose errors may have any shape."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from scipy import special

from pymc_quantile.common.checks import as_probability, as_weights
from pymc_quantile.common.types import Array, Column, Levels
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import named_axes, observations
from pymc_quantile.pyramids.distributions.anchor import DECILES, anchored
from pymc_quantile.pyramids.distributions.bracket_checks import check_tables
from pymc_quantile.pyramids.distributions.graphs import (
    as_float,
    current_shape,
    depends_on,
    shape_of,
)
from pymc_quantile.pyramids.distributions.intervals import ObservedIntervals, take_counts
from pymc_quantile.pyramids.distributions.knots import locate
from pymc_quantile.pyramids.maths import scores
from pymc_quantile.pyramids.normal_centred import prior, shape, sharing
from pymc_quantile.pyramids.normal_centred.ops import DefaultTables
from pymc_quantile.pyramids.normal_centred.rv import NormalForm, NormalRV, ScoreLaw
from pymc_quantile.pyramids.normal_centred.ties import NO_TIES, Ties, find_ties
from pymc_quantile.samples.intervals import Intervals, read_intervals

_DECILE_RANGE = float(np.ptp(special.ndtri(DECILES)))  # 2.563


class PyramidNormal(Continuous):
    """`pm.Normal` with errors whose shape is learned: the normal-centred model of §9.2.

    The quantile function is `mu + sigma * T(u)`, where T joins a pyramid's knots smoothly. In every
    draw `T(level) = 0` and `T(0.9) - T(0.1) = 2.563`. So `mu` is exactly the `level` quantile, and
    `sigma` is the range between the outer deciles over 2.563, which for normal errors is the sd.

    All rows share T, which real data seldom do, and `mu` is then off at an outer `level`.
    `pq.posterior` checks this. To learn a quantile whatever the errors, use `pq.calibrate`.

    Parameters
    ----------
    mu, sigma : float, array_like or tensor
        Any expressions, which may vary by row. `tau` may stand for `1 / sigma**2`.
    level : float, default 0.5
        Which quantile `mu` is.
    like : PyramidNormal variable or its name, optional
        Share its learned shape, and by default its `level`: for forecasts, censored rows, or
        several responses.
    knots : tensor, shape (..., knots), optional
        Your own `QuantilePyramid`, `q[group]` or other ordered knots in (0, 1), at three levels or
        more. They are read as values of the normal's CDF, so knots at their levels give the normal.
        By default the model gets a variable `<name>_shape` that sets 14 knots.
    levels : array_like, optional
        The levels of your `knots`, where they cannot be traced.
    resolution : float or array_like, optional
        The width that the values were rounded to. By default, rounding and point masses are
        detected.
    observed, weights : array_like, optional
        Values, or pandas intervals as for `fit_quantiles`. Only intervals can have `weights`, which
        are their counts. Random draws are still values.

    Examples
    --------
    >>> x, y = np.log(pq.datasets.engel()).T.to_numpy()
    >>> with pm.Model():
    ...     mu = pm.Normal("a", 6, 1) + pm.Normal("b") * (x - x.mean())
    ...     food = pq.PyramidNormal("food", mu, pm.HalfNormal("sigma"), level=0.9, observed=y)
    """

    rv_type = NormalRV
    rv_op = NormalRV.rv_op

    def __new__(
        cls,
        name: str,
        mu: Tensor = 0.0,
        sigma: Tensor = None,
        *,
        tau: Tensor = None,
        observed: Column | Tensor = None,
        **kwargs: Any,
    ) -> Tensor:
        dims, tensors = named_axes.aligned(kwargs.get("dims"), mu, sigma, tau, observed)
        mu, sigma, tau, observed = tensors
        kwargs = kwargs | {"dims": dims}
        sigma = _sigma_of(sigma, tau)
        observed = take_counts(observed, kwargs)
        intervals, counts = _intervals_and_counts(observed, kwargs.pop("weights", None))
        if intervals is not None and (as_float(mu) + as_float(sigma)).ndim == 0:
            table = Intervals(intervals.lower, intervals.upper)
            check_tables(table, 1.0 if counts is None else counts, is_firm=True)
        observed = observed if intervals is None else intervals.stand_ins
        kwargs |= {"_intervals": intervals, "_counts": counts}
        values = None if observed is None else observations.observed_values(observed)
        if kwargs.get("resolution") is None:
            seen = values if intervals is None else intervals.seen_values
            kwargs["_name"] = name
            kwargs["_ties"] = NO_TIES if seen is None else find_ties(name, seen)
        if values is not None:
            observed = observations.as_observed(observed, values)
            by_row = as_float(mu) + as_float(sigma)
            if observations.is_unsized(kwargs) and current_shape(by_row) == values.shape:
                # Follow the covariates, so that `pm.set_data` need not resize the response too.
                kwargs["shape"] = shape_of(by_row)
        model = pm.modelcontext(None)
        kwargs = {"prefix": name} | kwargs
        had_data = depends_on(model.observed_RVs, sharing.shapes_of(model))
        rv = super().__new__(cls, name, mu, sigma, observed=observed, **kwargs)
        if observed is None and had_data:
            sharing.warn_if_uninformed(model, [rv])
        elif observed is not None and not had_data:
            sharing.warn_if_uninformed(model, model.free_RVs + model.potentials)
        return rv

    @classmethod
    def dist(
        cls,
        mu: Tensor = 0.0,
        sigma: Tensor = None,
        *,
        tau: Tensor = None,
        level: float | None = None,
        like: Tensor | str = None,
        knots: Tensor = None,
        levels: Levels | None = None,
        resolution: Column | Tensor = None,
        prefix: str = "errors",
        _name: str | None = None,
        _ties: Ties = NO_TIES,
        _intervals: ObservedIntervals | None = None,
        _counts: Array | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return the unnamed variable, for `pm.Censored` and the like.

        Without `like` or `knots`, it adds the variable `<prefix>_shape` to the enclosing model.
        """
        if like is not None:
            like_form, shared = _shared_shape(like, knots)
            level = like_form.level if level is None else level
        level = as_probability(0.5 if level is None else level, "level")
        mu, sigma = named_axes.aligned(None, mu, _sigma_of(sigma, tau))[1]
        mu = as_float(mu)
        sigma = as_float(sigma)
        is_rounded = resolution is not None
        resolution = observations.nonnegative(resolution, "resolution", 0.0)
        if like is not None:
            knot_levels = like_form.levels
            tables = shared[:3]
            pyramid_index = shared[3]
        elif knots is None:
            if levels is not None:
                raise ValueError("`levels` are those of your own `knots`. Pass both, or neither.")
            knot_levels = special.ndtr(prior.NORMAL_KNOTS)
            pyramid_index = pt.constant(np.int64(0))
            anchor = pt.constant(special.ndtri([np.clip(level, knot_levels[0], knot_levels[-1])]))
            tables = DefaultTables()(shape.add_effects(sharing.free_name(prefix)), anchor)
        else:
            batch, pyramid_index, knot_levels = locate(knots, levels)
            tables = _tables_of(batch, knot_levels)
        form = NormalForm(
            knot_levels,
            is_rounded,
            level,
            ties=_ties,
            name=_name,
            intervals=_intervals,
            counts=_counts,
        )
        each = pt.arange(tables[0].shape[0])[:, None]
        standard = ScoreLaw(form, *tables, each, 0.0, 1.0, resolution)

        def quantile(u: float) -> Tensor:
            score = pt.constant(special.ndtri(u))
            if knot_levels[0] < u < knot_levels[-1]:
                return scores.value_inside(score, standard.cell_of(score))
            return standard.value(score)

        # The default pyramid is built anchored at any level between its end knots.
        is_anchored = (
            knot_levels[0] < level < knot_levels[-1] if like is None else level == like_form.level
        )
        if knots is not None:
            shift, scale = anchored(0.0, 1.0, quantile, level, _DECILE_RANGE)
            tables = [shift + scale * tables[0], tables[1] / scale, tables[2]]
        elif not is_anchored:
            tables = [tables[0] - quantile(level), *tables[1:]]
        if kwargs.get("shape") is None and rv_size_is_none(kwargs.get("size")):
            kwargs["size"] = shape_of(mu + sigma + pyramid_index + resolution)
        return super().dist([*tables, pyramid_index, mu, sigma, resolution], form=form, **kwargs)


def _intervals_and_counts(
    observed: Column | Tensor, weights: Column | None
) -> tuple[ObservedIntervals | None, Array | None]:
    """Return the intervals that the data hold, if any, and their checked counts."""
    intervals = read_intervals(observed, "observed")
    if intervals is None:
        if weights is not None:
            raise TypeError(
                "PyramidNormal takes `weights` only as the counts of intervals. For values, repeat "
                "the rows, or use PyramidLikelihood."
            )
        return None, None
    counts = None if weights is None else as_weights(weights, len(intervals.lower))
    return ObservedIntervals.of(intervals, (np.array(-np.inf), np.array(np.inf))), counts


def _shared_shape(like: Tensor | str, knots: Tensor | None) -> tuple[NormalForm, list[Tensor]]:
    """Return the form and the parameters of the variable whose shape is to be shared."""
    op, parameters = sharing.behind(like)
    if not isinstance(op, NormalRV) or knots is not None:
        raise ValueError("`like` must be another PyramidNormal, and takes the place of `knots`.")
    return op.form, parameters


def _tables_of(batch: Tensor, levels: Array) -> list[Tensor]:
    """Return the knots, slopes and scores of the user's own pyramids, before they are anchored."""
    if len(levels) < 3:
        raise ValueError("`knots` needs three levels or more, for a spread and a shape.")
    knots = -np.sqrt(2) * pt.erfcinv(2 * batch.reshape((-1, len(levels))))
    knot_scores = pt.zeros_like(knots) + special.ndtri(levels)
    return [knots, scores.knot_slopes(pt, knots, knot_scores), knot_scores]


def _sigma_of(sigma: Tensor, tau: Tensor) -> Tensor:
    """Return the scale that the user gave as `sigma` or as `tau`, which is 1 by default."""
    if sigma is not None and tau is not None:
        raise ValueError("Pass `sigma` or `tau`, and not both.")
    if tau is not None:
        return as_float(named_axes.aligned(None, tau)[1][0]) ** -0.5
    return 1.0 if sigma is None else sigma
