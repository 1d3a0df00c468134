"""`fit_quantiles` on real populations that are seen only through intervals.

The truth is the population's own. Sections: tables, gini, quartiles, overlaps, alarms and speed.
"""

import warnings

import numpy as np
import pandas as pd
from bracketed_populations import (
    LEVELS,
    LISTED,
    OTHERS,
    by_fixed_splits,
    by_lines,
    generator,
    inspected,
    sample,
    turnbull,
    values_of,
)
from common import (
    arguments,
    covers,
    has_warned,
    in_parallel,
    run_sections,
    show,
    show_halves,
    timed,
)

import pymc_quantile as pq

SIZES = (300, 20_000)
SHORT = {"chains": 1, "draws": 400}
PARTS = {
    "chosen on": list(LISTED)[::2],
    "held out": list(LISTED)[1::2],
    "all ten": list(LISTED),
    "eight others": list(OTHERS),
}


def fitted(edges, counts, seed):
    """Return the fit to a table of brackets."""
    brackets = pd.IntervalIndex.from_breaks(edges)
    return pq.fit_quantiles(brackets, weights=counts, random_seed=seed, **SHORT)


def one_table(name, size, brackets, replicate):
    """Return the coverage, and the errors and widths of our method and of the simpler ones."""
    edges, counts = sample(name, size, brackets, replicate)
    truth = np.quantile(values_of(name), LEVELS)
    draws = fitted(edges, counts, replicate).quantile(LEVELS)
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1))
    splits = by_fixed_splits(edges, counts, np.random.default_rng(replicate))
    return {
        "name": name,
        "size": size,
        "brackets": brackets,
        "coverage": covers(draws, truth).mean(),
        "error": np.abs(median - truth).mean(),
        "error of lines": np.abs(by_lines(edges, counts) - truth).mean(),
        "width": np.mean(high - low),
        "width of splits": np.ptp(np.quantile(splits, [0.05, 0.95], axis=0), axis=0).mean(),
    }


def tables(replicates):
    """Print the coverage, the error over the lines', and the width over the fixed splits'."""
    cells = [(name, n, k) for name in LISTED | OTHERS for n in SIZES for k in (5, 10, 20)]
    table = in_parallel(one_table, [(*cell, r) for cell in cells for r in replicates])
    table = table.groupby(["name", "size", "brackets"]).mean()
    table["error"] = np.log(table["error"] / table.pop("error of lines"))
    table["width"] = np.log(table["width"] / table.pop("width of splits"))
    for title, names in PARTS.items():
        means = table.loc[names].groupby(["size", "brackets"]).mean()
        means.loc[("all", "5 and 10"), :] = means.drop(20, level="brackets").mean()
        show(title, means.assign(error=np.exp(means["error"]), width=np.exp(means["width"])))
    show("Coverage by population", table["coverage"].unstack(["size", "brackets"]))


def gini_of(values):
    """Return the Gini index of a population."""
    ranks = (np.arange(len(values)) + 0.5) / len(values)
    return np.mean((2 * ranks - 1) * np.sort(values)) / values.mean()


def one_gini(name, size, replicate):
    """Return whether ten brackets cover the Gini index and the mean, and the former's width."""
    values = values_of(name)
    edges, counts = sample(name, size, 10, replicate)
    fit = fitted(np.append(0, edges[1:]), counts, replicate)
    index = fit.gini()
    return {
        "name": name,
        f"Gini, {size}": float(covers(index, gini_of(values))),
        f"width, {size}": np.ptp(np.quantile(index, [0.05, 0.95])),
        f"mean, {size}": float(covers(fit.mean(), values.mean())),
    }


def gini(replicates):
    """Print that for the populations with no negative value."""
    for names in (LISTED, OTHERS):
        names = [name for name in names if values_of(name).min() >= 0]
        table = in_parallel(one_gini, [(m, n, r) for m in names for n in SIZES for r in replicates])
        show_halves("Ten brackets", table.groupby("name", sort=False).mean().reset_index())


def one_with_quartiles(name, size, replicate):
    """Return the coverage from a sample's three quartiles: at those, between, and beyond them."""
    values = values_of(name)
    levels = np.array([0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9])
    published = np.quantile(generator(name, size, replicate).choice(values, size), levels[1::2])
    lower = 0 if values.min() >= 0 else None
    brackets = pq.brackets_from_quantiles(levels[1::2], published, n=size, lower=lower)
    draws = pq.fit_quantiles(brackets, random_seed=replicate, **SHORT).quantile(levels)
    is_covered = covers(draws, np.quantile(values, levels))
    kinds = {"at": [1, 3, 5], "between": [2, 4], "beyond": [0, 6]}
    return {"name": name} | {f"{kind}, {size}": is_covered[at].mean() for kind, at in kinds.items()}


def quartiles(replicates):
    """Print that for small, middling and large samples."""
    for names in (LISTED, OTHERS):
        cases = [(name, n, r) for name in names for n in (40, *SIZES) for r in replicates]
        table = in_parallel(one_with_quartiles, cases).groupby("name", sort=False).mean()
        show_halves("Three quartiles", table.reset_index())


def one_with_overlaps(name, size, times, replicate):
    """Return the coverage where each row has inspections of its own, and of Turnbull's estimate."""
    values = values_of(name)
    rng = generator(name, size, times, replicate)
    intervals = inspected(rng.choice(values, size), values, rng, times)
    fit = pq.fit_quantiles(intervals, random_seed=replicate, **SHORT)
    truth = np.quantile(values, LEVELS)
    row = {"name": name, f"{size}, {times}": covers(fit.quantile(LEVELS), truth).mean()}
    if size == SIZES[0]:
        row[f"Turnbull, {times}"] = covers(fit.cdf(truth), turnbull(intervals, truth)).mean()
    return row


def overlaps(replicates):
    """Print that with one inspection a row, and with three, from half of the replicates."""
    kinds = [(size, times) for size in (SIZES[0], 5000) for times in (1, 3)]
    cases = [(name, *kind, r) for name in LISTED for kind in kinds for r in replicates[::2]]
    table = in_parallel(one_with_overlaps, cases).groupby("name", sort=False).mean()
    show_halves("Overlapping intervals, by rows and inspections", table.reset_index())


def warns(text, *arguments, **options):
    """Return the fit to these data, and whether it warned with this text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = pq.fit_quantiles(*arguments, **SHORT, **options)
    return fit, has_warned(caught, text)


def one_cumulative(name, size, brackets, replicate):
    """Return whether a table's counts are taken for cumulative ones, and whether their sums are."""
    edges, counts = sample(name, size, brackets, replicate)
    kinds = {"plain": counts, "cumulative": counts.cumsum()}
    table = pd.IntervalIndex.from_breaks(edges)
    fired = {kind: warns("cumulative", table, weights=given)[1] for kind, given in kinds.items()}
    return {"brackets": brackets} | fired


def one_rounded(name, size, step, replicate):
    """Return the coverage of a fit to values in steps of so many sds, and whether it warned."""
    rng = generator(name, size, replicate)
    population = values_of(name)
    population = population + rng.normal(0, 0.02 * population.std(), len(population))
    width = step * population.std()
    y = width * np.round(rng.choice(population, size) / width)
    fit, warned = warns("is coarse", y, resolution=width, lower=-np.inf, random_seed=replicate)
    coverage = covers(fit.quantile(LEVELS), np.quantile(population, LEVELS)).mean()
    return {"name": name, "size": size, "step": step, "coverage": coverage, "warned": warned}


def alarms(replicates):
    """Print how often the warnings of cumulative counts and of a coarse resolution fire."""
    few = replicates[::5]
    cells = [(name, n, k) for name in LISTED for n in SIZES for k in (5, 10, 20)]
    table = in_parallel(one_cumulative, [(*cell, r) for cell in cells for r in few])
    show("Taken for cumulative", table.groupby("brackets").mean())
    cells = [(name, n, step) for name in LISTED for n in SIZES for step in (0.03, 0.1, 0.3, 1)]
    table = in_parallel(one_rounded, [(*cell, r) for cell in cells for r in few])
    show(
        "Coverage, by whether it warned", table.groupby("warned")["coverage"].agg(["mean", "size"])
    )
    cells = table.groupby(["name", "size", "step"]).mean()
    kinds = pd.cut(cells["coverage"], [-1, 0.6, 0.8, 1])
    show("Warned, by coverage", cells.groupby(kinds, observed=True)["warned"].agg(["mean", "size"]))


def speed(replicates):
    """Print the time of a default fit to ten brackets, for ever larger counts."""
    edges, counts = sample("wages", 300, 10, replicates.start)
    brackets = pd.IntervalIndex.from_breaks(edges)
    seconds = {
        300 * factor: min(
            timed(pq.fit_quantiles, brackets, weights=factor * counts)[1] for _ in range(3)
        )
        for factor in (1, 10**3, 10**7)
    }
    table = pd.Series(seconds, name="seconds").to_frame()
    show("Ten brackets", table.assign(ratio=table["seconds"] / seconds[300]))


if __name__ == "__main__":
    run_sections(arguments(__doc__, 30), tables, gini, quartiles, overlaps, alarms, speed)
