"""Find the rows that a formula cannot use.

As in R, terms come first and rows are dropped afterwards. So a part of the code that looks at other
rows, such as a lag, is computed on the whole table and kept as a column. What is learned from the
rows, such as knots, comes from those that are fitted.
"""

import ast
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas import frames, vocabulary
from pymc_quantile.regression.formulas.code import Code, dotted_name
from pymc_quantile.regression.formulas.evaluation import Evaluation, is_row_wise, lag_column
from pymc_quantile.regression.formulas.transforms import TRANSFORMS


def find_missing(
    codes: list[Code], labels: Collection[str], frame: pd.DataFrame, captured: Mapping[str, object]
) -> dict[str, Array]:
    """Return a mask of rows for each column or term that lacks some. It adds lags to `frame`.

    `codes` are all of a formula's, and `labels` the columns of its groupings.
    """
    needed = list(labels)
    for code in codes:
        needed += _needed_columns(code, code.tree, frame, captured)
    missing = {name.lstrip("="): frame[name].isna().to_numpy() for name in frame if name in needed}
    missing = {name: rows for name, rows in missing.items() if rows.any()}
    is_complete = ~np.any([np.zeros(len(frame), bool), *missing.values()], axis=0)
    parts = [(code, node) for code in codes for node in _plain_parts(code.tree)]
    complete = frame[is_complete].reset_index(drop=True) if parts and missing else frame
    for code, node in parts:
        values = _column_or_none(Evaluation(code, captured, node), complete)
        if values is not None and values.isna().any():
            missing.setdefault(code.name, np.zeros(len(frame), bool))[is_complete] |= values.isna()
    return missing


def _needed_columns(
    code: Code, node: ast.AST, frame: pd.DataFrame, captured: Mapping[str, object]
) -> Iterator[str]:
    """Yield the columns that a node reads. A lag is computed, and counts as a column itself."""
    if isinstance(node, ast.Name) and node.id in code.column_of:
        yield code.column_of[node.id]
    if isinstance(node, ast.Call) and not vocabulary.is_listed(node, captured):
        key = lag_column(code, node)
        if key not in frame and (lag := _lag(Evaluation(code, captured, node), frame)) is not None:
            frame[key] = frames.clean_frame({key: lag}, [key], [])[key]
        if key in frame:
            yield key
            return
    for child in ast.iter_child_nodes(node):
        yield from _needed_columns(code, child, frame, captured)


def _lag(evaluate: Evaluation, frame: pd.DataFrame) -> pd.Series | None:
    """Return some code's values on the whole table if a row's depends on other rows, else None."""

    def numbers(values: pd.Series) -> Array:
        if values.dtype.kind in "biuf":
            return values.to_numpy(float, na_value=np.nan)
        return pd.util.hash_array(values.astype(str).to_numpy(object)).astype(float)

    whole = _column_or_none(evaluate, frame)
    if whole is None or whole.isna().all():
        return None
    stands_alone = is_row_wise(
        lambda rows: numbers(pd.Series(evaluate(rows))), frame, numbers(whole)
    )
    return None if stands_alone else whole


def _column_or_none(evaluate: Evaluation, frame: pd.DataFrame) -> pd.Series | None:
    """Return the code's values as a column, or None if it fails or gives something else.

    Any error is left for the design matrix to raise, on the rows that are fitted.
    """
    try:
        values = vocabulary.unwrap(evaluate(frame))
    except ValueError:
        return None
    return pd.Series(values).reset_index(drop=True) if np.ndim(values) == 1 else None


def _plain_parts(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the largest parts that compute something without a transform, which NaN would break."""
    calls = [inner for inner in ast.walk(node) if isinstance(inner, ast.Call)]
    if any(dotted_name(call.func) in (*TRANSFORMS, "s", "te", "shrink") for call in calls):
        for child in ast.iter_child_nodes(node):
            yield from _plain_parts(child)
    elif isinstance(node, ast.Call | ast.BinOp):
        yield node
