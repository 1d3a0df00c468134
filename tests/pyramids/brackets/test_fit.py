"""`fit_quantiles` on brackets: what the counts fix, what they leave open, and all that follows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

import pymc_quantile as pq
from tests.support import assert_mean, assert_moments, assert_right_sd

pytestmark = pytest.mark.filterwarnings("error")
LAW = stats.lognorm(0.7, scale=500)
EDGES = np.array([0, 250, 400, 600, 1000, 2000, np.inf])
BRACKETS = pd.IntervalIndex.from_breaks(EDGES)
SHARES = np.diff(LAW.cdf(EDGES))
INSIDE = np.array([0.08, 0.27, 0.5, 0.75, 0.92])  # Each is near the middle of a bracket.
QUICK = {"random_seed": 0, "chains": 2}


def fitted(size=1000, brackets=BRACKETS, **options):
    """Return the fit to the counts that the law expects."""
    return pq.fit_quantiles(brackets, weights=np.round(size * SHARES), **QUICK | options)


def interval_of(draws):
    """Return the ends of the 90% intervals."""
    return draws.quantile([0.05, 0.95], ("chain", "draw")).values


def assert_covers(draws, truth):
    """Assert that the 90% intervals hold the truth."""
    lower, upper = interval_of(draws)
    assert np.all((lower <= truth) & (truth <= upper)), (lower, upper)


@pytest.mark.parametrize("size", [40, 10**9])
def test_the_share_below_an_edge_is_beta(size):
    counts = np.round(size * SHARES)
    alphas = counts + np.r_[0.5, np.full(4, 1 / 6), 0.5]
    beta = stats.beta(alphas.cumsum()[:-1], alphas.sum() - alphas.cumsum()[:-1])
    assert_moments(fitted(size).cdf(EDGES[1:-1]), beta.mean(), beta.std())


def test_inside_a_bracket_more_counts_do_not_help():
    large, huge = (fitted(size).quantile(INSIDE) for size in (10**6, 10**10))
    assert_covers(huge, LAW.ppf(INSIDE))
    widths = np.ptp(interval_of(huge), axis=0)
    np.testing.assert_allclose(widths, np.ptp(interval_of(large), axis=0), rtol=0.15)
    shares_of_brackets = widths / np.diff(EDGES)[:-1]
    assert shares_of_brackets.min() > 0.1 and shares_of_brackets.max() < 0.5


def test_rough_counts_leave_more_doubt_than_smooth_ones():
    brackets = pd.IntervalIndex.from_breaks(np.linspace(-3, 3, 13))
    smooth = 1e6 * np.diff(stats.norm.cdf(np.linspace(-3, 3, 13)))
    rough = smooth * np.resize([1, 2.5, 0.4], 12)
    sds = [
        pq.fit_quantiles(brackets, weights=counts, **QUICK).cdf(0.25).std()
        * counts.sum()
        / counts[6]
        for counts in (smooth, rough)
    ]
    assert sds[1] > 1.5 * sds[0]


@pytest.mark.parametrize("closed, side", [("right", 1), ("left", 0)])
def test_a_point_mass_on_the_closed_edge_is_covered(closed, side):
    fit = fitted(10**6, BRACKETS.set_closed(closed))
    beside = LAW.cdf(600) + np.array([0.003, -0.003])
    assert 600 in interval_of(fit.quantile(beside[side]))
    assert 600 not in fit.quantile(beside[1 - side])


def test_an_open_bracket_has_a_tail_that_is_said_to_be_assumed():
    fit = fitted(10**5)
    assert fit.description["tails"].startswith("assumed above")
    with pytest.warns(UserWarning, match="assumed tail"):
        assert_covers(fit.quantile(0.997), LAW.ppf(0.997))


def test_the_mean_the_gini_index_and_a_shortfall_follow():
    fit = fitted(10**5)
    assert_covers(fit.mean(), LAW.mean())
    assert_covers(fit.gini(), 2 * stats.norm.cdf(0.7 / np.sqrt(2)) - 1)
    assert_covers(fit.shortfall(0.9), LAW.expect(lb=LAW.ppf(0.9), conditional=True))
    assert np.ptp(interval_of(fit.gini())) < np.ptp(interval_of(fitted(300).gini()))
    pq.summarize(fit.mean())  # which would warn if a few outlying tails decided it


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, np.inf), (-np.inf, 3000), (0, 3000)])
def test_the_cdf_and_the_density_belong_to_the_quantiles(bounds):
    brackets = pd.IntervalIndex.from_breaks([bounds[0], *EDGES[1:-1], bounds[1]], "neither")
    draws = fitted(brackets=brackets, draws=10).draws
    levels = np.array([1e-8, 1e-3, 0.3, 0.9, 1 - 1e-7])
    quantiles = draws.quantile(levels)
    assert bounds[0] <= quantiles.min() and quantiles.max() <= bounds[1]
    is_inside = np.abs(quantiles - bounds[1]) > 1e-6
    np.testing.assert_allclose((draws.cdf(quantiles) / levels)[is_inside], 1, rtol=1e-6)
    x = np.linspace(100, 2500, 20_001)
    np.testing.assert_allclose(
        integrate.trapezoid(draws.pdf(x), x), np.ptp(draws.cdf(x[[0, -1]]), axis=-1), rtol=0.01
    )


def test_empty_brackets_stay_nearly_empty():
    brackets = pd.IntervalIndex.from_breaks([0, 1, 2, 3, 4, 5, 6, 7, 1000])
    fit = pq.fit_quantiles(brackets, weights=[0, 200, 300, 0, 300, 200, 0, 0], **QUICK)
    shares = fit.cdf([1, 3, 4, 6]).mean(("chain", "draw")).values
    np.testing.assert_allclose(shares, [0.0005, 0.5, 0.5, 0.9995], rtol=0.1, atol=0)
    assert shares[2] - shares[1] < 0.001
    lower, upper = interval_of(fit.quantile(0.5))
    assert lower < 3 and upper > 4
    assert_covers(fit.mean(), 3.5)


def test_every_form_of_a_table_gives_one_fit(rng):
    column = pd.cut(pd.Series(LAW.rvs(300, random_state=rng)), EDGES)
    counts = column.value_counts()
    expected = pq.fit_quantiles(counts.index, weights=counts, **QUICK).quantile(INSIDE)
    array = pd.arrays.IntervalArray(column.tolist())
    forms = [counts, counts.rename(None), column, column.to_frame(), column.array, column.tolist()]
    for form in [*forms, array, pd.Series(array)]:
        xr.testing.assert_equal(pq.fit_quantiles(form, **QUICK).quantile(INSIDE), expected)


def test_units_change_nothing():
    in_cents = fitted(brackets=pd.IntervalIndex.from_breaks(100 * EDGES))
    np.testing.assert_allclose(in_cents.quantile(INSIDE), 100 * fitted().quantile(INSIDE), 1e-6)


def test_a_huge_bound_is_as_good_as_none():
    brackets = pd.IntervalIndex.from_breaks([-np.inf, *EDGES[1:]])
    bounded = fitted(brackets=brackets, lower=-1e18, upper=1e18)
    unbounded = fitted(brackets=brackets)
    np.testing.assert_allclose(bounded.quantile(INSIDE[1:]), unbounded.quantile(INSIDE[1:]))
    assert bounded.reach == unbounded.reach


def test_zeros_are_a_point_mass_beside_the_brackets():
    brackets = pd.IntervalIndex.from_breaks([0, *EDGES])
    fit = pq.fit_quantiles(brackets, weights=np.r_[10**5, 10**5 * SHARES], **QUICK)
    assert np.all(fit.quantile(0.45) == 0)
    assert_covers(fit.quantile(0.5 + INSIDE / 2), LAW.ppf(INSIDE))
    assert_covers(fit.mean(), LAW.mean() / 2)


def test_top_coded_values_keep_their_own_intervals(rng):
    y = LAW.rvs(2000, random_state=rng)
    coded = [pd.Interval(1000, np.inf) if value > 1000 else value for value in y]
    ours, plain = (pq.fit_quantiles(data, **QUICK).quantile(INSIDE[:4]) for data in (coded, y))
    widths = np.ptp(interval_of(plain), axis=0)
    np.testing.assert_array_less(np.abs(interval_of(ours) - interval_of(plain)) / widths, 0.25)


def test_whole_numbers_below_a_top_code_give_it_a_sane_tail():
    ages = np.arange(20, 70)
    law = stats.norm(50, 12)
    counts = np.round(5000 * np.diff(law.cdf(np.r_[-np.inf, ages + 0.5, np.inf])))
    fit = pq.fit_quantiles([*ages, pd.Interval(69.5, np.inf)], weights=counts, **QUICK)
    assert np.all(fit.quantile(0.5).median() == 50)
    with pytest.warns(UserWarning, match="assumed tail"):
        lower, upper = interval_of(fit.quantile(0.99))
    assert 70 < lower < law.ppf(0.99) < upper < 100


def test_groups_are_compared_plotted_and_saved(ax, tmp_path):
    shares = np.diff(LAW.cdf(EDGES / 1.3))
    counts = np.round(2000 * np.r_[SHARES, shares, 0, 0.01, 0, 0, 0, 0])
    with pytest.warns(UserWarning, match="In the group 'c': it is left out"):
        fit = pq.fit_quantiles(
            [*BRACKETS] * 3, weights=counts, by=np.repeat(["a", "b", "c"], 6), **QUICK
        )
    assert_covers(fit.ratio(INSIDE[:4]), 1.3)
    assert_covers(pq.shift_function(fit["a"], fit["b"], [300, 800]), [90, 240])
    fit.plot_difference(ax=ax)
    assert len(ax.collections) == 1
    fit.save(tmp_path / "fit.nc")
    for copy in (pq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_equal(copy.cdf([1, 700, 1e5]), fit.cdf([1, 700, 1e5]))
        assert copy["b"].reach == fit["b"].reach


@pytest.mark.parametrize("design", ["sampling_weights", "clusters", "strata"])
def test_a_design_gives_an_edge_its_textbook_variance(design, rng):
    unit = np.arange(1500) // 15
    ratios = []
    for _ in range(10):
        y = 500 * np.exp(0.5 * rng.normal(size=100)[unit] + 0.5 * rng.normal(size=1500))
        is_below = y <= 600
        if design == "sampling_weights":
            column = np.where(y <= 300, 8, 1)
            share = np.average(is_below, weights=column)
            sd = np.linalg.norm(column * (is_below - share)) / column.sum()
        elif design == "clusters":
            column = unit
            sd = stats.sem(is_below.reshape(100, 15).mean(axis=1))
        else:
            column = unit
            sd = np.sqrt(is_below.reshape(100, 15).var(axis=1, ddof=1).mean() / 1500)
        fit = pq.fit_quantiles(pd.cut(y, EDGES), **{design: column}, **QUICK, draws=200)
        ratios.append(float(fit.cdf(600).std()) / sd)
    assert_right_sd(ratios, 1)


def test_published_quartiles_have_the_law_of_order_statistics():
    brackets = pq.brackets_from_quantiles([0.5, 0.25, 0.75], [7, 4, 13], n=25, lower=0)
    assert brackets.index.equals(pd.IntervalIndex.from_breaks([0.0, 4, 7, 13, np.inf]))
    assert brackets.tolist() == [6.25] * 4
    median = stats.beta(13.25, 13.25)  # The 13th of 25 values has Beta(13, 13).
    assert_moments(pq.fit_quantiles(brackets, **QUICK).cdf(7), 0.5, median.std())


def test_a_published_range_is_no_bound_and_equal_quantiles_are_a_tie():
    levels = [0, 0.25, 0.4, 0.5, 0.75, 1]
    brackets = pq.brackets_from_quantiles(levels, [1, 3, 3, 3, 5, 9], n=200)
    assert brackets.tolist() == pytest.approx([0, 50, 50, 50, 50, 0])
    fit = pq.fit_quantiles(brackets, **QUICK)
    assert_mean(1 - fit.cdf(9), 0.5 / 201.67)
    assert np.all(interval_of(fit.quantile(0.38)) == 3)
