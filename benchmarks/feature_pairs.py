"""Every pair of the regression's features, on simulations, and the test of a flat curve."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import SHORT, arguments, covers, in_parallel, run_sections, show
from scipy import signal, stats

import pymc_quantile as pq
from pymc_quantile.designs import combinations

ROWS = 900
LEVELS = np.array([0.25, 0.5, 0.75])
# Each feature's name among the refusals, where it has one.
FEATURES = {
    "groups": "",
    "slopes": "",
    "curve": "",
    "censoring": "`censored`",
    "counts": "",
    "weights": "`sampling_weights`",
    "clusters": "`clusters`",
    "two-way": "`crossed_clusters`",
    "strata": "`strata`",
    "replicates": "`replicate_weights`",
    "time": "`time`",
    "Dask": combinations.DASK,
}


def series(rng, size):
    """Return an autoregression with correlation 0.8 and unit variance."""
    return signal.lfilter([0.6], [1, -0.8], rng.normal(size=size + 50))[50:]


def normals(features, labels, rng):
    """Return standard normals that depend on each other as the features say."""
    parts = [series(rng, ROWS) if "time" in features else rng.normal(size=ROWS)]
    if features & {"clusters", "two-way", "replicates"}:
        parts.append(0.7 * rng.normal(size=50)[labels["cluster"]])
    if "two-way" in features:
        parts.append(0.7 * rng.normal(size=30)[labels["crossed"]])
    return sum(parts) / np.sqrt(1 + 0.49 * (len(parts) - 1))


def simulate(features, rng):
    """Return the table, the formula and the options. x has the slope 1 + z / 5 at each level."""
    rows = pd.DataFrame({"step": np.arange(ROWS), "t": rng.uniform(0, 6, ROWS)})
    rows["cluster"] = rows["step"] // 18
    rows["crossed"] = rows["step"] % 30
    rows["stratum"] = rows["cluster"] % 5
    rows["g"] = rng.integers(40, size=ROWS)
    rows["h"] = rng.integers(40, size=ROWS)
    rows["x"] = 2 * stats.norm.cdf(normals(features, rows, rng)) - 1
    errors = normals(features, rows, rng)
    rows["y"] = rows["x"] + (1 + rows["x"] / 5) * errors
    formula = "y ~ x"
    options = {}
    if "groups" in features:
        rows["y"] += rng.normal(size=40)[rows["g"]]
        formula += " + (1 | g)"
    if "slopes" in features:
        intercepts, slopes = rng.normal(0, 0.5, (2, 40))[:, rows["h"]]
        rows["y"] += intercepts + slopes * rows["x"]
        formula += " + (x | h)"
    if "curve" in features:
        rows["y"] += np.sin(rows["t"])
        formula += " + s(t)"
    if "weights" in features:  # Rows with a high error are kept twice as often.
        rows["w"] = np.where(errors > 0.3 * rows["x"], 1, 2)
        rows = rows[rng.random(ROWS) < 1 / rows["w"]].copy()
        options["sampling_weights"] = "w"
    if "censoring" in features:
        limits = rng.normal(1.5, 1.5, len(rows))
        rows = rows.assign(lost=rows["y"] > limits, y=np.minimum(rows["y"], limits))
        options["censored"] = "lost"
    if "counts" in features:  # They are true counts only where rows coincide.
        rows["x"] = rows["x"].round(1)
        rows["y"] = rows["y"].round(2)
        kept = ["x", "y", *(c for c in rows if c not in ("x", "y") and is_used(c, features))]
        rows = rows.groupby(kept).size().rename("n").reset_index()
        options["weights"] = "n"
    return rows, formula, options | design_of(features, rows, rng)


def is_used(column, features):
    """Return whether any of these features needs a column."""
    users = {
        "step": {"time"},
        "t": {"curve"},
        "cluster": {"clusters", "two-way", "replicates"},
        "crossed": {"two-way"},
        "stratum": {"strata"},
        "g": {"groups"},
        "h": {"slopes"},
    }
    return column not in users or bool(users[column] & features)


def design_of(features, rows, rng):
    """Return the arguments that declare the features' sampling design."""
    options = {}
    if features & {"clusters", "two-way"}:
        options["clusters"] = "cluster"
    for feature, argument, column in (
        ("two-way", "crossed_clusters", "crossed"),
        ("strata", "strata", "stratum"),
        ("time", "time", "step"),
    ):
        if feature in features:
            options[argument] = column
    if "replicates" in features:
        factors = rng.multinomial(49, np.full(50, 0.02), 100).T[rows["cluster"]] * 50 / 49
        weights = rows.get("w", pd.Series(1, rows.index))
        options["sampling_weights"] = weights
        options["replicate_weights"] = factors * weights.to_numpy()[:, None]
    return options


def pair(first, second, numbers):
    """Return the slope's coverage with two features together."""
    features = {first, second}
    covered = []
    for replicate in numbers:
        rows, formula, options = simulate(features, np.random.default_rng([26, replicate]))
        if "Dask" in features:
            rows = dd.from_pandas(rows, npartitions=2)
        fit = pq.fit_regression(formula, rows, random_seed=replicate, **options, **SHORT)
        covered.append(
            covers(fit.coefficients(LEVELS).sel(term="x"), 1 + stats.norm.ppf(LEVELS) / 5)
        )
    return {"first": first, "second": second, "coverage": np.mean(covered)}


def pairs(numbers):
    """Print the coverage for every pair that is not refused."""
    jobs = [
        (first, second, numbers)
        for first, second in itertools.combinations(FEATURES, 2)
        if not combinations.conflict([FEATURES[first], FEATURES[second]])
    ]
    table = in_parallel(pair, jobs)
    show("The slope's coverage", table.pivot(index="first", columns="second"))

    show("Over all pairs", table["coverage"].describe())


def flat_curve(design, replicate):
    """Return a curve's test and coverage in one sample, when flat and when bent."""
    rng = np.random.default_rng([27, replicate])
    cluster = np.arange(1000) // 25
    if design == "clusters":
        x = rng.uniform(size=40)[cluster]
        y = rng.normal(size=40)[cluster] + rng.normal(size=1000)
        options = {"clusters": cluster}
    elif design == "independent":
        x, y = rng.normal(size=(2, 1000))
        options = {}
    else:
        x = np.arange(1000.0) if design == "a curve in time" else series(rng, 1000)
        y = series(rng, 1000)
        options = {"time": np.arange(1000)}
    result = {"design": design}
    bend = np.cos(2 * np.pi * stats.rankdata(x) / 1000)
    for name, truth in (("flat", 0 * x), ("bent", 0.7 * bend)):
        data = {"x": x, "y": y + truth}
        fit = pq.fit_regression("y ~ s(x)", data, random_seed=replicate, **options, **SHORT)
        result[f"rejects if {name}"] = fit.test("x", 0.5)["p_value"].iloc[0] < 0.05
        result[f"covers if {name}"] = covers(fit.quantile(0.5)[..., 0], truth).mean()
    return result


def curves(numbers):
    """Print the size and power of the test of a curve, under each design."""
    designs = "independent", "clusters", "a covariate in time", "a curve in time"
    runs = in_parallel(flat_curve, list(itertools.product(designs, numbers)))
    show("The test of s(x) at 5%, and its band", runs.groupby("design", sort=False).mean())


def few_crossed(years, shared_sd, terms, replicate):
    """Return a slope's coverage in 40 firms over some years, which share parts of x and of y."""
    rng = np.random.default_rng([28, replicate])
    firm, year = np.divmod(np.arange(40 * years).repeat(2), years)
    x, noise = (
        rng.normal(size=len(firm))
        + 0.5 * rng.normal(size=40)[firm]
        + shared_sd * rng.normal(size=years)[year]
        for _ in range(2)
    )
    rows = {"x": x, "y": x + noise, "firm": firm, "year": year}
    design = {"clusters": "firm", "crossed_clusters": "year"}
    fit = pq.fit_regression(f"y ~ {terms}", rows, random_seed=replicate, **design, **SHORT)
    coverage = covers(fit.coefficients(LEVELS).sel(term="x"), 1).mean()
    return {"years": years, "their sd": shared_sd, "terms": terms, "coverage": coverage}


def crossed(numbers):
    """Print the coverage under two-way clustering, where one way has few clusters."""
    cases = itertools.product((6, 12), (0, 0.4, 1), ("x", "x + (1 | firm)"), numbers)
    table = in_parallel(few_crossed, list(cases))
    show("Few crossed clusters", table.pivot_table("coverage", ["terms", "years"], "their sd"))


if __name__ == "__main__":
    run_sections(arguments(__doc__, 100), pairs, curves, crossed)
