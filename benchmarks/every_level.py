"""A pyramid in a user's own model, at every level, on real values with their ties.

The truth is the population's own quantile, which lies on a tie wherever one holds its level.
The exact likelihood warns of ties, so it gets the populations with their ties spread out.
"""

import warnings
from functools import cache

import numpy as np
import own_models
import populations
import pymc as pm
import real_pyramids
from common import (
    arguments,
    few,
    has_warned,
    in_parallel,
    run_sections,
    show,
    show_halves,
    summarised,
)
from mixed_populations import scores
from scipy import stats

import pymc_quantile as pq

SIZES = 50, 300, 3000
DEPTHS = 2, 3, 4, 5
WIDTHS = {"fitted": 1.0, "wide": 5.0}  # of the normal base, in the sample's sds
BETWEEN = np.array([0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9])


@cache
def population(name):
    """Return a population's responses."""
    return populations.table(*(populations.POPULATIONS | populations.OTHERS)[name])["y"].to_numpy()


def sample(name, n, replicate):
    """Return n of those, drawn with replacement."""
    table = populations.POPULATIONS | populations.OTHERS
    return populations.sample(name, n, replicate, table)["y"].to_numpy()


def levels_by_kind(depth, n):
    """Return the levels of the knots, some between them, and the two with 3 values beyond."""
    knots = np.arange(1, 2**depth) / 2**depth
    return {"knots": knots, "between": BETWEEN, "far": np.array([3 / n, 1 - 3 / n])}


def substitute_model(depth):
    """Add the README's model, for any values and any normal base."""
    base = pm.Normal.dist(pm.Data("centre", 0.0), pm.Data("scale", 1.0))
    q = pq.QuantilePyramid("q", depth, concentration="robust")
    values = pm.Data("values", [0.0, 1.0])
    pq.SubstituteLikelihood("y", q, base=base, observed=values, shape=values.shape)


def scored(fit, name, levels):
    """Return whether the intervals at these levels cover, and their scores."""
    truth = np.quantile(population(name), levels, method="inverted_cdf")
    return scores(truth, fit.quantile(levels).values.reshape(-1, len(levels)))


def substitute_cell(name, n, depth, base, numbers):
    """Return one model's coverage, and its score over `fit_quantiles`', by the kind of level."""
    kinds = levels_by_kind(depth, n)
    levels = np.concatenate(list(kinds.values()))
    runs = []
    for number in numbers:
        replicate = 1000 * number + 10 * depth + int(WIDTHS[base])  # Each cell has its own samples.
        y = sample(name, n, replicate)
        data = {"values": y, "centre": y.mean(), "scale": WIDTHS[base] * y.std()}
        fit = own_models.posterior(substitute_model, [depth], data, replicate)[0]
        rival = pq.fit_quantiles(y, resolution=0, chains=1, draws=400, random_seed=replicate)
        runs.append([scored(fit, name, levels), scored(rival, name, levels)])
    (covered, score), (rival_covered, rival_score) = np.mean(runs, axis=0)
    # On a large tie both intervals are that one value, and both scores are zero.
    floor = 1e-3 * population(name).std()
    ratios = (score + floor) / (rival_score + floor)
    row = {"name": name, "n": n, "depth": depth, "base": base}
    kind_of = np.repeat(list(kinds), [len(of_kind) for of_kind in kinds.values()])
    for kind in kinds:
        row[kind] = covered[kind_of == kind].mean()
        row[f"{kind} score"] = np.exp(np.log(ratios[kind_of == kind]).mean())
    return row | {"fit_quantiles covers": rival_covered.mean()}


def substitute(numbers):
    """Print the substitute likelihood's figures by size and base, by depth, and by population."""
    jobs = [
        (name, n, depth, base, numbers)
        for depth in few(DEPTHS)
        for name in few(populations.POPULATIONS)
        for n in SIZES
        for base in WIDTHS
    ]
    table = in_parallel(substitute_cell, jobs)
    figures = table.columns[4:]
    title = "Substitute likelihood: coverage, and interval score over that of fit_quantiles"
    for keys in (["n", "base"], ["depth"]):
        show(title, table.groupby(keys)[figures].apply(summarised))
    show_halves(title, table.groupby("name", sort=False)[figures].apply(summarised).reset_index())


def small_cell(name, n, numbers):
    """Return the coverage and score of a small sample whose base has its population's moments."""
    levels = np.array([0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9])
    whole = population(name)
    runs = []
    for number in numbers:
        y = sample(name, n, number)
        data = {"values": y, "centre": whole.mean(), "scale": whole.std()}
        fit = own_models.posterior(substitute_model, [2], data, number)[0]
        rival = pq.fit_quantiles(y, resolution=0, chains=1, draws=400, random_seed=number)
        runs.append([scored(fit, name, levels), scored(rival, name, levels)])
    (covered, score), (rival_covered, rival_score) = np.mean(runs, axis=0)
    ratio = np.exp(np.log(score / rival_score).mean())
    return {"n": n, "covers": covered.mean(), "score": ratio, "fit_quantiles": rival_covered.mean()}


def small_samples(numbers):
    """Print the figures for samples that are too small to show a tail."""
    jobs = [
        (name, n, range(3 * len(numbers))) for name in few(populations.POPULATIONS) for n in (8, 15)
    ]
    table = in_parallel(small_cell, jobs)
    show("Small samples, at depth 2", table.groupby("n")[table.columns[1:]].apply(summarised))


def exact_model(depth, family):
    """Add the exact likelihood round a random base, for any values that are near one in size."""
    base = getattr(pm, family).dist(pm.Normal("mu", 0, 1), pm.HalfNormal("sigma", 2))
    q = pq.QuantilePyramid("q", depth, concentration="robust")
    values = pm.Data("values", [0.5, 1.0])
    pq.PyramidLikelihood("y", q, base=base, observed=values, shape=values.shape)


def exact_run(name, n, depth, number):
    """Return whether each quantile of one fit covers, and whether asking for it warns."""
    rng = np.random.default_rng([n, depth, number])
    levels = np.concatenate(list(levels_by_kind(depth, n).values()))
    family = "Normal"
    if name in ("the base", "the prior"):
        knots = np.linspace(0, 1, 2**depth + 1)
        if name == "the prior":
            knots[1:-1] = prior_knots(depth)[rng.integers(1000)]
        u = np.append(rng.random(n), levels)
        values = stats.norm.ppf(np.interp(u, np.linspace(0, 1, 2**depth + 1), knots))
        y, truth = np.split(rng.normal() + abs(rng.normal(0, 2)) * values, [n])
    else:
        whole = real_pyramids.population(name)
        y = rng.choice(whole, n)
        centre = y.mean()
        scale = y.std()
        if whole.min() > 0 and number % 2:
            family = "LogNormal"
            centre = 0
            scale = np.median(y)
        y = (y - centre) / scale
        truth = (np.quantile(whole, levels) - centre) / scale
    # This likelihood has many modes, so it gets as many chains as `pm.sample` runs at least.
    fit, is_overruled = own_models.posterior(exact_model, [depth, family], {"values": y}, number, 2)
    warns = []
    for level in levels:
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit.quantile(level)
        warns.append(bool(caught))
    covered = scores(truth, fit.quantile(levels).values.reshape(-1, len(levels)))[0]
    is_silent = ~np.array(warns)
    return {
        "name": name,
        "n": n,
        "covers": covered.mean(),
        "quantiles warn": 1 - is_silent.mean(),
        "fits warn": any(warns),
        "prior check warns": is_overruled,
        "chains disagree": fit.worst[1] > 1.1,
        "silent": is_silent.mean(),
        "silent and covered": (is_silent * covered).mean(),
    }


@cache
def prior_knots(depth):
    """Return draws of the robust prior."""
    return pm.draw(pq.QuantilePyramid.dist(depth, concentration="robust", size=1000), random_seed=1)


def exact_table(names, numbers, keys):
    """Print the means of `exact_run` by each of these keys, and the silent quantiles' coverage."""
    jobs = [
        (name, n, depth, number)
        for depth in few((2, 3, 4))
        for name in few(names)
        for n in few(SIZES)
        for number in numbers[: len(numbers) // (2 if n > 1000 else 1)]
    ]
    runs = in_parallel(exact_run, jobs)
    is_quiet = ~runs["prior check warns"] & ~runs["chains disagree"]
    runs["quiet"] = is_quiet * runs["silent"]
    runs["quiet and covered"] = is_quiet * runs["silent and covered"]
    runs["half"] = np.where(runs["name"].isin(names[::2]), "CHOSEN ON", "HELD OUT")
    for key in keys:
        table = runs.groupby(key, sort=False)[runs.columns[2:-1]].mean()
        table["silent ones cover"] = table.pop("silent and covered") / table.pop("silent")
        table["in fits with neither"] = table.pop("quiet and covered") / table.pop("quiet")
        show("Exact likelihood round a random base", table)


def exact(numbers):
    """Print how often the exact likelihood's quantiles warn on real values, and the rest cover."""
    exact_table(list(populations.POPULATIONS), numbers, ["n", "name", "half"])


def false_alarms(numbers):
    """Print how often they warn where the values come from the base, or from the whole prior."""
    exact_table(["the base", "the prior"], range(3 * len(numbers)), [["name", "n"], "name"])


def point_mass_cell(n, share, numbers):
    """Return how often rounded normal values warn, when this share of them is put at the mean."""
    warned = []
    for number in numbers:
        rng = np.random.default_rng([n, number])
        y = np.where(rng.random(n) < share, 0, rng.normal(0, 20, n).round())
        with pm.Model(), warnings.catch_warnings(record=True, action="always") as caught:
            q = pq.QuantilePyramid("q", 2)
            pq.PyramidLikelihood("y", q, base=pm.Normal.dist(0, 20), resolution=1, observed=y)
        warned.append(has_warned(caught, "such a point mass"))
    return {"n": n, "share": share, "warns": np.mean(warned)}


def point_masses(numbers):
    """Print how often the exact likelihood warns of a point mass, without one and with one."""
    jobs = [(n, share, range(25 * len(numbers))) for share in (0, 0.1) for n in SIZES]
    show("The warning of a point mass", in_parallel(point_mass_cell, jobs))


if __name__ == "__main__":
    run_sections(
        arguments(__doc__, 6), substitute, small_samples, exact, false_alarms, point_masses
    )
