"""Read Bambi's models and traces as PyMC's. Bambi is used only if the user has imported it.

After sampling, Bambi drops the standardised group effects and undoes its centring of the
predictors. Its trace then no longer fits its own PyMC model, and `as_sampled` puts both back.
"""

import gc
import re
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.interop import compat
from pymc_quantile.interop.bambi_models import imported_bambi, name_in_trace
from pymc_quantile.reporting.labels import SAMPLE_DIMS

if TYPE_CHECKING:
    import bambi


def is_bambi(model: object) -> bool:
    """Return whether this is a Bambi model. One of a version that we cannot read is refused."""
    is_bambis = "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)
    return is_bambis and bool(imported_bambi())


def pymc_model(model: "pm.Model | bambi.Model | None") -> pm.Model:
    """Return a Bambi model's PyMC model, a PyMC model itself, or for None the enclosing one."""
    if model is not None and is_bambi(model):
        if not model.built:
            model.build()
        return model.backend.model
    if model is not None and not isinstance(model, compat.ANY_MODEL):
        raise TypeError(f"`model` must be a pm.Model or a bambi.Model, not {type(model).__name__}.")
    return pm.modelcontext(model)


def owner_of(model: pm.Model) -> "bambi.Model | None":
    """Return the Bambi model that built this one, if any. Nothing points from the one to it."""
    if "bambi" not in sys.modules or "__obs__" not in model.coords:
        return None
    kind = sys.modules["bambi"].Model
    owners = (candidate for candidate in gc.get_objects() if issubclass(type(candidate), kind))
    owner = next((one for one in owners if getattr(one.backend, "model", None) is model), None)
    return owner if is_bambi(owner) else None


def variable_name(model: "pm.Model | bambi.Model | None", name: str) -> str:
    """Return the name of the likelihood that is meant.

    Bambi calls it by an alias, or by the whole left side, as in "censored(y, status)".
    """
    if model is None or not is_bambi(model):
        return name
    written = model.response_term.name
    is_meant = name == written or re.match(rf"\w+\({re.escape(name)},", written)
    return name_in_trace(model.response_term) if is_meant else name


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
        if (intercept := name_in_trace(parameter.intercept_term)) in draws:
            for term in parameter.common_terms.values():
                slopes = draws[name_in_trace(term)].transpose(*SAMPLE_DIMS, ...).values
                means = np.ravel(term.data.mean(axis=0))
                shift = slopes.reshape(*slopes.shape[:2], -1) @ means
                draws[intercept] = draws[intercept] + xr.DataArray(shift, dims=SAMPLE_DIMS)
    for parameter in owner.conditional_parameters.values():
        for term in parameter.group_specific_terms.values():
            effects = name_in_trace(term)
            sd = f"{effects}_{term.hyperprior_alias.get('sigma', 'sigma')}"
            if f"{effects}_offset" in model.named_vars and {effects, sd} <= set(draws):
                draws[f"{effects}_offset"] = draws[effects] / draws[sd]
    for name in (rv.name for rv in model.free_RVs):
        dims = model.named_vars_to_dims.get(name, ())
        if name in draws and set(dims) <= set(draws[name].dims):
            draws[name] = draws[name].transpose(*SAMPLE_DIMS, *dims, ...)
    return groups | {"posterior": draws}
