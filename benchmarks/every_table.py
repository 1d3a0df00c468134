"""Random mixes of terms, groupings and designs on hundreds of public tables.

Each has a planted treatment with no effect (see `planted_tables`), and held-out rows judge the
predictions. Methods are chosen on every other table, and the rest are held out. `--replicates` is
the number of tables to look at, of which about half have the columns that are needed.
"""

import time
import warnings

import numpy as np
import pandas as pd
import planted_tables
from common import QUIET, arguments, in_parallel, in_source, show
from scipy import stats

import pymc_quantile as pq
from pymc_quantile.numerics.check_loss import check_loss

LEVELS = np.array([0.1, 0.5, 0.9])
OPTIONS = {"draws": 100, "cores": 1, "random_seed": 1, **QUIET}
TRAINING_SHARE = 0.7


def mean_loss(fit, rows):
    """Return a fit's mean check loss on these rows."""
    errors = rows["y"].to_numpy(float)[:, None] - fit.predict(rows, LEVELS).to_numpy()
    return float(check_loss(errors, LEVELS).mean())


def split(rows):
    """Return the training rows, and the others that are in their groups."""
    cut = int(TRAINING_SHARE * len(rows))
    train = rows[:cut]
    test = rows[cut:]
    for grouping in {"g", "h"} & set(rows):
        test = test[test[grouping].isin(train[grouping])]
    return train, test


def trial(mix, rows):
    """Fit one mix, and return what a user would see. Each `z` is t's effect over its sd."""
    train, test = split(rows)
    design = planted_tables.DESIGNS[mix.design]
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = pq.fit_regression(mix.formula, train, **OPTIONS, **design)
        draws = fit.effect("t", LEVELS, values=(0, 1)).to_numpy().reshape(-1, len(LEVELS))
        line = {"warnings": " | ".join(str(warning.message) for warning in caught)}
        line["loss"] = mean_loss(fit, test)
        line["seconds"] = time.process_time() - began
        if design:
            without = pq.fit_regression(mix.formula, train, **OPTIONS)
            line["by design"] = line["loss"] / mean_loss(without, test)
    z = draws.mean(axis=0) / np.maximum(draws.std(axis=0), 1e-9 * train["y"].std())
    return line | {f"z{level}": value for level, value in zip(LEVELS, z)}


def lines_of(cases):
    """Return a line for each of a table's cases. `loss` is over that of the first, plain one."""
    lines = []
    for mix, rows in cases:
        try:
            result = trial(mix, rows)
        except Exception as error:
            result = {"error": repr(error)}
        lines.append(mix._asdict() | result)
    plain = lines[0].get("loss", np.nan) if lines else None
    return [line | {"loss": line.get("loss", np.nan) / plain} for line in lines]


def one_table(name, half):
    """Return the lines of one table."""
    lines = lines_of(planted_tables.cases_of(name))
    return {"lines": [line | {"table": name, "half": half} for line in lines]}


def sweep(numbers):
    """Return a line for each mix of the tables with these numbers."""
    names = planted_tables.all_names()
    halves = "chosen on", "held out"
    jobs = [(names[number], halves[number % 2]) for number in numbers if number < len(names)]
    return pd.DataFrame(in_parallel(one_table, jobs)["lines"].sum())


def scores(lines):
    """Return the scores of some fits.

    `covers` should be 0.9, and `z scale` 1, which is less if the sds are too wide. `gross errors`
    is the share of effects that are over 4 sds out. `worse` is the share of fits that predict 25%
    worse than the plain one, and `moved` of those that the design alone makes 10% worse.
    """
    z = np.abs(lines.filter(regex="^z").dropna().to_numpy())
    lines = lines.reindex(columns=["error", "loss", "by design", "warnings"])
    messages = lines["warnings"].fillna("")
    return pd.Series(
        {
            "fits": len(lines),
            "errors": lines["error"].count(),
            "covers": (z < stats.norm.ppf(0.95)).mean(),
            "z scale": np.median(z) / stats.norm.ppf(0.75),
            "gross errors": (z > 4).mean(),
            "loss": np.exp(np.log(lines["loss"]).mean()),
            "worse": (lines["loss"] > 1.25).mean(),
            "moved": (lines["by design"] > 1.1).mean(),
            "warned": (messages != "").mean(),
            "not converged": messages.str.contains(in_source("did not converge")).mean(),
        }
    )


def totals(lines):
    """Return the scores of all the lines, and of each kind of term, grouping and design."""
    tables = {"all": scores(lines).to_frame("").T}
    for key in planted_tables.Mix._fields:
        tables[key] = pd.DataFrame({kind: scores(part) for kind, part in lines.groupby(key)}).T
    return pd.concat(tables)


if __name__ == "__main__":
    result = sweep(arguments(__doc__, 2000).numbers)
    for half, of_half in result.groupby("half"):
        show(f"{of_half['table'].nunique()} tables, {half}", totals(of_half))
