"""`calibrate` and `posterior` on Bambi's models."""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pq

bmb = pytest.importorskip("bambi", reason="installed with PyMC 6 only")
pytestmark = pytest.mark.slow

SHORT = {"draws": 200, "tune": 200, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def rows():
    """Return rows whose predictor is far from zero, and whose response is far from unit scale."""
    rng = np.random.default_rng(0)
    group = np.arange(400) % 20
    x = rng.uniform(10, 12, 400)
    y = 1000 * (2 * x + rng.normal(size=20)[group] + rng.normal(size=400))
    return pd.DataFrame({"x": x, "g": group.astype(str), "y": y})


def test_a_calibrated_model_fits_and_predicts_its_quantile(rows):
    original = bmb.Model("y ~ x + (1 | g)", rows, family="asymmetriclaplace", priors={"kappa": 3.0})
    before = str(original)
    model = pq.calibrate(original, random_seed=0)
    idata = model.fit(**SHORT)
    slope = idata["posterior"]["x"]
    assert abs(slope.mean() - 2000) < 4 * slope.std() < 800
    mu = model.predict(idata, data=rows, inplace=False)["posterior"]["mu"].mean(("chain", "draw"))
    assert abs(np.mean(rows["y"] < mu) - 0.9) < 4 * (0.09 / 400) ** 0.5
    assert pq.compare_quantiles({"line": (model, idata)})["loss"].item() < 250  # The truth has 175.
    with pytest.raises(ValueError, match="no predictive distribution"):
        model.predict(idata, "response")
    assert str(original) == before


def test_the_inner_model_warns_of_its_centring(rows):
    original = bmb.Model(
        "y ~ x", rows.assign(y=rows["y"] / 1e4), "asymmetriclaplace", {"kappa": 1.0}
    )
    original.build()
    with pytest.warns(UserWarning, match="Pass the Bambi model itself"):
        pq.calibrate(original.backend.model, random_seed=0)


@pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")
def test_posterior_reads_a_fit_with_centring_and_groups(rows):
    from pymc_quantile.bambi import PyramidFamily

    model = bmb.Model("y ~ x + (1 | g)", rows, family=PyramidFamily())
    idata = model.fit(**SHORT)
    theirs = model.predict(idata, inplace=False)["posterior"]["mu"]
    ours = pq.posterior(idata, "y", model=model).quantile(0.5)[..., 0]
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_counts_and_a_formula_for_the_scale_give_the_sandwichs_slope(rows):
    counted = rows.assign(y=rows["y"] / 1000, count=np.arange(400) % 3 + 3)
    formula = bmb.Formula("weighted(y, count) ~ x", "b ~ x")
    model = pq.calibrate(
        bmb.Model(formula, counted, "asymmetriclaplace", {"kappa": 1.0}), random_seed=0
    )
    slope = model.fit(**SHORT)["posterior"]["x"]
    exact = pq.fit_regression("y ~ x", counted, weights="count", random_seed=0).effect("x", 0.5)
    assert abs(slope.mean() - exact.mean()) < exact.std()
    assert float(slope.std() / exact.std()) == pytest.approx(1, abs=0.4)  # Without counts it is 2.
