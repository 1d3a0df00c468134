"""The robust regression on many rows, on one core. Name sections to run only those."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import tempfile
import warnings

import numpy as np
import pandas as pd
import populations
import statsmodels.api as sm
from common import QUIET, peak_bytes, show, timed
from populations import LEVELS

import pymc_quantile as pq
from pymc_quantile.regression.robust import fit as robust

OPTIONS = {"cores": 1, "random_seed": 0, **QUIET}


def simulate(n, covariates=10, seed=0):
    """Heteroscedastic t(3) errors."""
    rng = np.random.default_rng([n, seed])
    x = rng.normal(size=(n, covariates))
    y = x.sum(axis=1) + np.exp(0.3 * x[:, 0]) * rng.standard_t(3, n)
    return pd.DataFrame({"y": y}).join(pd.DataFrame(x).add_prefix("x"))


def whole_fit(data):
    return pq.fit_regression(populations.formula(data), data, **OPTIONS).summary(LEVELS)


def peers():
    """Ours with every level and its intervals; the peers at five levels."""
    import pyfixest

    whole_fit(simulate(30_000))
    rows = {}
    for n, covariates in ((10**4, 10), (10**5, 10), (10**6, 10), (10**5, 99)):
        data = simulate(n, covariates)
        x, seconds = data.assign(y=1.0).to_numpy(), timed(whole_fit, data)[1]
        row = rows[n, covariates + 1] = {"seconds": seconds}
        row["peak over design matrix"] = peak_bytes(whole_fit, data) / x.nbytes
        model = sm.QuantReg(data["y"].to_numpy(), x)
        row["over QuantReg"] = seconds / sum(timed(model.fit, level)[1] for level in LEVELS)
        if covariates == 10:
            options = {"quantile": LEVELS, "method": "pfn", "vcov": "iid", "seed": 0}
            theirs = timed(pyfixest.quantreg, populations.formula(data), data, **options)[1]
            row["over pyfixest"] = seconds / theirs
        print(n, row, flush=True)
    show("Rows and terms", pd.DataFrame(rows).T)


def shortcut():
    """Linearised draws against 2,000 exact ones, at the fewest rows that reach the shortcut."""
    limit, rows = robust.MANY_ROWS, {}
    for name, source in populations.POPULATIONS.items():
        if len(populations.table(*source).drop_duplicates()) < 1.02 * limit:
            continue  # However many rows are drawn, they merge into few, and the draws are exact.
        n = limit
        while len((data := populations.sample(name, n, 0)).drop_duplicates()) <= limit:
            n = int(1.1 * n)
        linear = whole_fit(data)
        robust.MANY_ROWS = 10**9
        exact = pq.fit_regression(populations.formula(data), data, draws=500, **OPTIONS)
        robust.MANY_ROWS, exact = limit, exact.summary(LEVELS)
        gaps, ratios = (
            (linear["mean"] - exact["mean"]).abs() / exact["sd"],
            linear["sd"] / exact["sd"],
        )
        rows[name] = {"n": n, "mean gap": gaps.mean(), "greatest gap": gaps.max()}
        rows[name] |= {"least sd ratio": ratios.min(), "greatest": ratios.max()}
    show("Gaps between means, in sds, over all coefficients", pd.DataFrame(rows).T)


def on_dask():
    """10^7 rows in Parquet files, on workers that each may use less memory than the data take."""
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": "800MB",
        "host": "127.0.0.1",
    }
    with tempfile.TemporaryDirectory() as folder:
        for part in range(100):
            simulate(10**5, seed=part).to_parquet(f"{folder}/{part}.parquet")
        with LocalCluster(dashboard_address=None, **cluster) as own, Client(own):
            data = dd.read_parquet(folder)
            table, seconds = timed(whole_fit, data)
            quantiles, more = timed(pq.fit_quantiles, data["y"], **OPTIONS)
    print(f"880 MB on two workers of 800 MB: regression {seconds:.0f} s, one sample {more:.0f} s")
    show(
        "The median's coefficients, times 1,000; the true slopes are 1",
        table.loc[0.5, ["mean", "sd"]].T * 1000,
    )
    print(quantiles.summary([0.5]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in (peers, shortcut, on_dask):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
