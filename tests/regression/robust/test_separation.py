"""Point masses whose rows the columns all but separate."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from pymc_quantile.common import constants
from pymc_quantile.legacy.fourth_laws import FourthLaw
from pymc_quantile.regression.robust.separation import within_likelihood
from tests.regression.engine.solving import short_fit


def deviances(errors, x, beta):
    """Return each error's deviance over all the rows, and its quadratic approximation."""
    chances = special.expit(x @ beta)
    moved = (beta + errors) @ x.T
    of_ones = special.log_expit(x @ beta) - special.log_expit(moved)
    of_zeros = special.log_expit(-x @ beta) - special.log_expit(-moved)
    exact = 2 * (chances * of_ones + (1 - chances) * of_zeros).sum(axis=1)
    return exact, (errors @ x.T) ** 2 @ (chances * (1 - chances))


def test_errors_are_shortened_to_the_deviance_that_a_normal_law_promised(rng):
    x = np.column_stack([np.ones(1000), rng.normal(size=1000)])
    beta = np.array([0.0, 20.0])
    errors = rng.normal(size=(400, 2)) * [1, 12]
    before, promised = deviances(errors, x, beta)
    after, _ = deviances(within_likelihood(errors, x, beta, np.ones(1000)), x, beta)
    assert (before / promised).max() > 10
    is_outlying = before > 2 * promised
    # The rows are sampled, so the deviance is only estimated.
    np.testing.assert_allclose(
        after[is_outlying], constants.MOST_DEVIANCE * promised[is_outlying], 0.25
    )


def test_small_errors_are_left_alone(rng):
    x = np.column_stack([np.ones(1000), rng.normal(size=1000)])
    errors = 0.03 * rng.normal(size=(400, 2))
    kept = within_likelihood(errors, x, np.array([-1.0, 1.0]), np.ones(1000))
    np.testing.assert_array_equal(kept, errors)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_count_that_a_column_decides_is_predicted_with_few_clusters(rng):
    x = rng.integers(8, size=600).astype(float)
    rows = pd.DataFrame({"x": x + rng.uniform(0, 0.1, 600), "y": x, "g": rng.integers(4, size=600)})
    law = short_fit("y ~ x", rows, clusters="g")._fit.law

    def error(law):
        return np.abs(law.mean_quantile(rows, np.array([0.3, 0.7])) - x[:, None]).mean()

    assert error(law) < error(FourthLaw(law.training, law.with_tails)) / 2
