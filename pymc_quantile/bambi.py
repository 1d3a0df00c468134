"""`PyramidNormal` as a family for Bambi, which must be installed."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from pymc_quantile.common.checks import as_generator, as_probability
from pymc_quantile.common.types import Array, Seed
from pymc_quantile.interop import internals
from pymc_quantile.interop.bambi_models import ResponseTerm, imported_bambi, name_in_trace
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.maths.draws import FamilyBase
from pymc_quantile.pyramids.maths.score_draws import ScoreDraws
from pymc_quantile.pyramids.normal_centred import prior, prior_kernels
from pymc_quantile.pyramids.normal_centred.distribution import PyramidNormal
from pymc_quantile.pyramids.normal_centred.ties import find_ties
from pymc_quantile.reporting.labels import SAMPLE_DIMS, flat

_DIM = "effect"
bmb: Any = imported_bambi()
# Bambi puts its default priors on the response's scale only for this class and Student's t.
Gaussian: Any = internals.borrowed("bambi.families.univariate.Gaussian", "PyramidFamily")


class _ResponseValues(np.ndarray):
    """The responses' values, which carry all the `responses` through Bambi to the likelihood."""

    responses: ResponseTerm | None

    def __array_finalize__(self, source: Array | None) -> None:
        self.responses = getattr(source, "responses", None)


class PyramidFamily(Gaussian):
    """Bambi's Gaussian family, with errors whose shape is learned. `mu` is the `level` quantile.

    It can predict, and compute log-likelihoods. `sigma` may have a formula of its own, and the
    response may be `censored`, `truncated`, `constrained` or `weighted`.

    Examples
    --------
    >>> import bambi as bmb
    >>> from pymc_quantile.bambi import PyramidFamily
    >>> model = bmb.Model("foodexp ~ income", pq.datasets.engel(), family=PyramidFamily())
    """

    def __init__(self, level: float = 0.5) -> None:
        self.level = as_probability(level, "level")
        likelihood = bmb.Likelihood("PyramidNormal", ["mu", "sigma"], "mu", self._variable)
        super().__init__("pyramid", likelihood, {"mu": "identity", "sigma": "log"})
        self.set_default_priors({"sigma": bmb.Prior("HalfNormal", sigma=1)})

    def get_data(self, response: Any) -> Array:
        """Return the values of a response term alone. Bambi calls this.

        It would scale its priors by a special response's bounds and weights too, and wrap the
        likelihood so that no shape could be added. So such a term is made to look plain.
        """
        response.is_censored = response.is_weighted = False
        response.is_truncated = response.is_constrained = False
        responses = ResponseTerm.of(response.name, response.term.data)
        values = responses.y.view(_ResponseValues)
        values.responses = responses
        return values

    def _variable(
        self, name: str, observed: _ResponseValues, dims: Any, **parameters: Tensor
    ) -> Tensor:
        """Add the likelihood to Bambi's PyMC model, with a named dim for the shape's effects."""
        assert observed.responses is not None
        kind, y, lower, upper, weights = observed.responses
        if kind in ("plain", "weighted"):
            rv = PyramidNormal(name, level=self.level, observed=y, dims=dims, **parameters)
        else:
            ties = find_ties(name, y[(lower < y) & (y < upper)])
            latent = PyramidNormal.dist(level=self.level, prefix=name, _ties=ties, **parameters)
            wrapper = pm.Censored if kind == "censored" else pm.Truncated
            rv = wrapper(name, latent, _bound(lower), _bound(upper), observed=y, dims=dims)
        if kind == "weighted":
            pm.Potential(f"{name}_weights", (weights - 1) * pm.logp(rv, y))
        model = pm.modelcontext(None)
        model.add_coord(_DIM, range(prior.EFFECTS))  # Bambi drops variables with unnamed dims.
        model.named_vars_to_dims[f"{name}_shape"] = (_DIM,)
        return rv

    def _law(self, model: Any, posterior: xr.Dataset) -> tuple[ScoreDraws, xr.DataArray]:
        """Return the response's law for each draw and row, and `mu`, which has their labels."""
        mu = posterior[name_in_trace(model.parameters["mu"])].transpose(*SAMPLE_DIMS, ...)
        scale = model.parameters["sigma"]
        is_drawn = name_in_trace(scale) in posterior
        sigma = posterior[name_in_trace(scale)] if is_drawn else xr.DataArray(scale.prior)
        base = FamilyBase(
            "normal", [flat(mu)[..., None], flat(sigma.broadcast_like(mu))[..., None]]
        )
        effects = flat(posterior[f"{name_in_trace(model.response_term)}_shape"])
        anchor = special.ndtri([self.level]).clip(*prior.NORMAL_KNOTS[[0, -1]])
        points = np.array(
            [prior_kernels.tables(np.array(draw), anchor)[::2] for draw in effects]
        ).swapaxes(1, 2)
        levels = special.ndtr(prior.NORMAL_KNOTS)
        rows = np.zeros(mu.shape[-1], int)
        standard = FamilyBase("normal", [np.zeros((1, 1, 1)), np.ones((1, 1, 1))])
        points[:, :, 0] -= ScoreDraws.of(levels, points, rows[:1], standard).quantile(
            np.array([self.level])
        )
        return ScoreDraws.of(levels, points, rows, base), mu

    def posterior_predictive(
        self, model: Any, posterior: xr.Dataset, random_seed: Seed = None, **_: object
    ) -> xr.DataArray:
        """Draw one new response for each draw and row. Bambi's `predict` calls this.

        As in Bambi's own families, only a `constrained` one keeps within its bounds.
        """
        law, mu = self._law(model, posterior)
        levels = as_generator(random_seed).uniform(2**-53, 1, (len(law.knots), mu.shape[-1], 1))
        kind, _y, lower, upper, _weights = ResponseTerm.of_model(model)
        if kind == "constrained":
            least, most = (_cdf(law, bound[:1]) for bound in (lower, upper))
            levels = least + levels * (most - least)
        return mu.copy(data=law.quantile(levels).reshape(mu.shape))

    def log_likelihood(
        self, model: Any, posterior: xr.Dataset, data: pd.DataFrame | None, **_: object
    ) -> xr.DataArray:
        """Return the log-likelihood of each response, in the fitted rows or in new `data`."""
        law, mu = self._law(model, posterior)
        kind, y, lower, upper, weights = ResponseTerm.of_model(model, data)
        chances = law.pdf(y[None, :, None])
        if kind == "censored":
            below = _cdf(law, y)
            chances = np.where((y == lower)[:, None], below, chances)
            chances = np.where((y == upper)[:, None], 1 - below, chances)
        elif kind in ("truncated", "constrained"):
            chances /= _cdf(law, upper) - _cdf(law, lower)
        return mu.copy(data=weights * np.log(chances).reshape(mu.shape))


def _bound(values: Array) -> Array | None:
    """Return the rows' bounds on one side, or None if no row has one."""
    return None if np.isinf(values).all() else values


def _cdf(law: ScoreDraws, values: Array) -> Array:
    """Return the CDF (draw, row, 1) at each row's own value, which may be infinite."""
    points = values[None, :, None]
    return np.where(np.isinf(points), points > 0, law.cdf(np.where(np.isinf(points), 0, points)))
