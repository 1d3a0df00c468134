"""The variance of a total under each kind of survey design, against its textbook formula."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.designs.units import Units


def variance(scores, is_used=None, **design):
    """Return the package's variance of the total of `scores` under a design."""
    is_used = np.ones(len(scores), bool) if is_used is None else is_used
    units, is_kept = Units.read(Sampling(**design), is_used)
    return np.sum(units.score_root(scores[is_kept, None], np.random.default_rng(0)) ** 2)


def textbook(totals, strata):
    """Return the variance of a stratified total, given the total of each unit."""
    by_stratum = pd.Series(totals).groupby(strata)
    return (by_stratum.size() * by_stratum.var()).sum()


def test_a_domain_keeps_the_units_that_it_has_no_row_in(rng):
    cluster = np.arange(300) // 3
    scores = rng.normal(size=300) + cluster % 5
    is_inside = (rng.random(100) < 0.4)[cluster]
    expected = textbook(np.bincount(cluster, scores * is_inside), np.arange(100) % 5)
    design = {"strata": cluster % 5, "clusters": cluster}
    assert variance(scores, is_inside, **design) == pytest.approx(expected)
    assert variance(scores, sampling_weights=1.0 * is_inside, **design) == pytest.approx(expected)


# Merging into 2,048 groups leaves a variance sqrt(2 / 2048) off.
@pytest.mark.parametrize(("rows", "tolerance"), [(500, 1e-9), (20_000, 4 * 0.031)])
def test_counts_in_strata_equal_the_raw_rows(rows, tolerance, rng):
    strata = np.arange(rows) % 4
    counts = np.where(rng.random(rows) < 0.1, 30, 1)
    scores = rng.normal(size=rows) + strata + (counts > 1)
    expected = textbook(scores.repeat(counts), strata.repeat(counts))
    actual = variance(scores, weights=counts, strata=strata)
    assert actual == pytest.approx(expected, rel=tolerance)


def test_a_stratified_jackknife_equals_its_design(rng):
    strata = np.append(np.arange(20) // 2, np.full(15, 10))
    sizes = np.bincount(strata)[strata]
    factors = np.where(strata[:, None] == strata, sizes / (sizes - 1), 1) * (1 - np.eye(35))
    scores = rng.normal(size=35) * np.where(strata == 10, 5, 1)
    actual = variance(scores, sampling_weights=1, replicate_weights=factors)
    assert actual == pytest.approx(textbook(scores, strata))


@pytest.mark.parametrize("scale", [1, 500])
def test_replicate_factors_equal_replicate_weights(scale, rng):
    signs = linalg.hadamard(16)[1 + np.arange(300) % 15] * (np.arange(300) % 2 - 0.5)[:, None]
    weights = scale * rng.uniform(0.2, 1.8, 300)
    scores = rng.normal(size=300)
    variances = [
        variance(scores, sampling_weights=weights, replicate_weights=replicates)
        for replicates in (1 + signs, (1 + signs) * weights[:, None])
    ]
    assert variances[0] == pytest.approx(variances[1])


def test_replicates_have_the_freedom_of_their_rank(rng):
    factors = 1.2 * rng.multinomial(5, np.ones(6) / 6, 200).T[np.arange(60) % 6]
    given = Sampling(sampling_weights=1, replicate_weights=factors)
    assert Units.read(given, np.ones(60, bool))[0].size.freedom == 5


def test_dates_as_categories_are_never_put_in_alphabetical_order():
    days = pd.date_range("2020", periods=60)
    is_used = np.ones(60, bool)
    with pytest.raises(ValueError, match="to_datetime"):
        Units.read(Sampling(time=pd.Categorical(days.strftime("%d/%m/%Y"))), is_used)
    given = Sampling(time=pd.Categorical(days[::-1].strftime("%Y-%m-%d")))
    assert list(Units.read(given, is_used)[0].time) == list(range(60))[::-1]
