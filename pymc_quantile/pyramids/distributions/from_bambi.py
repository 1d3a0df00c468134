"""Read Bambi's models and traces as PyMC's. Bambi is used only if the user has imported it.

After sampling, Bambi drops the standardised group effects and undoes its centring of the
predictors. Its trace then no longer fits its own PyMC model, and `as_sampled` puts both back.
"""

import gc
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.reporting.labels import SAMPLE_DIMS

if TYPE_CHECKING:
    import bambi


def is_bambi(model: object) -> bool:
    """Return whether this is a Bambi model."""
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def pymc_model(model: "pm.Model | bambi.Model | None") -> pm.Model:
    """Return a Bambi model's PyMC model, a PyMC model itself, or for None the enclosing one."""
    if model is not None and is_bambi(model):
        if not model.built:
            model.build()
        return model.backend.model
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pm.Model or a bambi.Model, not {type(model).__name__}.")
    return pm.modelcontext(model)


def owner_of(model: pm.Model) -> "bambi.Model | None":
    """Return the Bambi model that built this one, if any. Nothing points from the one to it."""
    if "bambi" not in sys.modules or "__obs__" not in model.coords:
        return None
    kind = sys.modules["bambi"].Model
    owners = (candidate for candidate in gc.get_objects() if issubclass(type(candidate), kind))
    return next((owner for owner in owners if getattr(owner.backend, "model", None) is model), None)


def centred_parameters(owner: "bambi.Model") -> list[Any]:
    """Return the parameters of a Bambi model whose intercept is for centred predictors."""
    return [
        parameter
        for parameter in owner.conditional_parameters.values()
        if owner.center_predictors and parameter.intercept_term and parameter.common_terms
    ]


def as_sampled(model: pm.Model, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Return a trace's groups with the posterior in terms of the `model`, if Bambi changed it."""
    if "posterior" not in groups or groups["posterior"].attrs.get("modeling_interface") != "bambi":
        return groups
    owner = owner_of(model)
    if owner is None:
        raise ValueError(
            "This trace is from Bambi. Pass the Bambi model that was fitted as `model`."
        )
    draws = groups["posterior"].copy()
    for parameter in centred_parameters(owner):
        if (intercept := _name(parameter.intercept_term)) in draws:
            for term in parameter.common_terms.values():
                slopes = draws[_name(term)].transpose(*SAMPLE_DIMS, ...).values
                means = np.ravel(term.data.mean(axis=0))
                shift = slopes.reshape(*slopes.shape[:2], -1) @ means
                draws[intercept] = draws[intercept] + xr.DataArray(shift, dims=SAMPLE_DIMS)
    for name in (rv.name for rv in model.free_RVs):
        effects = name.removesuffix("_offset")
        if name not in draws and effects in draws and f"{effects}_sigma" in draws:
            draws[name] = draws[effects] / draws[f"{effects}_sigma"]
        dims = model.named_vars_to_dims.get(name, ())
        if name in draws and set(dims) <= set(draws[name].dims):
            draws[name] = draws[name].transpose(*SAMPLE_DIMS, *dims, ...)
    return groups | {"posterior": draws}


def _name(term: Any) -> str:
    """Return the name that a term of Bambi's has in a trace."""
    return term.alias or term.name
