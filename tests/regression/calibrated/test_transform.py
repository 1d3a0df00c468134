"""`calibrate` on models of the user's own: the posterior, what is kept, and what is refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.interop import compat
from pymc_quantile.numerics.check_loss import smoothed_loss
from tests.support import assert_moments, assert_same_posterior, sample

_rng = np.random.default_rng(3)
X = _rng.uniform(-1, 1, 400)
GROUP = np.arange(400) % 20
Y = 1 + 2 * X + (1.2 + X) * _rng.normal(size=400)
BETA = np.array([1, 2]) + stats.norm.ppf(0.9) * np.array([1.2, 1])
PILOT = {"random_seed": 0, "tune": 150, "draws": 100}
WITH_PYMC_6 = pytest.mark.skipif(not compat.PYMC_6, reason="installed with PyMC 6 only")
pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


def line():
    """Add an intercept and a slope to the model, and return their line."""
    return pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * X


def pilot_near(values):
    """Return a trace of independent draws round these values, which saves sampling."""
    rng = np.random.default_rng(0)
    draws = {
        name: (
            ("chain", "draw", "term")[: 2 + np.ndim(v)],
            rng.normal(v, 0.1, (2, 50, *np.shape(v))),
        )
        for name, v in values.items()
    }
    return compat.make_idata(
        {"posterior": xr.Dataset(draws, {"chain": [0, 1], "draw": range(50), "term": ["a", "b"]})}
    )


@pytest.fixture(scope="module")
def user_model():
    """Return an asymmetric Laplace regression with coords, data and a second response."""
    with pm.Model(coords={"row": np.arange(400), "term": ["a", "b"]}) as model:
        x = pm.Data("x", X, dims="row")
        b = pm.Normal("b", 0, 10, dims="term", initval=[1.0, 1.0])
        mu = pm.Deterministic("mu", b[0] + b[1] * x, dims="row")
        scale = pm.HalfNormal("scale")
        pm.Deterministic("rate", 1 / scale)
        pm.AsymmetricLaplace("y", mu=mu, b=1 / scale, q=0.9, observed=Y, dims="row")
        pm.Normal("other", pm.Normal("c"), 1, observed=[3.0])
    return model


@pytest.fixture(scope="module")
def fit(user_model):
    """Return the calibrated `user_model` and its trace."""
    model = pq.calibrate(user_model, **PILOT)
    return model, sample(model, draws=1000)


@pytest.fixture
def restored(fit):
    """Put the calibrated model's data back after a test."""
    yield
    pm.set_data({"x": X}, model=fit[0], coords={"row": np.arange(400)})


def on_a_grid(fit):
    """Return a grid of coefficients, each row's `mu` there, and the posterior's weights."""
    model, idata = fit
    x = np.column_stack([np.ones(400), X])
    tuning = model.calibration.tuning
    draws = idata["posterior"]["b"].values
    axes = [np.linspace(m - 1.2, m + 1.2, 61) for m in draws.mean(axis=(0, 1))]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    mu = grid @ x.T + (grid @ x.T - tuning.centre) @ tuning.adjustment.T @ tuning.basis.T
    logs = (
        -smoothed_loss(Y - mu, tuning.level, tuning.bandwidth) @ tuning.rate
        - (grid**2).sum(axis=1) / 200
    )
    return grid, grid @ x.T, np.exp(logs - logs.max())


@pytest.mark.slow
def test_the_posterior_is_that_of_the_stated_loss_and_holds_the_truth(fit):
    grid, _, weights = on_a_grid(fit)
    idata = fit[1]
    draws = idata["posterior"]["b"].values
    mean = np.average(grid, 0, weights)
    assert_moments(draws, mean, np.average((grid - mean) ** 2, 0, weights) ** 0.5)
    assert np.all(np.abs(mean - BETA) < 4 * draws.std(axis=(0, 1)))
    assert_moments(idata["posterior"]["c"], 1.5, 0.5**0.5)


@pytest.mark.slow
def test_all_but_the_scale_is_kept_and_the_users_model_is_untouched(user_model, fit):
    model, idata = fit
    assert set(user_model.named_vars) - set(model.named_vars) == {"scale", "rate"}
    assert isinstance(user_model["y"].owner.op, pm.AsymmetricLaplace.rv_type)
    for version in (user_model, model):
        assert list(version.rvs_to_initial_values[version["b"]]) == [1, 1]
    assert idata["posterior"]["mu"].dims[2:] == idata["observed_data"]["y"].dims == ("row",)
    for words in ("R-hat", "learning rate", "dropped: scale, rate"):
        assert words in repr(model.calibration)


@pytest.mark.slow
@pytest.mark.usefixtures("restored", "interpreted")
def test_new_rows_can_be_predicted_but_not_sampled_or_drawn(fit):
    model, idata = fit
    options = {"model": fit[0], "progressbar": False}
    two_draws = compat.make_idata(
        {"posterior": compat.groups_of(idata)["posterior"].isel(draw=[0, 1])}
    )
    with pytest.raises(ValueError, match="no predictive distribution"):
        pm.sample_posterior_predictive(two_draws, **options)
    pm.set_data({"x": X[::-1]}, model=model)
    with pytest.raises(ValueError, match="`x` has changed"):
        sample(model)
    pm.set_data({"x": [0.0, 3.0]}, model=model, coords={"row": [0, 1]})
    new = pm.sample_posterior_predictive(two_draws, var_names=["mu"], predictions=True, **options)
    np.testing.assert_allclose(
        new["predictions"]["mu"], two_draws["posterior"]["b"].values @ [[1, 1], [0, 3]]
    )
    with pytest.raises(ValueError, match="calibrated already"):
        pq.calibrate(model)


@pytest.mark.slow
def test_the_left_out_loss_is_that_of_refitting(fit):
    def loss(mu):
        return (Y - mu) * (0.9 - (mu > Y))

    model, idata = fit
    _, mu, weights = on_a_grid(fit)
    without = weights[:, None] * np.exp(model.calibration.tuning.rate * loss(mu))
    expected = loss(np.average(mu, 0, without)).mean() - loss(np.average(mu, 0, weights)).mean()
    seen = loss(idata["posterior"]["mu"].values.mean(axis=(0, 1))).mean()
    excess = pq.compare_quantiles({"line": fit}).loc["line", "loss"] - seen
    # The excess is a posterior covariance, and NUTS gives about 500 effective draws of squares.
    assert excess == pytest.approx(expected, rel=4 * (2 / 500) ** 0.5)
    assert model.calibration.tuning.basis.shape == (400, 2)


@pytest.mark.slow
def test_a_pilot_of_the_users_own_serves_and_another_models_is_refused():
    def build(x, y=Y):
        with pm.Model() as model:
            mu = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x
            pq.PyramidNormal("y", mu, pm.HalfNormal("sigma", 3), level=0.9, observed=y)
        return model

    pilot = sample(build(X), draws=200)
    assert pilot["posterior"]["b"].mean() < BETA[1] - 0.5  # One sigma hides the fan.
    model = pq.calibrate(build(X), pilot=pilot)
    slope = sample(model, draws=300)["posterior"]["b"]
    assert abs(slope.mean() - BETA[1]) < 4 * slope.std() < 1.2
    assert {rv.name for rv in model.free_RVs} == {"a", "b"}
    with pytest.raises(ValueError, match="compare_quantiles"):
        pm.compute_log_likelihood(pilot, model=model)
    for other in (build(X**3), build(X, Y + 1)):
        with pytest.raises(ValueError, match="another model"):
            pq.calibrate(other, pilot=pilot)
    pilot["posterior"]["a"].values[0] += 5
    del pilot["sample_stats"]
    with pytest.raises(ValueError, match="did not converge"):
        pq.calibrate(build(X), pilot=pilot)


@pytest.mark.slow
def test_stacked_levels_with_groups_and_missing_values():
    y = np.tile(np.where(np.arange(400) == 7, np.nan, Y), (2, 1))
    with pm.Model() as model:
        effects = pm.HalfNormal("sd", shape=(2, 1)) * pm.Normal("z", shape=(2, 20))
        mu = pm.Normal("a", 0, 9, shape=(2, 1)) + pm.Normal("b", 0, 9, shape=(2, 1)) * X
        levels = np.array([[0.7], [0.8]])
        pm.AsymmetricLaplace("y", mu=mu + effects[:, GROUP], b=1.0, q=levels, observed=y)
    with pytest.warns(UserWarning, match="Differences between levels"):
        model = pq.calibrate(model, **PILOT)
    assert (
        model.calibration.tuning.basis.shape == (798, 4) and "y_unobserved" not in model.named_vars
    )
    slopes = sample(model, draws=400)["posterior"]["b"].values.reshape(-1, 2)
    # Sample quantiles at these levels have a correlation of 0.76, and rounding raises it.
    assert 0.6 < np.corrcoef(slopes.T)[0, 1] < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", pytest.param("numpyro", marks=WITH_PYMC_6)])
def test_every_sampler_gives_the_same_posterior(sampler, fit):
    draws = sample(fit[0], nuts_sampler=sampler)["posterior"]["b"]
    theirs = fit[1]["posterior"]["b"]
    assert_same_posterior(draws.values, theirs.values)


@pytest.mark.slow
@WITH_PYMC_6
def test_bart_keeps_none_of_the_pilots_trees():
    import pymc_bart as pmb

    with pm.Model() as users:
        mu = pmb.BART("mu", X[:, None], Y, m=20)
        pm.AsymmetricLaplace("y", mu=mu, b=pm.HalfNormal("b", 5), q=0.9, observed=Y)
    model = pq.calibrate(users, random_seed=0)
    assert not len(mu.owner.op.all_trees)
    fitted = sample(model, draws=200)["posterior"]["mu"].values.mean(axis=(0, 1))
    assert abs(np.mean(fitted > Y) - 0.9) < 4 * (0.09 / 400) ** 0.5
    drawn = len(mu.owner.op.all_trees)
    again = pq.calibrate(users, random_seed=0)
    assert len(again["mu"].owner.op.all_trees) == 0 < drawn == len(mu.owner.op.all_trees)


@pytest.mark.slow
def test_a_point_mass_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"lies on a point mass.*at 0"):
        pm.AsymmetricLaplace("y", mu=line(), b=1, q=0.1, observed=(Y * (GROUP < 12)).clip(0))
        pq.calibrate(**PILOT)


def laplace(**options):
    """Add an asymmetric Laplace likelihood round `line` to the model."""
    return pm.AsymmetricLaplace("y", **{"mu": line(), "b": 1, "q": 0.9, "observed": Y} | options)


def truncated():
    """Add a truncated asymmetric Laplace likelihood to the model."""
    inner = pm.AsymmetricLaplace.dist(mu=line(), b=1, q=0.5)
    return pm.Truncated("y", inner, None, 30, observed=Y)


def scale_in_a_potential():
    """Add a likelihood whose scale also enters a potential."""
    mu = line()
    scale = pm.HalfNormal("s")
    pm.AsymmetricLaplace("y", mu=mu, b=1 / scale, q=0.5, observed=Y)
    pm.Potential("hidden", -(mu / scale).sum())


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda: pm.Normal("y", line(), observed=Y), {}, "no observed pm.AsymmetricLaplace"),
        (lambda: laplace(q=pm.Beta("q", 9, 1)), {}, "is random"),
        (lambda: laplace(q=0.995), {}, "Too few rows"),
        (lambda: laplace(total_size=4000), {}, "minibatched"),
        (truncated, {}, "truncated"),
        (scale_in_a_potential, {}, "ties `mu` to"),
        (laplace, {"clusters": GROUP[1:]}, "each of the 400 rows"),
        (laplace, {"clusters": GROUP % 2}, "too few"),
        (laplace, {"sampling_weights": X}, "negative"),
        (laplace, {"pilot": pt.ones(3)}, "what pm.sample returned"),
    ],
)
def test_what_cannot_be_calibrated_is_refused_before_any_sampling(
    build, options, message, monkeypatch
):
    monkeypatch.setattr(pm, "sample", None)
    with pm.Model():
        build()
        with pytest.raises(ValueError, match=message):
            pq.calibrate(**options)


@pytest.mark.usefixtures("interpreted")
def test_the_original_variables_stand_for_the_new_ones(user_model):
    model = pq.calibrate(user_model, pilot=pilot_near({"b": BETA, "c": 1.5, "scale": 1.0}))
    idata = pilot_near({"b": BETA, "c": 1.5})
    with model:
        pm.Deterministic("total", user_model["b"].sum())
        with pytest.raises(ValueError, match=r"\['scale'\], which pq.calibrate dropped"):
            pm.Normal("noise", 0, user_model["scale"])
        new = pm.sample_posterior_predictive(idata, var_names=["total"], progressbar=False)
    assert {rv.name for rv in model.free_RVs} == {"b", "c"}
    total = new["posterior_predictive"]["total"]
    np.testing.assert_allclose(total, idata["posterior"]["b"].values.sum(axis=-1))


@pytest.mark.slow
@pytest.mark.usefixtures("interpreted")
def test_prior_draws_lie_round_the_quantile(fit):
    prior = pm.sample_prior_predictive(20, model=fit[0], random_seed=0)
    is_below = prior["prior_predictive"]["y"].values < prior["prior"]["mu"].values
    assert abs(is_below.mean() - 0.9) < 4 * (0.09 / is_below.size) ** 0.5


@pytest.mark.slow
def test_asking_the_sampler_for_a_log_likelihood_loses_no_draws():
    with pm.Model():
        laplace()
        model = pq.calibrate(pilot=pilot_near({"a": BETA[0], "b": BETA[1]}))
    with pytest.warns(UserWarning, match="log-likelihood is NaN"):
        idata = sample(model, draws=20, idata_kwargs={"log_likelihood": True})
    assert np.isnan(idata["log_likelihood"]["y"]).all() and idata["posterior"].sizes["draw"] == 20


@pytest.mark.slow
def test_another_models_trace_is_not_compared(fit):
    groups = compat.groups_of(fit[1])
    groups["posterior"] = groups["posterior"].assign(b=groups["posterior"]["b"] * 1.1)
    with pytest.raises(ValueError, match="another model's"):
        pq.compare_quantiles({"line": (fit[0], compat.make_idata(groups))})


@pytest.mark.usefixtures("interpreted")
def test_two_responses_share_rows_only_if_the_user_says_so():
    second = Y + np.random.default_rng(0).normal(0, 0.1, 400)
    with pm.Model() as model:
        pm.AsymmetricLaplace("first", mu=pm.Normal("a", 0, 10), b=1, q=0.5, observed=Y)
        pm.AsymmetricLaplace("second", mu=pm.Normal("b", 0, 10), b=1, q=0.5, observed=second)
    pilot = pilot_near({"a": 1.0, "b": 1.0})
    with pytest.warns(UserWarning, match="pass same_rows=True"):
        apart = pq.calibrate(model, pilot=pilot).calibration
    together = pq.calibrate(model, pilot=pilot, same_rows=True).calibration
    scores = np.kron(np.eye(2), np.ones((400, 1))) * (0.5 - (apart.rows.y < 1))[:, None]
    assert apart.rows.variance(scores)[0, 1] == 0
    assert together.rows.variance(scores)[0, 1] == pytest.approx(scores[:400, 0] @ scores[400:, 1])


@pytest.mark.slow
def test_a_top_code_leaves_the_median_unbiased():
    with pm.Model():
        inner = pm.AsymmetricLaplace.dist(mu=line(), b=pm.HalfNormal("s"), q=0.5)
        pm.Censored("y", inner, None, 1.8, observed=Y.clip(None, 1.8))
        model = pq.calibrate(**PILOT)
    slope = sample(model, draws=400)["posterior"]["b"]
    assert abs(slope.mean() - 2) < 4 * slope.std() < 0.8  # Ignoring the censoring gives 1.4.
    assert "censored: " in repr(model.calibration)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*pooled")
@pytest.mark.parametrize("has_groups", [False, True])
def test_a_median_with_positive_gaps_never_crosses_and_holds_the_truth(has_groups):
    levels = np.array([0.1, 0.5, 0.9])
    with pm.Model():
        intercepts = pt.stack([pm.Normal("median", 0, 3), *pm.HalfNormal("gaps", 3, shape=2)])
        linear = intercepts + X[:, None] @ pm.Normal("slopes", 0, 3, shape=(1, 3))
        if has_groups:
            effects = pm.HalfNormal("sds", 0.5, shape=3) * pm.Normal("z", shape=(20, 3))
            effects += effects[:, :1] * pt.stack([0, *pm.Normal("links", shape=2)])
            linear += effects[GROUP]
        gaps = pt.softplus(50 * linear[:, 1:]) / 50
        median = linear[:, 0]
        mu = pm.Deterministic("mu", pt.stack([median - gaps[:, 0], median, median + gaps[:, 1]], 1))
        b = 1 / pm.HalfNormal("scale", shape=3)
        pm.AsymmetricLaplace("y", mu=mu, b=b, q=levels, observed=np.tile(Y[:, None], 3))
        with pq.calibrate(**PILOT):
            draws = sample(chains=1, draws=300)["posterior"]["mu"].values[0]
    assert np.all(np.diff(draws) >= 0)
    truth = (1 + 2 * X)[:, None] + np.outer(1.2 + X, stats.norm.ppf(levels))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - truth), 4 * draws.std(axis=0))
