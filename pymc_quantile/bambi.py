"""`PyramidNormal` as a family for Bambi, which must be installed."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from pymc_quantile.interop.tensors import Tensor

try:
    from bambi import Likelihood, Model, Prior
except ModuleNotFoundError as error:
    if error.name != "bambi":
        raise
    raise ImportError("PyramidFamily needs Bambi. Install it.") from error

from pymc_quantile.common.checks import as_generator, as_probability
from pymc_quantile.common.types import Array, Seed
from pymc_quantile.interop import internals
from pymc_quantile.pyramids.maths.draws import FamilyBase
from pymc_quantile.pyramids.maths.score_draws import ScoreDraws
from pymc_quantile.pyramids.normal_centred import prior, prior_kernels
from pymc_quantile.pyramids.normal_centred.distribution import PyramidNormal
from pymc_quantile.reporting.labels import SAMPLE_DIMS, flat

_DIM = "effect"
Gaussian: Any = internals.borrowed("bambi.families.univariate.Gaussian", "PyramidFamily")


class PyramidFamily(Gaussian):
    """Bambi's Gaussian family, with errors whose shape is learned. `mu` is the `level` quantile.

    It can predict, and compute log-likelihoods. `sigma` may have a formula of its own.

    Examples
    --------
    >>> import bambi as bmb
    >>> from pymc_quantile.bambi import PyramidFamily
    >>> model = bmb.Model("foodexp ~ income", pq.datasets.engel(), family=PyramidFamily())
    """

    def __init__(self, level: float = 0.5) -> None:
        self.level = as_probability(level, "level")
        likelihood = Likelihood("PyramidNormal", ["mu", "sigma"], "mu", self._variable)
        super().__init__("pyramid", likelihood, {"mu": "identity", "sigma": "log"})
        self.set_default_priors({"sigma": Prior("HalfNormal", sigma=1)})

    def _variable(self, name: str, **kwargs: Any) -> Tensor:
        """Add the likelihood to Bambi's PyMC model, with a named dim for the shape's effects."""
        rv = PyramidNormal(name, level=self.level, **kwargs)
        model = pm.modelcontext(None)
        model.add_coord(_DIM, range(prior.EFFECTS))  # Bambi drops variables with unnamed dims.
        model.named_vars_to_dims[f"{name}_shape"] = (_DIM,)
        return rv

    def _law(self, model: Model, posterior: xr.Dataset) -> tuple[ScoreDraws, xr.DataArray]:
        """Return the response's law for each draw and row, and `mu`, which has their labels."""
        parameters = [model.parameters[name] for name in ("mu", "sigma")]
        names = [parameter.alias or name for parameter, name in zip(parameters, ("mu", "sigma"))]
        mu = posterior[names[0]].transpose(*SAMPLE_DIMS, ...)
        sigma = posterior[names[1]] if names[1] in posterior else xr.DataArray(parameters[1].prior)
        base = FamilyBase(
            "normal", [flat(mu)[..., None], flat(sigma.broadcast_like(mu))[..., None]]
        )
        effects = flat(posterior[f"{model.response_term.alias or model.response_term.name}_shape"])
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
        self, model: Model, posterior: xr.Dataset, random_seed: Seed = None, **_: object
    ) -> xr.DataArray:
        """Draw one new response for each draw and row. Bambi's `predict` calls this."""
        law, mu = self._law(model, posterior)
        levels = as_generator(random_seed).uniform(2**-53, 1, (len(law.knots), mu.shape[-1], 1))
        return mu.copy(data=law.quantile(levels).reshape(mu.shape))

    def log_likelihood(
        self, model: Model, posterior: xr.Dataset, data: pd.DataFrame | None, **_: object
    ) -> xr.DataArray:
        """Return the log-density of each response, in the fitted rows or in new `data`."""
        from bambi.utils import response_evaluate_new_data

        law, mu = self._law(model, posterior)
        y: Array = (
            model.response_term.data if data is None else response_evaluate_new_data(model, data)
        )
        return mu.copy(data=np.log(law.pdf(np.reshape(y, (1, -1, 1)))).reshape(mu.shape))
