"""Settings and fixtures that all tests share."""

import os
import signal

# Tests run a process a core, so more BLAS threads would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# The graphs here are small, so optimising their C code would take longer than it saves.
os.environ.setdefault("PYTENSOR_FLAGS", "gcc__cxxflags=-O0 -g0")

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytensor
import pytest
from hypothesis import settings

import pymc_quantile as pq

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def interpreted():
    """Run graphs without compiling them, which is quicker for those that run once."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture
def interruptible():
    """Let Ctrl-C through, which a shell ignores in its background jobs."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def ax():
    """Yield fresh axes, and close every figure afterwards."""
    yield plt.subplots()[1]
    plt.close("all")


@pytest.fixture
def rng():
    """Return a seeded generator."""
    return np.random.default_rng(20090201)


@pytest.fixture(scope="session")
def lognormal_sample():
    """Return 2,000 lognormal values."""
    return np.random.default_rng(1).lognormal(0, 0.5, 2000)


@pytest.fixture(scope="session")
def lognormal_fit(lognormal_sample):
    """Return the default fit of `lognormal_sample`."""
    return pq.fit_quantiles(lognormal_sample, random_seed=1, progressbar=False)


@pytest.fixture(scope="session")
def engel_fits():
    """Return the regression on Engel's data by each method."""
    options = {"random_seed": 1, "progressbar": False}
    return {
        method: pq.fit_regression("foodexp ~ income", pq.datasets.engel(), method=method, **options)
        for method in ("robust", "joint")
    }


@pytest.fixture(scope="session")
def shops():
    """Return 300 rows with a curved covariate, three categories and twelve groups."""
    rng = np.random.default_rng(2)
    data = pd.DataFrame(
        {
            "x": rng.uniform(1, 5, 300),
            "kind": rng.choice(["a", "b", "c"], 300),
            "shop": rng.integers(12, size=300),
        }
    )
    effect = (
        data["kind"].map({"a": 0.0, "b": 2.0, "c": -2.0}) + rng.normal(0, 1.5, 12)[data["shop"]]
    )
    return data.assign(y=3 * np.log(data["x"]) + effect + rng.normal(0, 0.5, 300))


@pytest.fixture(scope="session")
def shops_fit(shops):
    """Return the joint model's fit of `shops`."""
    formula = "y ~ bs(np.log(x), df=4) + kind + (1 | shop)"
    return pq.fit_regression(
        formula, shops, method="joint", chains=2, draws=300, random_seed=1, progressbar=False
    )
