"""Evaluate tensors at a point, computing once what does not depend on it."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors, io_toposort

from pymc_quantile.common.types import Array, Options
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import INTERPRETED, depends_on
from pymc_quantile.pyramids.distributions.tie_widths import TieWidths

ModelPoint: TypeAlias = dict[str, Array]


class Evaluator:
    """Computes a list of tensors at a point. `slot` says where each one is in that list.

    Values that do not depend on the point are the same objects from call to call, until the
    model's data change. Callers use that to skip work.
    """

    def __init__(
        self, tensors: Iterable[Tensor], variables: list[Tensor], options: Options
    ) -> None:
        unique = list(dict.fromkeys(tensors))
        varying = [tensor for tensor in unique if depends_on([tensor], variables)]
        fixed = [tensor for tensor in unique if tensor not in varying]
        prepared = _prepared(varying, variables)
        self._slots = {tensor: slot for slot, tensor in enumerate(fixed + varying)}
        self._fixed_count = len(fixed)
        inputs = [value for value in variables if depends_on(varying, [value])]
        self.names = [value.name for value in inputs]
        self._fixed = compile_graph([], fixed + prepared, mode=INTERPRETED)
        self._varying = None
        if varying:
            self._varying = compile_graph(
                inputs + prepared, varying, on_unused_input="ignore", **options
            )
            self._varying.trust_input = True
        self._data = [
            variable for variable in ancestors(unique) if isinstance(variable, SharedVariable)
        ]
        self._seen: list[Array] | None = None
        self._fixed_values: list[Array] = []
        self._prepared: list[Array] = []

    def slot(self, tensor: Tensor) -> int:
        """Return the position of this tensor's value."""
        return self._slots[tensor]

    def varies(self, slot: int) -> bool:
        """Return whether the value at this position depends on the point."""
        return slot >= self._fixed_count

    def refresh(self) -> bool:
        """Take up any change made by `pm.set_data`, and say whether there was one."""
        now = [variable.get_value(borrow=True) for variable in self._data]
        if self._seen is not None and all(new is old for new, old in zip(now, self._seen)):
            return False
        with np.errstate(all="ignore"):
            values = list(self._fixed())
        self._fixed_values = values[: self._fixed_count]
        self._prepared = values[self._fixed_count :]
        self._seen = now
        return True

    def bind(self, point: ModelPoint) -> Callable[[], list[Array]]:
        """Return a function that gives the values at a point whose arrays may change in place."""
        if self._seen is None:
            self.refresh()
        fixed = self._fixed_values
        varying = self._varying
        inputs = [point[name] for name in self.names] + self._prepared
        return lambda: fixed + varying(*inputs) if varying else fixed

    def __call__(self, point: ModelPoint) -> list[Array]:
        return self.bind(point)()


def _prepared(varying: list[Tensor], variables: list[Tensor]) -> list[Tensor]:
    """Return what these tensors compute from data alone, and PyTensor would not fold.

    Those follow `pm.Data`, or hold the widths of ties' intervals, which take a sort.
    """
    moving = set(variables)
    inputs = []
    for node in io_toposort(variables, varying):
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
            inputs += [tensor for tensor in node.inputs if tensor not in moving]
    return [
        tensor
        for tensor in dict.fromkeys(inputs)
        if isinstance(tensor, pt.TensorVariable) and tensor.owner
        if tensor.dtype.startswith("float") or not all(tensor.type.broadcastable)  # no length
        if any(map(_is_unfolded, ancestors([tensor])))
    ]


def _is_unfolded(tensor: Tensor) -> bool:
    """Return whether this is an array of data that can change, or the widths of ties' intervals."""
    if isinstance(tensor, SharedVariable):
        return getattr(tensor, "ndim", 0) > 0
    return isinstance(getattr(tensor.owner, "op", None), TieWidths)
