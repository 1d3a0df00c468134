"""Numba settings for every kernel."""

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

# Infinities and NaN reject proposals, so the flags that assume them away stay off.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp"},
    "no_cfunc_wrapper": True,  # No kernel is passed as an argument.
}

_IMPORT = re.compile(rb"^from (pymc_quantile[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


Function = TypeVar("Function", bound=Callable[..., object])


class _CompileNotice(event.Listener):
    """Explains the wait when one of our kernels is not in Numba's cache."""

    def on_start(self, compilation: event.Event) -> None:
        if str(compilation.data["dispatcher"].py_func.__module__).startswith("pymc_quantile."):
            _log_once("Compiling pymc-quantile's kernels. Later runs load them from a cache.")

    def on_end(self, compilation: event.Event) -> None:
        """Do nothing."""


@cache
def _log_once(message: str) -> None:
    """Log a message beside PyMC's own, the first time that it is given."""
    logging.getLogger("pymc").info(message)


event.register("numba:compile", _CompileNotice())


@cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """Return a module's source, and the names that it imports from the package."""
    path = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_bytes() if path.is_file() else b""
    names = []
    for parent, members in _IMPORT.findall(source):
        names += [
            parent,
            *(parent + b"." + member for member in re.findall(rb"\b[a-z_]+\b", members)),
        ]
    return source, [name.decode() for name in names]


@cache
def source_version(module: str) -> int:
    """Return a cache key that changes with this module, and with any of ours that it rests on."""
    modules = [module]
    for dependency in modules:
        modules += [name for name in _read(dependency)[1] if name not in modules]
    sources = b"".join(_read(dependency)[0] for dependency in modules)
    return int(hashlib.sha256(sources).hexdigest()[:12], 16)


def kernel(function: Function, **options: object) -> Function:
    """Compile a function on first use, and cache it on disk if any cache folder is writable.

    Numba builds in the kernels and constants of other files, but watches only the function's own,
    and its cache outlives an upgrade. That cache takes the function's name, so the key goes there.
    """
    options = _OPTIONS | options
    name = function.__qualname__
    function.__qualname__ += f"_{source_version(str(function.__module__)):x}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
    finally:
        function.__qualname__ = name


def inner_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing, and so need not count references.

    Counting them would cost more than its arithmetic. It must not return an array to an ordinary
    kernel, which would release a reference too many.
    """
    return kernel(function, _nrt=False)


def subroutine(function: Function, **options: object) -> Function:
    """Compile an inner kernel that only other kernels call.

    It gets no entry point from Python and no cache of its own, which cost more to compile than most
    functions do. Called from Python, it runs uncompiled.
    """
    return register_jitable(**(_OPTIONS | {"_nrt": False} | options))(function)


def allocating_subroutine(function: Function) -> Function:
    """Compile a subroutine that makes arrays for its own use."""
    return subroutine(function, _nrt=True)


def small_kernel(function: Function) -> Function:
    """Compile a subroutine that is always inlined, as a call would cost more than its work."""
    return subroutine(function, forceinline=True)


def inlined_kernel(function: Function) -> Function:
    """Compile a kernel as part of each caller, so that it may return arrays to either kind.

    Any other function is compiled anew with all that it calls, so this also saves time for a
    function that has one caller and many callees.
    """
    return kernel(function, inline="always")


def summing_kernel(function: Function) -> Function:
    """Compile an inner kernel that may add in any order, which vector instructions need."""
    return kernel(function, _nrt=False, fastmath={"contract", "reassoc"})
