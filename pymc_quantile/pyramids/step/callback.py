"""Let a kernel call the model's own compiled graph, whichever backend PyTensor built it with."""

import ctypes
import math
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_quantile.numerics.jit import subroutine

_POINTER = ctypes.CFUNCTYPE(ctypes.c_double)


@intrinsic
def _call_address(typing_context: object, address: object) -> tuple[object, Callable[..., object]]:
    """Emit the machine code that calls the function at this address, for a double."""

    def generate(
        context: object, builder: ir.IRBuilder, signature: object, arguments: list[ir.Value]
    ) -> ir.Value:
        pointer = ir.FunctionType(ir.DoubleType(), []).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], pointer), [])

    return types.float64(types.int64), generate


@subroutine
def call(address: int) -> float:
    """Return the value of the function at this address, or zero if the address is zero."""
    return _call_address(address) if address else 0.0  # type: ignore[call-arg]


class Callbacks:
    """A context in which functions have addresses.

    An exception cannot cross a kernel. It is raised when the context ends, and until then every
    call gives NaN at once, which rejects the remaining proposals.
    """

    def __init__(self) -> None:
        self._pointers: list[Any] = []  # They must outlive the kernels that call them.
        self._errors: list[BaseException] = []

    def address(self, function: Callable[[], float] | None) -> int:
        """Return the address to pass to `call`, which is zero for no function."""
        if function is None:
            return 0
        values = _values(function, self._errors)
        next(values)
        self._pointers.append(_POINTER(values.__next__))
        return ctypes.c_void_p.from_buffer(self._pointers[-1]).value or 0

    def __enter__(self) -> "Callbacks":
        return self

    def __exit__(self, *_: object) -> None:
        if self._errors:
            raise self._errors[0]


def _values(function: Callable[[], float], errors: list[BaseException]) -> Iterator[float]:
    """Yield the function's values until it raises, and from then on NaN."""
    # Python raises a pending Ctrl-C as it enters a function, before any `try` there, and ctypes
    # would swallow it. A generator resumes inside its `try`.
    while True:
        try:
            while True:
                yield math.nan
                while not errors:
                    yield function()
        except GeneratorExit:
            return
        except BaseException as error:
            errors.append(error)
