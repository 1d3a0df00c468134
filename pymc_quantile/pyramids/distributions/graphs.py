"""Small questions about PyTensor graphs, and graph pieces that several distributions share."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import constant_fold
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from pytensor.tensor.random.op import RandomVariable

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor, TensorLike

INTERPRETED = Mode(linker="py", optimizer="fast_compile")
"""For graphs that run once, where compiling would take far longer than running."""


def is_distribution(variable: object) -> bool:
    """Return whether this is a model's random variable or the result of `.dist()`."""
    op = getattr(getattr(variable, "owner", None), "op", None)
    return isinstance(op, RandomVariable | SymbolicRandomVariable)


def random_ancestors(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Return the random variables among these tensors and all that they are computed from."""
    return [variable for variable in ancestors(tensors) if is_distribution(variable)]


def depends_on(tensors: Iterable[Tensor], variables: Iterable[Tensor]) -> bool:
    """Return whether any of the tensors is computed from any of the variables."""
    return not set(variables).isdisjoint(ancestors(tensors))


def evaluate(tensors: Sequence[Tensor]) -> list[Array]:
    """Return the present values of tensors that have no free inputs."""
    with np.errstate(all="ignore"):
        return pytensor.function([], list(tensors), mode=INTERPRETED)()


def fixed_value(tensor: Tensor) -> Array | None:
    """Return a tensor's present value, or None if it is random or has a symbolic input."""
    if isinstance(tensor, pt.TensorConstant):
        return np.asarray(tensor.data)
    symbolic = list(explicit_graph_inputs([tensor]))
    return None if symbolic or random_ancestors([tensor]) else evaluate([tensor])[0]


def shape_of(tensor: Tensor) -> tuple[Tensor, ...]:
    """Return a tensor's shape, in terms of constants and data alone."""
    return tuple(constant_fold(tuple(tensor.shape), raise_not_constant=False))


def current_shape(tensor: Tensor) -> tuple[int | None, ...]:
    """Return a tensor's shape for the present data, with None where it cannot be known."""
    lengths = [fixed_value(pt.as_tensor(length)) for length in shape_of(tensor)]
    return tuple(None if length is None else int(length) for length in lengths)


def as_float(value: TensorLike) -> Tensor:
    """Return a float64 tensor. Knots a hair apart need that, whatever PyTensor's floatX."""
    if isinstance(value, Variable):
        return value.astype("float64")
    return pt.constant(np.asarray(value, dtype=np.float64))


def pad_with(tensor: Tensor, before: float | None, after: float | None) -> Tensor:
    """Return the tensor with these constants at the ends of its last axis."""
    end = pt.zeros((*(tensor.shape[axis] for axis in range(tensor.ndim - 1)), 1), "float64")
    first = [] if before is None else [end + before]
    last = [] if after is None else [end + after]
    return pt.concatenate([*first, tensor, *last], axis=-1)


def bisect(
    is_below: Callable[..., Tensor], inputs: list[Tensor], like: Tensor, bound: float, steps: int
) -> Tensor:
    """Return, elementwise, the t in (-bound, bound) at which `is_below(t, *inputs)` turns false.

    It must use no other tensors, or the loop would draw their random ancestors anew.
    """

    def halve(step: Tensor, t: Tensor, *inner: Tensor) -> Tensor:
        return pt.specify_shape(t + pt.switch(is_below(t, *inner), step, -step), t.type.shape)

    jumps = pt.constant(bound / 2.0 ** np.arange(1, steps + 1))
    start = pt.zeros_like(like, dtype="float64")
    return pytensor.scan(halve, [jumps], [start], inputs, return_updates=False)[-1]


def with_implicit_gradient(
    root: Tensor, residual: Callable[[Tensor], Tensor], slope: Callable[[Tensor], Tensor]
) -> Tensor:
    """Return the `root` of residual(x) = 0, with the gradient -d residual / slope(x).

    That is the implicit function theorem. Nothing is asked of the way that found the root, and its
    value is unchanged.
    """
    held = disconnected_grad(root)
    step = residual(held) / disconnected_grad(slope(held))
    is_regular = ~(pt.isnan(step) | pt.isinf(step))
    return held - pt.switch(is_regular, step - disconnected_grad(step), 0.0)


def follows_data(tensor: Tensor) -> bool:
    """Return whether `pm.set_data` could change a tensor's value."""
    shared = (ancestor for ancestor in ancestors([tensor]) if isinstance(ancestor, SharedVariable))
    return any(isinstance(variable.type, pt.TensorType) for variable in shared)
