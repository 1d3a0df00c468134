"""Intervals as `observed`, against SciPy's probabilities and against quadrature."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_quantile as pq
from tests.support import assert_moments, sample, slow_after

INF = np.inf
LOWER = np.array([-INF, 0, 0.5, 1.2, 1.0, 0, 0.8])
UPPER = np.array([0.7, 0.4, 1.5, 1.2, INF, INF, 30])  # The fourth value was seen.
ROWS = pd.IntervalIndex.from_arrays(LOWER, UPPER)
COUNTS = np.array([3, 1, 4, 1, 2, 0, 2.0])
LEVELS = np.array([0, 0.25, 0.5, 0.75, 1])
KNOTS = np.array([0, 0.2, 0.6, 0.7, 1])
BASES = {
    "normal": (lambda mu: pm.Normal.dist(mu, 1), lambda mu: stats.norm(mu, 1)),
    "lognormal": (lambda mu: pm.LogNormal.dist(mu, 1), lambda mu: stats.lognorm(1, 0, np.exp(mu))),
    "t": (lambda mu: pm.StudentT.dist(4, mu=mu), lambda mu: stats.t(4, mu)),
    "weibull": (
        lambda mu: pm.Weibull.dist(1.5, pm.math.exp(mu)),
        lambda mu: stats.weibull_min(1.5, 0, np.exp(mu)),
    ),
}
TABLE = pd.IntervalIndex.from_breaks([0, 150, 250, 400, 500, 700, 900, 1300, INF])
LAW = stats.fisk(2.5, scale=480)
TABLE_COUNTS = np.round(20_000 * (LAW.cdf(TABLE.right) - LAW.cdf(TABLE.left)))


def terms_of(model, point):
    """Return the pointwise log-likelihood of a model's "y" at this point."""
    return model.compile_logp([model["y"]], sum=False)(point)[0]


def assert_right_gradient(model, point):
    """Assert that the gradient in "mu" is that of finite differences, and all others finite."""
    logp = model.compile_logp()
    above, below = (logp(point | {"mu": point["mu"] + step}) for step in (1e-6, -1e-6))
    assert model.compile_dlogp([model["mu"]])(point) == pytest.approx((above - below) / 2e-6, 1e-4)
    assert np.isfinite(model.compile_dlogp()(point)).all()


@pytest.mark.usefixtures("interpreted")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("ours, theirs", BASES.values(), ids=BASES)
def test_an_interval_scores_its_probability(ours, theirs):
    with pm.Model() as model:
        base = ours(pm.Normal("mu"))
        options = {"levels": LEVELS[1:-1], "weights": COUNTS, "observed": ROWS}
        pq.PyramidLikelihood("y", KNOTS[1:-1], base=base, **options)
    law = theirs(0.3)
    chances = np.diff(np.interp(law.cdf([LOWER, UPPER]), KNOTS, LEVELS), axis=0)[0]
    chances[3] = law.pdf(1.2) * 0.25 / np.diff(KNOTS)[np.searchsorted(KNOTS, law.cdf(1.2)) - 1]
    np.testing.assert_allclose(terms_of(model, {"mu": 0.3}), COUNTS * np.log(chances), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lognormal", "weibull"])
def test_a_smooth_law_has_the_mass_of_its_own_cdf_and_a_gradient(name):
    options = {"levels": LEVELS[1:-1], "interpolation": "smooth"}
    with pm.Model() as model:
        base = BASES[name][0](pm.Normal("mu"))
        pq.PyramidLikelihood("y", KNOTS[1:-1], base=base, observed=ROWS, **options)
    law = pq.PyramidLikelihood.dist(KNOTS[1:-1], base=BASES[name][0](0.3), **options)
    lower, upper = np.exp(pm.logcdf(law, np.clip([LOWER, UPPER], -1e9, 1e9)).eval())
    is_wide = LOWER < UPPER
    terms = terms_of(model, {"mu": np.array(0.3)})
    np.testing.assert_allclose(terms[is_wide], np.log((upper - lower)[is_wide]), 1e-6)
    assert_right_gradient(model, {"mu": np.array(0.3)})


def test_normal_errors_give_the_normals_probabilities_and_a_gradient():
    x = np.linspace(-1, 1, 7)
    with pm.Model() as model:
        pq.PyramidNormal("y", pm.Normal("mu") + x, 0.8, observed=ROWS, weights=COUNTS)
    law = stats.norm(0.3 + x, 0.8)
    chances = np.where(LOWER == UPPER, law.pdf(LOWER), law.cdf(UPPER) - law.cdf(LOWER))
    point = model.initial_point() | {"mu": np.array(0.3)}
    np.testing.assert_allclose(terms_of(model, point), COUNTS * np.log(chances), 1e-5)
    assert_right_gradient(model, point)


@pytest.mark.usefixtures("interpreted")
def test_other_values_are_points():
    with pm.Model() as model:
        y = pq.PyramidNormal("y", np.zeros(7), 1, observed=ROWS)
    values = np.linspace(-1, 2, 7) ** 3
    replaced = pm.observe(model, {y: values})
    np.testing.assert_allclose(
        terms_of(replaced, replaced.initial_point()), stats.norm.logpdf(values), 1e-5
    )


@pytest.mark.parametrize("name", slow_after(1, ["t", "lognormal"]))
def test_the_step_finds_the_posterior_of_quadrature(name):
    ours, theirs = BASES[name]
    with pm.Model():
        q = pq.QuantilePyramid("q", 1, concentration=4)
        base = ours(pm.Normal("mu", 0, 0.5))
        pq.PyramidLikelihood("y", q, base=base, weights=COUNTS, observed=ROWS)
        step = pq.PyramidStep()
        posterior = sample(step=step, draws=1500)["posterior"]
    assert step.is_compiled

    mu, knot = np.meshgrid(np.linspace(-2.5, 2.5, 300), (np.arange(400) + 0.5) / 400)
    law = theirs(mu[..., None])
    at = knot[..., None]
    lower, upper = (
        np.where(u < at, u / at, 1 + (u - at) / (1 - at)) / 2 for u in map(law.cdf, (LOWER, UPPER))
    )
    density = law.pdf(1.2) / np.where(law.cdf(1.2) < at, at, 1 - at) / 2
    log_likelihood = special.xlogy(COUNTS, np.where(LOWER == UPPER, density, upper - lower))
    weights = np.exp(log_likelihood.sum(axis=-1) - 2 * mu**2) * knot * (1 - knot)
    for variable, grid in (("mu", mu), ("q", knot)):
        mean = np.average(grid, weights=weights)
        assert_moments(
            posterior[variable], mean, np.average((grid - mean) ** 2, None, weights) ** 0.5
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pymc_quantile.ConvergenceWarning", "error:Counts say nothing")
def test_large_counts_converge_and_cover(ax):
    with pm.Model():
        q = pq.QuantilePyramid("q", concentration=10)
        base = pm.LogNormal.dist(pm.Normal("mu", 6, 1), 0.7)
        counts = pd.Series(TABLE_COUNTS, TABLE, name="count")
        pq.PyramidLikelihood("y", q, base=base, observed=counts)
        fit = pq.posterior(sample(draws=2000, tune=1000), "y")
    table = fit.summary([0.1, 0.3, 0.6, 0.9])
    assert np.all((table["lower"] < LAW.ppf(table.index)) & (LAW.ppf(table.index) < table["upper"]))
    assert fit.description["level check"] == "passed"
    fit.plot_calibration(counts, ax=ax)
    assert np.abs(ax.lines[-1].get_ydata()).max() < 0.002
    fit.plot_calibration(counts[::-1].set_axis(TABLE), ax=ax)
    assert np.abs(ax.lines[-1].get_ydata()).max() > 0.05


@pytest.mark.usefixtures("interpreted")
@pytest.mark.filterwarnings("error")
def test_a_firm_shape_warns_only_under_large_counts():
    def build(counts, rows=TABLE, **prior):
        with pm.Model():
            q = pq.QuantilePyramid("q", **prior)
            pq.PyramidLikelihood("y", q, base=pm.LogNormal.dist(6), observed=rows, weights=counts)

    build(TABLE_COUNTS / 200)
    build(TABLE_COUNTS, concentration=10)
    times = np.linspace(200, 900, 8)  # Each row has one inspection, and those show the shape.
    inspected = pd.IntervalIndex.from_arrays(np.r_[0 * times, times], np.r_[times, INF + times])
    build(500 * np.r_[LAW.cdf(times), LAW.sf(times)], inspected)
    for prior in ({}, {"depth": 3, "concentration": "robust"}):
        with pytest.warns(UserWarning, match="too sure of it"):
            build(TABLE_COUNTS, **prior)
    with pm.Model(), pytest.warns(UserWarning, match="too sure of it"):
        rounded = {"observed": [0.1, 0.3, 0.5], "resolution": 0.2, "weights": [900, 3000, 700]}
        pq.PyramidLikelihood("y", pq.QuantilePyramid("q"), **rounded)
    with pm.Model(), pytest.warns(UserWarning, match="too sure of it"):
        pq.PyramidNormal("y", pm.Normal("mu"), 300, observed=TABLE, weights=TABLE_COUNTS)
    with pytest.warns(UserWarning, match="cumulative"):
        build(TABLE_COUNTS.cumsum(), concentration="robust")


@pytest.mark.usefixtures("interpreted")
def test_what_a_model_cannot_take_is_refused():
    with pm.Model():
        with pytest.raises(ValueError, match="intervals outside the support"):
            pq.PyramidLikelihood("y", pq.QuantilePyramid("q"), observed=TABLE)
        with pytest.raises(TypeError, match="only as the counts of intervals"):
            pq.PyramidNormal("y", observed=[1.0, 2.0], weights=[1, 2])


@pytest.mark.slow
def test_an_interval_censored_regression_is_fitted_checked_and_predicted(rng):
    x = rng.normal(size=300)
    y = 2 * x + rng.normal(size=300)
    brackets = pd.cut(y, [-INF, -2, -0.5, 1, 3, INF])
    with pm.Model():
        mu = pm.Normal("a") + pm.Normal("b", 0, 3) * pm.Data("x", x)
        pq.PyramidNormal("y", mu, pm.HalfNormal("sigma"), observed=brackets)
        idata = sample(draws=400)
        pm.compute_log_likelihood(idata, progressbar=False)
        assert pq.posterior(idata, "y").description["fit check"].startswith("passed")
        pm.set_data({"x": [4.0]})
        far = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    slope = idata["posterior"]["b"]
    assert abs(slope.mean() - 2) < 3 * slope.std() < 0.5
    assert abs(far["posterior_predictive"]["y"].median() - 8) < 1.5
    ends = pd.IntervalIndex(brackets)
    truth = np.log(stats.norm.cdf(ends.right, 2 * x) - stats.norm.cdf(ends.left, 2 * x)).sum()
    loo = az.loo(idata)
    assert abs(getattr(loo, "elpd", None) or loo.elpd_loo) == pytest.approx(-truth, abs=10)
