"""The joint model's compiled density, against differences and its PyMC model."""

import numpy as np
import pytest
from scipy import stats

from pymc_quantile.pyramids.distributions.graphs import INTERPRETED
from pymc_quantile.regression.joint import curve_prior, curves
from pymc_quantile.regression.joint.curve_density import curve_density
from pymc_quantile.regression.joint.curve_search import BLOCK, CurveParameters
from pymc_quantile.regression.joint.density import (
    log_posterior,
    unpack,
    whitened_log_posterior,
)
from pymc_quantile.regression.joint.likelihood import StandardRows, log_likelihood
from pymc_quantile.regression.joint.model import build_model
from pymc_quantile.regression.joint.start import find_start, plain_geometry

LEVELS = curve_prior.default_levels(0, 2)


@pytest.fixture
def rows(rng):
    """Return points, rounded values and both kinds of censoring, in three groups."""
    y = rng.standard_t(3, 40)
    kind = np.arange(40) % 4
    lower = y - np.array([0, 0.2, np.inf, 0])[kind]
    upper = y + np.array([0, 0.2, 0, np.inf])[kind]
    return StandardRows(
        lower,
        upper,
        rng.uniform(0.5, 2, 40),
        rng.normal(size=(40, 2)),
        rng.integers(3, size=(40, 1)),
    )


@pytest.mark.parametrize("varying", [0, 2])
def test_gradient_matches_finite_differences(varying, rows, rng):
    start = find_start(rows, plain_geometry(curves.knot_logits(LEVELS), varying, [3]))

    def at(whitened):
        return whitened_log_posterior(whitened, start.mode, start.root, rows, start.geometry)

    whitened = rng.normal(size=len(start.mode))
    numerical = [
        (at(whitened + h)[0] - at(whitened - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(whitened))
    ]
    np.testing.assert_allclose(at(whitened)[1], numerical, rtol=1e-4, atol=1e-6)
    expected = log_posterior(start.positions(whitened), rows, start.geometry, 1.0)[0]
    assert at(whitened)[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("varying", [0, 2])
def test_it_is_the_pymc_model_after_the_changes_of_variable(varying, rows, rng):
    plain = plain_geometry(curves.knot_logits(LEVELS), varying, [3])
    start = find_start(rows, plain)
    model = build_model(rows, varying, [3], LEVELS, start.geometry.floor)
    logp = model.compile_fn(model.logp(), mode=INTERPRETED)
    differences = []
    for _ in range(4):
        position = start.mode + rng.normal(0, 0.3, len(start.mode))
        location, spacing, variation, tails, effects, units, sds = unpack(
            position, start.geometry, 2
        )
        curve = np.column_stack([np.log(spacing) - plain.log_spacing, variation])
        whitened = np.column_stack(
            [np.linalg.solve(plain.basis[:, :, j].T, curve[:, j]) for j in range(1 + varying)]
        )
        point = {
            "location": location,
            "curve_effects": whitened / sds[:-3].reshape(9, -1),
            "curve_tails_log__": np.log(tails),
            "curve_scales_log__": position[-2 - varying : -1],
            "group_effects": effects[-3:] / sds[-3:],
            "group_scales_log__": position[-1:],
        }
        differences.append(
            log_posterior(position, rows, start.geometry, 1.0)[0]
            - np.log(units / sds).sum()
            - logp(point)
        )
    np.testing.assert_allclose(differences, differences[0], atol=1e-6)


@pytest.mark.parametrize("ordered", [False, True])
def test_blocks_of_rows_add_up_to_the_plain_likelihood(ordered, rng):
    """Several blocks and a part of one, with a floor for each knot and rows in both tails."""
    size = 3 * BLOCK + 7
    knots = curves.knot_logits(LEVELS)
    x = rng.normal(size=(size, 2))
    y = rng.standard_t(2, size)
    y = np.sort(y) if ordered else y
    half = np.where(np.arange(size) > 1.5 * BLOCK, rng.choice([0, 0.1], size), 0)
    rows = StandardRows(
        y - half, y + half, rng.uniform(0.5, 2, size), x, np.zeros((size, 0), dtype=int)
    )
    spacing = rng.lognormal(-0.5, 0.3, 9)
    variation = rng.normal(0, 0.4, (9, 2))
    curve = CurveParameters(
        knots, rng.uniform(0.05, 0.3, 9), spacing, variation, np.array([0.1, 0.4])
    )

    slopes = curves.slopes(np, x, spacing, variation, curve.floor)
    (low, slope), (high, _) = (curves.invert(knots, slopes, curve.tails, end) for end in rows[:2])
    law = stats.logistic
    terms = np.where(half > 0, law.cdf(high) - law.cdf(low), law.pdf(low) / slope)
    total, _ = log_likelihood(rows, curve, np.zeros(3), np.zeros(0))
    assert total == pytest.approx(rows.weights @ np.log(terms), rel=1e-10)
    by_row = curve_density(knots, curve.floor, y, half, half, 0 * y, x, *curve[2:])[0]
    np.testing.assert_allclose(by_row, np.log(terms), rtol=1e-7)


def test_knots_with_few_rows_beyond_them_keep_the_high_floor(rng):
    x = rng.normal(size=(3000, 1))
    y = rng.normal(size=3000)
    rows = StandardRows(y, y.copy(), np.ones(3000), x, np.zeros((3000, 0), dtype=int))
    knots = curves.knot_logits(curve_prior.default_levels(3000, 1))
    floor = find_start(rows, plain_geometry(knots, 1, [])).geometry.floor
    assert floor[0] == floor[-1] == curves.DEFAULT_FLOOR > floor[len(knots) // 2]
