"""What the benchmark scripts share."""

import argparse
import functools
import logging
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

import pymc_quantile as pq

QUIET = {"progressbar": False}
SHORT = {"chains": 1, "draws": 500, "cores": 1, **QUIET}
# The pyramid that docs/errors.md advises round a base that is not normal.
FIVE_KNOTS = {"levels": [0.01, 0.1, 0.5, 0.9, 0.99], "concentration": 20}
IS_TRIAL = "--trial" in sys.argv
# For a sampler that is timed: its default lengths, or in a trial short ones.
LENGTHS = {"draws": 100, "tune": 100} if IS_TRIAL else {}
logging.getLogger("pymc").setLevel(logging.ERROR)


def arguments(description, replicates):
    """Return a script's options. Their `numbers` are those of the replicates to run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--first", type=int, default=0, help="the first replicate's number")
    parser.add_argument("--only", nargs="*", help="names of the cases to run")
    parser.add_argument(
        "--trial", action="store_true", help="one replicate, and few of any slow cases"
    )
    options = parser.parse_args()
    if options.trial:
        options.replicates = 1
    options.numbers = range(options.first, options.first + options.replicates)
    return options


def few(cases):
    """Return these cases, which are slow, or in a trial only the first of them."""
    return list(cases)[: 1 if IS_TRIAL else None]


def in_parallel(function, cases):
    """Return a table with the function's result for each case, from a process a core.

    Warnings are off, as the studies measure convergence themselves. A trial runs in this process.
    """
    if IS_TRIAL:
        with warnings.catch_warnings(action="ignore"):
            return pd.DataFrame([function(*case) for case in cases])
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ["OMP_NUM_THREADS"] = "1"  # Boosted trees slow down many times if they share cores.
    with ProcessPoolExecutor(
        int(os.environ.get("WORKERS", os.cpu_count())),
        multiprocessing.get_context("spawn"),
        initializer=warnings.simplefilter,
        initargs=("ignore",),
    ) as pool:
        return pd.DataFrame(pool.map(function, *zip(*cases)))


@functools.cache
def in_source(text):
    """Return this part of a message, once it is known to be one that the package can give.

    A study that looked for an outdated wording would count no warnings, and not fail.
    """
    if not any(text in path.read_text() for path in Path(pq.__file__).parent.rglob("*.py")):
        raise LookupError(f"No message of the package has the words {text!r}.")
    return text


def has_warned(caught, *texts):
    """Return whether any of the `caught` warnings has any of these `texts`."""
    wanted = list(map(in_source, texts))
    return any(text in str(warning.message) for text in wanted for warning in caught)


def timed(function, *args, **kwargs):
    """Return a call's result and its time in seconds."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def worst(*draws):
    """Return the least bulk ESS and the greatest R-hat of arrays (chain, draw, ...)."""
    import arviz as az

    datasets = [xr.Dataset({"x": values}) for values in draws]
    ess = min(float(az.ess(dataset)["x"].min()) for dataset in datasets)
    return {"ess": ess, "r_hat": max(float(az.rhat(dataset)["x"].max()) for dataset in datasets)}


def covers(draws, truth):
    """Return whether the equal-tailed 90% intervals hold the truth."""
    lower, upper = draws.quantile([0.05, 0.95], ("chain", "draw")).values
    return (lower <= truth) & (truth <= upper)


def regression_quantiles(x, y, levels):
    """Return the coefficients (level, term) of least check loss, by SciPy's linear programme."""
    programmes = (
        optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=(level - 1, level))
        for level in levels
    )
    return np.array([-programme.eqlin.marginals for programme in programmes])


def show(title, table):
    """Print a table under its title."""
    print(f"\n{title}\n{pd.DataFrame(table).round(3).to_string()}", flush=True)


def summarised(table):
    """Return the mean of each column, or for a score its geometric mean."""
    return pd.Series(
        {
            name: np.exp(np.log(column).mean()) if "score" in str(name) else column.mean()
            for name, column in table.items()
        }
    )


def show_halves(title, table):
    """Print a table of data sets, with the means of each half of them.

    Every other row, from the first, is the half on which methods are chosen.
    """
    table = table.set_index("name")
    halves = {"CHOSEN ON": table[::2], "HELD OUT": table[1::2], "ALL": table}
    means = pd.DataFrame({name: summarised(half) for name, half in halves.items()}).T
    show(title, pd.concat([table, means]))


def run_sections(options, *sections):
    """Run the sections that `--only` names, or else all of them."""
    for section in sections:
        if section.__name__ in (options.only or [section.__name__]):
            section(options.numbers)


def peak_bytes(function, *args, **kwargs):
    """Return the most memory that a call allocates at once."""
    tracemalloc.start()
    function(*args, **kwargs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def wall_seconds(command, env):
    """Return the time that a command takes."""
    return timed(subprocess.run, command, env=env, check=True, capture_output=True)[1]


def cpu_seconds(command, env):
    """Return the CPU time of a command, with that of any compilers and chains that it starts."""
    before = os.times()
    wall_seconds(command, env)
    after = os.times()
    user = after.children_user - before.children_user
    return user + after.children_system - before.children_system


def compare_scripts(scripts, seconds=wall_seconds):
    """Print the times of whole scripts in new processes, with cold and warm caches.

    A trial runs each once, with the caches that it finds.
    """
    engel = os.path.join(os.path.dirname(pq.__file__), "data", "engel.csv")
    rows = {}
    for name, script in scripts.items():
        with tempfile.TemporaryDirectory() as cache:
            empty = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            env = os.environ | ({} if IS_TRIAL else empty)
            command = [sys.executable, "-c", script.replace("ENGEL", repr(engel))]
            times = [seconds(command, env) for _ in few(range(4))]
        rows[name] = {"cold s": times[0], "warm s": min(times[1:] or times)}
    table = pd.DataFrame(rows).T
    show("Start-up", table.join((table / table.iloc[0]).add_suffix(", ratio")))
