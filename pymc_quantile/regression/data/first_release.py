"""Formulas as format version 1 read them: with formulae's parser.

That parser misreads some formulas, such as `-x ** 2`. The draws in a file belong to the columns
that were built then, so such a file is opened with the same reading.
"""

import contextlib
import io
import re
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulae import model_description
from formulae.environment import Environment
from formulae.matrices import DesignMatrices
from formulae.terms.call_resolver import LazyCall, LazyOperator, LazyVariable
from formulae.transforms import TRANSFORMS

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array
from pymc_quantile.regression.data import evaluation, vocabulary
from pymc_quantile.regression.data.design import Design, rebuild

# formulae refuses its splines in interactions by name, so they go under another.
_ALIAS = "unpenalised_"
_BASES = ("bs", "cc", "cr", "poly")
_SPLINE_CALL = re.compile(r"(?<![\w.`])((?:bs|cc|cr)\s*\()")
_NUMPY = {n[3:]: getattr(np, n[3:]) for n in vocabulary.SAVEABLE if n.startswith("np.")}
_NAMESPACE = _NUMPY | dict.fromkeys(("np", "numpy"), SimpleNamespace(**_NUMPY))
_NAMESPACE |= {_ALIAS + name: TRANSFORMS[name] for name in ("bs", "cc", "cr")}


def _parse(text: str) -> Any:
    return model_description(_SPLINE_CALL.sub(rf"{_ALIAS}\1", text))


def _nodes(model: Any) -> list[Any]:
    """Every call, operator, name and value in a parsed formula."""
    terms = [model.response.term, *model.common_terms, *(t.factor for t in model.group_terms)]
    parts = [part for term in terms for part in getattr(term, "components", ())]
    nodes = [getattr(part, "call", None) or LazyVariable(part.name) for part in parts]
    for node in nodes:
        nodes += [*getattr(node, "args", ()), *getattr(node, "kwargs", {}).values()]
    return nodes


def unsafe_names(text: str, known: set[str]) -> list[str]:
    """What a formula names beyond the saveable functions and the `known` columns and values."""
    names = []
    for node in _nodes(_parse(text)):
        if isinstance(node, LazyCall):
            names.append(node.callee.removeprefix(_ALIAS))
            names += [f"{name}=" for name in node.kwargs if name in vocabulary.UNSAFE_KEYWORDS]
        elif isinstance(node, LazyVariable) and node.name not in known:
            names.append(node.name)
    return [name for name in names if name not in vocabulary.SAVEABLE]


def _guard(node: Any) -> None:
    """formulae would let arithmetic or a basis fill the memory."""
    if isinstance(node, LazyOperator):
        node.op = {"*": evaluation.times, "**": evaluation.power}.get(node.symbol, node.op)
    elif isinstance(node, LazyCall) and node.callee.removeprefix(_ALIAS) in _BASES:
        basis = TRANSFORMS[node.callee.removeprefix(_ALIAS)]()

        def guarded(*arguments: Any, **options: Any) -> Any:
            evaluation.require_small(basis, arguments, options)
            return basis(*arguments, **options)

        node.stateful_transform = guarded


class FirstDesign(Design):
    """The same interface, with formulae's design matrix."""

    def __init__(self, text: str, frame: pd.DataFrame, captured: dict[str, Any]) -> None:
        model = _parse(text)
        for node in _nodes(model):
            _guard(node)
        self.text, self.frame, self.captured, self._codes = text, frame, captured, []
        self.grouping = [[part.name for part in t.factor.components] for t in model.group_terms]
        used = set().union(*(term.var_names for term in model.terms))
        self.columns, self.intercept = [name for name in frame if name in used], True
        model.group_terms = []
        with np.errstate(all="ignore"), contextlib.redirect_stdout(io.StringIO()):
            matrices = DesignMatrices(model, frame, Environment([captured, _NAMESPACE]))
        self._common, self.response = matrices.common, matrices.response.name
        self.y = np.asarray(matrices.response.design_matrix, dtype=float).ravel()
        names = [label for term in self._common.terms.values() for label in term.labels]
        self._kept = [i for i, name in enumerate(names) if name != "Intercept"]
        self.slopes = [names[i].replace(_ALIAS, "").replace(".0]", "]") for i in self._kept]
        self.x = np.asarray(self._common.design_matrix, dtype=float)[:, self._kept]
        self._find_groups()

    def matrix(self, frame: pd.DataFrame, rows: slice = slice(None)) -> Array:
        with np.errstate(all="ignore"):
            whole = self._common.evaluate_new_data(frame.iloc[rows]).design_matrix
        return self._finite(np.asarray(whole, dtype=float)[:, self._kept])


def read_as_then(text: str, frame: pd.DataFrame, captured: dict[str, Any], modules: Any) -> Design:
    """Today's design if it is the one that was built then, and otherwise that one."""
    now = None
    try:
        now = rebuild(text, frame, captured, modules, Design)
    except ValueError as error:
        if "the limit is" in str(error):
            raise  # formulae has no limit on the number of terms.
    then = rebuild(text, frame, captured, modules, FirstDesign)
    if (
        now
        and now.terms == then.terms
        and np.allclose(now.x, then.x)
        and np.allclose(now.y, then.y)
    ):
        return now
    warn(
        f"The release that made this fit misread its formula {text!r}. The fit opens as it was "
        f"made, with the terms {then.terms[:8]}. Fit it again for what the formula says."
    )
    return then


_unpickle = read_as_then  # the name that pickles of that release ask for
