"""`pq.posterior(by=)`: one labelled distribution for each pyramid of a batch."""

import pickle

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.interop.inference_data import make_idata
from tests.support import assert_mean

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning", "ignore:.*overrules"),
]
SITES = ["north", "south", "new"]
MU = np.array([10.0, 20.0, 30.0])
SITE = np.repeat([1, 0], 200)
Y = np.random.default_rng(0).normal(MU[SITE])
QUARTILES = np.array([0.25, 0.5, 0.75])


def trace(sites=3):
    """Return independent draws of knots near their levels, and of locations near `MU`."""
    rng = np.random.default_rng(1)
    knots = rng.dirichlet([50] * 4, (2, 300, sites)).cumsum(axis=-1)[..., :-1]
    draws = {
        "q": (("chain", "draw", "site", "level"), knots),
        "mu": (("chain", "draw", "site"), rng.normal(np.resize(MU, sites), 0.01, (2, 300, sites))),
    }
    return make_idata({"posterior": xr.Dataset(draws, {"chain": [0, 1], "draw": range(300)})})


def model(likelihood=pq.SubstituteLikelihood, location=lambda mu, site: mu[site], sites=SITES):
    """Return a model of two sites with values, and others with none."""
    with pm.Model(coords={"site": sites}) as built:
        site = pm.Data("index", SITE)
        q = pq.QuantilePyramid("q", 2, dims=("site", "level"))
        base = pm.Normal.dist(location(pm.Normal("mu", dims="site"), site), 1)
        likelihood("y", q[site], base=base, observed=Y)
    return built


@pytest.mark.parametrize("likelihood", [pq.SubstituteLikelihood, pq.PyramidLikelihood])
def test_each_group_has_its_own_base_also_without_rows(likelihood):
    idata = trace()
    fit = pq.posterior(idata, "y", model=model(likelihood), by="site")
    draws = idata["posterior"]
    expected = draws["mu"].values[..., None] + stats.norm.ppf(draws["q"])
    quantiles = fit.quantile(QUARTILES)
    assert quantiles["group"].values.tolist() == SITES
    np.testing.assert_allclose(quantiles, expected, atol=1e-8)
    difference = fit.difference(0.5, reference="south").sel(contrast="new - south")
    np.testing.assert_allclose(difference[..., 0], expected[..., 2, 1] - expected[..., 1, 1])


def test_other_levels_follow_each_groups_own_values_as_they_do_by_row():
    fit = pq.posterior(trace(), "y", model=model(), by="site")
    by_row = pq.posterior(trace(), "y", model=model())
    levels = [0.05, 0.4, 0.95]
    for label, row in (("south", 0), ("north", -1)):
        quantiles = fit[label].quantile(levels)
        np.testing.assert_allclose(quantiles, by_row.observation(row).quantile(levels))
        # The middle cell's values lie evenly between its knots, whatever the base says.
        own = np.sort(Y[SITE[row] == SITE])
        low, middle, high = np.searchsorted(own, fit[label].quantile([0.25, 0.375, 0.5])).T
        assert_mean((middle - (low + high) / 2).T, 0)
    with pytest.warns(UserWarning, match="In the group 'new': The data support levels from 0.25"):
        fit.quantile(0.95)


def test_the_groups_are_those_that_were_fitted_after_set_data():
    built = model()
    idata = trace()
    before = pq.posterior(idata, "y", model=built, by="site")
    groups = {"posterior": xr.Dataset(idata["posterior"].data_vars)}
    groups["constant_data"] = xr.Dataset({"index": ("row", SITE)})
    pm.set_data({"index": 0 * SITE}, model=built)
    after = pq.posterior(make_idata(groups), "y", model=built, by="site")
    xr.testing.assert_equal(after.quantile(0.4), before.quantile(0.4))
    assert after.description == before.description


def test_a_covariate_of_the_groups_may_come_by_row_but_then_hides_a_new_group():
    built = model(location=lambda mu, site: mu[site] + 0.5 * (SITE == 1))
    with pytest.warns(UserWarning, match="'new' has no rows"):
        fit = pq.posterior(trace(), "y", model=built, by="site")
    medians = fit.quantile(0.5).mean(("chain", "draw"))[:, 0]
    np.testing.assert_allclose(medians, [10, 20.5], atol=0.02)


@pytest.mark.parametrize("likelihood", [pq.SubstituteLikelihood, pq.PyramidLikelihood])
def test_many_groups_are_saved_with_one_trace(likelihood, tmp_path):
    idata = trace(40)
    fit = pq.posterior(idata, "y", model=model(likelihood, sites=range(40)), by="site")
    fit.save(tmp_path / "fit.nc")
    # Forty copies of the trace, or of all the knots, would take 40 times this.
    assert (tmp_path / "fit.nc").stat().st_size < 10 * idata["posterior"]["q"].nbytes
    for copy in (pq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_equal(copy.ratio([0.3, 0.6]), fit.ratio([0.3, 0.6]))
        assert copy.description == fit.description
        assert copy[39].idata is copy[0].idata


def test_many_groups_are_plotted_as_lines_and_one_level_as_intervals(ax):
    fit = pq.posterior(trace(12), "y", model=model(sites=range(12)), by="site")
    fit.plot_quantiles(QUARTILES, ax=ax)
    means = fit.quantile(QUARTILES).mean(("chain", "draw"))
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], means)
    assert ax.get_legend() is None
    ax.clear()
    fit.plot_quantiles(0.5, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.sort(means[:, 1]))
    assert ax.get_yticklabels()[0].get_text() == str(int(means[:, 1].argmin("group")))


def test_two_dims_give_a_label_to_each_pair():
    with pm.Model(coords={"site": SITES[:2], "year": [2020, 2021]}):
        q = pq.QuantilePyramid("q", 2, dims=("site", "year", "level"))
        pq.PyramidLikelihood("y", q[SITE, 1 - SITE], base=pm.Normal.dist(15, 5), observed=Y)
        idata = pm.sample_prior_predictive(5, random_seed=1)
        fit = pq.posterior(idata, "y", group="prior", by=("site", "year"))
        with pytest.raises(ValueError, match=r"Pass by=\('site', 'year'\)"):
            pq.posterior(idata, "y", group="prior", by="site")
    expected = stats.norm(15, 5).ppf(idata["prior"]["q"].sel(site="south", year=2020))
    np.testing.assert_allclose(fit["south, 2020"].quantile(QUARTILES), expected)


@pytest.mark.filterwarnings("ignore:.*slopes are too certain")
@pytest.mark.parametrize(
    "options, by, message",
    [
        ({}, "school", "must name a dim"),
        ({}, SITE, "not hold the labels"),
        ({}, "level", "Pass by='site'"),
        ({"sites": ["a", "b", "a"]}, "site", "repeated labels"),
        (
            {"likelihood": pq.PyramidLikelihood, "location": lambda mu, site: mu[site] * Y},
            "site",
            "different bases",
        ),
    ],
)
def test_what_has_no_groups_is_refused(options, by, message):
    with pytest.raises(ValueError, match=message):
        pq.posterior(trace(), "y", model=model(**options), by=by)


@pytest.mark.parametrize(
    "location",
    [lambda mu, site: mu[site] + mu[0] * Y, lambda mu, site: mu[np.arange(400) % 2]],
    ids=["a slope", "other groups"],
)
def test_the_substitute_likelihood_refuses_a_base_that_varies_within_a_pyramid(location):
    with pytest.raises(ValueError, match="within one pyramid"):
        model(location=location)
