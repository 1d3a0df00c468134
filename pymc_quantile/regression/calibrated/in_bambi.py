"""A Bambi model that calibrates itself whenever it is built. This module needs Bambi."""

import copy
from collections.abc import Callable
from typing import Any, NoReturn

import pymc as pm

from pymc_quantile.common.types import Trace
from pymc_quantile.interop.bambi_models import ResponseTerm, imported_bambi
from pymc_quantile.regression.calibrated import bambi_priors
from pymc_quantile.regression.calibrated.loss import NO_DRAWS, NO_LOG_LIKELIHOOD
from pymc_quantile.regression.calibrated.report import Calibration

Model: Any = imported_bambi().Model


class CalibratedBambiModel(Model):
    """What `calibrate` returns for a Bambi model. Its `mu` is the quantile."""

    _calibrate: Callable[[pm.Model], pm.Model]

    @classmethod
    def of(cls, model: Model, calibrate: Callable[[pm.Model], pm.Model]) -> "CalibratedBambiModel":
        """Return an unbuilt copy of the `model`, which is left as it is.

        The copy's response has no weights, as `calibrate` takes those into its design.
        """
        result = _copied(model)
        result.__class__ = cls
        result._calibrate = calibrate
        if result._added_priors and result._has_unscaled_defaults:
            bambi_priors.mark_defaults(result._quantile, result._added_priors)
        if (responses := ResponseTerm.of_model(model)).kind == "weighted":
            response = result.response_term
            response.term = copy.copy(response.term)
            response.term.data = responses.y
            response.is_weighted = False
        return result

    @property
    def _quantile(self) -> Any:
        """The parameter `mu`."""
        return self.parameters[self.family.likelihood.parent]

    @property
    def _has_unscaled_defaults(self) -> bool:
        """Whether Bambi's default priors should be on the response's scale, and are not."""
        is_identity = self.family.link[self._quantile.name].name == "identity"
        return self.auto_scale and is_identity and self.family.likelihood.name != "PyramidNormal"

    @property
    def calibration(self) -> Calibration:
        """What `calibrate` did. Print it."""
        return self.backend.model.calibration

    def build(self) -> None:
        """Build the PyMC model, with default priors on the response's scale, and calibrate it."""
        if self._has_unscaled_defaults:
            bambi_priors.scale_defaults(self._quantile, ResponseTerm.of_model(self).y)
        super().build()
        self.built = False
        self.backend.model = self._calibrate(self.backend.model)
        # After sampling, Bambi would look for the variables of any formula for the scale.
        for name in self._other_formulas:
            del self.backend.components[name]
        self.built = True

    @property
    def _other_formulas(self) -> set[str]:
        """The parameters besides `mu` that have a formula. Calibrating drops their variables."""
        return set(self.conditional_parameters) - {self._quantile.name}

    def predict(
        self, idata: Trace, kind: str = "response_params", *args: Any, **kwargs: Any
    ) -> "Trace | None":
        """Predict the quantile `mu`, as `bambi.Model.predict` does. New responses are refused."""
        if kind == "response":
            raise ValueError(f'{NO_DRAWS} In Bambi, leave out kind="response".')
        return Model.predict(self._of_quantile(), idata, kind, *args, **kwargs)

    def _of_quantile(self) -> Model:
        """Return a view without the `_other_formulas`."""
        view = copy.copy(self)
        view._components = {
            name: part for name, part in self.parameters.items() if name not in self._other_formulas
        }
        return view

    def compute_log_likelihood(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse, as a loss is no log-likelihood. Use `pq.compare_quantiles`."""
        raise ValueError(NO_LOG_LIKELIHOOD)


def _copied(model: Model) -> Model:
    """Return an unbuilt copy that shares only formulae's design matrices, which nothing changes.

    Those hold the caller's namespace, and so cannot be copied.
    """
    holders = [model.response_term, model._response_component, *model.parameters.values()]
    for parameter in model.conditional_parameters.values():
        holders += parameter.terms.values()
    attributes = [value for holder in holders for value in vars(holder).values()]
    shared = [value for value in attributes if type(value).__module__.startswith("formulae")]
    known = {id(value): value for value in shared}
    built = [model.backend, *(getattr(holder, "hsgp", None) for holder in holders)]
    result = copy.deepcopy(model, known | dict.fromkeys(map(id, built)))
    result.built = False
    return result
