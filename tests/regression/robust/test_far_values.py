"""Far quantiles and point predictions, where the response has rare or stray values."""

import numpy as np
import pytest

from pymc_quantile.regression.robust import winsorising
from tests.regression.engine.solving import DRAWS, short_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_rare_claims_have_a_tail(rng):
    for _ in range(8):
        claims = (np.arange(1000) % 50 == 0) * rng.exponential(size=1000)
        fit = short_fit("y ~ x", {"x": rng.uniform(0, 3, 1000), "y": claims}, draws=200)
        low, high = fit.quantile(0.999, {"x": [1.5]}).quantile([0.01, 0.99])
        assert 0.3 < low < np.sort(claims)[-2] and claims.max() < high < 40


@pytest.mark.parametrize("terms", ["x", "x + I(x > 1)"])
def test_one_far_response_leaves_a_prediction_alone(terms, rng):
    x = rng.uniform(0, 3, 1000)
    y = x + rng.normal(size=1000)
    y[np.argmax(x)] = 9999
    fit = short_fit(f"y ~ {terms}", {"x": x, "y": y}, draws=2000)
    predicted = fit.predict({"x": [1.5]}, [0.99, 0.995]).to_numpy()[0]
    np.testing.assert_allclose(predicted, 1.5 + np.array([2.33, 2.58]), atol=1)


def test_normal_draws_are_left_alone_and_outlying_ones_keep_their_direction(rng):
    draws = rng.normal(size=(4000, 3))
    np.testing.assert_array_equal(winsorising.winsorised(draws), draws)
    draws[:20] = [1e4, 2e4, 0]
    moved = winsorising.winsorised(draws)
    np.testing.assert_array_equal(moved[20:], draws[20:])
    assert moved[0, 1] == pytest.approx(6 * 1.349, rel=0.1)
    assert moved[0, 1] / moved[0, 0] == pytest.approx(2, rel=0.05)


def test_a_large_fit_predicts_the_mean_of_all_its_draws(rng):
    groups = np.arange(6000) % 600
    rows = {"g": groups, "y": rng.normal(size=600)[groups] + rng.normal(size=6000)}
    fit = short_fit("y ~ 1 + (1 | g)", rows, draws=1000)
    some = {"g": np.arange(100)}
    draws = fit.quantile(0.5, some)
    errors = (fit.predict(some, 0.5).to_numpy() - draws.mean(DRAWS)) / draws.std(DRAWS)
    assert np.sqrt(np.mean(errors**2)) < 1000**-0.5  # the Monte Carlo error of all the draws
