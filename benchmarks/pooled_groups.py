"""The hierarchical pyramid of docs/pooling.md, on the real groups of six populations.

Coverage and interval scores are for `pq.posterior(by=)`, beside `fit_quantiles(by=)`, which pools
nothing. The first three populations are also shown apart. Sections: coverage, new_groups,
calibration, far_group, speed and many_groups.
"""

import time
import warnings
import zlib

import numpy as np
import own_models
import pandas as pd
import pymc as pm
from common import (
    LENGTHS,
    QUIET,
    arguments,
    few,
    in_parallel,
    run_sections,
    show,
    show_halves,
    worst,
)
from flexible_populations import GROUPS, OCTILES, SHAPED_GROUPS, groups, scores
from scipy import stats

import pymc_quantile as pq

SIZES = (15, 60)
BETWEEN = np.array([0.2, 0.3, 0.45, 0.55, 0.7, 0.8])
TAILS = np.array([0.05, 0.95])
KINDS = {"knots": OCTILES, "between": BETWEEN, "tails": TAILS}
TUNE = 300


def pooled_pyramids(y, index, count, likelihood=pq.SubstituteLikelihood, units=None):
    """Add the documented model, for `count` groups. Its `units` are y's own mean and sd."""
    center, spread = units or (y.mean(), y.std())
    pm.modelcontext(None).add_coord("group", range(count))
    common = pq.QuantilePyramid("common", depth=3, concentration=10, dims="level")
    a = pm.Gamma("a", 4, 0.25, shape=3)
    q = pq.QuantilePyramid("q", depth=3, center=common, concentration=a, dims=("group", "level"))
    m = pm.Normal("m")
    shift = pm.StudentT("shift", 3, mu=m, sigma=pm.LogNormal("s", -1, 0.7), dims="group")
    t = pm.LogNormal("t", -1.3, 0.5)
    stretch = pm.Normal("stretch", mu=pm.Normal("l"), sigma=t, dims="group")
    stretch += pm.Normal("b", 0, 0.5) * pm.math.tanh(shift - m)
    location = center + spread * shift
    scale = spread / 2 * pm.math.exp(stretch)
    likelihood("y", q[index], base=pm.Logistic.dist(location[index], scale[index]), observed=y)


def replaceable(size, seen, count):
    """Add that model for data that `pm.set_data` replaces. The first `seen` groups have some."""
    y = pm.Data("values", np.random.default_rng(0).normal(size=seen * size))
    pooled_pyramids(y, np.arange(seen * size) // size, count)


def sample(name, size, replicate):
    """Return values (group, row), with their ties broken, and the groups' whole populations."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), size, replicate])
    parts = groups(*SHAPED_GROUPS[name])
    parts = [part + rng.normal(0, 0.01 * part.std(), len(part)) for part in parts]
    return np.array([rng.choice(part, size) for part in parts]), parts


def fitted(values, replicate, new=0):
    """Return the pooled fit to values (group, row), and whether it warned of being overruled."""
    shape = values.shape[1], len(values), len(values) + new
    data = {"values": values.ravel()}
    return own_models.posterior(replaceable, shape, data, replicate, tune=TUNE, by="group")


def scored(fit, parts, levels, chosen=slice(None)):
    """Return the scores of the chosen groups' quantiles."""
    draws = fit.quantile(levels).isel(group=chosen)
    truth = np.array([np.quantile(part, levels) for part in parts[chosen]])
    return scores(truth, *draws.quantile([0.5, 0.05, 0.95], ("chain", "draw")).values)


def one_sample(name, size, replicate):
    """Return each kind of level's coverage, and its interval scores with pooling and without."""
    values, parts = sample(name, size, replicate)
    pooled, warned = fitted(values, replicate)
    index = np.arange(values.size) // size
    apart = pq.fit_quantiles(values.ravel(), by=index, random_seed=replicate, draws=500)
    row = {"name": name, "size": size, "warned": warned}
    for kind, levels in KINDS.items():
        ours = scored(pooled, parts, levels)
        row[f"{kind} coverage"] = ours["coverage"]
        row[f"{kind} score"] = ours["interval_score"]
        row[f"{kind} apart"] = scored(apart, parts, levels)["interval_score"]
    return row


def coverage(replicates):
    """Print the coverage, and the interval score over that without pooling."""
    cases = [(name, n, r) for n in few(SIZES) for name in few(SHAPED_GROUPS) for r in replicates]
    table = in_parallel(one_sample, cases).groupby(["size", "name"], sort=False).mean()
    for kind in KINDS:
        table[f"{kind} score"] /= table.pop(f"{kind} apart")
    for size in few(SIZES):
        show_halves(f"Groups of {size}", table.loc[size].reset_index())
    listed = table[table.index.get_level_values("name").isin(GROUPS)]
    show("The first three populations", listed.agg(["mean", "min", "max"]))


def one_with_new_groups(name, replicate):
    """Return the coverage for eight groups, chosen at random, that have no values."""
    values, parts = sample(name, 60, replicate)
    order = np.random.default_rng(replicate).permutation(len(parts))
    fit, _ = fitted(values[order[:-8]], replicate, new=8)
    parts = [parts[position] for position in order]
    found = {kind: scored(fit, parts, levels, slice(-8, None)) for kind, levels in KINDS.items()}
    return {"name": name} | {kind: row["coverage"] for kind, row in found.items()}


def new_groups(replicates):
    """Print how often a new group's intervals cover its quantiles."""
    table = in_parallel(
        one_with_new_groups, [(n, r) for n in few(SHAPED_GROUPS) for r in replicates]
    )
    show_halves("New groups", table.groupby("name", sort=False).mean().reset_index())


def simulated(likelihood, size):
    """Add the model for 8 groups, in fixed units, so that data can be drawn from it."""
    y = pm.Data("values", np.random.default_rng(0).normal(size=8 * size))
    pooled_pyramids(y, np.arange(8 * size) // size, 8, getattr(pq, likelihood), (0.0, 1.0))


def one_simulation(likelihood, size, replicate):
    """Return the ranks of a truth from the prior among its draws, and whether the fit warned."""
    model = own_models.prepared(simulated, likelihood, size)[0]
    rng = np.random.default_rng([size, replicate])
    *truths, y = own_models.prior_draw(simulated, (likelihood, size), rng)
    truth = dict(zip((rv.name for rv in model.free_RVs), truths))
    data = {"values": y}
    fit, warned = own_models.posterior(
        simulated, (likelihood, size), data, rng, tune=100, by="group"
    )
    draws = fit[0].idata["posterior"]
    ranks = {name: (draws[name] < truth[name]).mean(("chain", "draw")).values for name in truth}
    scale = np.exp(truth["stretch"] + truth["b"] * np.tanh(truth["shift"] - truth["m"])) / 2
    quantiles = truth["shift"][0] + scale[0] * stats.logistic.ppf(truth["q"][0])
    of_quantiles = (fit[0].quantile(OCTILES) < quantiles).mean(("chain", "draw")).values
    row = {f"quantile {level}": rank for level, rank in zip(OCTILES[::3], of_quantiles[::3])}
    row |= {name: np.ravel(ranks[name])[-1] for name in ("common", "a", "m", "s", "l", "t", "b")}
    return row | {"likelihood": likelihood, "size": size, "warned": warned}


def calibration(replicates):
    """Print simulation-based calibration, from 20 simulations for each replicate."""
    numbers = range(20 * replicates.start, 20 * replicates.stop)
    kinds = [("SubstituteLikelihood", n) for n in SIZES] + [("PyramidLikelihood", 15)]
    table = in_parallel(one_simulation, [(*kind, r) for kind in few(kinds) for r in few(numbers)])
    table = table.set_index(["likelihood", "size"])
    show("Warnings of being overruled", table.pop("warned").groupby(level=[0, 1]).mean())
    ranks = table.groupby(level=[0, 1])
    show("Coverage", ranks.agg(lambda column: column.between(0.05, 0.95).mean()).T)
    show("Uniform ranks: p", ranks.agg(lambda column: stats.kstest(column, "uniform").pvalue).T)


def one_far_group(size, distance, replicate):
    """Return whether a group that was moved by so many sds is followed, or else warned of."""
    values, parts = sample("earnings_by_cell", size, replicate)
    shift = distance * values.std()
    values[0] += shift
    fit, warned = fitted(values, replicate)
    error = float(fit[0].quantile(0.5).mean()) - np.median(parts[0]) - shift
    is_followed = abs(error) < shift / 4
    return {"size": size, "sds": distance, "followed": is_followed, "warned": warned} | {
        "lost in silence": not is_followed and not warned
    }


def far_group(replicates):
    """Print what becomes of a group far from the others."""
    cases = [(n, distance, r) for n in few(SIZES) for distance in few((5, 30)) for r in replicates]
    show("A far group", in_parallel(one_far_group, cases).groupby(["size", "sds"]).mean())


def student_t(y, index, count):
    """Add the usual hierarchical Student t model, with a location and a scale for each group."""
    z = (y - y.mean()) / y.std()
    location = pm.Normal("location", pm.Normal("m"), pm.HalfNormal("s"), shape=count)
    offsets = pm.HalfNormal("t", 0.5) * pm.Normal("offsets", shape=count)
    scale = pm.math.exp(pm.Normal("l") + offsets)
    pm.StudentT("y", pm.Gamma("nu", 2, 0.1), mu=location[index], sigma=scale[index], observed=z)


def sampled(build, values, seed, **options):
    """Return a model of values (group, row), its trace at the defaults, and that one's CPU time."""
    with pm.Model() as model:
        build(values.ravel(), np.arange(values.size) // values.shape[1], len(values))
        start = time.process_time()
        idata = pm.sample(chains=2, cores=1, random_seed=seed, **QUIET, **LENGTHS | options)
    return model, idata, time.process_time() - start


def timing(values, seed):
    """Return the pyramids' CPU time, and their quantiles' worst ESS and R-hat."""
    model, idata, seconds = sampled(pooled_pyramids, values, seed)
    quantiles = pq.posterior(idata, "y", model=model, by="group").quantile(OCTILES)
    return {"seconds": seconds} | worst(quantiles)


def warm_up(values):
    """Compile both models' graphs and our kernels, so that no time includes that."""
    sampled(pooled_pyramids, values, 0, draws=5, tune=5)
    sampled(student_t, values, 0, draws=5, tune=5, nuts_sampler="pymc")
    sampled(student_t, values, 0, draws=5, tune=5, nuts_sampler="nutpie")


def speed(replicates):
    """Print the defaults' convergence, and their CPU time over the Student t model's."""
    warm_up(sample("earnings_by_cell", 60, 0)[0])
    rows = {}
    for name in few(SHAPED_GROUPS):
        values, _ = sample(name, 60, replicates.start)
        rows[name] = timing(values, replicates.start)
        for sampler in ("pymc", "nutpie"):
            seconds = sampled(student_t, values, replicates.start, nuts_sampler=sampler)[2]
            rows[name][f"over NUTS by {sampler}"] = rows[name]["seconds"] / seconds
        print(name, pd.Series(rows[name]).round(3).to_dict(), flush=True)
    show("32 groups of 60", pd.DataFrame(rows).T)


def many_groups(replicates):
    """Print the time for ten times as many groups."""
    tens = [sample("earnings_by_cell", 60, replicates.start + k)[0] for k in few(range(10))]
    sampled(pooled_pyramids, tens[0], 0, draws=5, tune=5)
    table = pd.DataFrame([timing(tens[0], 0), timing(np.vstack(tens), 0)], [32, 320])
    show("Groups of 60", table.assign(ratio=table["seconds"] / table["seconds"].iloc[0]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sections = coverage, new_groups, calibration, far_group, speed, many_groups
    run_sections(arguments(__doc__, 10), *sections)
