"""The warning of a level with too few values beyond it gives advice that can be followed."""

import numpy as np
import pytest

import pymc_quantile as pq

pytestmark = pytest.mark.filterwarnings("ignore:With only")


@pytest.mark.parametrize("size", [2, 3, 4])
def test_a_sample_that_is_too_small_for_every_level_is_offered_none(size):
    fit = pq.fit_quantiles(np.sqrt(1 + np.arange(size)), draws=5, random_seed=0)
    with pytest.warns(UserWarning, match="No level has enough, so gather more data"):
        fit.quantile(0.5)


def test_a_larger_sample_is_offered_levels_that_do_not_warn(recwarn):
    fit = pq.fit_quantiles(np.sqrt(1 + np.arange(8)), draws=5, random_seed=0)
    with pytest.warns(UserWarning, match="Stay between levels"):
        fit.quantile(0.2)
    recwarn.clear()
    fit.quantile(list(fit.sound))
    assert not recwarn
