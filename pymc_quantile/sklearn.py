"""A scikit-learn estimator. It needs the extra: `pip install ".[sklearn]"`."""

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.common.types import Options

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import mean_pinball_loss
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("PyramidRegressor needs scikit-learn 1.6 or later. Install it.") from error

from pymc_quantile.common.checks import as_levels, as_weights, warn
from pymc_quantile.common.types import Array, Levels, Seed
from pymc_quantile.numerics.matrices import dense
from pymc_quantile.regression.fit import fit_regression
from pymc_quantile.regression.result import QuantileRegression
from pymc_quantile.reporting.labels import SAMPLE_DIMS

_DEPENDENT = 1e-6  # of a column's length: less than this is left after the earlier columns
_MATRIX = {"accept_sparse": "csr", "dtype": np.float64}


class PyramidRegressor(RegressorMixin, BaseEstimator):
    """`fit_regression` on the columns of a numeric matrix.

    Parameters
    ----------
    quantile : float or sequence of floats, default 0.5
        What `predict` returns: a vector for one level, or a column for each of several.
    method, slopes, draws, tune, chains
        As for `fit_regression`.
    shrink : bool, default False
        Put all columns under `shrink(...)`. They may then be up to 2,000, and outnumber the rows.
    random_state : int, optional
        The seed.

    Attributes
    ----------
    result_ : QuantileRegression
        The whole fit. Its columns are named x0, x1, ... It is None if they fit `y` exactly.
    coef_, intercept_ : ndarray
        Posterior means at `quantile`. A column that adds nothing to the earlier ones gets zero.

    Examples
    --------
    >>> from pymc_quantile.sklearn import PyramidRegressor
    >>> engel = pq.datasets.engel()
    >>> model = PyramidRegressor(quantile=0.9).fit(engel[["income"]], engel["foodexp"])
    """

    shrink = False  # for estimators that were pickled without it

    def __init__(
        self,
        quantile: Levels = 0.5,
        *,
        method: Literal["auto", "robust", "joint"] = "auto",
        slopes: Literal["varying", "constant"] = "varying",
        draws: int | None = None,
        tune: int = 400,
        chains: int = 4,
        shrink: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.quantile = quantile
        self.method = method
        self.slopes = slopes
        self.draws = draws
        self.tune = tune
        self.chains = chains
        self.shrink = shrink
        self.random_state = random_state

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "PyramidRegressor":
        """Fit every level at once. A whole `sample_weight` counts how often a row was seen.

        Other weights say only how much each row matters, so their scale does not.
        """
        levels = as_levels(self.quantile, "quantile")
        x, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=3, **_MATRIX)
        x = dense(x)  # A formula's columns are limited, so there is little to lose.
        weights = np.ones(len(x)) if sample_weight is None else as_weights(sample_weight, len(x))
        self.result_: QuantileRegression | None = None
        fitter = self._shrunk_coefficients if self.shrink else self._coefficients
        coefficients = fitter(x, np.asarray(y), weights, levels)
        coefficients = coefficients if np.ndim(self.quantile) else coefficients[0]
        self.intercept_ = coefficients[..., 0]
        self.coef_ = coefficients[..., 1:]
        return self

    def _coefficients(self, x: Array, y: Array, weights: Array, levels: Array) -> Array:
        """Fit the columns that add something. Return the coefficients (level, 1 + column)."""
        kept = _independent_columns(np.column_stack([x, y])[weights > 0])
        is_noisy = x.shape[1] in kept
        kept = kept[: len(kept) - is_noisy]
        if dropped := [f"x{k}" for k in range(x.shape[1]) if k not in kept]:
            warn(f"Columns {dropped} add nothing to the others, so their coefficients are zero.")
        coefficients = np.zeros((len(levels), 1 + x.shape[1]))
        terms = [0, *(1 + k for k in kept)]
        if is_noisy:
            self.result_ = self._fitted(" + ".join(f"x{k}" for k in kept) or "1", x, y, weights)
            coefficients[:, terms] = self.result_.coefficients(levels).mean(SAMPLE_DIMS)
        else:
            warn("The columns fit `y` exactly, so every level has that fit. Is `y` among them?")
            design = np.column_stack([np.ones(len(x)), x[:, kept]])
            coefficients[:, terms] = np.linalg.lstsq(design[weights > 0], y[weights > 0])[0]
        return coefficients

    def _shrunk_coefficients(self, x: Array, y: Array, weights: Array, levels: Array) -> Array:
        """Fit all columns under one prior, and read the coefficients off at unit vectors."""
        self.result_ = self._fitted("shrink(.)", x, y, weights)
        corners = pd.DataFrame(np.eye(1 + x.shape[1])[:, 1:]).add_prefix("x")
        heights = self.result_._fit.law.mean_predictors(corners, levels)
        return np.vstack([heights[0], heights[1:] - heights[0]]).T

    def _fitted(self, terms: str, x: Array, y: Array, weights: Array) -> QuantileRegression:
        """Run `fit_regression` with these `terms` on the right side of its formula."""
        return fit_regression(
            f"y ~ {terms}",
            pd.DataFrame(x).add_prefix("x").assign(y=y),
            method=self.method,
            slopes=self.slopes,
            **self._weights(weights),
            **({} if self.draws is None else {"draws": self.draws}),
            tune=self.tune,
            chains=self.chains,
            random_seed=self.random_state,
            progressbar=False,
        )

    def _weights(self, weights: Array) -> Options:
        """Return the argument of `fit_regression` that these sample weights stand for."""
        if not np.any(weights % 1):
            return {"weights": weights}
        if self.method == "joint" or self.slopes == "constant":  # which take only counts
            return {"weights": weights * weights.sum() / (weights @ weights)}
        return {"sampling_weights": weights}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # `score` is minus a loss, so it is never positive.
        tags.input_tags.sparse = True
        return tags

    def predict(self, X: ArrayLike) -> Array:
        """Return the posterior mean quantiles: a vector, or a column for each of several levels."""
        check_is_fitted(self)
        x = dense(validate_data(self, X, reset=False, **_MATRIX))
        if self.result_ is None:
            return self.intercept_ + x @ self.coef_.T
        frame = pd.DataFrame(x).add_prefix("x")
        values = self.result_.predict(frame, self.quantile).to_numpy()
        return values if np.ndim(self.quantile) else values[:, 0]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return minus the mean pinball loss over the levels. R^2 would reward the mean instead."""
        columns = self.predict(X).reshape(np.shape(y)[0], -1).T
        losses = [
            mean_pinball_loss(y, column, alpha=level, sample_weight=sample_weight)
            for level, column in zip(as_levels(self.quantile), columns)
        ]
        return -float(np.mean(losses))


def _independent_columns(x: Array) -> list[int]:
    """Return the positions of the columns that add something to a constant and those before.

    Pipelines often give a full set of dummies, or a constant, which a formula would refuse.
    """
    root = np.linalg.qr(np.column_stack([np.ones(len(x)), x - x[0]]), mode="r")
    kept = [0]
    for k in range(1, root.shape[1]):
        left = np.linalg.qr(root[:, [*kept, k]], mode="r")[len(kept) :, -1]
        kept += [k] * bool(np.linalg.norm(left) > _DEPENDENT * np.linalg.norm(root[:, k]))
    return [k - 1 for k in kept[1:]]
