"""Ties, shared shapes, and the other ways in which people use `pm.Normal`."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import integrate, stats

import pymc_quantile as pq
from pymc_quantile.interop import compat
from pymc_quantile.pyramids.normal_centred.prior import EFFECTS
from pymc_quantile.pyramids.normal_centred.ties import find_ties
from tests.support import assert_mean

pytestmark = pytest.mark.usefixtures("interpreted")
Y = np.random.default_rng(0).gamma(3, size=40)


def prior_of(model, draws=20):
    """Return seeded prior draws of a model's free variables."""
    names = [rv.name for rv in model.free_RVs]
    return pm.sample_prior_predictive(draws, model=model, var_names=names, random_seed=0)


def test_rounding_and_point_masses_are_found_and_smooth_values_left_alone(rng):
    y = rng.normal(68, 4, 1000)
    assert not find_ties("y", y) and not find_ties("y", y.round(2))
    assert find_ties("y", np.where(rng.random(1000) < 0.8, y.round(), y)) == (1.0, ())
    ((tied, width),) = find_ties("y", np.where(np.arange(1000) < 40, 68, y)).point_masses
    assert tied == 68 and width == pytest.approx(40 / 960 / 0.1, rel=0.5)  # The density is 0.1.
    with pytest.warns(UserWarning, match="30% of `observed` is 0"):
        find_ties("y", np.where(np.arange(1000) < 300, 0, y - 68))


def test_detected_rounding_scores_a_density_that_no_cell_can_inflate(rng):
    y = rng.normal(0, 3, 200).round()
    grid = np.linspace(-30, 30, 6001)
    with pm.Model() as model:
        rv = pq.PyramidNormal("y", 0, pm.HalfNormal("sigma"), observed=y)
    logp = pytensor.function(model.free_RVs, pm.logp(rv, grid[:, None], warn_rvs=False)[:, 0])
    assert integrate.trapezoid(np.exp(logp(2.0, rng.normal(size=EFFECTS))), grid) == pytest.approx(
        1, abs=1e-3
    )
    assert logp(1e-3, np.zeros(EFFECTS))[3000] == pytest.approx(
        0, abs=1e-6
    )  # all the mass, over a width of one


def test_only_the_rows_of_a_point_mass_score_their_interval(rng):
    y = np.where(np.arange(300) < 12, 0.5, rng.normal(size=300))
    with pm.Model() as model:
        rv = pq.PyramidNormal("y", np.linspace(0, 1, 300), 2.0, observed=y)
    logp = pytensor.function(model.free_RVs, pm.logp(rv, y, warn_rvs=False))(np.zeros(EFFECTS))
    law = stats.norm(np.linspace(0, 1, 300), 2)
    ((_, width),) = rv.owner.op.form.ties.point_masses
    with_mass = np.log((law.cdf(0.5 + width / 2) - law.cdf(0.5 - width / 2)) / width)
    np.testing.assert_allclose(logp, np.where(y == 0.5, with_mass, law.logpdf(y)))


@pytest.mark.filterwarnings("error::UserWarning")
def test_like_shares_the_shape_at_any_level():
    with pm.Model() as model:
        first = pq.PyramidNormal("y", 0, 1, level=0.9, observed=Y)
        same = pq.PyramidNormal("same", 1, 2, like="y")
        moved = pq.PyramidNormal.dist(0, 1, like=first, level=0.2)
        pm.Potential("survivors", pm.logccdf(moved, 1.0))
    assert [rv.name for rv in model.free_RVs] == ["y_shape", "same"]
    quantiles = [
        pm.icdf(rv, np.array([[0.2], [0.9]]), warn_rvs=False)[:, 0] for rv in (first, same, moved)
    ]
    a, b, c = pytensor.function([model["y_shape"]], quantiles)(np.linspace(-2, 2, EFFECTS))
    np.testing.assert_allclose([b, c], [1 + 2 * a, a - a[0]], atol=1e-9)


@pytest.mark.parametrize(
    "other",
    [
        lambda: pq.PyramidNormal("new", 0, 1, shape=3),
        lambda: pm.Potential("survivors", pm.logccdf(pq.PyramidNormal.dist(0, 1), 2.0)),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_shape_that_no_data_inform_warns(other, order):
    with pm.Model(), pytest.warns(UserWarning, match="No observed variable has.*`like=`"):
        for add in [lambda: pq.PyramidNormal("y", 0, 1, observed=Y), other][::order]:
            add()


@pytest.mark.filterwarnings("error::UserWarning")
def test_random_effects_and_second_responses_do_not_warn():
    with pm.Model():
        pq.PyramidNormal("y", pq.PyramidNormal("effects", shape=4)[np.arange(40) % 4], observed=Y)
        pm.Censored("z", pq.PyramidNormal.dist(3, 1), None, 9.0, observed=Y)
        pm.modelcontext(None).logp()


def test_tau_dims_and_printing():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(20), "side": ["a", "b"]}) as model:
        mu = pmd.Data("shift", np.array([0.0, 5]), dims="side") + pmd.Data(
            "x", np.arange(20.0), dims="row"
        )
        rv = pq.PyramidNormal(
            "y", mu, tau=4.0, level=0.9, observed=Y.reshape(20, 2), dims=("row", "side")
        )
        pq.PyramidNormal("z", pm.Normal("m"), pm.HalfNormal("s"), level=0.9, observed=Y)
    low, high = pytensor.function(
        [model["y_shape"]], [pm.icdf(rv, u, warn_rvs=False) for u in (0.1, 0.9)]
    )(np.ones(EFFECTS))
    np.testing.assert_allclose(high, np.arange(20)[:, None] + [0, 5], atol=1e-9)
    np.testing.assert_allclose(high - low, 2.563 / 2, rtol=1e-3)
    assert "z ~ PyramidNormal(m, s, 0.9)" in model.str_repr()


def test_posterior_reads_a_pyramid_regression(rng):
    x = rng.normal(size=(40, 1))
    with pm.Model() as model:
        rv = pq.PyramidRegression(
            "y", pm.Normal("b") * x[:, 0], x, **pq.curve_priors("y", 1), observed=Y
        )
    idata = prior_of(model)
    fit = pq.posterior(idata, "y", model=model, group="prior")
    exact = pytensor.function(model.free_RVs, pm.icdf(rv, 0.9, warn_rvs=False))
    expected = exact(*(idata["prior"][free.name].values[0, 3] for free in model.free_RVs))
    np.testing.assert_allclose(fit.quantile(0.9)[0, 3, :, 0], expected)
    assert float(fit.observation(7).cdf(expected[7])[0, 3, 0]) == pytest.approx(0.9)


def test_posterior_reads_all_rows_of_a_minibatch_in_bounded_memory(rng, monkeypatch):
    monkeypatch.setattr("pymc_quantile.pyramids.results.extraction._MOST_NUMBERS", 40 * 100)
    x = rng.normal(size=40)
    with pm.Model() as model:
        some_x, some_y = pm.Minibatch(x, Y, batch_size=8)
        pq.PyramidNormal("y", pm.Normal("b") * some_x, observed=some_y, total_size=40)
    draws = compat.groups_of(prior_of(model, 400))["prior"]
    with pytest.warns(pq.ConvergenceWarning):
        fit = pq.posterior(
            compat.make_idata({"posterior": draws.assign(b=draws["b"] + draws["draw"] / 100)}),
            "y",
            model=model,
        )
    table = fit.summary([0.5, 0.9])
    b = draws["b"].values[0, ::4] + np.arange(0, 400, 4) / 100
    np.testing.assert_allclose(table["mean"].xs(0.5, level="level"), b.mean() * x)
    assert table["r_hat"].min() > 1.2  # that of b, which drifts


@pytest.mark.skipif(not compat.PYMC_6, reason="Bambi is installed beside PyMC 6 only")
def test_bambi_predicts_from_the_learned_shape():
    import bambi as bmb
    import pandas as pd

    from pymc_quantile.bambi import PyramidFamily

    data = pd.DataFrame({"x": np.arange(40.0), "y": Y})
    model = bmb.Model("y ~ x", data, family=PyramidFamily(0.8), center_predictors=False)
    model.build()
    idata = compat.make_idata(
        {"posterior": compat.groups_of(prior_of(model.backend.model, 100))["prior"]}
    )
    from_pymc = pm.compute_log_likelihood(
        idata, model=model.backend.model, extend_inferencedata=False, progressbar=False
    )
    new = model.predict(idata, "response", data[:30], inplace=False, random_seed=0)
    group = new["predictions" if "predictions" in new else "posterior_predictive"]
    assert_mean((group["y"] < new["posterior"]["mu"]).mean("__obs__").values, 0.8)
    from_bambi = model.compute_log_likelihood(idata, inplace=False)["log_likelihood"]["y"]
    is_usual = from_pymc["y"].values > -300
    np.testing.assert_allclose(
        from_bambi.values[is_usual], from_pymc["y"].values[is_usual], rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.skipif(not compat.PYMC_6, reason="Bambi is installed beside PyMC 6 only")
def test_a_bambi_fit_keeps_its_shape_and_predicts_skewed_responses(rng):
    import bambi as bmb
    import pandas as pd

    from pymc_quantile.bambi import PyramidFamily

    data = pd.DataFrame({"x": rng.normal(size=300), "y": rng.exponential(size=300)})
    model = bmb.Model("y ~ x", data, family=PyramidFamily())
    with pytensor.config.change_flags(mode="FAST_RUN"):
        idata = model.fit(200, 200, chains=1, cores=1, random_seed=0, progressbar=False)
    model.predict(idata, "response", random_seed=0)
    assert float((idata["posterior_predictive"]["y"] < 0).mean()) < 0.05  # A normal has 0.16.
