"""A scikit-learn estimator. It needs the extra: `pip install ".[sklearn]"`."""

from typing import Any

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import mean_pinball_loss
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("PyramidRegressor needs scikit-learn 1.6 or later. Install it.") from error

from pymc_quantile.common.checks import as_levels
from pymc_quantile.common.types import Array
from pymc_quantile.regression.fit import fit_regression


class PyramidRegressor(RegressorMixin, BaseEstimator):
    """`fit_regression` on the columns of a numeric matrix.

    Parameters
    ----------
    quantile : float or sequence of floats, default 0.5
        What `predict` returns: a vector for one level, or a column for each of several.
    slopes, draws, tune, chains
        As for `fit_regression`.
    random_state : int, optional
        The seed.

    Attributes
    ----------
    result_ : QuantileRegression
        The whole fit. Its columns are named x0, x1, ...
    coef_, intercept_ : ndarray
        Posterior means at `quantile`.
    """

    def __init__(
        self,
        quantile: Any = 0.5,
        *,
        slopes: str = "varying",
        draws: int = 1000,
        tune: int = 400,
        chains: int = 4,
        random_state: Any = None,
    ) -> None:
        self.quantile = quantile
        self.slopes = slopes
        self.draws = draws
        self.tune = tune
        self.chains = chains
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "PyramidRegressor":
        """Fit every level at once. `sample_weight` counts how often each row was seen."""
        levels = as_levels(self.quantile, "quantile")
        X, y = validate_data(self, X, y, y_numeric=True)
        frame = pd.DataFrame(X).add_prefix("x")
        seed = self.random_state
        self.result_ = fit_regression(
            "y ~ " + " + ".join(frame),
            frame.assign(y=y),
            slopes=self.slopes,
            weights=sample_weight,
            draws=self.draws,
            tune=self.tune,
            chains=self.chains,
            random_seed=seed.randint(2**30) if isinstance(seed, np.random.RandomState) else seed,
            progressbar=False,
        )
        means = self.result_.coefficients(levels).values.mean(axis=(0, 1))
        means = means if np.ndim(self.quantile) else means[0]
        self.intercept_, self.coef_ = means[..., 0], means[..., 1:]
        return self

    def predict(self, X: Any) -> Array:
        """Posterior mean quantiles."""
        check_is_fitted(self)
        frame = pd.DataFrame(validate_data(self, X, reset=False)).add_prefix("x")
        values = self.result_.predict(frame, self.quantile).to_numpy()
        return values if np.ndim(self.quantile) else values[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Minus the mean pinball loss over the levels. R^2 would reward the mean instead."""
        columns = self.predict(X).reshape(len(y), -1).T
        losses = [
            mean_pinball_loss(y, column, alpha=level, sample_weight=sample_weight)
            for level, column in zip(as_levels(self.quantile), columns)
        ]
        return -float(np.mean(losses))
