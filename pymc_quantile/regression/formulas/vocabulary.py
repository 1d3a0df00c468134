"""The names that a formula may use. A saved formula may use these and no others."""

import ast
import builtins
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common.checks import warn
from pymc_quantile.regression.formulas.code import Code, Value, dotted_name
from pymc_quantile.regression.formulas.contrasts import Sum, Treatment
from pymc_quantile.regression.formulas.shrinkage import Shrunk
from pymc_quantile.regression.formulas.smooths import Curve
from pymc_quantile.regression.formulas.surfaces import Interaction
from pymc_quantile.regression.formulas.transforms import TRANSFORMS


class Categories(NamedTuple):
    """Values that are marked as categories, with any contrast and order: what `C` returns."""

    values: Value
    contrast: Value
    categories: Value


def unwrap(value: Value) -> Value:
    """Return the values inside `Categories`, or any other value as it is."""
    return value.values if isinstance(value, Categories) else value


def _categories(data: Value, contrast: Value = None, levels: Value = None) -> Categories:
    """Mark data as categories. This is a formula's `C`."""
    inner = data if isinstance(data, Categories) else Categories(data, None, None)
    contrast = contrast() if contrast in (Sum, Treatment) else contrast or inner.contrast
    if contrast is not None and not hasattr(contrast, "code_without_intercept"):
        raise ValueError("the contrast must be Treatment or Sum")
    return Categories(inner.values, contrast, inner.categories if levels is None else levels)


_NUMPY = {
    name: getattr(np, name)
    for name in (
        *("abs", "ceil", "clip", "cos", "exp", "expm1", "floor", "log", "log10", "log1p", "log2"),
        *("maximum", "minimum", "power", "sin", "sqrt", "square", "tanh"),
    )
}
_DOTTED_ONLY = ("max", "mean", "median", "min", "pi", "sign", "std", "where")
_METHODS = (
    *("abs", "between", "clip", "isin", "max", "mean", "median", "min", "std"),
    *("day_name", "month_name", "total_seconds"),
)
_DATE_FIELDS = (
    *("dt", "year", "quarter", "month", "day", "hour", "minute", "second", "days", "weekday"),
    *("day_of_week", "dayofweek", "day_of_year", "dayofyear", "is_month_start", "is_month_end"),
)
_FORMULA_FUNCTIONS: dict[str, object] = {
    "C": _categories,
    "S": lambda data, omit=None, levels=None: _categories(data, Sum(omit), levels),
    "T": lambda data, ref=None, levels=None: _categories(data, Treatment(ref), levels),
    "I": lambda x: x,
    "Sum": Sum,
    "Treatment": Treatment,
    "s": Curve,
    "te": Interaction,
    "shrink": Shrunk,
    **TRANSFORMS,
}
_SAME_MEANING = ("patsy", "formulae", "formulaic", "sklearn", "pymc_quantile")
_UNSUPPORTED = ("B", "binary", "offset", "p", "prop", "proportion")
_BUILT_IN = ("bool", "float", "int", "len", "max", "min", "range", "round", "str", "sum")
UNSAFE_KEYWORDS = (None, "out", "inplace", "dtype")  # None is **options
SAVEABLE = frozenset(
    [
        *_FORMULA_FUNCTIONS,
        *_NUMPY,
        *(f"{np_}.{n}" for n in (*_NUMPY, *_DOTTED_ONLY) for np_ in ("np", "numpy")),
    ]
)
NAMESPACE = {name: getattr(builtins, name) for name in _BUILT_IN} | _NUMPY | _FORMULA_FUNCTIONS
NAMESPACE |= {"np": np, "numpy": np}


def capture(codes: Iterable[Code], scope: Mapping[str, object], size: int) -> dict[str, object]:
    """Return the caller's functions and values that the codes name, for `size` rows."""
    captured = {}
    for code in codes:
        calls = [node for node in ast.walk(code.tree) if isinstance(node, ast.Call)]
        called = {dotted_name(call.func).split(".")[0] for call in calls}
        for name in code.free_names:
            value = scope.get(name)
            is_called = name in called
            if name in _UNSUPPORTED and is_called:
                raise ValueError(
                    f"`formula` uses {name}, which is not supported. Make it a column."
                )
            is_standard = value is np or getattr(value, "__module__", "numpy") in ("numpy", "math")
            if is_called and name in shadowed(scope):
                captured[name] = value
                continue
            if name in ("Sum", "Treatment") or (is_called and name in _FORMULA_FUNCTIONS):
                _warn_of_namesake(name, value)
                continue
            if name in NAMESPACE and ((is_called and is_standard) or value is np):
                continue
            if name not in scope and name in NAMESPACE and not callable(NAMESPACE[name]):
                continue
            if name not in scope and is_called:
                raise ValueError(f"`formula` calls {name}, which is not defined. Import it.")
            is_column = isinstance(value, pd.DataFrame) or getattr(value, "shape", ()) == (size,)
            if is_column or (name not in scope and name not in _BUILT_IN):
                raise ValueError(
                    f"`data` has no column {name!r}, which `{code.name}` uses. Add it."
                )
            if name in scope:
                captured[name] = value
    return captured


def shadowed(scope: Mapping[str, object]) -> set[str]:
    """Return those of `s`, `te`, `fe` and `shrink` that call a function of the caller's own."""
    functions = {name: scope.get(name) for name in ("s", "te", "fe", "shrink")}
    return {
        name
        for name, function in functions.items()
        if callable(function) and not str(getattr(function, "__module__", "")).startswith("pygam")
    }


def _warn_of_namesake(name: str, value: object) -> None:
    """Warn if the caller has a function of their own that a built-in transform hides."""
    home = str(getattr(value, "__module__", "")).split(".")[0]
    if name in TRANSFORMS and callable(value) and home not in _SAME_MEANING:
        warn(
            f"In a formula, {name}() is the built-in transform, and not your own `{name}`. "
            "To use yours, give it another name."
        )


def is_listed(call: ast.Call, captured: Mapping[str, object]) -> bool:
    """Return whether this calls one of the functions or methods that a saved formula may use.

    A method counts only if it is a column's own, unlike that of `x.rolling(3).mean()`.
    """
    name = dotted_name(call.func)
    if name.split(".")[0] in captured:
        return False
    is_method = getattr(call.func, "attr", None) in _METHODS and not name.startswith(".")
    return name in SAVEABLE or is_method


def unsaveable(codes: Iterable[Code], captured: Mapping[str, object]) -> list[str]:
    """Return all that the codes use beyond columns, plain values and the listed functions."""
    unsafe = {name for name, value in captured.items() if not _is_plain(value)}
    for code in codes:
        waiting: list[ast.AST] = [code.tree]
        known = {*code.column_of, *code.string_of, *captured}
        while waiting:
            node = waiting.pop()
            name = dotted_name(node)
            if name in SAVEABLE and name.split(".")[0] not in captured:
                continue
            if isinstance(node, ast.Attribute):
                if node.attr not in (*_METHODS, *_DATE_FIELDS):
                    unsafe.add(code.show(node))
            elif (name and name not in known) or isinstance(node, ast.Subscript | ast.MatMult):
                unsafe.add(code.show(node) or "@")
            elif isinstance(node, ast.keyword) and node.arg in UNSAFE_KEYWORDS:
                unsafe.add(code.show(node))
            waiting += ast.iter_child_nodes(node)
    return sorted(unsafe)


def _is_plain(value: Value) -> bool:
    """Return whether a value is a number, a text, or a flat list of those."""
    if callable(value) or isinstance(value, ModuleType | Mapping):
        return False
    try:
        array = np.asarray(value)
    except ValueError:
        return False
    return array.ndim <= 1 and array.dtype.kind in "biufU"
