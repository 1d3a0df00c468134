"""The recipe of docs/calibrate.md for levels that cannot cross, on real populations.

Each sample goes through the public calls. Coverage is that of the population's own regression
quantiles at the sample's rows, or with groups that of each group's own quantiles.
"""

import flexible_populations as flexible
import numpy as np
import populations
import pymc as pm
import pytensor.tensor as pt
from common import QUIET, arguments, covers, few, in_parallel, run_sections, show

import pymc_quantile as pq

LEVELS = np.array([0.1, 0.5, 0.9])
NAMES = "log_wages", "flights", "earnings", "light_chain"
ROWS = 500
SHARPNESS = 50  # of the softplus, which then leaves a gap over 0.1 sd as it is


def ordered_levels(y, x, group):
    """Add the recipe for a standardised response, with covariates `x` or else a `group` a row."""
    intercepts = pt.stack([pm.Normal("median"), *pm.HalfNormal("gaps", 2, shape=2)])
    if group is None:
        standardised = (x - x.mean(axis=0)) / x.std(axis=0)
        linear = intercepts + standardised @ pm.Normal("slopes", shape=(x.shape[1], 3))
    else:
        effects = pm.HalfNormal("sds", 0.5, shape=3) * pm.Normal("z", shape=(group.max() + 1, 3))
        effects += effects[:, :1] * pt.stack([0, *pm.Normal("links", shape=2)])
        linear = intercepts + effects[group]
    gaps = pt.softplus(SHARPNESS * linear[:, 1:]) / SHARPNESS
    median = linear[:, 0]
    mu = pm.Deterministic("mu", pt.stack([median - gaps[:, 0], median, median + gaps[:, 1]], 1))
    b = 1 / pm.HalfNormal("scale", shape=3)
    pm.AsymmetricLaplace("y", mu=mu, b=b, q=LEVELS, observed=np.tile(y[:, None], 3))


def scored(name, y, x, group, truth, seed):
    """Return each level's coverage of the `truth` (row, level), and the share of crossings."""
    with pm.Model():
        ordered_levels((y - y.mean()) / y.std(), x, group)
        options = {"random_seed": seed, "cores": 1, **QUIET}
        with pq.calibrate(**options):
            mu = pm.sample(300, tune=300, chains=1, **options)["posterior"]["mu"]
    coverage = covers(y.mean() + y.std() * mu, truth).mean(axis=0)
    return {"name": name, **dict(zip(LEVELS, coverage)), "crossed": (np.diff(mu) < 0).mean()}


def one_regression(name, replicate):
    """Return the scores on one sample with covariates."""
    rows = populations.sample(name, ROWS, replicate)
    coefficients = np.array(populations.reference(name)["coefficients"])[::2]
    truth = rows.assign(y=1.0).to_numpy() @ coefficients.T
    return scored(name, rows["y"].to_numpy(), rows.to_numpy()[:, 1:], None, truth, replicate)


def one_with_groups(name, replicate):
    """Return the scores on one sample of 15 values from each group."""
    parts = flexible.groups(*flexible.GROUPS[name])
    y, (_, members), _, _ = flexible.sample(name, 0.5, replicate)
    group = members.argmax(axis=1)
    truth = np.array([np.quantile(part, LEVELS) for part in parts])[group]
    return scored(name, y, None, group, truth, replicate)


def regressions(replicates):
    """Print the coverage with covariates."""
    table = in_parallel(one_regression, [(name, r) for name in few(NAMES) for r in replicates])
    show(f"{ROWS} rows", table.groupby("name", sort=False).mean())


def groups(replicates):
    """Print the coverage with groups. A sample has many, so a fifth of the replicates serve."""
    cases = [(name, r) for name in few(flexible.GROUPS) for r in replicates[::5]]
    show("32 groups of 15", in_parallel(one_with_groups, cases).groupby("name", sort=False).mean())


if __name__ == "__main__":
    run_sections(arguments(__doc__, 30), regressions, groups)
