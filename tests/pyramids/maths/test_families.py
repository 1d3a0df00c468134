"""The named families' formulas against SciPy."""

import numpy as np
import pytest
from scipy import stats

from pymc_quantile.pyramids.maths.families import evaluate

LAWS = [
    ("normal", (1.0, 2.0), stats.norm(1, 2)),
    ("logistic", (1.0, 2.0), stats.logistic(1, 2)),
    ("t", (3.5, 1.0, 2.0), stats.t(3.5, 1, 2)),
    ("lognormal", (0.3, 0.7), stats.lognorm(0.7, scale=np.exp(0.3))),
    ("gamma", (2.5, 2.0), stats.gamma(2.5, scale=2)),
    ("weibull", (1.5, 2.0), stats.weibull_min(1.5, scale=2)),
]


@pytest.mark.parametrize(("family", "parameters", "law"), LAWS)
def test_direct_formulas_match_scipy_inside_and_outside_the_support(family, parameters, law):
    x = np.array([-30, -1, 0, 1e-3, 0.7, 4, 60])
    u = np.array([0, 1e-9, 0.2, 0.5, 0.999, 1])
    for method, points in (("cdf", x), ("logpdf", x), ("ppf", u)):
        actual = evaluate(family, method, points, parameters)
        np.testing.assert_allclose(actual, getattr(law, method)(points), rtol=1e-9)
