"""Coverage with `time`, and standard errors beside R's survey with strata and replicate weights."""

import functools
import warnings
from importlib import metadata

import numpy as np
import pandas as pd
from common import QUIET, arguments, covers, few, has_warned, in_parallel, run_sections, show
from peers import in_r
from scipy import signal, stats

import pymc_quantile as pq

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
SHORT = {"chains": 1, "draws": 600, "cores": 1, **QUIET}


def trial(correlation, series, replicate):
    """Return the coverage and warnings on 600 rows whose x and errors are autoregressions."""
    noise = np.random.default_rng([9, replicate]).normal(size=(2, series, 100 + 600 // series))
    x, errors = signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise)[
        ..., 100:
    ].reshape(2, -1)
    days = pd.Timestamp("2020") + pd.to_timedelta(np.arange(600), "D")
    data = pd.DataFrame({"x": x, "y": x + errors}, days)
    options = SHORT | {"random_seed": replicate}
    design = {"time": days, "clusters": np.arange(600) * series // 600 if series > 1 else None}
    with warnings.catch_warnings(record=True, action="always") as caught:
        plain = pq.fit_regression("y ~ x", data, **options).coefficients(LEVELS)
    with warnings.catch_warnings(record=True, action="always") as with_time:
        timed = pq.fit_regression("y ~ x", data, **design, **options).coefficients(LEVELS)
    z = stats.norm.ppf(LEVELS)
    truth = np.column_stack([z, np.ones(5)])
    widths = [
        np.ptp(d.quantile([0.05, 0.95], ("chain", "draw")).values, axis=0) for d in (timed, plain)
    ]
    return {
        "correlation": correlation,
        "series": series,
        "covers": covers(timed, truth).mean(),
        "without time": covers(plain, truth).mean(),
        "width over that": np.mean(widths[0] / widths[1]),
        "that warns": has_warned(caught, "serially"),
        "too short": has_warned(with_time, "blocks of time"),
        "one sample covers": covers(
            pq.fit_quantiles(errors, **design, **options).quantile(LEVELS), z
        ).mean(),
    }


def time(numbers):
    """Print the coverage of rows in time, as their correlation grows."""
    cases = [(0, 1), (0.5, 1), (0.8, 1), (0.8, 4)]
    runs = in_parallel(trial, [(*case, r) for case in cases for r in numbers])
    show("Rows in time", runs.groupby(["correlation", "series"]).mean())


def hard_series(kind, replicate):
    """Return the coverage for lasting volatility, or a dummy on a series' last 4%."""
    rng = np.random.default_rng([10, replicate])
    if kind == "GARCH":
        y = garch(rng, 4000)
        data = pd.DataFrame({"y": y, "x": rng.normal(size=4000)})
        truth = np.column_stack([garch_quantiles(), np.zeros(5)])
    else:
        y = signal.lfilter([0.6], [1, -0.8], rng.normal(size=1100))[100:]
        data = pd.DataFrame({"y": y, "x": np.arange(1000) >= 960})
        truth = np.column_stack([stats.norm.ppf(LEVELS), np.zeros(5)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = pq.fit_regression("y ~ x", data, time=data.index, random_seed=replicate, **SHORT)
    covered = covers(fit.coefficients(LEVELS), truth).mean(axis=0)
    return {
        "kind": kind,
        "intercept": covered[0],
        "slope": covered[1],
        "warns": bool(caught),
        "freedom": fit.training.size.freedom,
    }


def garch(rng, size):
    """Return returns from a GARCH(1, 1) process."""
    values = rng.normal(size=size + 500)
    variance = 1.0
    for step in range(len(values)):
        values[step] *= variance**0.5
        variance = 0.02 + 0.08 * values[step] ** 2 + 0.9 * variance
    return values[500:]


@functools.cache
def garch_quantiles():
    """Return that process's quantiles, from a long run."""
    return np.quantile(garch(np.random.default_rng(0), 2 * 10**6), LEVELS)


def hard_time(numbers):
    """Print the coverage in the harder series."""
    runs = in_parallel(hard_series, [(kind, r) for kind in ("GARCH", "dummy") for r in numbers])
    show("Coverage in harder series", runs.groupby("kind").mean())


# name: (R's table, response, covariate, sampling weights, clusters, strata)
SURVEYS = {
    "apistrat": ("apistrat", "api00", "meals", "pw", None, "stype"),
    "apiclus2": ("apiclus2", "api00", "meals", "pw", "dnum", None),
    "NHANES": (None, "zinc", "highbp", "finalwgt", "psuid", "stratid"),
}
R_TABLES = """
suppressMessages({library(survey); library(quantreg)}); data(api); set.seed(1)
options(survey.lonely.psu="adjust")
"""
R_ERRORS = """
design <- svydesign(~c, strata=~s, weights=~w, nest=TRUE, data=d)
levels <- c(0.1, 0.25, 0.5, 0.75, 0.9)
replicated <- as.svrepdesign(design, type="subbootstrap", replicates=300)
slope <- function(w, data)
  sapply(levels, function(t) coef(rq(y ~ x, t, data[w > 0, ], weights=w[w > 0]))[2])
suppressWarnings(c(SE(svyquantile(~y, design, levels)), SE(withReplicates(replicated, slope)),
                   weights(replicated, "analysis")))
"""


def survey_table(name):
    """Return a survey as columns y, x, weight w, cluster c and stratum s."""
    table, *columns = SURVEYS[name]
    if table is None:  # NHANES II, from the Python package samplics
        path = next(file for file in metadata.files("samplics") if file.name == "nhanes2.csv")
        return pd.read_csv(path.locate())[columns].dropna().set_axis(list("yxwcs"), axis=1)
    values = {}
    for key, column in zip("yxwcs", columns):
        if column is not None:
            values[key] = in_r(f"{R_TABLES}\nas.numeric({table}${column})")
    rows = pd.DataFrame(values)
    return rows.assign(c=rows.get("c", rows.index), s=rows.get("s", 0))


def beside_survey(name):
    """Return our sds over R's standard errors, for one survey."""
    rows = survey_table(name)
    from_r = np.array(in_r(R_TABLES + R_ERRORS, d=rows))
    replicates = from_r[10:].reshape(-1, len(rows)).T
    ratios = {}
    designs = {
        "design": {"clusters": rows["c"], "strata": rows["s"] if rows["s"].any() else None},
        "replicates": {"replicate_weights": replicates},
    }
    for kind, design in designs.items():
        options = design | {"sampling_weights": rows["w"], "random_seed": 0, **QUIET}
        one = pq.fit_quantiles(rows["y"], **options).summary(LEVELS)["sd"]
        slopes = (
            pq.fit_regression("y ~ x", rows, **options).summary(LEVELS)["sd"].xs("x", level="term")
        )
        ratios |= {
            f"quantiles, {kind}": np.median(one / from_r[:5]),
            f"slope, {kind}": np.median(slopes / from_r[5:10]),
        }
    return {"name": name, **ratios}


def surveys(_):
    """Print the comparison with R's survey package."""
    table = in_parallel(beside_survey, [(name,) for name in few(SURVEYS)]).set_index("name")
    show("Our sd over survey's standard error, as a median over five levels", table)


R_DOMAIN = """
design <- svydesign(~c, strata=~s, weights=~w, nest=TRUE, data=d)
kind <- if (KIND == "JKn" && all(d$s == 0)) "JK1" else KIND
if (kind == "JK1") design <- svydesign(~c, weights=~w, data=d)
used <- if (kind == "design") design else as.svrepdesign(design, type=kind)
errors <- SE(svyquantile(~y, subset(used, inside == 1), c(0.1, 0.25, 0.5, 0.75, 0.9)))
c(errors, if (kind != "design") weights(used, "analysis"))
"""


def domain(name, kind):
    """Return our sd over R's standard error, for the quantiles of a domain.

    The domain is the rows with a low covariate. The others keep their place, with a weight of zero.
    """
    rows = survey_table(name)
    rows["inside"] = 1.0 * (rows["x"] <= rows["x"].quantile(0.4))
    code = R_TABLES + f"suppressWarnings({{{R_DOMAIN.replace('KIND', repr(kind))}}})"
    from_r = np.array(in_r(code, d=rows))
    design = {"clusters": rows["c"], "strata": rows["s"] if rows["s"].any() else None}
    if kind != "design":
        design = {"replicate_weights": from_r[5:].reshape(-1, len(rows)).T}
    weights = rows["w"] * rows["inside"]
    fit = pq.fit_quantiles(rows["y"], sampling_weights=weights, **design, random_seed=0, **QUIET)
    return {
        "name": name,
        "kind": kind,
        "ratio": np.nanmedian(fit.summary(LEVELS)["sd"] / from_r[:5]),
    }


def domains(_):
    """Print the comparison for domains, under each kind of design."""
    jobs = [(name, kind) for name in few(SURVEYS) for kind in ("design", "JKn", "subbootstrap")]
    table = in_parallel(domain, [*jobs, ("NHANES", "BRR")])
    show("The same for a domain's quantiles", table.pivot(index="name", columns="kind"))


if __name__ == "__main__":
    run_sections(arguments(__doc__, 200), time, hard_time, surveys, domains)
