"""Other processes: Dask workers, Ctrl-C, and an install that cannot be written to."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

import pymc_quantile as pq
from pymc_quantile.numerics import jit
from tests.support import SHORT


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_groups_fit_on_a_dask_cluster_as_they_do_here(rng):
    groups = rng.normal([[0], [5]], 1, (2, 100))
    engel = pq.datasets.engel()
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        fits = client.gather(client.map(pq.fit_quantiles, list(groups), **SHORT))
        regression = client.submit(
            pq.fit_regression, "foodexp ~ np.log(income)", engel, **SHORT
        ).result()
    for y, fit in zip(groups, fits):
        np.testing.assert_array_equal(fit.quantile(), pq.fit_quantiles(y, **SHORT).quantile())
    np.testing.assert_allclose(
        regression.predict(engel),
        pq.fit_regression("foodexp ~ np.log(income)", engel, **SHORT).predict(engel),
    )


@pytest.mark.skipif(os.name != "posix", reason="uses process groups")
@pytest.mark.parametrize(
    "call",
    [
        "pq.fit_quantiles(data['income'], cores=2, censored=data['income'] > 2000",
        "pq.fit_regression('foodexp ~ income', data, method='joint'",
        "pq.fit_regression('foodexp ~ income', data, cores=2, chains=40",
    ],
)
@pytest.mark.slow
def test_ctrl_c_leaves_no_process(call):
    script = f"""
import signal, pymc_quantile as pq
signal.signal(signal.SIGINT, signal.default_int_handler)
data = pq.datasets.engel()
{call}, draws=5, tune=5, progressbar=False)
print("ready", flush=True)
{call}, draws=10**5, progressbar=False)"""
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as process:
        try:
            assert process.stdout.readline().strip() == b"ready"
            time.sleep(3)
            assert process.poll() is None
            process.send_signal(signal.SIGINT)
            process.wait(timeout=60)
            with pytest.raises(ProcessLookupError):
                for _ in range(100):
                    os.killpg(process.pid, 0)
                    time.sleep(0.1)
        finally:
            process.kill()


def test_kernels_compile_where_no_cache_can_be_written():
    namespace = {}
    exec("def square(x): return x * x", namespace)  # Numba finds no cache folder for this either.
    assert jit.kernel(namespace["square"])(3.0) == 9
