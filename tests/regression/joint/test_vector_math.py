"""The vectorised exponential and logarithm against NumPy's."""

import numpy as np

from pymc_quantile.regression.joint.vector_math import decay, log_in_place


def test_decay_matches_numpy():
    values = np.append(np.linspace(0, 60, 5001), [1e300, np.inf])
    out = np.empty_like(values)
    decay(values, out)
    np.testing.assert_allclose(out, np.exp(-values), rtol=0, atol=1e-13)


def test_log_matches_numpy_and_is_nan_outside_its_domain():
    values = np.append(np.geomspace(1e-290, 1e300, 5001), np.linspace(0.5, 2, 1001))
    out = np.append(values, [0, -1, np.inf, np.nan])
    log_in_place(out)
    np.testing.assert_allclose(out[:-4], np.log(values), rtol=1e-14)
    assert np.isnan(out[-4:]).all()
