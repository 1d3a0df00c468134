"""The differences between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

import inspect
from collections.abc import Callable

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.subtensor import indices_from_subtensor
from pytensor.tensor.type_other import NoneTypeT

from pymc_quantile.common.types import Options
from pymc_quantile.interop.inference_data import PYMC_6 as PYMC_6
from pymc_quantile.interop.inference_data import groups_of as groups_of
from pymc_quantile.interop.inference_data import make_idata as make_idata
from pymc_quantile.interop.tensors import Tensor

ANY_MODEL = (pm.Model, getattr(pm, "FrozenModel", pm.Model))
"""The classes of PyMC's models. Only PyMC 6 has frozen ones."""


class Pullback:
    """A mixin that lets an Op define `pullback` alone. PyTensor 2 calls that method `L_op`."""

    if not PYMC_6:
        pullback: Callable[..., list[Tensor]]

        def L_op(
            self, inputs: list[Tensor], outputs: list[Tensor], grads: list[Tensor]
        ) -> list[Tensor]:
            return self.pullback(inputs, outputs, grads)


def draw(
    op: Callable[..., Tensor], *parameters: Tensor, size: Tensor, rng: Tensor
) -> tuple[Tensor, Tensor]:
    """Apply a PyTensor random variable's Op. Return the next generator, and the draws."""
    if PYMC_6:
        return op(*parameters, size=size, rng=rng, return_next_rng=True)
    return op(*parameters, size=size, rng=rng).owner.outputs


def index_of(indexed: Tensor) -> list[slice | Tensor] | None:
    """Return the slices and tensors in `source[index]`, or None for any other graph."""
    if indexed.owner is None:
        return None
    op = indexed.owner.op
    if type(op).__name__ not in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
        return None
    inputs = indexed.owner.inputs[1:]
    if hasattr(op, "idx_list"):
        return list(indices_from_subtensor(inputs, op.idx_list))
    # PyTensor 2 keeps an advanced index's slices as symbolic inputs.
    index = [slice(None) if _is_whole_slice(value) else value for value in inputs]
    return index if all(isinstance(i, slice | pt.TensorVariable) for i in index) else None


def _is_whole_slice(value: Tensor) -> bool:
    """Return whether a symbolic index of PyTensor 2 stands for `:`."""
    if type(getattr(value.owner, "op", None)).__name__ == "MakeSlice":
        return all(isinstance(part.type, NoneTypeT) for part in value.owner.inputs)
    return isinstance(getattr(value, "data", None), slice) and value.data == slice(None)


def low_rank_adaptation() -> Options:
    """Return the argument that turns on nutpie's low-rank mass matrix."""
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def with_tree_depth(options: Options, depth: int) -> Options:
    """Return options for `pm.sample` that limit NUTS's trees, unless they set NUTS up already."""
    if {"nuts", "nuts_sampler_kwargs", "step"} & set(options):
        return options
    if options["nuts_sampler"] == "nutpie":
        return options | {"nuts" if PYMC_6 else "nuts_sampler_kwargs": {"maxdepth": depth}}
    if options["nuts_sampler"] == "pymc":
        return options | {"nuts": {"max_treedepth": depth}}
    return options
