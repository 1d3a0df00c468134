"""Numba settings for every kernel."""

from collections.abc import Callable
from typing import Any

import numba

# Infinities and NaN reject proposals, so the flags that assume them away stay off.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp"}}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and cache on disk if any cache folder is writable."""
    options = _OPTIONS | options
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing. Counting references would cost more than its arithmetic.

    It must not return an array to an ordinary kernel, which would release a reference too many.
    """
    return kernel(function, _nrt=False)


def small_kernel(function: Callable[..., Any]) -> Any:
    """An inner kernel that is always inlined, as passing its arguments would cost more than it."""
    return kernel(function, _nrt=False, forceinline=True)


def inlined_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that becomes part of its caller, and so may return arrays to either kind."""
    return kernel(function, inline="always")


def summing_kernel(function: Callable[..., Any]) -> Any:
    """An inner kernel that may add in any order, which vector instructions need."""
    return kernel(function, _nrt=False, fastmath={"contract", "reassoc"})
