"""Formulas as format version 1 read them.

Its parser let a sign bind tighter than a power, read powers and comparisons from the left, ignored
whatever followed a complete formula, and ordered and coded some interactions in its own way. The
draws belong to the columns that were built then, so those are rebuilt from the terms' saved names.
"""

import ast
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array, Pickled, Settings
from pymc_quantile.regression.formulas import groupings, tokens
from pymc_quantile.regression.formulas.code import Code
from pymc_quantile.regression.formulas.design import Design, rebuild
from pymc_quantile.regression.formulas.evaluation import Evaluation
from pymc_quantile.regression.formulas.factors import Factor
from pymc_quantile.regression.tables.training import Training


class _AsThen(ast.NodeTransformer):
    """Regroups a syntax tree by the first parser's rules of precedence.

    Only what stands without brackets is regrouped, and the nodes' positions in the source show
    that.
    """

    def __init__(self, source: str) -> None:
        self._source = source

    def _chain(self, node: ast.expr) -> list[ast.expr]:
        """Return the operands of a run of powers, each with its own signs."""
        if isinstance(node, ast.UnaryOp):
            is_bare = not self._source[node.col_offset + 1 : node.operand.col_offset].strip()
            first, *rest = self._chain(node.operand) if is_bare else [self.visit(node.operand)]
            return [ast.UnaryOp(node.op, first), *rest]
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            is_bare = node.right.end_col_offset == node.end_col_offset
            rest = self._chain(node.right) if is_bare else [self.visit(node.right)]
            return [self.visit(node.left), *rest]
        return [self.generic_visit(node)]  # type: ignore[list-item]

    def visit(self, node: Any) -> Any:
        result, *exponents = self._chain(node)
        for exponent in exponents:
            result = ast.BinOp(result, ast.Pow(), exponent)
        if isinstance(result, ast.Compare):
            pairs = zip(result.ops, result.comparators)
            result = result.left
            for operator, right in pairs:
                result = ast.Compare(result, [operator], [right])
        return result


def codes_of(text: str, columns: list[str]) -> list[Code]:
    """Return the response and every factor of a formula, as the first parser read them."""
    codes = []
    for side in tokens.split_at_tildes(text):
        try:
            for token in tokens.tokens(side):
                if re.match(r"[^\W\d]|[`{]", token):
                    codes.append(Code(f"I({token[1:-1]})" if token[0] == "{" else token, columns))
        except SyntaxError:
            pass  # The rest was ignored.
    for code in codes:
        code.tree = _AsThen(code.source).visit(code.tree)
    return [code for code in codes if code.missing is None]


class FirstDesign(Design):
    """A design whose columns are rebuilt from the saved names of its `terms` and `groups`."""

    def __init__(
        self,
        text: str,
        frame: pd.DataFrame,
        captured: dict[str, object],
        terms: list[str],
        groups: list[str],
    ) -> None:
        response, *codes = codes_of(text, list(frame.columns))
        self.text = text
        self.frame = frame
        self.captured = captured
        self.intercept = True
        self.response = response.name
        self._response = Evaluation(response, captured)
        self.y = self.response_of(frame)
        self.slopes = terms[1:]
        self.grouping = [[name] if name in frame else name.split(":") for name in groups]
        # Of two factors with one name, the last was kept.
        used = {
            code.name: code for code in codes if any(code.name in slope for slope in self.slopes)
        }
        self._codes = list(used.values())
        self._factors = [Factor(code, frame, captured) for code in self._codes]
        needed = {name for code in self._codes for name in code.columns}.union(*self.grouping)
        self.columns = [name for name in frame if name in needed]
        pieces: dict[str, tuple[Factor, Array]] = {}
        for factor in self._factors:
            contrast, labels = factor.coding(True)
            columns = np.eye(len(labels)) if contrast is None else contrast
            pieces |= {label: (factor, columns[:, k]) for k, label in enumerate(labels)}
        self._pieces = [_split(term, pieces) for term in self.slopes]
        values = {factor: factor.take_training_values() for factor in self._factors}
        self.x = self._multiply(values, len(frame))
        self.factors = groupings.known_groups(frame, self.grouping)
        self.groups = self.group_codes(frame)

    def _multiply(self, values: dict[Factor, Array], size: int) -> Array:
        x = np.ones((size, len(self.slopes)))
        for column, pieces in zip(x.T, self._pieces):
            for factor, code in pieces:
                value = values[factor]
                column *= value @ code if factor.categories is None else code[value]
        return self._finite(x)

    def to_plain(self) -> tuple[Settings, dict[str, Array]]:
        settings, arrays = super().to_plain()
        return settings | {"first_parser": True}, arrays

    def __reduce__(self) -> Pickled:
        function, arguments = super().__reduce__()
        return function, (*arguments, self.terms, list(self.factors))


def _split(term: str, pieces: dict[str, tuple[Factor, Array]]) -> list[tuple[Factor, Array]]:
    """Return the pieces whose labels, joined by colons, make up the name of this term."""
    if term in pieces:
        return [pieces[term]]
    for label in sorted(pieces, key=len, reverse=True):
        if term.startswith(f"{label}:"):
            return [pieces[label], *_split(term[len(label) + 1 :], pieces)]
    raise ValueError(f"its formula does not give the term `{term}`")


class Unread(NamedTuple):
    """A pickled design, which must wait for the names in its fit's posterior."""

    text: str
    frame: pd.DataFrame
    captured: dict[str, object]
    modules: dict[str, str]

    def read(self, posterior: xr.Dataset) -> Design:
        """Return today's design if it equals the one that was fitted, and otherwise the old one."""
        terms = list(map(str, posterior["term"].values))
        groups = [str(name)[2:] for name in posterior if f"{name}_sigma" in posterior]
        then = rebuild(*self, FirstDesign, terms, groups)
        try:
            now = rebuild(*self, Design)
            is_alike = now.terms == terms and list(now.factors) == groups
            if is_alike and np.allclose(now.x, then.x) and np.allclose(now.y, then.y):
                return now
        except ValueError:
            pass
        warn(
            f"The release that made this fit misread its formula {self.text!r}. The fit opens as "
            f"it was made, with the terms {terms[:8]}. Fit it again for what the formula says."
        )
        return then


def as_densities(groups: dict[str, xr.Dataset], training: Training) -> dict[str, xr.Dataset]:
    """Return the groups with each rounded row's log-probability turned into a log-density.

    Version 1 scored a rounded row by its probability, which LOO cannot set beside a density.
    """
    widths = training.upper - training.lower
    if "log_likelihood" not in groups:
        return groups
    shift = training.weights * np.log(np.where(np.isfinite(widths) & (widths > 0), widths, 1))
    densities = groups["log_likelihood"].map(lambda terms: terms - shift, keep_attrs=True)
    return groups | {"log_likelihood": densities}


_unpickle = Unread  # the name that pickles of that release ask for
