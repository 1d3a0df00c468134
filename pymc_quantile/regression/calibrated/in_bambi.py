"""A Bambi model that calibrates itself whenever it is built. This module needs Bambi."""

import copy
from collections.abc import Callable
from typing import Any, NoReturn

import bambi as bmb
import numpy as np
import pymc as pm

from pymc_quantile.common.types import Trace
from pymc_quantile.interop import internals
from pymc_quantile.regression.calibrated.loss import NO_DRAWS, NO_LOG_LIKELIHOOD
from pymc_quantile.regression.calibrated.report import Calibration


class CalibratedBambiModel(bmb.Model):
    """What `calibrate` returns for a Bambi model. Its `mu` is the quantile."""

    _calibrate: Callable[[pm.Model], pm.Model]

    @classmethod
    def of(
        cls, model: bmb.Model, calibrate: Callable[[pm.Model], pm.Model]
    ) -> "CalibratedBambiModel":
        """Return an unbuilt copy of the `model`, which is left as it is."""
        result = copy.copy(model)
        result._added_priors = dict(model._added_priors)
        result._components = {k: _copied(part, result) for k, part in model._components.items()}
        result.__class__ = cls
        result._calibrate = calibrate
        result.built = False
        return result

    @property
    def calibration(self) -> Calibration:
        """What `calibrate` did. Print it."""
        return self.backend.model.calibration

    def build(self) -> None:
        """Build the PyMC model, with default priors on the response's scale, and calibrate it."""
        self._scale_priors()
        super().build()
        self.built = False
        self.backend.model = self._calibrate(self.backend.model)
        self.built = True

    def _scale_priors(self) -> None:
        """Put the default priors on the response's scale.

        Bambi scales them for Gaussian responses only, and leaves the user's own priors alone.
        """
        link = self.family.link[self.family.likelihood.parent]
        if not self.auto_scale or link.name != "identity":
            return
        y = np.asarray(self.response_term.data, float)
        y = y.reshape(len(y), -1)[:, 0]  # A censored response has its status beside it.
        self.scaler = internals.borrowed("bambi.priors.scaler.PriorScaler", "Calibrating")(self)
        self.scaler.response_mean = y.mean()
        self.scaler.response_std = y.std()
        self.scaler.scale()

    def predict(
        self, idata: Trace, kind: str = "response_params", *args: Any, **kwargs: Any
    ) -> "Trace | None":
        """Predict the quantile `mu`, as `bambi.Model.predict` does. Responses are refused."""
        if kind == "response":
            raise ValueError(f'{NO_DRAWS} In Bambi, leave out kind="response".')
        return bmb.Model.predict(self._of_quantile(), idata, kind, *args, **kwargs)

    def _of_quantile(self) -> bmb.Model:
        """Return a view without the formulas for a scale, whose variables were dropped."""
        view = copy.copy(self)
        others = set(self.conditional_parameters) - {self.family.likelihood.parent}
        view._components = {
            name: part for name, part in self._components.items() if name not in others
        }
        return view

    def compute_log_likelihood(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse, as a loss is no log-likelihood. Use `pq.compare_quantiles`."""
        raise ValueError(NO_LOG_LIKELIHOOD)


def _copied(parameter: Any, owner: bmb.Model) -> Any:
    """Return a parameter with terms and priors of its own. Its design cannot be copied."""
    result = copy.copy(parameter)
    result.spec = owner
    if hasattr(parameter, "terms"):
        result.terms = {name: copy.copy(term) for name, term in parameter.terms.items()}
    for holder in result.terms.values() if hasattr(result, "terms") else [result]:
        if hasattr(holder, "prior"):
            holder.prior = copy.deepcopy(holder.prior)
    return result
