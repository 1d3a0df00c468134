"""Speed and memory, as ratios within this run.

ESS is the least bulk ESS of the reported quantities. Times include tuning and, but for the
start-up section, leave out compiling.
"""

import warnings
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from common import (
    LENGTHS,
    QUIET,
    arguments,
    compare_scripts,
    cpu_seconds,
    few,
    peak_bytes,
    run_sections,
    show,
    timed,
    worst,
)
from designs import DESIGNS, LEVELS, simulate_case

import pymc_quantile as pq


def steps(_):
    """Print the step's ESS a second beside simpler samplers, at depth 5 and n = 10^4."""
    y = np.random.default_rng(0).beta(2, 5, 10**4)
    rows = {}
    samplers = {
        "ours": pq.PyramidStep,
        "paper's sweep": lambda: pq.PyramidStep(moves=["coordinate"]),
        "pm.Metropolis": pm.Metropolis,
    }
    for likelihood in few((pq.SubstituteLikelihood, pq.PyramidLikelihood)):
        rates = {}
        for name, make in samplers.items():
            with pm.Model():
                likelihood("y", pq.QuantilePyramid("q"), observed=y)
                options = {
                    "step": make(),
                    "chains": 2,
                    "cores": 1,
                    "random_seed": 0,
                    "compute_convergence_checks": False,
                    **QUIET,
                }
                pm.sample(5, tune=5, **options)
                posterior = pm.sample(**LENGTHS, **options)["posterior"]
            rates[name] = worst(posterior["q"])["ess"] / posterior.attrs["sampling_time"]
        rows[likelihood.__name__] = {"ESS/s": rates["ours"]} | {
            f"over {name}": rates["ours"] / rates[name] for name in list(rates)[1:]
        }
    show("Step method", pd.DataFrame(rows).T)


def one_sample(_):
    """Print the time and the memory of `fit_quantiles` as n grows."""
    rng = np.random.default_rng(0)
    cost = {}
    pq.fit_quantiles(rng.lognormal(size=100), **QUIET)
    for n in few((10**3, 10**6, 10**7)):
        y = rng.lognormal(size=n)
        fit, seconds = timed(pq.fit_quantiles, y, random_seed=0, **QUIET)
        cost[n] = seconds / fit.summary()["ess_bulk"].min()
    show(
        "fit_quantiles",
        {
            "ms an effective draw": pd.Series(cost) * 1e3,
            "over n = 1000": pd.Series(cost) / cost[10**3],
        },
    )
    peak = peak_bytes(pq.fit_quantiles, y, **QUIET)
    print(f"Peak memory at n = 10^7, over the data's: {peak / y.nbytes:.2f}")


def laplace_rate(data):
    """Return the ESS a second of seven asymmetric-Laplace fits under nutpie."""
    x = np.column_stack([np.ones(len(data)), data.drop(columns="y")])
    with pm.Model() as model:
        level = pm.Data("level", 0.5)
        center = pm.math.dot(x, pm.Normal("beta", 0, 10, shape=x.shape[1]))
        pm.AsymmetricLaplace(
            "y", mu=center, b=1 / pm.HalfNormal("scale", 5), q=level, observed=data["y"]
        )
    compiled = nutpie.compile_pymc_model(model)
    options = {
        "chains": 1,
        "tune": 400,
        "draws": 1000,
        "seed": 0,
        "progress_bar": False,
        "save_warmup": False,
    }
    fits = [timed(nutpie.sample, compiled.with_data(level=level), **options) for level in LEVELS]
    return worst(*(fit["posterior"]["beta"] for fit, _ in fits))["ess"] / sum(
        seconds for _, seconds in fits
    )


def regression_rate(formula, data, **options):
    """Return the joint model's ESS a second, and its fit."""
    fit, seconds = timed(
        pq.fit_regression,
        formula,
        data,
        method="joint",
        chains=1,
        random_seed=0,
        **options,
        **QUIET,
    )
    return fit.summary(LEVELS)["ess_bulk"].min() / seconds, fit


def regression(_):
    """Print the joint model's ESS a second for seven levels, on each design."""
    rows = {}
    regression_rate("foodexp ~ income", pq.datasets.engel())
    for design in few(DESIGNS):
        data, formula, _ = simulate_case(design, 0)
        rows[design] = {
            "ours": regression_rate(formula, data)[0],
            "asymmetric Laplace": laplace_rate(data),
        }
    table = pd.DataFrame(rows).T
    table["ratio"] = table["ours"] / table["asymmetric Laplace"]
    show("Regression, ESS a second", table)
    print(f"Geometric mean of the ratios: {np.exp(np.log(table['ratio']).mean()):.2f}")


SCRIPTS = {
    "one AsymmetricLaplace fit": """
import pandas as pd, pymc as pm
data = pd.read_csv(ENGEL) / 1000
with pm.Model():
    center = pm.Normal("a") + pm.Normal("b") * data["income"].to_numpy()
    pm.AsymmetricLaplace("y", mu=center, b=1 / pm.HalfNormal("s"), q=0.5, observed=data["foodexp"])
    pm.sample(chains=4, progressbar=False)
""",
    "fit_quantiles": """
import numpy as np, pymc_quantile as pq
pq.fit_quantiles(np.random.default_rng().normal(size=1000), progressbar=False).summary()
""",
    "fit_regression": """
import pymc_quantile as pq
pq.fit_regression("foodexp ~ income", pq.datasets.engel(), progressbar=False).summary()
""",
}
LINE = """
import numpy as np, pymc as pm, {}
rng = np.random.default_rng(0)
x = rng.normal(size=1000)
with pm.Model():
    mu, sigma = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x, pm.HalfNormal("sigma", 5)
    {}("y", mu, sigma, observed=1 + 2 * x + rng.gamma(3, size=1000))
    pm.sample(progressbar=False)
"""


def start_up(_):
    """Print the times of whole first scripts."""
    compare_scripts(SCRIPTS)


def one_line(_):
    """Print the time of a script with `PyramidNormal` in place of `pm.Normal`."""
    normal = LINE.format("sys", "pm.Normal")
    ours = LINE.format("pymc_quantile as pq", "pq.PyramidNormal")
    compare_scripts({"pm.Normal": normal, "pq.PyramidNormal": ours})


FIRST_NORMAL = """
import pymc as pm
import pymc_quantile as pq

waiting = pq.datasets.old_faithful()["waiting"]
with pm.Model():
    pm.Normal("y", pm.Normal("mu", 70, 15), pm.HalfNormal("sigma", 15), observed=waiting)
    idata = pm.sample(cores=1, random_seed=1)
print(pm.stats.summary(idata))
"""


def first_script(_):
    """Print the CPU time of the README's first script, beside the same with `pm.Normal`."""
    readme = Path(__file__).parents[1].joinpath("README.md").read_text()
    ours = readme.split("```python")[1].split("```")[0]
    compare_scripts({"pm.Normal": FIRST_NORMAL, "the README's": ours}, cpu_seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"PyMC {pm.__version__}")
    sections = steps, one_sample, regression, start_up, one_line, first_script
    run_sections(arguments(__doc__, 1), *sections)
