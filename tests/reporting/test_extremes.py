"""Shortfalls, return levels and summaries of heavy tails."""

import numpy as np
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.reporting import extremes

QUICK = {"random_seed": 0, "chains": 1, "draws": 1000}
LEVELS = np.array([0.5, 0.975])


@pytest.mark.parametrize("law", [stats.norm(-3), stats.t(3), stats.genpareto(0.6)])
def test_the_shortfall_is_the_conditional_mean(law):
    upper = [law.expect(lb=law.ppf(level), conditional=True) for level in LEVELS]
    lower = [law.expect(ub=law.ppf(level), conditional=True) for level in 1 - LEVELS]
    np.testing.assert_allclose(extremes.shortfall(law.ppf, LEVELS, "upper"), upper, rtol=1e-4)
    np.testing.assert_allclose(extremes.shortfall(law.ppf, 1 - LEVELS, "lower"), lower, rtol=1e-4)


def test_an_infinite_mean_is_said_so(rng):
    with pytest.warns(UserWarning, match="infinite in"):
        draws = pq.fit_quantiles(rng.pareto(0.6, 3000), **QUICK).shortfall(0.9)
    assert np.isinf(draws.median())


def test_a_draw_without_a_mean_is_wholly_unequal(rng, ax):
    fit = pq.fit_quantiles(rng.pareto(0.6, 3000), **QUICK)
    with pytest.warns(UserWarning, match="infinite or undefined in"):
        is_infinite = np.isinf(fit.mean().values)
    assert np.all(fit.gini().values[is_infinite] == 1) and np.isfinite(fit.gini()).all()
    assert np.isfinite(fit.plot_lorenz(simultaneous=True, ax=ax).lines[0].get_ydata()).all()


def test_a_return_level_is_the_quantile_passed_once_in_its_period(lognormal_fit):
    for tail, level in (("upper", 0.999), ("lower", 0.001)):
        returns = lognormal_fit.return_level(10, rate=100, tail=tail)
        np.testing.assert_allclose(returns.sel(period=10), lognormal_fit.quantile(level)[..., 0])
    with pytest.raises(ValueError, match=r"rate=365\.25"):
        lognormal_fit.return_level(0.5)


def test_an_unstable_mean_warns_and_the_median_does_not(lognormal_fit, recwarn):
    draws = lognormal_fit.quantile(0.5)
    pq.summarize(draws)
    draws[0, 0] = 1e9
    table = pq.summarize(draws, point="median")
    assert not recwarn and table["median"].item() == pytest.approx(float(draws.median()))
    with pytest.warns(UserWarning, match='point="median"'):
        pq.summarize(draws)


def test_groups_give_ratios_to_a_reference_and_plots(rng, ax):
    arm = np.repeat(["a", "b"], 1000)
    fit = pq.fit_quantiles(rng.lognormal(size=2000) * (1 + (arm == "a")), by=arm, **QUICK)
    row = fit.summary(0.9, ratios=True, reference="b").loc[("a / b", 0.9)]
    assert abs(row["mean"] - 2) < 4 * row["sd"] < 1
    assert fit.shortfall(0.9).dims == ("chain", "draw", "group", "level")
    line = fit.plot_difference([0.5, 0.9], reference="b", ratio=True, ax=ax).lines[0]
    assert line.get_ydata()[1] == pytest.approx(row["mean"])
    assert fit.plot_tail(ax=ax).get_xscale() == "log"


def test_a_regression_reads_a_trend_in_its_tail_and_keeps_it_when_saved(rng, tmp_path):
    x = rng.uniform(size=4000)
    fit = pq.fit_regression("y ~ x", {"x": x, "y": (1 + x) * rng.exponential(size=4000)}, **QUICK)
    ends = {"x": [0.0, 1.0]}
    answers = {
        np.log(10_000): fit.return_level(10_000, ends),
        np.log(100) + 1: fit.shortfall(0.99, ends),
    }
    for factor, draws in answers.items():
        table = pq.summarize(draws, point="median")
        errors = np.abs(table["median"] - factor * np.array([1, 2]))
        assert np.all(errors < 4 * table["mad_sd"]) and np.all(table["mad_sd"] < factor / 2)
    fit.save(tmp_path / "fit.nc")
    again = pq.load(tmp_path / "fit.nc").return_level(10_000, ends)
    np.testing.assert_allclose(again, answers[np.log(10_000)])


@pytest.mark.parametrize("mass", [1e-7, 1e-9, 1e-11])
def test_the_shortfall_at_a_very_far_level_is_the_closed_forms(mass):
    level = np.array([1 - mass])
    for shape in (-0.3, 0.0, 0.5):
        quantile = stats.genpareto(shape).ppf
        expected = (quantile(level) + 1) / (1 - shape)
        np.testing.assert_allclose(extremes.shortfall(quantile, level, "upper"), expected, 1e-3)
