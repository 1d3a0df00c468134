"""Run a formula's code on a table, and remember what it learned from the training rows.

The tree is walked here and never handed to `eval`, so code can use only the names given to it.
"""

import ast
import inspect
import numbers
import operator
import textwrap
from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np
import pandas as pd

from pymc_quantile.common.checks import quietly, warn
from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas.algebra import MAX_TERMS
from pymc_quantile.regression.formulas.code import Code, Value
from pymc_quantile.regression.formulas.transforms import Transform
from pymc_quantile.regression.formulas.vocabulary import NAMESPACE, unwrap

_PROBED_ROWS = 4
_LONGEST_NAME = 200  # characters of code in an error
_FAR = 0.05  # of a spline's range, beyond which its end pieces are mere guesses


def _truth(value: Value) -> Value:
    """Return zeros and ones as booleans, and refuse any other value.

    Boolean columns are kept as numbers, so logic turns them back.
    """
    if not np.isin(value, (0, 1)).all():
        raise ValueError("&, |, ^ and ~ need true or false values; a power is written **")
    return value.astype(bool) if hasattr(value, "astype") else np.bool_(value)


def times(left: Value, right: Value) -> Value:
    """Multiply two values, which must be numbers.

    Python would repeat a text or a list, to any length.
    """
    if any(isinstance(side, str | bytes | list | tuple) for side in (left, right)):
        left, right = (
            side if hasattr(side, "dtype") else np.asarray(side, float) for side in (left, right)
        )
    if any(getattr(side, "dtype", np.dtype(float)).kind not in "biuf" for side in (left, right)):
        raise ValueError("only numbers can be multiplied")
    return left * right


def power(base: Value, exponent: Value) -> Value:
    """Raise a value to a power, in floating point if whole numbers would grow huge.

    Python's whole numbers have no bound, and 9 ** 9 ** 9 would never end.
    """
    is_huge = isinstance(base, int) and isinstance(exponent, int) and abs(base) + exponent > 64
    return (float(base) if is_huge else base) ** exponent


def _remainder(left: Value, right: Value) -> Value:
    """Return left % right for numbers. Python would format a text instead."""
    return (left if hasattr(left, "dtype") and left.dtype.kind in "biuf" else float(left)) % right


def _is_in(value: Value, choices: Value) -> Value:
    """Return whether each entry of a column is among the choices."""
    return pd.Series(value).isin(list(choices))


_OPERATORS: dict[type, Callable[..., Value]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: times,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: _remainder,
    ast.Pow: power,
    ast.MatMult: operator.matmul,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: lambda value: ~_truth(value),
    ast.BitAnd: lambda left, right: _truth(left) & _truth(right),
    ast.BitOr: lambda left, right: _truth(left) | _truth(right),
    ast.BitXor: lambda left, right: _truth(left) ^ _truth(right),
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: _is_in,
    ast.NotIn: lambda value, choices: ~_is_in(value, choices),
}


class Evaluation:
    """Computes a piece of code on tables. Its first call must be on the training rows.

    A summary of them, such as `np.mean(x)`, then keeps its value, and a transform such as
    `bs(x, df=5)` keeps its knots. A `node` stands for that part of the code alone.
    A `transform` is the one that the whole code calls, if it must be made with arguments.
    """

    def __init__(
        self,
        code: Code,
        captured: Mapping[str, Value],
        node: ast.AST | None = None,
        transform: Transform | Callable[..., Array] | None = None,
    ) -> None:
        self._node = node or code.tree
        self.code = code
        self._names = NAMESPACE | dict(captured) | code.string_of
        self._summaries: dict[ast.AST, Value] = {}
        self._transforms: dict[ast.AST, Value] = {self._node: transform} if transform else {}
        self._is_trained = False
        self.has_learned = False  # whether it keeps something of the training rows, such as knots
        self.has_lag = False  # whether it reads a column that was computed on the whole table

    def __call__(self, frame: pd.DataFrame) -> Value:
        """Return the code's value at these rows, which has one entry a row."""
        try:
            with np.errstate(all="ignore"):  # NaN is named later, with its term.
                value = self._value(self._node, frame)
        except Exception as error:  # The user's own functions may raise anything.
            name = textwrap.shorten(self.code.name, _LONGEST_NAME, placeholder=" ...")
            raise ValueError(f"Cannot compute `{name}`: {str(error).rstrip('.')}.") from error
        self._is_trained = True
        if _length(value) != len(frame):
            raise ValueError(f"`{self.code.name}` must give one value a row. Make it a column.")
        return value

    @property
    def transform(self) -> Value:
        """The transform that the whole code is a call of."""
        return self._transforms[self._node]

    def _value(self, node: Value, frame: pd.DataFrame) -> Value:
        """Return the value of one node of the tree at these rows."""

        def value_of(child: Value) -> Value:
            return None if child is None else self._value(child, frame)

        match node:
            case ast.Constant():
                return node.value
            case ast.Name() if node.id in self.code.column_of:
                return frame[self.code.column_of[node.id]]
            case ast.Name():
                return self._names[node.id]
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](value_of(node.operand))
            case ast.BinOp():
                return _OPERATORS[type(node.op)](value_of(node.left), value_of(node.right))
            case ast.Compare():
                sides = [value_of(side) for side in (node.left, *node.comparators)]
                pairs = zip(node.ops, sides, sides[1:])
                return reduce(operator.and_, [_OPERATORS[type(op)](a, b) for op, a, b in pairs])
            case ast.List() | ast.Tuple():
                return (list if isinstance(node, ast.List) else tuple)(map(value_of, node.elts))
            case ast.Dict():
                return dict(zip(map(value_of, node.keys), map(value_of, node.values)))
            case ast.Slice():
                return slice(value_of(node.lower), value_of(node.upper), value_of(node.step))
        if node in self._summaries:
            return self._summaries[node]
        if isinstance(node, ast.Call) and (key := lag_column(self.code, node)) in frame:
            self.has_lag = True
            return frame[key]
        if isinstance(node, ast.Attribute):
            value = getattr(value_of(node.value), node.attr)
        elif isinstance(node, ast.Subscript):
            value = value_of(node.value)[value_of(node.slice)]
        else:
            options = {keyword.arg: value_of(keyword.value) for keyword in node.keywords}
            value = self._call(node, value_of(node.func), list(map(value_of, node.args)), options)
        is_data = isinstance(value, numbers.Number | str | np.generic | np.ndarray | pd.Series)
        if not self._is_trained and is_data and _length(value) != len(frame):
            self._summaries[node] = value
            self.has_learned |= any(
                getattr(inner, "id", "") in self.code.column_of for inner in ast.walk(node)
            )
        return value

    def _call(
        self, node: ast.Call, function: Value, arguments: list[Value], options: Value
    ) -> Value:
        """Call a function. A transform is made only once, so that it keeps what it learns."""
        if getattr(function, "__stateful_transform__", False):
            if node not in self._transforms:
                self._transforms[node] = function()
                given = require_small(self._transforms[node], arguments, options)
                is_fixed = {"knots", "lower_bound", "upper_bound"} <= set(given)
                self.has_learned |= not (is_fixed or given.get("raw"))
            function = self._transforms[node]
            if getattr(function, "span", None) and arguments:
                warn_if_far(arguments[0], function.span, self.code.show(node))
        if isinstance(function, np.ufunc) and len(arguments) > function.nin:
            raise ValueError(f"{function.__name__} takes {function.nin} argument(s)")
        return function(*arguments, **options)


def lag_column(code: Code, node: ast.AST) -> str:
    """Return the name of the column that holds this node, if it was computed on the whole table."""
    return f"={code.show(node)}"


def warn_if_far(values: Array, span: tuple[float, float], name: str) -> None:
    """Say when a spline is asked for values far outside those that it was fitted to."""
    values = np.asarray(values, dtype=float)
    low, high = span
    if len(far := values[np.abs(values - (low + high) / 2) > (0.5 + _FAR) * (high - low)]):
        warn(
            f"`{name}` was fitted from {low:g} to {high:g}. At {far[0]:g} it is extrapolated, and "
            "may be far off."
        )


def is_row_wise(values: Callable[[pd.DataFrame], Array], frame: pd.DataFrame, whole: Array) -> bool:
    """Return whether rows get the same `values` alone, and reordered, as in the `whole`."""
    spaced = np.linspace(0, len(frame) - 1, min(len(frame), 200)).astype(int)
    singles = spaced[:: -(-len(spaced) // _PROBED_ROWS), None]
    size = np.abs(np.nan_to_num(whole[spaced], posinf=0, neginf=0)).max(axis=0)
    for rows in (spaced[::-2], np.array([0, -1, 0]), *singles):
        try:
            with quietly():
                alone = values(frame.iloc[rows].reset_index(drop=True))
        except ValueError:
            return False
        if alone.shape != whole[rows].shape:
            return False
        if not np.isclose(alone, whole[rows], 0, 1e-9 * size, equal_nan=True).all():
            return False
    return True


def _length(value: Value) -> int | None:
    """Return the length of a value's first axis, or None if it has no axis."""
    shape = np.shape(unwrap(value))
    return shape[0] if shape else None


def require_small(basis: Value, arguments: Value, options: Value) -> Mapping[str, Value]:
    """Refuse a basis with too many columns, and otherwise return its arguments by name."""
    given = inspect.signature(basis).bind(*arguments, **options).arguments
    sizes = [given.get("df") or 0, given.get("degree") or 0, np.size(given.get("knots", ()))]
    if max(sizes) > MAX_TERMS:
        raise ValueError(f"it has {max(sizes)} columns, and the limit is {MAX_TERMS}")
    return given
