"""The advice of a failed fit check suits the likelihood that failed."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_quantile as pq
from pymc_quantile.interop.inference_data import make_idata

pytestmark = pytest.mark.usefixtures("interpreted")


def joint(mu, x, y):
    curves = {"spacing": np.ones(3), "variation": np.zeros((3, 1)), "tails": np.full(2, 0.1)}
    pq.PyramidRegression("y", mu, x[:, None], **curves, levels=[0.1, 0.5, 0.9], observed=y)


def exact(mu, x, y):
    pq.PyramidLikelihood("y", [0.5], levels=[0.5], base=pm.Normal.dist(mu, 1), observed=y)


@pytest.mark.filterwarnings("ignore:.*overrules")
@pytest.mark.parametrize(
    ("likelihood", "advice"),
    [
        (joint, r"^(?!.*calibrate).*fit_regression"),
        (exact, r"PyramidNormal and sample pq\.calibrate"),
    ],
)
def test_only_a_model_that_calibrate_takes_is_sent_straight_to_it(likelihood, advice, rng):
    x = rng.normal(size=100)
    draws = {name: (("chain", "draw"), rng.normal(1, 0.1, (2, 400))) for name in "ab"}
    posterior = xr.Dataset(draws, {"chain": range(2), "draw": range(400)})
    with pm.Model():
        likelihood(pm.Normal("a") + pm.Normal("b") * x, x, x + 2 * x**2 + rng.normal(size=100))
        with pytest.warns(UserWarning, match=advice):
            pq.posterior(make_idata({"posterior": posterior}), "y")
