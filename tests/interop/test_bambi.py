"""Bambi's versions, priors, aliases and special responses, without compiling any model."""

from importlib.metadata import requires

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_quantile as pq
from pymc_quantile.interop import bambi_models

bmb = pytest.importorskip("bambi", reason="installed with PyMC 6 only")
pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
BRIEF = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
FIT = BRIEF | {"draws": 6, "tune": 5, "nuts": {"max_treedepth": 2}, "quiet": True}
_rng = np.random.default_rng(0)
ROWS = pd.DataFrame({"x": _rng.normal(3, 2, 60), "z": _rng.normal(1, 1, 60)}).assign(
    y=lambda rows: 100 * (rows["x"] + _rng.normal(size=60)),
    g=pd.Categorical(np.arange(60) % 20),
    w=np.arange(60) % 3 + 1.0,
    status=["none", "none", "right", "left"] * 15,
)


def laplace(formula, rows=ROWS, priors=(), **options):
    """Return a Bambi model of the median."""
    return bmb.Model(formula, rows, "asymmetriclaplace", {"kappa": 1.0} | dict(priors), **options)


@pytest.fixture
def untuned(monkeypatch):
    """Make `calibrate` skip its pilot and return the model as built. It records each design."""
    designs = []

    def keep(model, sampling, **_):
        designs.append(sampling)
        return model

    monkeypatch.setattr("pymc_quantile.regression.calibrated.transform._of_pymc", keep)
    return designs


def test_other_versions_are_named_at_run_time_and_by_the_extra(monkeypatch):
    assert any(line.startswith("bambi<0.22,>=0.21") for line in requires("pymc-quantile"))
    monkeypatch.setattr(bmb, "__version__", "0.20.0")
    with pytest.raises(ImportError, match=r"Bambi 0\.21, and this is 0\.20\.0"):
        pq.calibrate(laplace("y ~ x"))
    monkeypatch.setattr(bmb, "__version__", "0.22.0")
    with pytest.warns(UserWarning, match="may misread"):
        bambi_models.imported_bambi()


@pytest.mark.parametrize("is_later", [False, True])
@pytest.mark.parametrize("own", [[], ["z"], ["Intercept", "1|g"]])
def test_default_priors_are_a_gaussian_familys_and_own_ones_stay(own, is_later, untuned):
    formula = "y ~ x + z + (x | g)"
    normal = bmb.Prior("Normal", mu=0, sigma=2.5)
    nested = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=7))
    priors = {name: nested if "|" in name else normal for name in own}
    model = laplace(formula, priors={} if is_later else priors)
    gaussian = bmb.Model(formula, ROWS, priors={} if is_later else priors)
    model.set_priors(priors if is_later else {"kappa": 1.0})
    gaussian.set_priors(priors)
    for name, term in pq.calibrate(model).parameters["mu"].terms.items():
        assert str(term.prior) == str(gaussian.parameters["mu"].terms[name].prior)


def test_a_copy_shares_nothing_with_its_original(untuned):
    original = laplace("y ~ x + (1 | g)")
    before = str(original)
    copy = pq.calibrate(original)
    copy.set_alias({"y": "pay", "x": "slope", "sigma": "tau"})
    copy.set_priors({"x": bmb.Prior("Normal", mu=0, sigma=1)})
    copy.family.link = "log"
    copy.data.loc[0, "x"] = np.nan
    original.build()
    assert str(original) == before and original.data["x"].notna().all()
    assert {"y", "x", "1|g_sigma"} <= set(original.backend.model.named_vars)


@pytest.mark.parametrize("clusters", ["g", ROWS["g"], np.delete(ROWS["g"].to_numpy(), [3, 50])])
def test_a_design_loses_the_rows_that_bambi_drops(clusters, untuned):
    rows = ROWS.assign(x=ROWS["x"].mask(ROWS.index.isin([3, 50])), z=np.nan)
    pq.calibrate(laplace("weighted(y, w) ~ x", rows, dropna=True), clusters=clusters)
    np.testing.assert_array_equal(untuned[0].clusters, ROWS["g"].drop([3, 50]))
    np.testing.assert_array_equal(untuned[0].weights, ROWS["w"].drop([3, 50]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "response", ["censored(y, status)", "truncated(y, -500)", "weighted(y, w)", "y"]
)
def test_the_family_scores_special_responses_as_its_model_does(response):
    from pymc_quantile.bambi import PyramidFamily

    model = bmb.Model(f"{response} ~ x + (1 | g)", ROWS, PyramidFamily(), center_predictors=False)
    assert model.parameters["sigma"].prior.args["sigma"] == pytest.approx(ROWS["y"].std(ddof=0))
    model.set_alias({"sigma": "tau"})
    idata = model.fit(**FIT, omit_offsets=False)
    built = model.backend.model
    draws = idata["posterior"].to_dataset().isel(chain=0, draw=-1)
    given = pm.do(built, {rv: draws[rv.name].values for rv in built.free_RVs})
    theirs = sum(given.compile_logp(given.observed_RVs + given.potentials, sum=False)({}))
    (ours,) = model.compute_log_likelihood(idata, inplace=False)["log_likelihood"].values()
    np.testing.assert_allclose(ours[0, -1], theirs, rtol=1e-6)
    idata["posterior"] = idata["posterior"].to_dataset().drop_vars("1|g_offset")
    medians = pq.posterior(idata, "y", model=model).quantile(0.5)[..., 0]
    mu = model.predict(idata, "response", inplace=False)["posterior"]["mu"]
    np.testing.assert_allclose(medians, mu, rtol=1e-6)


def test_a_response_in_intervals_is_refused_at_once():
    from pymc_quantile.bambi import PyramidFamily

    with pytest.raises(ValueError, match="lies in intervals"):
        bmb.Model("censored(y, y + 1, status) ~ x", ROWS, PyramidFamily())
