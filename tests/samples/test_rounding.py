"""Detecting the resolution of a sample."""

import numpy as np
import pytest

from pymc_quantile.samples.sample import SortedSample

NOISE = {
    "none": lambda a, b: (a - b).round(1),
    "differences": lambda a, b: a - b,
    "single precision": lambda a, b: (a.astype("f4") - b.astype("f4")).astype(float),
    "large operands": lambda a, b: (a + 1e6) - (b + 1e6),
    "there and back": lambda a, b: np.log(np.exp(a) / np.exp(b)),
}


@pytest.mark.parametrize("kind", NOISE)
@pytest.mark.parametrize("n", [150, 20_000])
def test_rounding_is_found_through_noise(kind, n, rng):
    a, b = rng.normal(5, 0.5, (2, n)).round(1)
    sample = SortedSample(NOISE[kind](a, b), None)
    assert sample.resolution() == 0.1
    assert len(np.unique(sample.values)) == len(np.unique((10 * (a - b)).round() + 0.0))


def test_continuous_values_are_left_as_they_are(rng):
    for y in (rng.lognormal(0, 3, 5000), np.append(rng.normal(size=50), [1, 1 + 1e-12])):
        sample = SortedSample(y, None)
        assert sample.resolution() == 0 and np.array_equal(sample.values, np.sort(y))
