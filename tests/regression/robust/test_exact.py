"""The exact regression quantiles against linear programming."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import optimize

from pymc_quantile.regression.exact.solutions import Simplex, break_ties, regression_quantiles
from pymc_quantile.regression.tables.scaling import Scaling

RESPONSES = {
    "continuous": lambda y, rng: y,
    "rounded": lambda y, rng: y.round(),
    "mostly zero": lambda y, rng: np.abs(y) * (rng.random(len(y)) > 0.6),
    "two values": lambda y, rng: 1.0 * (y > 0),
    "far from zero": lambda y, rng: 1e6 + y.round(1),
    "outliers": lambda y, rng: y * np.where(rng.random(len(y)) < 0.05, 1e5, 1),
}
COVARIATES = {
    "normal": lambda n, rng: rng.normal(size=n),
    "tied": lambda n, rng: rng.integers(3, size=n),
    "rare dummy": lambda n, rng: rng.permutation(n) < rng.integers(2, 4),
    "skewed": lambda n, rng: rng.lognormal(0, 2, n),
}


def loss(x, y, weights, level, beta):
    """Return some coefficients' weighted check loss."""
    residuals = y - x @ beta
    return weights @ (residuals * (level - (residuals < 0)))


def least_loss(x, y, weights, level):
    """Return the least check loss of any coefficients, by the dual linear programme."""
    bounds = np.outer(weights, [level - 1, level])
    return -optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds).fun


@pytest.mark.filterwarnings("ignore:One row")
@settings(max_examples=150)
@given(
    n=st.integers(12, 300),
    columns=st.lists(st.sampled_from(list(COVARIATES)), max_size=5),
    response=st.sampled_from(list(RESPONSES)),
    level=st.sampled_from([0.01, 0.1, 0.25, 0.5, 0.63, 0.95]),
    seed=st.integers(0, 10**6),
)
def test_regression_quantiles_reach_the_least_loss_of_linprog(n, columns, response, level, seed):
    rng = np.random.default_rng(seed)
    plain = np.column_stack([np.ones(n), *(COVARIATES[kind](n, rng) for kind in columns)])
    y = RESPONSES[response](plain @ rng.normal(size=plain.shape[1]) + rng.standard_t(3, n), rng)
    assume(np.linalg.matrix_rank(np.column_stack([plain, y - y.mean()])) > plain.shape[1])
    # We get the columns badly scaled, and linprog gets them as they were.
    units = 10.0 ** rng.integers(-8, 9, len(columns))
    scaling = Scaling.fit(plain[:, 1:] * units, y, np.ones(n), columns)
    x = scaling.basis(plain[:, 1:] * units)
    untied = break_ties(plain, y)
    start = regression_quantiles(x, y, np.ones(n), np.array([0.5, level]))
    weights = rng.exponential(size=(2, n))
    # So small a covariance watches too few rows, which the walk must notice.
    solved = Simplex(x, y, untied, level, start.vertices[1], 1e-6 * np.eye(x.shape[1]))(weights)
    for row_weights, beta in zip(
        [np.ones(n), *weights], [start.coefficients[1], *solved.coefficients]
    ):
        ours = loss(plain, y, row_weights, level, scaling.in_user_terms(beta) * np.append(1, units))
        theirs = least_loss(plain, y - np.median(y), row_weights, level)
        assert ours == pytest.approx(theirs, rel=1e-6, abs=1e-6)
