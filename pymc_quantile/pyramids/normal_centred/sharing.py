"""One learned shape for several variables, and a warning where a shape is left to its prior."""

import pymc as pm
from pytensor.graph.op import Op

from pymc_quantile.common import checks
from pymc_quantile.interop import internals
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.form import unwrap, whole_variable
from pymc_quantile.pyramids.distributions.graphs import depends_on
from pymc_quantile.pyramids.normal_centred.shape import ShapeRV


def behind(like: Tensor | str) -> tuple[Op | None, list[Tensor]]:
    """Return the Op and parameters of a variable, inside any wrapper for censoring or gaps."""
    if isinstance(like, str):
        model = pm.modelcontext(None)
        like = model[f"{like}_observed"] if f"{like}_observed" in model else model[like]
    else:
        model = internals.enclosing_model()
        if internals.inside_custom_dist():
            checks.warn(
                "Inside pm.CustomDist, `like` gives a copy of the errors' shape, which is drawn "
                "from its prior and cannot be fitted. Make the PyramidNormal a variable of the "
                "model, and transform it by pm.Deterministic."
            )
        observed_part = f"{getattr(like, 'name', '')}_observed"
        if model and observed_part in model:
            like = model[observed_part]
    if getattr(like, "owner", None) is None:
        return None, []
    op, inputs, _ = unwrap(whole_variable(like))
    return op, inputs[2:]


def free_name(prefix: str) -> str:
    """Return a name for a new shape that the enclosing model does not have yet."""
    model = internals.enclosing_model()
    if model is None:
        raise ValueError(
            "PyramidNormal adds its pyramid to a model. Call it inside `with pm.Model():` and "
            "outside any pm.CustomDist, or pass `knots`."
        )
    names = (f"{prefix}_shape_{count}" for count in range(2, len(model.named_vars) + 3))
    return next(
        candidate
        for candidate in (f"{prefix}_shape", *names)
        if model.name_for(candidate) not in model.named_vars
    )


def shapes_of(model: pm.Model) -> list[Tensor]:
    """Return the model's variables that are default shapes."""
    return [rv for rv in model.free_RVs if isinstance(rv.owner.op, ShapeRV)]


def warn_if_uninformed(model: pm.Model, tensors: list[Tensor]) -> None:
    """Warn of any shape behind these tensors that no observed variable has."""
    for shape in shapes_of(model):
        if depends_on(tensors, [shape]) and not depends_on(model.observed_RVs, [shape]):
            checks.warn(
                f"No observed variable has the errors' shape {shape.name!r}, so it comes from its "
                "prior, or from a few tail probabilities. To share the shape that the data show, "
                "pass `like=` the observed PyramidNormal."
            )
