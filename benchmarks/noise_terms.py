"""A grouping or a curve that is only noise, or 1% of censoring, should change nothing."""

import numpy as np
import pandas as pd
import populations
from common import SHORT, arguments, in_parallel, show, summarised

import pymc_quantile as pq

ROWS = 1000
VARIANTS = {"plain": "", "grouping": " + (1 | g)", "curve": " + s(t)", "censoring": ""}


def bounds(name, variant, replicate):
    """Return the means and 90% intervals of one sample's plain terms, under one variant."""
    rows = populations.sample(name, ROWS, replicate)
    formula = populations.formula(rows)
    terms = ["Intercept", *rows.columns[1:]]
    rng = np.random.default_rng([9, replicate])
    rows = rows.assign(g=rng.integers(30, size=ROWS), t=rng.uniform(-1, 1, ROWS))
    lost = None
    if variant == "censoring":
        whole = populations.table(*populations.POPULATIONS[name])["y"].to_numpy()
        limits = np.where(rng.random(ROWS) < 0.02, rng.choice(whole, ROWS), np.inf)
        lost = rows["y"] > limits
        rows = rows.assign(y=np.minimum(rows["y"], limits))
    fit = pq.fit_regression(
        formula + VARIANTS[variant], rows, censored=lost, random_seed=replicate, **SHORT
    )
    draws = fit.coefficients(populations.LEVELS).sel(term=terms).values[0]
    return [draws.mean(axis=0), *np.quantile(draws, [0.05, 0.95], axis=0)]


def population(name, numbers):
    """Return each variant's coverage on one population, and its score over the plain fit."""
    truth = np.array(populations.reference(name)["coefficients"])
    scores = {
        variant: populations.scores(
            truth, *np.swapaxes([bounds(name, variant, replicate) for replicate in numbers], 0, 1)
        )
        for variant in VARIANTS
    }
    result = {"name": name}
    for variant, ours in scores.items():
        coverage, _, score = populations.beside_classical(ours, scores["plain"])
        result |= {f"{variant} covers": coverage, f"{variant} score": score}
    return result


if __name__ == "__main__":
    options = arguments(__doc__, 30)
    jobs = [(name, options.numbers) for name in options.only or populations.POPULATIONS]
    table = in_parallel(population, jobs).set_index("name").drop(columns="plain score")
    show("Scores are over the plain fit's", pd.concat([table, summarised(table).to_frame("ALL").T]))
