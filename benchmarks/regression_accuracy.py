"""RMSE and coverage of fit_regression's coefficients on simulated designs, beside the peers'."""

import numpy as np
import pandas as pd
from common import QUIET, arguments, covers, in_parallel, show
from designs import DESIGNS, LEVELS, OTHER_DESIGNS, PEER_RMSE, simulate_case

import pymc_quantile as pq


def score(case, replicate):
    data, formula, truth = simulate_case(case, replicate)
    # The small designs run at the defaults, so that their diagnostics are the user's.
    short = {"chains": 1, "draws": 400, "tune": 150} if len(data) > 1000 else {}
    fit = pq.fit_regression(formula, data, random_seed=replicate, cores=1, **short, **QUIET)
    draws, summary = fit.coefficients(LEVELS), fit.summary(LEVELS)
    return {
        "case": case,
        "squared error": np.mean((draws.values.mean(axis=(0, 1)) - truth) ** 2),
        "coverage": covers(draws, truth).mean(),
        "ess": np.nan if short else summary["ess_bulk"].min(),
        "r_hat": np.nan if short else summary["r_hat"].max(),
        "% divergent": 100 * float(fit.idata["sample_stats"]["diverging"].mean()),
        "rerun": "second" in fit.description["sampling"],
    }


if __name__ == "__main__":
    options = arguments(__doc__, 50)
    cases = options.only or [*DESIGNS, *OTHER_DESIGNS]
    runs = in_parallel(score, [(c, r) for c in cases for r in options.numbers]).groupby(
        "case", sort=False
    )
    table = pd.DataFrame({"rmse": runs["squared error"].mean() ** 0.5})
    for peer, scores in PEER_RMSE.items():
        table[f"over {peer}"] = table["rmse"] / pd.Series(scores)
    table["coverage"], table["its MC error"] = runs["coverage"].mean(), runs["coverage"].sem()
    table = table.join(
        runs.agg({"ess": "min", "r_hat": "max", "% divergent": "max", "rerun": "mean"})
    )
    show("Accuracy, and the worst diagnostics of any replicate", table)
    print(f"Mean RMSE over qrjoint's: {table['over qrjoint'].mean():.3f}")
