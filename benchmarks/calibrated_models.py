"""pq.calibrate with curves, designs, censoring and strong priors; its time and its memory."""

import resource

import numpy as np
import pandas as pd
import pymc as pm
import surveys
from calibrated import LEVELS, coefficient_draws, coefficients, saturating
from common import QUIET, arguments, compare_scripts, few, in_parallel, show, timed
from populations import LEVELS as FIVE
from populations import sample
from scipy import signal, stats

import pymc_quantile as pq

DESIGNS = "curve", "strong_prior", "schools", "wages", "in_time", "censored"
ERRORS = stats.gamma(3, scale=0.15)


def curve(level, replicate):
    """Return draws and the truth for a curve with skewed errors whose spread rises with it."""
    rng = np.random.default_rng([3, replicate])
    x = rng.uniform(0.1, 6, (300, 2))
    truth = np.array([0.3, -0.2])
    noise = ERRORS.rvs(300, random_state=rng) - ERRORS.ppf(level)
    y = saturating(np, truth, x) * (1 + 0.5 * noise)
    return coefficients(y, x, None, level, replicate, is_curved=True, prior=1.0), truth


def strong_prior(level, replicate):
    """Return draws and a truth drawn from a prior about as precise as the data."""
    rng = np.random.default_rng([4, replicate])
    sd = 0.02
    x = np.column_stack([np.ones(300), rng.normal(size=(300, 2))])
    truth = rng.normal(0, sd, 3)
    y = x @ truth + np.exp(0.3 * x[:, 1]) * (ERRORS.rvs(300, random_state=rng) - ERRORS.ppf(level))
    return coefficients(y, x, None, level, replicate, prior=sd), truth


def in_time(level, replicate):
    """Return draws and the truth where x and the errors are autoregressions of 0.8."""
    shocks = np.random.default_rng([5, replicate]).normal(0, 0.6, (2, 650))
    x, errors = signal.lfilter([1], [1, -0.8], shocks)[:, 50:]
    columns = np.column_stack([np.ones(600), x])
    draws = coefficients(x + errors, columns, None, level, replicate, time=np.arange(600))
    return draws, np.array([stats.norm.ppf(level), 1])


def censored(level, replicate):
    """Return draws and the truth where about 30% of the rows pass a random limit."""
    rng = np.random.default_rng([6, replicate])
    x = np.column_stack([np.ones(600), rng.uniform(-1, 1, 600)])
    y = x[:, 1] + (1 + x[:, 1] / 3) * rng.normal(size=600)
    limits = rng.normal(1, 1.5, 600)
    sides = (y > limits).astype(int)
    draws = coefficients(np.minimum(y, limits), x, None, level, replicate, sides=sides)
    return draws, np.array([0, 1]) + stats.norm.ppf(level) * np.array([1, 1 / 3])


def schools(level, replicate):
    """Return draws and the truth for a sample of whole schools."""
    rows = surveys.sample_schools(replicate)
    columns = rows[["y", "SES", "MEANSES"]]
    clusters = rows["unit"].to_numpy()
    draws = coefficient_draws(columns, level, replicate, clusters=clusters)
    return draws, surveys.pupils()[1][FIVE.index(level)]


def wages(level, replicate):
    """Return draws and the truth for a weighted sample of wages."""
    rows, weights = surveys.sample_wages(replicate)
    draws = coefficient_draws(rows, level, replicate, weights=weights)
    return draws, surveys.wages()[1][FIVE.index(level)]


def coverage(design, level, replicate):
    """Return the share of the coefficients that one replicate's intervals cover."""
    draws, truth = globals()[design](level, replicate)
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return {"design": design, "level": level, "covers": np.mean((low <= truth) & (truth <= high))}


def public():
    """Print the public call beside the precompiled steps that the coverage studies use."""
    rows = sample("wages", 300, 0)
    with pm.Model():
        b = pm.Normal("b", 0, [5000, 500, 500])
        mu = rows.assign(y=1.0).to_numpy() @ b
        pm.AsymmetricLaplace("y", mu=mu, b=1 / pm.HalfNormal("s", 500), q=0.9, observed=rows["y"])
        idata = pm.sample(model=pq.calibrate(random_seed=0), random_seed=0, **QUIET)
    both = {"public": idata["posterior"]["b"].values.reshape(-1, 3)}
    both["precompiled"] = np.vstack([coefficient_draws(rows, 0.9, seed) for seed in range(4)])
    show("Means, and sds", pd.DataFrame({k: np.r_[v.mean(0), v.std(0)] for k, v in both.items()}))


SCRIPT = """
import numpy as np, pymc as pm, {}
rng = np.random.default_rng(0)
x = rng.normal(size=1000)
with pm.Model() as model:
    mu = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x
    y = 1 + 2 * x + rng.gamma(3, size=1000)
    pm.AsymmetricLaplace("y", mu=mu, b=1 / pm.HalfNormal("s", 5), q=0.9, observed=y)
with {}:
    pm.sample(progressbar=False)
"""


def script():
    """Print the time of a whole script, with and without calibration."""
    ours = SCRIPT.format("pymc_quantile as pq", "pq.calibrate(model)")
    compare_scripts({"plain": SCRIPT.format("sys", "model"), "calibrated": ours})


def peak(rows):
    """Return the time and the process's peak memory for calibrating this many rows."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    group = rng.integers(rows // 100, size=rows)
    y = x + rng.normal(size=rows // 100)[group] + rng.gamma(3, size=rows)
    with pm.Model():
        effects = pm.Normal("effects", pm.Normal("a", 0, 9), pm.HalfNormal("sd"), shape=rows // 100)
        mu = effects[group] + pm.Normal("b") * x
        pm.AsymmetricLaplace("y", mu=mu, b=1 / pm.HalfNormal("s"), q=0.9, observed=y)
        seconds = timed(pq.calibrate, random_seed=0)[1]
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"rows": rows, "seconds": seconds, "process GB": gigabytes}


def memory():
    """Print the time and the memory as the rows grow."""
    show(
        "100 rows a group", pd.concat(in_parallel(peak, [(n,)]) for n in few((1000, 25_000, 10**5)))
    )


if __name__ == "__main__":
    options = arguments(__doc__, 100)
    designs = [d for d in DESIGNS if d in (options.only or [d])]
    if jobs := [(d, level, r) for d in designs for level in few(LEVELS) for r in options.numbers]:
        table = in_parallel(coverage, jobs).pivot_table("covers", "design", "level", margins=True)
        show("Coverage", table)
    for section in (public, script, memory):
        if section.__name__ in (options.only or [section.__name__]):
            section()
