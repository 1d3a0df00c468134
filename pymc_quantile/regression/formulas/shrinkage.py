"""The columns of `shrink(a + b + c)`: many terms under one normal prior, whose variance is learned.

Standardised columns with independent normal coefficients are the same model as their principal
components with such coefficients. Only the leading components are fitted, so the cost does not grow
with the columns, and constant or collinear ones do no harm. The strongest tenth get a variance of
their own.

What those components leave of a row is its *remainder*: the part along weaker components, along
directions that no training row took, and in categories that none had. Its coefficients keep their
prior.
"""

import zlib

import numpy as np
import pandas as pd

from pymc_quantile.common import constants
from pymc_quantile.common.checks import as_numbers
from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas import frames
from pymc_quantile.regression.formulas.algebra import require_few_shrunk
from pymc_quantile.regression.formulas.code import Value
from pymc_quantile.regression.formulas.covariates import is_constant
from pymc_quantile.regression.formulas.transforms import Transform

REMAINDER_COLUMNS = 64  # So many random projections keep a remainder's length within about 9%.


class Shrunk(Transform):
    """The transform behind `shrink`: the leading principal components of its terms.

    `part` says of each column whether it is a strong component (0) or a weak one (1).
    """

    def __init__(self, counts: Array | None = None) -> None:
        self._counts = counts
        self._categories: list[list[object] | None] = []
        self._means = np.zeros(0)
        self._sds = np.zeros(0)
        self._axes = np.zeros(0)  # (standardised column, component), orthonormal
        self._scales = np.zeros(0)
        self.part = np.zeros(0, int)
        self.category = np.zeros(0, int)

    def __call__(self, *terms: Value) -> Array:
        """Return the components (row, component). The first call learns them."""
        if not self._categories:
            self._categories = list(map(_categories_of, terms))
            require_few_shrunk(sum(len(known or [0]) for known in self._categories))
        x = self._numbers(terms)
        if not self._axes.size:
            self._learn(x)
        return (x - self._means) @ (self._axes / self._sds[:, None] * self._scales)

    def remainder(self, *terms: Value) -> Array:
        """Return random projections (row, projection) of what the components leave of the rows.

        They are scaled so that their coefficients have the prior of the weak components'.
        """
        standardised = (self._numbers(terms) - self._means) / self._sds
        projection = _projection("", len(self._sds))
        result = standardised @ (projection - self._axes @ (self._axes.T @ projection))
        for term, known in zip(terms, self._categories):
            if known is None:
                continue
            column = _as_known(term, known)
            name = pd.Series(_values_of(term)).name
            for code, label in enumerate(column.categories[len(known) :], len(known)):
                own = _projection(f"{name}|{label}", 1)
                result[column.codes == code] += own / constants.LEAST_DUMMY_SD
        return result * self._scales[-1]

    def _numbers(self, terms: tuple[Value, ...]) -> Array:
        """Return the terms' columns side by side, with an indicator for each known category."""
        return np.column_stack(list(map(_numbers_of, terms, self._categories)))

    def _varies(self, x: Array) -> Array:
        """Return which of the columns x are not constant. Older formats override this."""
        return np.array([not is_constant(column) for column in x.T])

    def _learn(self, x: Array) -> None:
        """Find the components of the training rows' columns x."""
        counts = np.ones(len(x)) if self._counts is None else self._counts
        shares = counts / counts.sum()
        self._means = shares @ x
        sds = np.sqrt(shares @ (x - self._means) ** 2)
        is_dummy = np.isin(x, (0, 1)).all(axis=0)
        sds = np.where(is_dummy, np.maximum(sds, constants.LEAST_DUMMY_SD), sds)
        self._sds = np.where(self._varies(x), sds, np.inf)
        scaled = (x - self._means) / self._sds * np.sqrt(shares)[:, None]
        _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
        count = min(int(np.sum(sizes > 1e-6 * sizes[0])), constants.SHRUNK_COMPONENTS)
        if count < 2:
            raise ValueError("it needs two terms that vary apart. Write a single one as it is")
        self.part = 1 * (np.arange(count) >= max(count // 10, 1))
        self.category = np.zeros(count, int)
        axes = axes[:count]
        axes *= np.sign(axes @ np.sin(np.arange(x.shape[1]) + 1.0))[:, None]  # as any LAPACK would
        self._axes = axes.T
        # With unit variances, each part has a mean square of one.
        self._scales = 1 / np.sqrt(np.bincount(self.part, sizes[:count] ** 2))[self.part]

    def unfitted_share(self, components: Array, remainder: Array) -> float:
        """Return the share of a change's squared length that lies in its `remainder`."""
        unfitted = np.sum((remainder / self._scales[-1]) ** 2)
        whole = unfitted + np.sum((components / self._scales) ** 2)
        return float(unfitted / whole) if whole else 0.0


def _projection(name: str, rows: int) -> Array:
    """Return random unit vectors (row, projection), the same whenever they have this name."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    normals = rng.standard_normal((rows, REMAINDER_COLUMNS))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _values_of(term: Value) -> Value:
    """Return a term's values. `C` returns a tuple, with those first."""
    return term[0] if isinstance(term, tuple) else term


def _categories_of(term: Value) -> list[object] | None:
    """Return a term's categories, or None if it holds numbers."""
    if np.ndim(values := _values_of(term)) == 2:
        return None
    if not isinstance(term, tuple) and pd.Series(values).dtype.kind in "biuf":
        return None
    return pd.Categorical(values).remove_unused_categories().categories.tolist()


def _as_known(term: Value, known: list[object]) -> pd.Categorical:
    """Return a categorical term with the `known` categories first, and then any new ones."""
    return frames.as_known(pd.Series(_values_of(term)), known, extend=True)


def _numbers_of(term: Value, known: list[object] | None) -> Array:
    """Return a numeric term as it is, or an indicator for each `known` category."""
    if known is not None:
        return 1.0 * (_as_known(term, known).codes[:, None] == np.arange(len(known)))
    numbers = np.asarray(term, float)
    as_numbers(numbers.ravel(), str(getattr(term, "name", "a term")))
    return numbers
