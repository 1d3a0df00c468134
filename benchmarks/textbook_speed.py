"""Time and pinball loss of the default fit on textbook regressions, beside QuantReg."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import textbook
from common import QUIET, arguments, few, in_parallel, regression_quantiles, show, timed
from populations import LEVELS

import pymc_quantile as pq

FOLDS = 5
BOOTSTRAP = 100
TIMED = 10
CASES = {f"{item}: {formula}": (package, item) for package, item, formula in textbook.REGRESSIONS}
CASES["rain: mm ~ humidity + pressure"] = ()


def load(case):
    """Return a case's rows. Those of rain are simulated, with 60% zeros."""
    if CASES[case]:
        return textbook.rows(*CASES[case])
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["humidity", "pressure"])
    amount = rng.gamma(0.8, 8 * np.exp(0.3 * data["humidity"]))
    return data.assign(mm=amount * (rng.random(1000) > 0.6))


def pinball(y, quantiles):
    """Return the mean check loss of predicted quantiles (row, level)."""
    error = y[:, None] - quantiles
    return np.maximum(error * LEVELS, error * np.subtract(LEVELS, 1)).mean()


def bootstrap_seconds(x, y):
    """Return the time of bootstrapping QuantReg, scaled up from `TIMED` resamples."""
    rng = np.random.default_rng(0)
    resamples = rng.integers(len(y), size=(TIMED, len(y)))
    _, seconds = timed(lambda: [sm.QuantReg(y[r], x[r]).fit(q) for r in resamples for q in LEVELS])
    return seconds * BOOTSTRAP / TIMED


def run(case):
    """Return one case's time, and its loss over that of the exact regression quantiles."""
    formula = case.split(": ")[1]
    options = {"cores": 1, "random_seed": 0, **QUIET}
    pq.fit_regression("foodexp ~ income", pq.datasets.engel(), draws=10, **options)
    fit, seconds = timed(pq.fit_regression, formula, load(case), **options)
    design = fit.training.design
    x = np.column_stack([np.ones(len(design.y)), design.x])
    y = design.y
    # Both methods get the very same columns in every fold.
    data = pd.DataFrame(design.x).add_prefix("x")
    plain = "y ~ " + " + ".join(data)
    losses = np.zeros(2)
    folds = np.random.default_rng(0).permutation(len(y)) % FOLDS
    for out in (folds == fold for fold in range(FOLDS)):
        of_fold = pq.fit_regression(plain, data.assign(y=y)[~out], draws=100, **options)
        theirs = x[out] @ regression_quantiles(x[~out], y[~out], LEVELS).T
        losses += (
            pinball(y[out], of_fold.predict(data[out], LEVELS).values),
            pinball(y[out], theirs),
        )
    in_sample = pinball(y, fit.predict(levels=LEVELS).values)
    return {
        "case": case[:36],
        "rows a term": len(y) / x.shape[1],
        "seconds": seconds,
        "over bootstrap": seconds / bootstrap_seconds(x, y),
        "in sample": in_sample / pinball(y, x @ regression_quantiles(x, y, LEVELS).T),
        "held out": losses[0] / losses[1],
    }


if __name__ == "__main__":
    only = arguments(__doc__, 1).only
    table = in_parallel(run, [(c,) for c in few(CASES) if not only or c.split(":")[0] in only])
    show("Time, and pinball loss over the exact regression quantiles'", table.set_index("case"))
    print(np.exp(np.log(table[["over bootstrap", "held out"]]).mean()).round(3).to_string())
