"""RMSE and coverage of fit_regression's coefficients on simulated designs, beside the peers'."""

import numpy as np
import pandas as pd
from common import QUIET, arguments, covers, in_parallel, show
from designs import DESIGNS, LEVELS, OTHER_DESIGNS, PEER_RMSE, simulate_case

import pymc_quantile as pq


def score(case, replicate, at_defaults):
    data, formula, truth = simulate_case(case, replicate)
    short = {} if at_defaults else {"chains": 1, "draws": 500, "tune": 150}
    fit = pq.fit_regression(formula, data, random_seed=replicate, cores=1, **short, **QUIET)
    draws, summary = fit.coefficients(LEVELS), fit.summary(LEVELS)
    return {
        "case": case,
        "squared error": np.mean((draws.values.mean(axis=(0, 1)) - truth) ** 2),
        "coverage": covers(draws, truth).mean(),
        "ess": np.nan if short else summary["ess_bulk"].min(),
        "r_hat": np.nan if short else summary["r_hat"].max(),
        "% divergent": np.nan
        if short
        else 100 * float(fit.idata["sample_stats"]["diverging"].mean()),
        "rerun": "second" in fit.description["sampling"],
    }


if __name__ == "__main__":
    options = arguments(__doc__, 50)
    cases = options.only or [*DESIGNS, *OTHER_DESIGNS]
    # One short chain measures accuracy well enough. The first few replicates of the six designs
    # run at the defaults, for the diagnostics that a user would see.
    jobs = [(c, r, c in DESIGNS and r < options.first + 3) for c in cases for r in options.numbers]
    runs = in_parallel(score, jobs).groupby("case", sort=False)
    table = pd.DataFrame({"rmse": runs["squared error"].mean() ** 0.5})
    for peer, scores in PEER_RMSE.items():
        table[f"over {peer}"] = table["rmse"] / pd.Series(scores)
    table["coverage"], table["its MC error"] = runs["coverage"].mean(), runs["coverage"].sem()
    table = table.join(
        runs.agg({"ess": "min", "r_hat": "max", "% divergent": "max", "rerun": "sum"})
    )
    show("Accuracy, and the worst diagnostics at the defaults", table)
    print(f"Mean RMSE over qrjoint's: {table['over qrjoint'].mean():.3f}")
