"""The exact and the substitute likelihood."""

from typing import Any

import numpy as np
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none

from pymc_quantile.common.checks import require_choice
from pymc_quantile.common.types import Tensor
from pymc_quantile.distributions import observations
from pymc_quantile.distributions.base import BaseRecipe, check_base
from pymc_quantile.distributions.graphs import current_shape, random_ancestors, shape_of
from pymc_quantile.distributions.knots import locate
from pymc_quantile.distributions.law import LikelihoodForm
from pymc_quantile.distributions.likelihood_rv import ExactRV, SubstituteRV, law_of
from pymc_quantile.pyramid.interpolation import INTERPOLATIONS


class _Likelihood(Continuous):
    """What the two likelihoods share: reading arguments, and checking observed data."""

    def __new__(cls, name: str, q: Any, *, observed: Any = None, **kwargs: Any) -> Tensor:
        values = None if observed is None else observations.observed_values(observed)
        if values is not None:
            own = ("base", "levels", "interpolation", "resolution", "weights")
            dist = cls.dist(q, **{key: kwargs[key] for key in own if key in kwargs})
            substitute = cls.rv_type is SubstituteRV
            if substitute and np.isnan(values).any():
                raise ValueError("`observed` has NaN, which counts cannot impute. Drop those rows.")
            observations.check_against(law_of(dist), values, substitute=substitute)
            observed = observations.as_observed(observed, values)
            unsized = all(kwargs.get(key) is None for key in ("shape", "size", "dims"))
            if unsized and values.ndim and current_shape(dist) == values.shape:
                # Follow the covariates, so that `pm.set_data` need not resize the response too.
                kwargs["shape"] = tuple(dist.owner.inputs[1])
        return super().__new__(cls, name, q, observed=observed, **kwargs)

    @classmethod
    def _dist(
        cls,
        q: Any,
        base: Any,
        levels: Any,
        resolution: Any,
        weights: Any,
        smooth: bool,
        kwargs: Any,
    ) -> Tensor:
        knots, rows, levels = locate(q, levels)
        base = check_base(base)
        recipe, base_inputs = BaseRecipe.split(base)
        form = LikelihoodForm(levels, recipe, smooth, resolution is not None, weights is not None)
        resolution = observations.nonnegative(resolution, "resolution", 0.0)
        weights = observations.nonnegative(weights, "weights", 1.0)
        parameters = [knots, rows, resolution, weights, *base_inputs]
        if not smooth:
            for variable in random_ancestors(parameters):
                # A step's `competence` sees one variable and no model, so it is told here.
                variable.tag.enters_count_likelihood = True
        if kwargs.get("shape") is None and rv_size_is_none(kwargs.get("size")):
            kwargs["size"] = shape_of(base + rows + resolution)
        return super().dist(parameters, form=form, **kwargs)


class PyramidLikelihood(_Likelihood):
    """The distribution with quantile function `base.icdf(Q(u))`, where Q joins the knots `q`.

    Its density is the base's, times the pyramid's at the base's CDF (eq. 9 and §9.2). With the
    knots at their levels it is the base itself. The base's location is not the median: read
    quantiles from `pq.posterior`.

    When the base has covariates, use `interpolation="smooth"` and few knots, such as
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
    resolution : float or array_like, optional
        The width that the values were rounded to. Each scores the probability of its interval,
        and random draws are rounded too. Tied data need it.
    weights : array_like, optional
        How many times each row was seen.

    Examples
    --------
    >>> with pm.Model():
    ...     mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
    ...     q = pq.QuantilePyramid("q")
    ...     pq.PyramidLikelihood("y", q, base=pm.Normal.dist(mu, sigma), observed=y)
    ...     idata = pm.sample()
    """

    rv_type = ExactRV
    rv_op = ExactRV.rv_op

    @classmethod
    def dist(
        cls,
        q: Any,
        *,
        base: Any = None,
        levels: Any = None,
        interpolation: str = "linear",
        resolution: Any = None,
        weights: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        require_choice(interpolation, "interpolation", INTERPOLATIONS)
        return cls._dist(q, base, levels, resolution, weights, interpolation == "smooth", kwargs)


class SubstituteLikelihood(_Likelihood):
    """Jeffreys's multinomial pseudo-likelihood for the counts between the knots (eq. 11).

    It assumes nothing about the density inside a cell, so the knots converge to the true
    quantiles. It has no pointwise terms, hence no LOO, and it cannot identify a slope.

    Parameters
    ----------
    q, base, levels, weights
        As for `PyramidLikelihood`. Random parameters of the base must not vary by observation.
    resolution : float or array_like, optional
        The width that the values were rounded to. Each count is spread over its interval.
    """

    rv_type = SubstituteRV
    rv_op = SubstituteRV.rv_op

    @classmethod
    def dist(
        cls,
        q: Any,
        *,
        base: Any = None,
        levels: Any = None,
        resolution: Any = None,
        weights: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        rv = cls._dist(q, base, levels, resolution, weights, False, kwargs)
        law = law_of(rv)
        varying = [tensor for tensor in law.base_inputs if not all(tensor.type.broadcastable)]
        if not all(law.base.type.broadcastable) and random_ancestors(varying):
            raise ValueError(
                "`base` has random parameters that vary by observation. The substitute likelihood "
                "sees only pooled counts, which cannot identify a slope: for any slope, some knots "
                "fit equally well. Use PyramidLikelihood for covariates."
            )
        return rv
