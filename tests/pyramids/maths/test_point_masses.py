"""The intervals that let a knot lie on a tie, and the choice of the knots to go on from."""

import numpy as np
import pytest
from scipy import special

from pymc_quantile.pyramids.maths.outer_knots import held_knots
from pymc_quantile.pyramids.maths.point_masses import tie_widths


def widths_of(values, resolution=0.0, weights=1.0, index=0):
    return tie_widths(*np.broadcast_arrays(values, resolution, weights, index))


def test_a_grid_is_stretched_by_its_step_unless_that_is_its_resolution():
    values = np.arange(10.0).repeat(30) * 0.5
    np.testing.assert_allclose(widths_of(values), 0.5)
    np.testing.assert_allclose(widths_of(values, resolution=0.4), 0.4)


def test_a_ties_stretch_holds_half_as_many_other_values_of_its_own_pyramid():
    others = np.linspace(0.0005, 0.9995, 1000)
    values = np.concatenate([np.full(100, 0.5), others, [0.5], others / 10])
    widths = widths_of(values, index=np.repeat([0, 1], [1100, 1001]))
    np.testing.assert_allclose(widths[:100], 0.05, atol=1e-3)
    assert not widths[100:].any()


def test_a_stray_value_beside_a_tie_at_the_end_does_not_narrow_it():
    values = np.concatenate([[-1e-6], np.zeros(40), np.arange(1.0, 61)])
    assert widths_of(values)[1] == 20


def test_a_constant_group_takes_its_scale_from_the_others():
    assert widths_of(np.r_[np.zeros(9), 1, 2, 3], index=np.repeat([0, 1], [9, 3]))[0] == 2


@pytest.mark.parametrize(("stretch", "dropped"), [(0.8, 0), (1.3, 3)])
def test_outer_knots_are_kept_only_if_the_model_made_them_sharper(stretch, dropped, rng):
    """Of 50 values, under ten lie beyond each of the outer three knots."""
    levels = np.arange(1, 16) / 16
    logits = special.logit(rng.beta(51 * levels, 51 * (1 - levels), (4000, 15)))
    is_outer = np.abs(levels - 0.5) > 0.3
    centres = np.median(logits, axis=0)
    knots = special.expit(centres + np.where(is_outer, stretch, 1) * (logits - centres))
    expected = np.pad(np.ones(15 - 2 * dropped, bool), dropped)
    np.testing.assert_array_equal(held_knots(levels, knots, 50), expected)


def test_knots_that_vague_ones_have_pulled_outwards_go_with_them(rng):
    levels = np.arange(1, 8) / 8
    logits = special.logit(rng.beta(51 * levels, 51 * (1 - levels), (4000, 7)))
    knots = special.expit(logits * [2, 1, 1, 1, 1, 1, 1] - [0, 0.3, 0, 0, 0, 0, 0])
    assert held_knots(levels, knots, 50)[:4].tolist() == [False, False, True, True]
