"""Score tests of regression quantiles, like Gutenbrunner and Jurečková's rank tests.

A Wald test leans on the density at each level, which is too noisy for many terms. The scores'
covariance needs none. So the coefficients are moved to the hypothesis, and the test asks how large
the score is there. The density only sets the direction of that move, so a plain one serves: a
level's own, over the row's spread.
"""

import numpy as np
from scipy import linalg

from pymc_quantile.common.types import Array
from pymc_quantile.numerics import check_loss
from pymc_quantile.numerics.hypotheses import Outcome, distance, outcome
from pymc_quantile.regression.tables.training import Training

_STEPS = 4


class ScoreTests:
    """Tests at these `levels`, whose `coefficients` (level, term) are on the scaling's basis."""

    def __init__(
        self, training: Training, levels: Array, coefficients: Array, median: Array
    ) -> None:
        x = training.scaling.basis(training.design.x)
        self._x = x
        self._y = training.design.y
        self._units = training.units
        self._levels = levels
        self._coefficients = coefficients
        self._to_terms = training.scaling.in_user_terms(np.eye(x.shape[1]))
        weights = self._units.weights
        size = training.size
        centres = x @ median
        spread = check_loss.local_spread(self._y - centres, [x, check_loss.rank_cosines(centres)])
        sparsities = [
            check_loss.sparsity((self._y - x @ beta) / spread, level, weights, size.effective_rows)
            for level, beta in zip(levels, coefficients)
        ]
        self._sparsities = np.maximum(sparsities, 1e-3)
        self._inverse = np.linalg.inv((x.T * (weights / spread)) @ x)
        between = np.minimum.outer(levels, levels) - np.outer(levels, levels)
        squares = (x.T * (weights**2 / self._units.counts)) @ x
        self._root = np.kron(
            np.linalg.cholesky(between).T * self._sparsities,
            linalg.cholesky(squares) @ self._inverse,
        )

    def _scores(self, coefficients: Array) -> Array:
        """Return each row's score (row, level) at these coefficients: level - 1[y < fit]."""
        return self._levels - (self._y[:, None] < self._x @ coefficients.T)

    def __call__(self, hypothesis: Array) -> Outcome:
        """Test that the sums of coefficients in `hypothesis` (constraint, level, term) are zero."""
        sums = (hypothesis @ self._to_terms.T).reshape(len(hypothesis), -1)
        sums /= np.linalg.norm(self._root @ sums.T, axis=0)[:, None]
        root = self._root @ sums.T
        back = self._root.T @ np.linalg.pinv(root).T  # the least move that meets the hypothesis
        free = self._coefficients
        null = self._coefficients
        for step in range(_STEPS):
            target = free - (back @ (sums @ free.ravel())).reshape(free.shape)
            null = target if step < 2 else (null + target) / 2
            scores = self._scores(null) * self._sparsities
            free = null + (scores.T * self._units.weights) @ self._x @ self._inverse
        if self._units.is_plain:
            return outcome(*distance(sums @ free.ravel(), root))
        return self._by_design(sums, free, scores)

    def _by_design(self, sums: Array, free: Array, scores: Array) -> Outcome:
        """Return Hotelling's test, with the covariance that the design's units themselves show."""
        scheme = self._units.scheme.merged(np.random.default_rng(0))
        loadings = scheme.loadings()
        influence = self._x @ self._inverse * self._units.weights[:, None]
        totals = np.hstack([loadings @ (influence * score[:, None]) for score in scores.T]) @ sums.T
        statistic, df = distance(sums @ free.ravel(), scheme.root(totals))
        size = self._units.size
        units = min(size.units or size.effective_rows, scheme.count + 1)
        # The covariance is not centred, so the statistic is at most about the number of units.
        if not self._units.is_combined:
            statistic *= (units - 1) / max(units - statistic, 1e-3 * units)
        return outcome(statistic, df, units)
