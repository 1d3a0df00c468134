"""Both methods of fit_regression on simulated designs: RMSE, coverage, and the joint fit check."""

import numpy as np
import pandas as pd
from common import QUIET, arguments, covers, few, in_parallel, show
from designs import DESIGNS, LEVELS, OTHER_DESIGNS, PEER_RMSE, simulate_case

import pymc_quantile as pq

SHORT = {"robust": {"draws": 250}, "joint": {"chains": 1, "draws": 500, "tune": 150}}


def score(case, method, replicate):
    """Return one sample's squared error and coverage, and what its checks say."""
    data, formula, truth = simulate_case(case, replicate)
    options = {"random_seed": replicate, "cores": 1, **SHORT[method], **QUIET}
    fit = pq.fit_regression(formula, data, method=method, **options)
    draws = fit.coefficients(LEVELS)
    return {
        "case": case,
        "method": method,
        "squared error": np.mean((draws.values.mean(axis=(0, 1)) - truth) ** 2),
        "coverage": covers(draws, truth).mean(),
        "check fires": "FAILED" in fit.description.get("fit check", ""),
        "slopes differ": fit.equal_slopes()["p_value"].iloc[-1] < 0.05,
    }


if __name__ == "__main__":
    options = arguments(__doc__, 50)
    cases = options.only or [*DESIGNS, *(f"{name}_60" for name in DESIGNS), *OTHER_DESIGNS]
    jobs = [
        (case, method, replicate)
        for case in few(cases)
        for method in SHORT
        for replicate in options.numbers
        if method == "robust" or case.removesuffix("_60") in DESIGNS or case == "one_sided_5000"
    ]
    runs = in_parallel(score, jobs).groupby(["case", "method"], sort=False)
    table = pd.DataFrame({"rmse": runs["squared error"].mean() ** 0.5})
    for peer, scores in PEER_RMSE.items():
        table[f"over {peer}"] = table["rmse"] / table.index.get_level_values(0).map(scores)
    table["coverage"] = runs["coverage"].mean()
    table["its MC error"] = runs["coverage"].sem()
    show("Seven levels", table.join(runs[["check fires", "slopes differ"]].mean()))
