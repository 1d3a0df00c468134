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
    behind = _unclaimed_parameters(model, _counts_of(model))
    return [rv for rv in model.free_RVs if is_pyramid(rv) or rv in behind]


def is_in_hierarchy(model: pm.Model, rv: Tensor) -> bool:
    """Return whether this variable lies behind a count likelihood on a batch of pyramids.

    NUTS could take those that enter only priors. But each of its steps would score all the rows,
    and it could not carry the groups along.
    """
    on_batches = [
        count
        for count in _counts_of(model)
        if any(is_pyramid(tensor) and tensor.ndim > 1 for tensor in ancestors([count]))
    ]
    return rv in _unclaimed_parameters(model, on_batches)


def _counts_of(model: pm.Model) -> list[Tensor]:
    """Return the model's count likelihoods."""
    return list(filter(_is_count, ancestors(model.basic_RVs + model.potentials)))


def _unclaimed_parameters(model: pm.Model, counts: list[Tensor]) -> list[Tensor]:
    """Return the continuous free variables that these depend on, less other libraries' own."""
    behind = set(ancestors([value for count in counts for value in count.owner.inputs]))
    return [
        rv
        for rv in model.free_RVs
        if rv in behind and rv.dtype.startswith("float") and not is_claimed(rv)
    ]


def _is_count(variable: Tensor) -> bool:
    """Return whether this is a count likelihood's variable, or its logp in a Potential."""
    op = getattr(variable.owner, "op", None)
    op = getattr(op, "base_rv_op", op)  # inside pm.Truncated
    return isinstance(op, CountLogp) or (isinstance(op, LikelihoodRV) and not op.form.smooth)
