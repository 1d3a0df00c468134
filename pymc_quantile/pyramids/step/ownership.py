"""Which of a model's variables are the step's to move."""

import inspect

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph.traversal import ancestors

from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.likelihood_rv import LikelihoodRV
from pymc_quantile.pyramids.distributions.ops import CountLogp
from pymc_quantile.pyramids.distributions.pyramid import PyramidRV


def is_pyramid(rv: Tensor) -> bool:
    """Return whether this variable is a `QuantilePyramid`."""
    return isinstance(getattr(rv.owner, "op", None), PyramidRV)


def is_claimed(rv: Tensor) -> bool:
    """Return whether another library's step, such as BART's, is made for this variable.

    A random walk would ignore a prior that only that step knows.
    """
    others = [
        step for step in STEP_METHODS if not step.__module__.startswith(("pymc.", "pymc_quantile."))
    ]
    return any(_competence(method, rv) >= Competence.PREFERRED for method in others)


def _competence(method: type[BlockedStep], rv: Tensor) -> int:
    """Return how well a step method suits this variable. Older ones take no `has_grad`."""
    count = len(inspect.signature(method.competence).parameters)
    return method.competence(*(rv, False)[:count])


def owned_variables(model: pm.Model) -> list[Tensor]:
    """Return every pyramid, and every continuous variable that a count likelihood depends on."""
    counts = [
        variable
        for variable in ancestors(model.basic_RVs + model.potentials)
        if _is_count(variable)
    ]
    behind = set(ancestors([value for count in counts for value in count.owner.inputs]))
    return [
        rv
        for rv in model.free_RVs
        if is_pyramid(rv) or (rv in behind and rv.dtype.startswith("float") and not is_claimed(rv))
    ]


def _is_count(variable: Tensor) -> bool:
    """Return whether this is a count likelihood's variable, or its logp in a Potential."""
    op = getattr(variable.owner, "op", None)
    op = getattr(op, "base_rv_op", op)  # inside pm.Truncated
    return isinstance(op, CountLogp) or (isinstance(op, LikelihoodRV) and not op.form.smooth)
