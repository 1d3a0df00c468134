"""Censored rows: the choice of their donors, and the levels that they leave unidentified."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pq
from pymc_quantile.regression.engine.censoring import donor_values
from pymc_quantile.regression.tables.neighbourhoods import Neighbourhoods


def test_floating_point_error_in_the_centres_changes_no_donor(rng):
    """Rows repeat and the response is rounded, so both the centres and the residuals have ties."""
    x = rng.integers(12, size=(600, 2)).astype(float)
    centres = x @ [0.3, 0.7]
    y = (centres + rng.normal(size=600)).round(1)
    sides = (rng.random(600) < 0.3).astype(int)
    counts = np.ones(600)

    def donors(centres):
        near = Neighbourhoods(x, centres, y, sides, counts)
        return donor_values(y, sides, centres, counts, near, np.random.default_rng(0)).donors

    perturbed = centres * (1 + 4e-16 * rng.integers(-3, 4, 600))
    np.testing.assert_array_equal(donors(perturbed), donors(centres))


@pytest.mark.parametrize("terms", ["x", "s(x)", "s(x, decreasing=True)"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.filterwarnings("ignore")
def test_unidentified_levels_leave_the_others_alone(terms, sign, rng, tmp_path):
    """Half of the rows are censored, so the fits beyond the median may be anywhere."""
    x = rng.exponential(size=400)
    y = -sign * x / 2 + rng.normal(size=400)
    limits = rng.uniform(-0.6, -0.3, 400)
    rows = pd.DataFrame({"x": x, "y": sign * np.minimum(y, limits)})
    censored = np.where(y > limits, "right" if sign > 0 else "left", "none")
    fit = pq.fit_regression(
        f"y ~ {terms}", rows, censored=censored, chains=1, draws=200, random_seed=1
    )
    level = 0.5 - 0.35 * sign
    new = pd.DataFrame({"x": [0.3, 1.0, 2.0]})
    draws = fit.quantile(level, new)

    law = fit._fit.law
    lowest, highest = law.reach
    is_unidentified = (law.process.levels < lowest) | (law.process.levels > highest)
    assert is_unidentified.any()
    noisy = law.process.coefficients.copy()
    noisy[:, is_unidentified] += 100 * rng.normal(size=noisy[:, is_unidentified].shape)
    shaken = replace(law, process=replace(law.process, coefficients=noisy))
    moved = shaken.quantile(new, np.array([level])).reshape(draws.shape)
    np.testing.assert_allclose(moved, draws, atol=1e-5)  # Monotone curves have single precision.

    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(pq.load(tmp_path / "fit.nc").quantile(level, new), draws)
