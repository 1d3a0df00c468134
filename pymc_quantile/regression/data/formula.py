"""What a formula asks for: its columns, groups and functions.

formulae looks functions up by name and never evaluates text, so a formula can do only what its
namespace allows. The names in `SAVEABLE` are all that a saved formula may call.
"""

import numbers
import re
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from formulae import model_description
from formulae.terms import Intercept
from formulae.terms.call_resolver import LazyCall, LazyVariable
from formulae.transforms import TRANSFORMS

_NUMPY = {
    name: getattr(np, name)
    for name in (
        *("abs", "ceil", "clip", "cos", "exp", "expm1", "floor", "log", "log10", "log1p", "log2"),
        *("maximum", "minimum", "power", "sin", "sqrt", "square", "tanh"),
    )
}
_CATEGORICAL = ("C", "S", "T")
_FORMULAE = (
    *_CATEGORICAL,
    "I",
    "Sum",
    "Treatment",
    "bs",
    "cc",
    "center",
    "cr",
    "poly",
    "scale",
    "standardize",
)
_UNSUPPORTED = ("B", "binary", "offset", "p", "prop", "proportion")
SAVEABLE = frozenset(
    [*_FORMULAE, *(prefix + name for name in _NUMPY for prefix in ("", "np.", "numpy."))]
)
NAMESPACE = _NUMPY | {"np": SimpleNamespace(**_NUMPY), "numpy": SimpleNamespace(**_NUMPY)}

# formulae refuses its splines in interactions by name, as Bambi may penalise them. Ours are plain
# columns, so they go under another name.
SPLINE_ALIAS = "unpenalised_"
_SPLINE_CALL = re.compile(r"(?<![\w.`])((?:bs|cc|cr)\s*\()")
NAMESPACE |= {SPLINE_ALIAS + name: TRANSFORMS[name] for name in ("bs", "cc", "cr")}


def _walk(node: Any, in_option: bool = False) -> Iterator[tuple[Any, bool]]:
    yield node, in_option
    for argument in getattr(node, "args", ()):
        yield from _walk(argument, in_option)
    for argument in getattr(node, "kwargs", {}).values():
        yield from _walk(argument, True)


class Formula:
    """A parsed formula. `model` is formulae's description of it, less the random intercepts."""

    def __init__(self, text: str) -> None:
        self.text = text
        try:
            self.model = model_description(_SPLINE_CALL.sub(rf"{SPLINE_ALIAS}\1", text))
        except Exception as error:  # formulae's parser errors share no base class
            raise ValueError(
                f'Cannot read the `formula` {text!r}: {error} Write it like "y ~ x".'
            ) from error
        if self.model.response is None:
            raise ValueError(f'`formula` has no response. Write it like "y ~ {text}".')
        if not any(isinstance(term, Intercept) for term in self.model.common_terms):
            raise ValueError(
                "`formula` needs its intercept, which carries the law's shape. Drop the 0 or -1."
            )
        self.factors = [self._factor(term) for term in self.model.group_terms]
        self.model.group_terms = []
        self.response_columns = self._variables([self.model.response.term])[0]
        terms = [term for term in self.model.common_terms if not isinstance(term, Intercept)]
        variables, self.options = self._variables(terms)
        self.variables = list(
            dict.fromkeys([*variables, *(n for factor in self.factors for n in factor)])
        )
        calls = [
            node
            for node, _ in self._nodes([self.model.response.term, *terms])
            if isinstance(node, LazyCall)
        ]
        parts = [part for call in calls for part in call.args]
        self._arguments = {
            n.name for part in parts for n, _ in _walk(part) if isinstance(n, LazyVariable)
        }
        self.functions = {call.callee.removeprefix(SPLINE_ALIAS) for call in calls}
        coded = [call.args[0] for call in calls if call.callee in _CATEGORICAL and call.args]
        self.labels = {getattr(node, "name", "") for node in coded}.union(*self.factors)
        if refused := self.functions.intersection(_UNSUPPORTED):
            raise ValueError(
                f"`formula` uses {sorted(refused)}, which is not supported. Make it a column."
            )

    @staticmethod
    def _factor(term: Any) -> list[str]:
        components = term.factor.components
        if not isinstance(term.expr, Intercept) or any(
            hasattr(part, "call") for part in components
        ):
            raise ValueError(
                f"`formula` has ({term.name}). Only random intercepts (1 | column) are supported."
            )
        return [part.name for part in components]

    @staticmethod
    def _nodes(terms: list[Any]) -> Iterator[tuple[Any, bool]]:
        for part in (part for term in terms for part in term.components):
            yield from _walk(part.call if hasattr(part, "call") else LazyVariable(part.name))

    def _variables(self, terms: list[Any]) -> tuple[list[str], list[str]]:
        """Names used as data, and names used as the options of a function."""
        found = [
            (n.name, option)
            for n, option in self._nodes(terms)
            if isinstance(n, LazyVariable) and n.name not in ("Sum", "Treatment")
        ]
        return [name for name, option in found if not option], [
            name for name, option in found if option
        ]

    def capture(self, columns: list[Any], scope: Mapping[str, Any]) -> dict[str, Any]:
        """The caller's functions, options and numbers that the formula names."""
        captured = {name: scope[name] for name in self.options if name in scope}
        for name in self._arguments.difference(columns):
            if isinstance(scope.get(name), numbers.Real):
                captured[name] = scope[name]
        for function in self.functions.difference(_FORMULAE):
            root = function.split(".")[0]
            own = scope.get(root, np if root in ("np", "numpy") else None)
            is_standard = (
                own is None or own is np or getattr(own, "__module__", "numpy") in ("numpy", "math")
            )
            if function in SAVEABLE and is_standard:
                continue
            if own is None:
                raise ValueError(
                    f"`formula` calls {function}, which is not defined. Import or define it."
                )
            captured[root] = own
        return captured
