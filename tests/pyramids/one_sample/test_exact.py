"""Exact draws of one sample's knots, against importance sampling and the step."""

import numpy as np
import pytest
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.pyramids.one_sample.exact import exact_knots
from tests.support import assert_moments, assert_same_posterior

OPTIONS = {"chains": 2, "draws": 2500, "random_seed": 0, "progressbar": False}


def test_few_values_give_the_posterior_found_by_weighting_prior_draws(rng):
    """Knots often share a gap here."""
    u = np.array([0.1, 0.15, 0.7, 0.9])
    levels = np.array([0.2, 0.4, 0.5, 0.8])
    prior = np.sort(rng.random((10**6, 4)))
    counts = np.diff(np.searchsorted(u, prior), prepend=0, append=4)
    weights = stats.multinomial.pmf(counts, 4, np.diff(levels, prepend=0, append=1))
    mean = np.average(prior, 0, weights)
    sd = np.sqrt(np.average((prior - mean) ** 2, 0, weights))
    assert_moments(exact_knots((u, u, np.ones(4)), levels, 20_000, rng)[None], mean, sd)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["small", "rounded", "point mass", "large"])
def test_exact_draws_equal_those_of_the_step(kind, rng):
    y = rng.lognormal(2, 0.6, {"small": 40, "large": 50_000}.get(kind, 400))
    y = {"rounded": y.round(), "point mass": np.where(y < 5, 0, y)}.get(kind, y)
    exact = pq.fit_quantiles(y, **OPTIONS)
    chains = pq.fit_quantiles(y, discard_tuned_samples=True, **OPTIONS)
    assert "exact" in exact.description["sampling"] and "R-hat" in chains.description["sampling"]
    assert_same_posterior(*(fit.idata["posterior"]["q"].values for fit in (exact, chains)))
    for group in ("posterior", "sample_stats", "observed_data"):
        missing = set(chains.idata[group].variables) - set(exact.idata[group].variables)
        assert missing <= {"accept_group", "conflict"}


def test_hundreds_of_levels_stay_in_order(rng):
    levels = np.arange(1, 300) / 300
    fit = pq.fit_quantiles(rng.normal(size=700), levels=levels, **OPTIONS | {"draws": 100})
    assert "exact" in fit.description["sampling"] and len(fit.levels) >= 299
    assert np.diff(fit.idata["posterior"]["q"]).min() > 0
