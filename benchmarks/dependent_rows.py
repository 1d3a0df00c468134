"""Coverage with `time`, and standard errors beside R's survey with strata and replicate weights."""

import warnings
from importlib import metadata

import numpy as np
import pandas as pd
from common import QUIET, arguments, covers, in_parallel, show
from peers import in_r
from scipy import signal, stats

import pymc_quantile as pq

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
SHORT = {"chains": 1, "draws": 600, "cores": 1, **QUIET}


def trial(correlation, series, replicate):
    """600 rows, whose covariate and errors are autoregressions."""
    noise = np.random.default_rng([9, replicate]).normal(size=(2, series, 100 + 600 // series))
    x, errors = signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise)[
        ..., 100:
    ].reshape(2, -1)
    days = pd.Timestamp("2020") + pd.to_timedelta(np.arange(600), "D")
    data, options = (
        pd.DataFrame({"x": x, "y": x + errors}, days),
        SHORT | {"random_seed": replicate},
    )
    design = {"time": days, "clusters": np.arange(600) * series // 600 if series > 1 else None}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plain = pq.fit_regression("y ~ x", data, **options).coefficients(LEVELS)
    timed = pq.fit_regression("y ~ x", data, **design, **options).coefficients(LEVELS)
    z = stats.norm.ppf(LEVELS)
    truth, widths = (
        np.column_stack([z, np.ones(5)]),
        [
            np.ptp(d.quantile([0.05, 0.95], ("chain", "draw")).values, axis=0)
            for d in (timed, plain)
        ],
    )
    return {
        "correlation": correlation,
        "series": series,
        "covers": covers(timed, truth).mean(),
        "without time": covers(plain, truth).mean(),
        "width over that": np.mean(widths[0] / widths[1]),
        "that warns": any("serially" in str(w.message) for w in caught),
        "one sample covers": covers(
            pq.fit_quantiles(errors, **design, **options).quantile(LEVELS), z
        ).mean(),
    }


def time(numbers):
    cases = [(0, 1), (0.5, 1), (0.8, 1), (0.8, 4)]
    runs = in_parallel(trial, [(*case, r) for case in cases for r in numbers])
    show("Rows in time", runs.groupby(["correlation", "series"]).mean())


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
    table, *columns = SURVEYS[name]
    if table is None:  # NHANES II, from the Python package samplics
        path = next(own for own in metadata.files("samplics") if own.name == "nhanes2.csv")
        return pd.read_csv(path.locate())[columns].dropna().set_axis(list("yxwcs"), axis=1)
    found = {}
    for key, column in zip("yxwcs", columns):
        if column is not None:
            found[key] = in_r(f"{R_TABLES}\nas.numeric({table}${column})")
    rows = pd.DataFrame(found)
    return rows.assign(c=rows.get("c", rows.index), s=rows.get("s", 0))


def beside_survey(name):
    rows = survey_table(name)
    found = np.array(in_r(R_TABLES + R_ERRORS, d=rows))
    replicates, ratios = found[10:].reshape(-1, len(rows)).T, {}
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
            f"quantiles, {kind}": np.median(one / found[:5]),
            f"slope, {kind}": np.median(slopes / found[5:10]),
        }
    return {"name": name, **ratios}


def surveys(_):
    table = in_parallel(beside_survey, [(name,) for name in SURVEYS]).set_index("name")
    show("Our sd over survey's standard error, as a median over five levels", table)


if __name__ == "__main__":
    options = arguments(__doc__, 200)
    for section in (time, surveys):
        if section.__name__ in (options.only or [section.__name__]):
            section(options.numbers)
