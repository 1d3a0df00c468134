"""Effects, marginals, centiles and tests, on a study whose truth is known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_quantile as pq
from tests.support import assert_uniform

QUICK = {"chains": 1, "draws": 400, "tune": 150, "random_seed": 0, "progressbar": False}
LEVELS = np.array([0.1, 0.5, 0.9])
DRAWS = ("chain", "draw")
Z = stats.norm.ppf(LEVELS)
pytestmark = pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")


def study(n, rng):
    """Return a confounded study of a treatment `t`.

    Treated, y is normal with mean 1 + 2x and sd 2. Untreated, it has mean x and sd 1.
    """
    x = rng.normal(size=n)
    t = rng.random(n) < special.expit(x)
    y = x + t * (1 + x) + (1 + t) * rng.normal(size=n)
    return pd.DataFrame(
        {"y": y, "x": x, "t": t, "kind": rng.choice(list("abc"), n), "g": np.arange(n) % 60}
    )


def assert_near(draws, truth, most_sd):
    """Assert that the draws are within four sds of the truth, and are not vague."""
    np.testing.assert_array_less(np.abs(draws.mean(DRAWS) - truth), 4 * draws.std(DRAWS))
    assert draws.std(DRAWS).max() < most_sd


@pytest.fixture(scope="module")
def data():
    """Return a `study` of 1,500 rows."""
    return study(1500, np.random.default_rng(5))


@pytest.fixture(scope="module", params=["robust", "joint", "mixed"])
def fit(request, data):
    """Return the fit of `data` by each kind of model in turn."""
    if request.param == "mixed":
        return pq.fit_regression("y ~ s(x, by=t) + kind + (1 | g)", data, **QUICK)
    return pq.fit_regression("y ~ x * t + kind", data, method=request.param, **QUICK)


def test_effects(fit, data, ax):
    assert_near(fit.effect("t", LEVELS), 1 + Z, 0.25)
    assert_near(fit.effect("x", LEVELS), 1.5, 0.2)
    assert_near(fit.effect("x", LEVELS, values=(-1, 1), data=data[data["t"]]), 4, 0.45)
    assert_near(fit.effect("kind", 0.5), 0, 0.15)
    assert list(fit.effect("kind", 0.5)["contrast"]) == ["b - a", "c - a"]
    by_hand = (fit.predict(data.assign(t=1), LEVELS) - fit.predict(data.assign(t=0), LEVELS)).mean()
    np.testing.assert_allclose(
        fit.plot_effect("t", LEVELS, ax=ax).lines[0].get_ydata(), by_hand, atol=0.04
    )


def test_an_effect_is_the_coefficient_of_a_plain_term_and_the_derivative_of_a_log(engel_fits):
    fit = engel_fits["robust"]
    engel = pq.datasets.engel()
    np.testing.assert_allclose(fit.effect("income"), fit.coefficients()[..., 1], rtol=1e-6)
    logged = pq.fit_regression("foodexp ~ np.log(income)", engel, **QUICK)
    expected = logged.coefficients(0.5)[..., 1] * np.mean(1 / engel["income"])
    assert float(logged.effect("income", 0.5).mean()) == pytest.approx(
        float(expected.mean()), rel=0.01
    )


@pytest.mark.slow
def test_marginals(fit, data):
    treated = fit.marginal({"t": 1})
    untreated = fit.marginal({"t": 0})
    assert_near(treated.quantile(LEVELS), 1 + 8**0.5 * Z, 0.25)
    assert_near(
        treated.quantile(LEVELS) - untreated.quantile(LEVELS), 1 + (8**0.5 - 2**0.5) * Z, 0.3
    )
    assert_near(treated.mean(), 1, 0.2)
    whole = fit.marginal().quantile(LEVELS)
    np.testing.assert_array_less(
        np.abs(whole.mean(DRAWS) - data["y"].quantile(LEVELS)), 2 * whole.std(DRAWS)
    )
    # Paired draws leave no doubt that a distribution equals itself.
    again = pickle.loads(pickle.dumps(fit.marginal({"t": 1})))
    assert np.abs(pq.shift_function(treated, again, [0, 2])).max() < 1e-6


def test_a_marginal_varies_as_every_draws_own_mixture_does(data, monkeypatch):
    monkeypatch.setattr("pymc_quantile.regression.averaging.marginal._SMALL_FIT", 0)  # uncorrected
    fit = pq.fit_regression("y ~ x * t", data[:400], **QUICK)
    rows = pd.DataFrame({"x": np.repeat([-1.0, 0.5], 2000), "t": 1})  # so many add no noise
    draws = fit.marginal(data=rows).cdf([-1, 2])
    exact = fit.cdf([-1, 2], rows[1999:2001]).mean("obs")
    for k in (0, 1):
        assert np.corrcoef(draws[0, :, k], exact[0, :, k])[0, 1] > 0.85
    np.testing.assert_allclose(draws.std(DRAWS), exact.std(DRAWS), rtol=0.2)
    np.testing.assert_array_less(
        np.abs(draws.mean(DRAWS).values - exact.mean(DRAWS).values), exact.std(DRAWS) / 2
    )


@pytest.mark.slow
def test_a_marginal_carries_the_design_of_its_rows(rng):
    """With next to no noise in y, all the uncertainty is that of 100 values of x."""
    x = np.repeat(rng.normal(size=100), 20)
    data = pd.DataFrame({"x": x, "y": x + rng.normal(0, 0.1, 2000), "unit": np.arange(2000) // 20})
    fit = pq.fit_regression("y ~ x", data, clusters="unit", **QUICK)
    for rows in (None, data, data.set_axis(range(9000, 11_000))):
        assert float(fit.marginal(data=rows).cdf(0).std()) == pytest.approx(0.048, rel=0.15)


def test_the_marginal_of_a_count_and_of_incomes(rng):
    x = rng.uniform(-1, 1, 3000)
    counts = rng.poisson(np.exp(0.5 + x / 2))
    incomes = rng.lognormal(x / 2, 0.5)
    draws = pq.fit_regression("y ~ x", {"x": x, "y": counts}, **QUICK).marginal().cdf([0, 1, 2.5])
    shares = np.mean(counts[:, None] <= [0, 1, 2], axis=0)
    errors = np.sqrt(shares * (1 - shares) / 3000)
    np.testing.assert_array_less(np.abs(draws.mean(DRAWS) - shares), errors)
    np.testing.assert_allclose(draws.std(DRAWS), errors, rtol=0.25)
    gini = pq.fit_regression("y ~ s(x)", {"x": x, "y": incomes}, **QUICK).marginal().gini()
    assert_near(gini, np.abs(incomes[:, None] - incomes).mean() / 2 / incomes.mean(), 0.01)


def test_new_rows_centiles_are_uniform_and_are_the_cdf(fit, rng):
    rows = study(300, rng).set_axis(range(7, 307))
    centiles = fit.centile(rows)
    assert_uniform(centiles.mean(DRAWS).values)
    np.testing.assert_allclose(centiles.sel(obs=9), fit.cdf(rows["y"][9], rows.loc[[9]])[..., 0, 0])
    np.testing.assert_allclose(fit.centile(rows, z_score=True), stats.norm.ppf(centiles))


def test_tests_tell_what_matters(fit):
    assert (
        fit.test("t")["p_value"]["(any)"] < 1e-6 and fit.test(["x"], 0.5)["p_value"].item() < 1e-6
    )
    unrelated = fit.test("kind")
    assert unrelated["p_value"]["(any)"] > 0.001 and unrelated["df"][0.5] == 2


def test_a_curve_matters_though_it_has_no_trend(rng):
    x = rng.uniform(-1, 1, 400)
    fit = pq.fit_regression(
        "y ~ s(x) + s(z)",
        {"x": x, "z": rng.random(400), "y": x**2 + rng.normal(0, 0.5, 400)},
        **QUICK,
    )
    assert fit.test("x", 0.5)["p_value"].item() < 1e-4 < fit.test("s(z)", 0.5)["p_value"].item()


@pytest.mark.slow
def test_a_true_null_gives_uniform_p_values(rng):
    def p_values():
        return pq.fit_regression("y ~ x * t + kind", study(400, rng), **QUICK | {"draws": 20}).test(
            "kind"
        )["p_value"]

    assert_uniform([p_values().iloc[[0, 2, -1]] for _ in range(50)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effect("z"), "'z' is not a covariate"),
        (lambda fit: fit.marginal({"y": 1}), "'y' is not a covariate"),
        (lambda fit: fit.marginal({"kind": "z"}), "`kind` has categories.*'z'"),
        (lambda fit: fit.effect("kind", values=("a", "q")), "'q'"),
        (lambda fit: fit.effect("x"), r"`I\(x > 0\)` is a step"),
        (lambda fit: fit.test("z"), "'z' is neither"),
        (lambda fit: fit.centile({"x": [1], "kind": ["a"]}), "no column 'y'"),
    ],
)
def test_refusals(call, message, data):
    with pytest.raises(ValueError, match=message):
        call(pq.fit_regression("y ~ x + I(x > 0) + kind", data, **QUICK))


def test_summarize(engel_fits):
    draws = engel_fits["robust"].effect("income", 0.5).squeeze("level")
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.25, 0.75])]
    np.testing.assert_allclose(pq.summarize(draws, ci_prob=0.5).loc["effect"], expected)
