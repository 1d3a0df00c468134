"""A printed result shows the result's own numbers. No other test takes a number from a printout."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_quantile as pq
from tests.regression.engine.solving import curve_freedom, short_fit


@pytest.fixture
def rows(rng):
    x = rng.uniform(size=1200)
    group = np.arange(1200) // 20
    y = np.sin(6 * x) + rng.normal(0, 2, 60)[group] + rng.normal(size=1200)
    return pd.DataFrame({"x": x, "group": group, "y": y})


def test_the_size_of_a_clustered_sample(rows):
    fit = short_fit("y ~ x", rows, clusters=rows["group"].clip(upper=49))
    size = fit.training.size
    assert fit.description["rows"] == f"{len(rows):,}"
    assert fit.description["clusters"] == (
        f"{size.clusters} independent units, with an effective sample size of {size.units:.0f}"
    )


def test_the_sd_of_the_groups(rows):
    fit = short_fit("y ~ x + (1 | group)", rows)
    sd = float(fit.idata["posterior"]["1|group_sigma"].median())
    assert fit.description["groups of group"] == f"60; at the median, sd {sd:.3g} for the intercept"


def test_the_degrees_of_freedom_of_a_curve(rows):
    expected = f"{curve_freedom(rows):.1f} effective degrees of freedom"
    assert short_fit("y ~ s(x)", rows).description["s(x)"] == expected


def test_a_notebook_shows_the_summary(rows):
    fit = short_fit("y ~ x", rows)
    assert f"<td>{fit.summary(0.5).loc[(0.5, 'x'), 'mean']:.4g}</td>" in fit._repr_html_()


def test_the_detected_rounding(rows):
    fit = pq.fit_quantiles(rows["y"].round(1), draws=5, random_seed=0)
    assert "rounded to a resolution of 0.1 (detected" in repr(fit)


def test_the_counts_and_the_open_end_of_brackets():
    brackets = pd.IntervalIndex.from_breaks([0, 250, 500, 2000, np.inf])
    fit = pq.fit_quantiles(brackets, weights=[500, 800, 600, 30], draws=5, random_seed=0)
    assert fit.description["sample"] == "1,930 values, in 4 brackets"
    assert fit.description["tails"] == "assumed above 2000"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")
def test_the_sizes_and_the_point_masses_of_pooled_groups(rng):
    site = np.repeat([0, 1], [150, 50])
    y = np.where(np.arange(200) % 5 < 2, 0, rng.lognormal(size=200))
    with pm.Model(coords={"site": ["north", "south", "new"]}):
        q = pq.QuantilePyramid("q", depth=2, concentration=2, dims=("site", "level"))
        pq.SubstituteLikelihood("y", q[site], base=pm.Normal.dist(1, 2), observed=y)
        idata = pm.sample(50, tune=50, chains=1, random_seed=0, progressbar=False)
        fit = pq.posterior(idata, "y", by="site")
    assert fit.description["groups"] == "3, with 0 to 150 values"
    assert fit.description["ties"] == "40% of the values lie on point masses"
