"""A formula applied to its training rows, and to new ones."""

import contextlib
import functools
import importlib
import io
import re
from typing import Any

import numpy as np
import pandas as pd
from formulae.environment import Environment
from formulae.matrices import DesignMatrices

from pymc_quantile.common.checks import as_numbers
from pymc_quantile.common.types import Array
from pymc_quantile.regression.data import frames
from pymc_quantile.regression.data.formula import NAMESPACE, SAVEABLE, SPLINE_ALIAS, Formula

MAX_TERMS = 200


class Design:
    """Built from text, a clean frame and captured names alone, so it can be saved and pickled.

    `x` is the design matrix without its intercept. `groups` (row, factor) indexes the random
    intercepts, whose labels are in `factors`.
    """

    def __init__(self, text: str, frame: pd.DataFrame, captured: dict[str, Any]) -> None:
        self.formula, self.frame, self.captured = Formula(text), frame, captured
        self.columns = [name for name in self.formula.variables if name not in captured]
        for name in set(self.columns).difference(*self.formula.factors):
            if isinstance(frame[name].dtype, pd.CategoricalDtype):
                count = frame[name].nunique()
                if count == 1:
                    raise ValueError(
                        f"`{name}` is constant, so it has no slope. Drop it from the formula."
                    )
                _require_few_terms(count - 1, f"`{name}` alone")
        # formulae prints a line before it raises, and NaN from a transform is named below.
        with np.errstate(all="ignore"), contextlib.redirect_stdout(io.StringIO()):
            matrices = DesignMatrices(self.formula.model, frame, Environment([captured, NAMESPACE]))
        self._common, self.response = matrices.common, matrices.response.name
        if matrices.response.kind != "numeric":
            raise ValueError(
                f"The response `{self.response}` is not numeric. Convert it with pd.to_numeric."
            )
        self.y = as_numbers(matrices.response.design_matrix, self.response)
        names = [label for term in self._common.terms.values() for label in term.labels]
        names = [name.replace(SPLINE_ALIAS, "") for name in names]
        self._slopes = [i for i, name in enumerate(names) if name != "Intercept"]
        self.terms = ["Intercept", *(re.sub(r"\.0\]", "]", names[i]) for i in self._slopes)]
        _require_few_terms(len(self._slopes), "The formula")
        self.x = self._checked(self._common.design_matrix)
        self.factors = {
            ":".join(columns): _group_labels(frame, columns).unique().sort_values()
            for columns in self.formula.factors
        }
        self.groups = self.group_codes(frame)

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {name: v.__name__ for name, v in self.captured.items() if isinstance(v, type(np))}
        others = {name: v for name, v in self.captured.items() if name not in modules}
        return _unpickle, (self.formula.text, self.frame, others, modules)

    def _checked(self, matrix: Array) -> Array:
        x = np.asarray(matrix, dtype=np.float64)[:, self._slopes]
        if len(bad := np.flatnonzero(~np.isfinite(x).all(axis=0))):
            raise ValueError(
                f"`{self.terms[1 + bad[0]]}` is NaN or infinite in some rows. "
                "Drop those rows, or change the transform."
            )
        return x

    def read(self, data: Any) -> pd.DataFrame:
        """The covariates of new rows, checked against those of the training rows."""
        coded = {
            name for name in self.columns if isinstance(self.frame[name].dtype, pd.CategoricalDtype)
        }
        frame = frames.clean_frame(data, self.columns, coded | self.formula.labels)
        grouping = set().union(*self.formula.factors)
        for name, column in frame.items():
            if column.isna().any():
                raise ValueError(
                    f"`{name}` is missing in {column.isna().sum()} rows. Drop or fill them."
                )
            if name in coded and name not in grouping:
                known = self.frame[name].cat.categories.tolist()
                if unseen := [value for value in column.unique().tolist() if value not in known]:
                    raise ValueError(
                        f"`{name}` has categories {unseen[:5]} that the fit never saw. "
                        f"Use one of {known}."
                    )
            elif name not in coded:
                frame[name] = as_numbers(column, str(name), finite=False)
        return frame

    def matrix(self, frame: pd.DataFrame) -> Array:
        """`x` for rows from `read`."""
        with np.errstate(all="ignore"):
            return self._checked(self._common.evaluate_new_data(frame).design_matrix)

    def group_labels(self, frame: pd.DataFrame) -> list[pd.Index]:
        """Each row's group under each factor."""
        return [_group_labels(frame, columns) for columns in self.formula.factors]

    def group_codes(self, frame: pd.DataFrame) -> Array:
        """Positions among all the random intercepts, shape (row, factor); -1 for a new group."""
        codes, start = np.empty((len(frame), len(self.factors)), dtype=np.int64), 0
        for k, (known, labels) in enumerate(zip(self.factors.values(), self.group_labels(frame))):
            own = known.get_indexer(labels)
            codes[:, k], start = np.where(own < 0, -1, own + start), start + len(known)
        return codes

    def to_plain(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """JSON-ready settings and arrays, unless the formula needs the user's own code."""
        unsafe = self.formula.functions - SAVEABLE
        values = {name: np.asarray(value) for name, value in self.captured.items()}
        unsafe |= {name for name, value in values.items() if value.dtype.kind not in "biufU"}
        if unsafe:
            raise ValueError(
                f"The formula uses {sorted(unsafe)}, which cannot be saved because loading runs no "
                "code. Compute it as a column of the data and fit again, or use pickle."
            )
        categories, arrays = frames.frame_to_plain(self.frame)
        captured = {name: value.tolist() for name, value in values.items()}
        return {
            "formula": self.formula.text,
            "categories": categories,
            "captured": captured,
        }, arrays

    @classmethod
    def from_plain(cls, settings: dict[str, Any], arrays: dict[str, Array]) -> "Design":
        """The inverse of `to_plain`. The text is checked before any of it is applied."""
        if unsafe := Formula(settings["formula"]).functions - SAVEABLE:
            raise ValueError(
                f"The file's formula calls {sorted(unsafe)}. Loading runs no such code."
            )
        return cls(
            settings["formula"],
            frames.frame_from_plain(settings["categories"], arrays),
            settings["captured"],
        )


def _unpickle(
    text: str, frame: pd.DataFrame, captured: dict[str, Any], modules: dict[str, str]
) -> Design:
    return Design(
        text, frame, captured | {name: importlib.import_module(m) for name, m in modules.items()}
    )


def _group_labels(frame: pd.DataFrame, columns: list[str]) -> pd.Index:
    """As text, in which the group 3 and the group 3.0 are one."""
    parts = []
    for name in columns:
        codes, values = pd.factorize(frame[name])
        texts = [
            str(int(v)) if isinstance(v, float) and v.is_integer() else str(v)
            for v in values.tolist()
        ]
        parts.append(np.array(texts, dtype=object)[codes])
    return pd.Index(functools.reduce(lambda left, right: left + ":" + right, parts), dtype=object)


def _require_few_terms(count: int, subject: str) -> None:
    if count > MAX_TERMS:
        raise ValueError(
            f"{subject} gives {count} terms, and the limit is {MAX_TERMS}. "
            "For a column with many categories, use a random intercept: (1 | column)."
        )
