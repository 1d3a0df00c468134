"""One learned shape for several variables, and a warning where a shape is left to its prior."""

from typing import Any

import pymc as pm
from pymc.distributions.distribution import PartialObservedRV

from pymc_quantile.common import checks
from pymc_quantile.common.types import Tensor
from pymc_quantile.pyramids.distributions.form import unwrap
from pymc_quantile.pyramids.distributions.graphs import depends_on
from pymc_quantile.pyramids.normal_centred.shape import ShapeRV


def behind(like: Tensor | str) -> tuple[Any, list[Tensor]]:
    """The Op and the parameters of a variable, or of the one inside it if it is censored."""
    if isinstance(like, str):
        model = pm.modelcontext(None)
        like = model[f"{like}_observed"] if f"{like}_observed" in model else model[like]
    elif (
        model := pm.Model.get_context(error_if_none=False)
    ) and f"{getattr(like, 'name', '')}_observed" in model:
        like = model[f"{like.name}_observed"]
    if getattr(like, "owner", None) is None:
        return None, []
    op, inputs, _ = unwrap(
        like.owner.inputs[0] if isinstance(like.owner.op, PartialObservedRV) else like
    )
    return op, inputs[2:]


def free_name(prefix: str) -> str:
    """For a new default shape in the enclosing model."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise ValueError(
            "PyramidNormal adds its pyramid to a model. Call it inside `with pm.Model():`, "
            "or pass `knots`."
        )
    names = (f"{prefix}_shape_{count}" for count in range(2, len(model.named_vars) + 3))
    return next(
        candidate
        for candidate in (f"{prefix}_shape", *names)
        if model.name_for(candidate) not in model.named_vars
    )


def shapes_of(model: pm.Model) -> list[Tensor]:
    """Its default shapes."""
    return [rv for rv in model.free_RVs if isinstance(rv.owner.op, ShapeRV)]


def warn_if_uninformed(model: pm.Model, tensors: list[Tensor]) -> None:
    """Of any shape behind these tensors that no observed variable has."""
    for shape in shapes_of(model):
        if depends_on(tensors, [shape]) and not depends_on(model.observed_RVs, [shape]):
            checks.warn(
                f"No observed variable has the errors' shape {shape.name!r}, so it comes from its "
                "prior, or from a few tail probabilities. To share the shape that the data show, "
                "pass `like=` the observed PyramidNormal."
            )
