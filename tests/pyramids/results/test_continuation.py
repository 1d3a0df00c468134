"""The levels between and beyond the knots, under the substitute likelihood."""

import pickle

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.interop.inference_data import make_idata
from pymc_quantile.pyramids.maths.draws import FamilyBase, PyramidDraws
from pymc_quantile.pyramids.one_sample.exact import exact_knots
from pymc_quantile.pyramids.results.continuation import continue_pyramids
from pymc_quantile.pyramids.results.observed import Observed
from tests.support import SIGMAS, sample

pytestmark = pytest.mark.usefixtures("interpreted")
QUARTILES = np.array([0.25, 0.5, 0.75])


def flat_posterior(u, rng, levels=QUARTILES, draws=1000):
    """Return exact draws of the knots under a flat prior, for values on the unit scale."""
    u = np.sort(u)
    return exact_knots((u, u, np.ones(len(u))), levels, draws, rng)


def trace_of(knots):
    """Return a trace with these draws of `q`, in two chains."""
    by_chain = knots.reshape(2, -1, *knots.shape[1:])
    dims = ["chain", "draw", *(f"q_dim_{axis}" for axis in range(knots.ndim - 1))]
    coords = dict(zip(dims, map(np.arange, by_chain.shape)))
    return make_idata({"posterior": xr.Dataset({"q": (dims, by_chain)}, coords)})


def read(knots, observed, base=None, index=(), **options):
    """Return `pq.posterior` for these draws of quartiles, by default round a standard normal."""
    with pm.Model():
        q = pq.QuantilePyramid("q", 2, shape=knots.shape[1:])
        base = pm.Normal.dist() if base is None else base
        pq.SubstituteLikelihood("y", q[index], base=base, observed=observed, **options)
        return pq.posterior(trace_of(knots), "y")


def interval(draws):
    return draws.quantile([0.05, 0.95], ("chain", "draw")).values


def test_the_readmes_model_is_right_past_its_last_knot():
    waiting = pq.datasets.old_faithful()["waiting"]
    with pm.Model():
        q = pq.QuantilePyramid("q", depth=4, concentration="robust")
        pq.SubstituteLikelihood("y", q, base=pm.Normal.dist(70, 15), resolution=1, observed=waiting)
        idata = sample(draws=500)
        fit = pq.posterior(idata, "y")
        again = pq.posterior(idata, "y")
    levels = [0.01, 0.1, 0.9, 0.99]
    lower, upper = interval(fit.quantile(levels))
    assert np.all((lower < np.quantile(waiting, levels)) & (np.quantile(waiting, levels) < upper))
    assert upper[-1] < 100
    sampled = stats.norm.ppf(idata["posterior"]["q"], 70, 15)
    np.testing.assert_allclose(fit.quantile(fit.levels), sampled, rtol=1e-9)
    np.testing.assert_array_equal(again.quantile(0.99), fit.quantile(levels)[..., -1:])
    assert np.all(np.diff(fit.quantile(np.linspace(0.001, 0.999, 500))) >= 0)


@pytest.mark.parametrize(("size", "width"), [(60, 5.0), (400, 1.0)])
def test_intervals_cover_between_and_beyond_the_knots_of_a_wrong_base(size, width, rng):
    law = stats.lognorm(0.8)
    levels = np.array([3 / size, 0.15, 0.4, 0.65, 0.85, 1 - 3 / size])
    base = FamilyBase("normal", [np.full((1, 1, 1), value) for value in (1.4, 1.3 * width)])
    covered = []
    for _ in range(200):
        y = law.rvs((1, size), rng)
        knots = flat_posterior(base.cdf(y).ravel(), rng, draws=200)
        draws = PyramidDraws(QUARTILES, knots[:, None], np.zeros(1, int), False, base)
        observed = Observed(y, np.zeros_like(y), np.ones_like(y), y, y)
        quantiles = continue_pyramids(draws, draws, observed).draws.quantile(levels)[:, 0]
        lower, upper = np.quantile(quantiles, [0.05, 0.95], axis=0)
        covered.append((lower < law.ppf(levels)) & (law.ppf(levels) < upper))
    # A wrong base tilts the knots themselves, so the aim is a band and not 0.9 exactly.
    shares = np.mean(covered, axis=0)
    np.testing.assert_allclose(shares, shares.clip(0.86, 0.96), atol=SIGMAS * np.sqrt(0.09 / 200))


def test_the_mean_the_gini_index_and_a_shortfall_follow_the_data_and_not_the_base(rng):
    y = rng.gamma(2, 0.3, 2000)
    fit = read(flat_posterior(stats.norm.cdf(y), rng), y)
    error = y.std() / np.sqrt(len(y))
    assert abs(fit.mean().mean() - y.mean()) < error
    assert fit.mean().std() == pytest.approx(error, rel=0.15)
    gini = np.abs(y[:, None] - y).mean() / (2 * y.mean())
    assert abs(fit.gini().mean() - gini) < fit.gini().std()
    shortfall = fit.shortfall(0.95)
    assert abs(shortfall.mean() - np.sort(y)[-100:].mean()) < shortfall.std()


@pytest.mark.parametrize("family", ["Normal", "Exponential"])
def test_quantiles_are_found_on_zeros_and_beside_them(family, rng):
    y = np.append(np.zeros(200), rng.lognormal(0, 0.5, 300))
    with pm.Model():
        q = pq.QuantilePyramid("q", depth=3, concentration="robust")
        pq.SubstituteLikelihood("y", q, base=getattr(pm, family).dist(1), observed=y)
        fit = pq.posterior(sample(draws=500), "y")
    assert not fit.quantile([0.1, 0.25, 0.3]).any()
    # The mass at zero is binomial, and so is the count below the median.
    error = np.sqrt(0.4 * 0.6 / 500)
    assert abs(fit.cdf(0.0).mean() - 0.4) < error / 2
    below = (y < fit.quantile(0.5).values).mean(axis=-1)
    assert abs(below.mean() - 0.5) < error / 2
    lower, upper = interval(fit.quantile(0.5))
    assert lower < stats.lognorm.ppf(1 / 6, 0.5) < upper
    assert "point masses" in fit.description["ties"]


def test_a_variable_that_reads_the_knots_on_a_tie_is_named(rng):
    with pm.Model():
        q = pq.QuantilePyramid("q", 2)
        pm.Deterministic("quartiles", pm.icdf(pm.Normal.dist(), q))
        y = np.append(np.zeros(40), rng.normal(size=60))
        pq.SubstituteLikelihood("y", q, base=pm.Normal.dist(), observed=y)
        with pytest.warns(UserWarning, match=r"40% of the values .*\['quartiles'\]"):
            pq.posterior(trace_of(np.sort(rng.uniform(0.3, 0.7, (1000, 3)))), "y")


def test_a_variable_without_data_says_that_it_follows_the_base(rng):
    with pytest.warns(UserWarning, match="only its knots are learned"):
        read(flat_posterior(rng.random(50), rng), None)


@pytest.mark.parametrize("resolution", [None, 0.1])
def test_counts_give_what_their_rows_give(resolution, rng):
    y = np.append(np.zeros(60), rng.normal(size=240).round(1))
    knots = flat_posterior(stats.norm.cdf(y + rng.uniform(-0.05, 0.05, 300)), rng)
    values, counts = np.unique(y, return_counts=True)
    by_row = read(knots, y, resolution=resolution)
    counted = read(knots, values, resolution=resolution, weights=counts)
    levels = [0.02, 0.3, 0.5, 0.97]
    np.testing.assert_allclose(counted.quantile(levels), by_row.quantile(levels), atol=1e-9)


def test_mixed_rounding_is_undone(rng):
    exact = rng.normal(size=3000)
    resolution = np.where(np.arange(3000) % 2, 0.5, 0.01)
    y = (exact / resolution).round() * resolution
    fit = read(flat_posterior(stats.norm.cdf(exact), rng), y, resolution=resolution)
    assert np.ptp(fit.cdf([0.99, 1.01]).mean(("chain", "draw")).values) < 0.02  # 9% round to 1.


@pytest.mark.parametrize("family", ["Normal", "HalfCauchy"])
def test_each_row_of_a_varying_base_gets_the_learned_law_in_its_own_scale(family, rng):
    """SciPy has no twin of PyMC's half-Cauchy here, so that base goes through its graph."""
    law = {"Normal": stats.norm, "HalfCauchy": stats.halfcauchy}[family]
    scales = np.tile([1.0, 10.0], 40)
    errors = rng.gamma(4, 0.3, 80)
    knots = flat_posterior(law.cdf(errors), rng, draws=40)

    def fit_round(scale):
        base = pm.Normal.dist(0, scale) if family == "Normal" else pm.HalfCauchy.dist(scale)
        with pytest.warns(UserWarning, match="converged|One error law"):
            return read(knots, scale * errors, base)

    plain = fit_round(1.0)
    second = fit_round(scales).observation(1)
    levels = [0.05, 0.4, 0.95]
    np.testing.assert_allclose(second.quantile(levels), 10 * plain.quantile(levels), rtol=1e-6)
    np.testing.assert_allclose(second.cdf(12.0), plain.cdf(1.2), rtol=1e-6)
    np.testing.assert_allclose(10 * second.pdf(12.0), plain.pdf(1.2), rtol=1e-6)


@pytest.fixture
def groups(rng):
    """Return a large group and a small one with a sharp prior, as values, groups and knots."""
    group = np.repeat([0, 1], [300, 4])
    y = np.append(rng.uniform(-1, 1, 300), [-0.2, 0.0, 0.1, 0.3])
    sharp = QUARTILES + rng.normal(0, 0.01, (1000, 3))
    knots = np.stack([flat_posterior(stats.norm.cdf(y[:300]), rng), sharp, sharp], axis=1)
    return y, group, knots


def test_each_group_goes_on_from_its_own_values_and_a_small_one_keeps_its_prior(groups):
    y, group, knots = groups
    fit = read(knots, y, index=group)
    large = fit.observation(0)
    small = fit.observation(-1)
    assert 0.9 < interval(large.quantile(0.99)).min() < interval(large.quantile(0.99)).max() < 1.1
    sampled = stats.norm.ppf(knots[:, 1])
    np.testing.assert_allclose(small.quantile(QUARTILES).values.reshape(-1, 3), sampled, atol=1e-9)
    with pytest.warns(UserWarning, match="assumed tail"):
        lower, upper = interval(small.quantile(0.95))
    assert lower < stats.norm.ppf(0.95) < upper
    np.testing.assert_array_equal(fit.quantile(0.4)[:, :, -1], small.quantile(0.4))
    by_row = fit.draws.cdf(y[:, None])[..., 0]
    np.testing.assert_allclose(by_row[:, 300:], small.cdf(y[300:]).values.reshape(-1, 4))
    shift = pq.shift_function(large, small, [0.0])
    assert abs(shift.mean()) < SIGMAS * shift.std()


def test_a_small_groups_density_integrates_to_its_cdf(groups):
    y, group, knots = groups
    small = read(knots, y, index=group).observation(-1)
    x = np.linspace(-1, 1, 4001)
    mass = np.trapezoid(small.draws.pdf(x)[:5, 0], x)
    np.testing.assert_allclose(mass, np.ptp(small.draws.cdf(x[[0, -1]])[:5, 0], axis=1), atol=5e-3)


def test_groups_are_saved_and_pickled_whole(groups, tmp_path):
    y, group, knots = groups
    fit = read(knots, y, pm.Normal.dist(np.arange(304) * 1e-4), index=group)
    fit.save(tmp_path / "fit.nc")
    for copy in (pq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(copy.quantile([0.2, 0.8]), fit.quantile([0.2, 0.8]))
        assert copy.observation(0).reach == fit.observation(0).reach != fit.reach


def test_new_rows_go_on_from_the_data_that_were_fitted(groups):
    y, group, _ = groups
    with pm.Model():
        q = pq.QuantilePyramid("q", 2, concentration=2, shape=(3, 3))
        index = pm.Data("group", group)
        pq.SubstituteLikelihood("y", q[index], base=pm.Normal.dist(), observed=pm.Data("data", y))
        idata = sample(draws=400)
        fitted = pq.posterior(idata, "y")
        pm.set_data({"group": [2, 0], "data": [0.0, 0.0]})
        new = pq.posterior(idata, "y")
    assert index.get_value().tolist() == [2, 0]
    np.testing.assert_array_equal(new.observation(1).mean(), fitted.observation(0).mean())
    # The group with no values has its prior, whose later splits are uniform too.
    with pytest.warns(UserWarning, match="assumed tail"):
        first, quartile = stats.norm.cdf(new.observation(0).quantile([0.125, 0.25])).T
    assert stats.kstest((first / quartile).ravel(), "uniform").pvalue > 1e-3
