"""The robust regression on many rows, on one core."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import tempfile
import time
import warnings

import numpy as np
import pandas as pd
import populations
import statsmodels.api as sm
from common import QUIET, arguments, compare_scripts, few, peak_bytes, run_sections, show, timed
from peers import in_r
from populations import LEVELS

import pymc_quantile as pq

OPTIONS = {"cores": 1, "random_seed": 0, **QUIET}


def simulate(n, covariates=10, seed=0):
    """Return n rows with heteroscedastic t(3) errors."""
    rng = np.random.default_rng([n, seed])
    x = rng.normal(size=(n, covariates))
    y = x.sum(axis=1) + np.exp(0.3 * x[:, 0]) * rng.standard_t(3, n)
    return pd.DataFrame({"y": y}).join(pd.DataFrame(x).add_prefix("x"))


def whole_fit(data):
    """Return the summary of a fit at five levels."""
    return pq.fit_regression(populations.formula(data), data, **OPTIONS).summary(LEVELS)


R_PEERS = """
suppressMessages({library(quantreg); library(conquer)})
x <- as.matrix(d[-1]); levels <- c(0.1, 0.25, 0.5, 0.75, 0.9)
least <- function(f) min(replicate(%d, system.time(for (t in levels) f(t))[["elapsed"]]))
suppressWarnings(c(least(function(t) rq(y ~ ., t, d, method="pfn")),
                   least(function(t) conquer(x, d$y, t))))
"""


def least_seconds(repeats, function, *arguments):
    """Return the least time of several calls."""
    return min(timed(function, *arguments)[1] for _ in range(repeats))


def quant_reg(data):
    """Return statsmodels' fits at five levels."""
    return [sm.QuantReg(data["y"], data.assign(y=1.0)).fit(level) for level in LEVELS]


def peers(_):
    """Print our time for all levels and their intervals, over the peers' for five levels."""
    whole_fit(simulate(30_000))
    rows = {}
    for n in few((1000, 10**4, 21_000, 10**5, 10**6)):
        data = simulate(n)
        repeats = 3 if n < 10**6 else 1
        seconds = least_seconds(3, whole_fit, data)
        theirs = [least_seconds(repeats, quant_reg, data), *in_r(R_PEERS % repeats, d=data)]
        ratios = dict(
            zip(("over QuantReg", "over pfn", "over conquer"), seconds / np.array(theirs))
        )
        memory = peak_bytes(whole_fit, data) / data.to_numpy().nbytes
        rows[n] = {"seconds": seconds, **ratios, "peak over design matrix": memory}
        print(n, rows[n], flush=True)
    show("Ten covariates", pd.DataFrame(rows).T)


SCRIPTS = {
    "statsmodels": """
import pandas as pd, statsmodels.formula.api as smf
print(smf.quantreg("foodexp ~ income", pd.read_csv(ENGEL)).fit(q=0.5).summary())
""",
    "ours": """
import pymc_quantile as pq
print(pq.fit_regression("foodexp ~ income", pq.datasets.engel()).summary())
""",
}


def script(_):
    """Print the time of a whole first script, beside statsmodels."""
    compare_scripts(SCRIPTS)


def on_dask(_):
    """Print the time for 10^7 rows, on workers that each have less memory than the data."""
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": "800MB",
        "host": "127.0.0.1",
    }
    with tempfile.TemporaryDirectory() as folder:
        for part in few(range(100)):
            simulate(10**5, seed=part).to_parquet(f"{folder}/{part}.parquet")
        with LocalCluster(dashboard_address=None, **cluster) as workers, Client(workers) as client:
            data = dd.read_parquet(folder)
            whole_fit(data.partitions[:4])  # Each worker loads the kernels.

            def cpu():
                return time.process_time() + sum(client.run(time.process_time).values())

            before = cpu()
            table, seconds = timed(whole_fit, data)
            on_workers = cpu() - before
            quantiles, more = timed(pq.fit_quantiles, data["y"], **OPTIONS)
        rows = pd.read_parquet(folder)
        before = time.process_time()
        whole_fit(rows)
        here = time.process_time() - before
    print(f"CPU seconds: {on_workers:.0f} on Dask, {here:.0f} in memory: {on_workers / here:.1f}x")
    print(f"880 MB on two workers of 800 MB: regression {seconds:.0f} s, one sample {more:.0f} s")
    show(
        "The median's coefficients, times 1,000; the true slopes are 1",
        table.loc[0.5, ["mean", "sd"]].T * 1000,
    )
    print(quantiles.summary([0.5]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(arguments(__doc__, 1), peers, script, on_dask)
