"""How often the regression's tests and its fit check fire, when they should and when not."""

import numpy as np
import pandas as pd
import populations
from common import QUIET, arguments, in_parallel, run_sections, show
from peers import in_r

import pymc_quantile as pq

SHORT = {"chains": 1, "draws": 200, "cores": 1, **QUIET}
# rows, slopes, clusters
NULLS = [
    (100, 1, 0),
    (500, 1, 0),
    (500, 10, 0),
    (5000, 10, 0),
    (4000, 80, 0),
    (1000, 1, 50),
    (1000, 2, 100),
]


def table(rows, slopes, clusters, fan, replicate):
    """Return rows and their clusters, with skewed errors whose spread changes by `fan`."""
    rng = np.random.default_rng([rows, slopes, replicate])
    x = rng.uniform(-1, 1, (rows, slopes))
    noise = rng.gamma(3, size=rows)
    unit = None
    if clusters:
        unit = np.arange(rows) % clusters
        x[:, 0] = x[unit, 0]
        noise = noise + rng.gamma(2, size=clusters)[unit]
    return pd.DataFrame(x).add_prefix("x").assign(y=x[:, 0] + (1 + fan * x[:, 0]) * noise), unit


def slopes_trial(design, fan, replicate):
    """Return whether the test of equal slopes rejects at 5% in one sample."""
    data, unit = table(*design, fan, replicate)
    fit = pq.fit_regression(
        "y ~ .", data, clusters=unit, random_seed=replicate, **SHORT | {"draws": 30}
    )
    p_values = fit.equal_slopes()["p_value"]
    return {"design": design, "one term": p_values.iloc[0] < 0.05, "all": p_values.iloc[-1] < 0.05}


def equal_slopes(numbers):
    """Print how often the test of equal slopes rejects a true null."""
    runs = in_parallel(slopes_trial, [(d, 0, r) for d in NULLS for r in numbers])
    show("True nulls rejected at 5%, by (rows, slopes, clusters)", runs.groupby("design").mean())


ANOVA = """
library(quantreg)
suppressWarnings(sapply(split(d[-1], d$replicate), function(rows)
    anova(rq(y ~ ., c(0.1, 0.25, 0.5, 0.75, 0.9), rows))$table$pvalue))
"""


def power(numbers):
    """Print that test's rejections beside those of quantreg's `anova`."""
    rows = {}
    for design in NULLS[1:3]:
        for fan in (0, 0.25):
            ours = in_parallel(slopes_trial, [(design, fan, r) for r in numbers])["all"].mean()
            tables = pd.concat({r: table(*design, fan, r)[0] for r in numbers}, names=["replicate"])
            theirs = np.mean(np.array(in_r(ANOVA, d=tables.reset_index(0))) < 0.05)
            rows[design[1], fan] = {"ours": ours, "anova": theirs}
    show("Rejections at 500 rows, by slopes and fan", pd.DataFrame(rows).T)


def check_trial(name, replicate):
    """Return whether the fit check fails in one sample, and whether it names x."""
    rng = np.random.default_rng([7, replicate])
    options = {}
    x, z, noise = rng.normal(size=(3, 300))
    unit = np.arange(300) % 60
    formula, y = {
        "wrong: x^2": ("y ~ x + z", x**2 + noise),
        "wrong: sin 5x": ("y ~ x", np.sin(5 * x) + 0.5 * noise),
        "wrong: interaction": ("y ~ x + z", x + z + x * z + noise),
        "wrong: diamonds": ("y ~ x", None),
        "true: line": ("y ~ x + z", x + noise),
        "true: fan, skewed": ("y ~ w + z", np.exp(x / 2) * np.exp(noise)),
        "true: square": ("y ~ x + I(x ** 2)", x**2 + rng.standard_t(2, 300)),
        "true: rounded": ("y ~ x", (3 * (x + noise)).round()),
        "true: clusters": ("y ~ v + z", noise[unit] + 0.5 * x),
    }[name]
    data = {"x": x, "z": z, "w": np.exp(x / 2), "v": z[unit], "y": y}
    if y is None:
        data = populations.sample("diamonds", 300, replicate).rename(columns={"x1": "x"})
    if "clusters" in name:
        options = {"clusters": unit}
    fit = pq.fit_regression(formula, data, random_seed=replicate, **SHORT, **options)
    line = fit.description["fit check"]
    return {"name": name, "fails": "FAILED" in line, "names x": "s(x)" in line}


def fit_check(numbers):
    """Print how often the fit check fails for true and for wrong formulas."""
    names = [f"wrong: {n}" for n in ("x^2", "sin 5x", "interaction", "diamonds")]
    names += [f"true: {n}" for n in ("line", "fan, skewed", "square", "rounded", "clusters")]
    runs = in_parallel(check_trial, [(name, r) for name in names for r in numbers])
    show("The fit check, at 300 rows", runs.groupby("name").mean())


if __name__ == "__main__":
    run_sections(arguments(__doc__, 400), equal_slopes, power, fit_check)
