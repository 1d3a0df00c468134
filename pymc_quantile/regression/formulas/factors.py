"""A formula's factors as columns of the design matrix."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from pymc_quantile.common.checks import as_numbers
from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas import frames
from pymc_quantile.regression.formulas.algebra import require_few_terms
from pymc_quantile.regression.formulas.code import Code, Value
from pymc_quantile.regression.formulas.contrasts import Treatment
from pymc_quantile.regression.formulas.evaluation import Evaluation, is_row_wise
from pymc_quantile.regression.formulas.vocabulary import Categories, unwrap


class Factor:
    """One piece of a formula's code: numbers, or categories in their training order.

    One that `is_boolean` is kept as zeros and ones, but is coded as two categories. `booleans` are
    the columns that held true and false. It is None where no factor is taken for a boolean.
    """

    def __init__(
        self,
        code: Code,
        frame: pd.DataFrame,
        captured: Mapping[str, object],
        booleans: Collection[str] | None = None,
    ) -> None:
        self.name = code.name
        self.evaluate = Evaluation(code, captured)
        self.categories: list[object] | None = None
        value = self.evaluate(frame)
        given = None
        self._contrast = Treatment()
        self.is_boolean = False
        if is_coded(value):
            if isinstance(value, Categories):
                self._contrast = value.contrast or self._contrast
                given = value.categories
                value = value.values
            seen = pd.Categorical(value).remove_unused_categories().categories.tolist()
            self.categories = seen if given is None else list(given)
        elif booleans is not None and np.ndim(value) == 1:
            was_boolean = code.is_column and code.columns[0] in booleans
            self.is_boolean = was_boolean or np.asarray(value).dtype == bool
        self._training = self._convert(value)
        self.width = 1 if self._training.ndim == 1 else self._training.shape[1]
        self.is_row_wise = code.is_column or (
            not self.evaluate.has_lag and is_row_wise(self.values, frame, self._training)
        )

    @property
    def is_categorical(self) -> bool:
        """Whether its coding depends on which other terms the formula has."""
        return self.categories is not None or self.is_boolean

    def take_training_values(self) -> Array:
        """Return the `values` at the training rows, once, and free the memory that they took."""
        values = self._training
        self._training = np.zeros(0)
        return values

    def values(self, frame: pd.DataFrame) -> Array:
        """Return numbers of shape (row, column), or each row's position among the categories."""
        return self._convert(self.evaluate(frame))

    def _convert(self, value: Value) -> Array:
        """Turn what the code computed into the array that `values` returns."""
        if self.categories is None:
            if np.ndim(value) == 2 or np.asarray(value).dtype == bool:
                return np.asarray(value, dtype=np.float64).reshape(len(value), -1)
            return as_numbers(value, self.name, finite=False)[:, None]
        column = pd.Series(unwrap(value), name=self.name)
        if column.isna().any():
            raise ValueError(f"`{self.name}` is missing in some rows. Drop those rows.")
        return frames.as_known(column, self.categories, extend=False).codes

    def coding(self, is_full: bool) -> tuple[Array | None, list[str]]:
        """Return the contrast matrix, or None for numbers, and the names of the factor's columns.

        If the coding `is_full`, every category gets a column.
        """
        if self.is_boolean and is_full:
            return np.eye(2), [f"{self.name}[{label}]" for label in (False, True)]
        if self.categories is None:
            numbered = [f"{self.name}[{k}]" for k in range(self.width)]
            return None, numbered if self.width > 1 else [self.name]
        if len(self.categories) == 1:
            raise ValueError(
                f"`{self.name}` is constant, so it has no slope. Drop it from the formula."
            )
        column = self.evaluate.code.columns[0]
        require_few_terms(len(self.categories) - 1, f"`{self.name}` alone", column)
        scheme = self._contrast
        code = scheme.code_with_intercept if is_full else scheme.code_without_intercept
        try:
            contrast = code(self.categories)
        except ValueError:
            raise ValueError(
                f"The reference of `{self.name}` is not among its categories {self.categories}."
            ) from None
        labels = [f"{self.name}[{label.removesuffix('.0')}]" for label in contrast.labels]
        return contrast.matrix.astype(np.float64), labels

    def columns(self, values: Array, contrast: Array | None) -> Array:
        """Return its columns (row, column) under a `coding`, given its `values`."""
        if contrast is None:
            return values
        return np.hstack([1 - values, values]) if self.is_boolean else contrast[values]


def is_coded(value: Value) -> bool:
    """Return whether what some code computed is categories, as opposed to numbers."""
    dtype = getattr(value, "dtype", None)
    if isinstance(value, Categories) or isinstance(dtype, pd.CategoricalDtype):
        return True
    return np.ndim(value) == 1 and pd.api.types.infer_dtype(value, skipna=True) == "string"


def full_rank_products(
    terms: Iterable[tuple[Factor, ...]], intercept: bool
) -> Iterator[dict[Factor, bool]]:
    """Yield products of factors that span the terms and repeat nothing, as R and patsy do.

    Each says whether a categorical factor keeps all its categories. A term stands for one piece for
    each subset of its categorical factors, and pieces that earlier terms gave are left out. A
    factor keeps all its categories where the pieces with it and without it are both left.
    """
    waiting = list(terms)
    used = {frozenset[Factor]()} if intercept else set()
    while waiting:
        # A main effect comes before its interactions, wherever it was written.
        term = next(t for t in waiting if not any(_is_margin(other, t) for other in waiting))
        waiting.remove(term)
        numeric = [factor for factor in term if not factor.is_categorical]
        coded = [factor for factor in term if factor.is_categorical]
        require_few_terms(2 ** len(coded) - 1, "An interaction")
        subsets = [s for size in range(len(coded) + 1) for s in combinations(coded, size)]
        pieces = [dict.fromkeys(s, False) for s in subsets if frozenset([*s, *numeric]) not in used]
        used |= {frozenset([*subset, *numeric]) for subset in subsets}
        while pair := _mergeable(pieces):
            small, large = pair
            large[next(factor for factor in large if factor not in small)] = True
            pieces.remove(small)
        for piece in pieces:
            yield {f: piece.get(f, False) for f in term if f in piece or f in numeric}


def _is_margin(small: tuple[Factor, ...], large: tuple[Factor, ...]) -> bool:
    """Return whether the `large` term is the `small` one times some categorical factors."""
    return set(small) < set(large) and all(f.is_categorical for f in {*large} - {*small})


def _mergeable(pieces: list[dict[Factor, bool]]) -> tuple[dict[Factor, bool], ...] | None:
    """Return two pieces of which the second has just one factor more, if there are such."""
    pairs = combinations(pieces, 2)
    return next(((a, b) for a, b in pairs if len(b) == len(a) + 1 and a.items() < b.items()), None)
