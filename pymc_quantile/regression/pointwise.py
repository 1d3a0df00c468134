"""The pointwise log-likelihood, for LOO."""

import numpy as np
import pandas as pd
from scipy import special

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.regression.laws.law import Law, log_density
from pymc_quantile.regression.robust.fit import Settings, fit_robust
from pymc_quantile.regression.tables.preparation import reweighted
from pymc_quantile.regression.tables.training import Training

_LEAST = -700.0  # A draw that rules a row out would leave LOO with nothing but NaN.
_FOLDS = 15
_REFIT = {"chains": 1, "draws": 200, "random_seed": 0, "progressbar": False}
_LEFT_OUT = 1e-6  # A row with this much of its weight keeps a category of its own from vanishing.


def repeats(training: Training) -> Array:
    """How many observations each row stands for."""
    return np.ceil(training.weights).astype(np.int64)


def by_observation(law: Law) -> Array:
    """Shape (draw, observation). A row that was seen several times is left out once for each."""
    training = law.training
    count = repeats(law.training)
    terms = law.steadied(_log_densities(law, training.design.frame, slice(None)))
    terms *= training.units.weights / count
    return terms if np.all(count == 1) else np.repeat(terms, count, axis=1)


def by_cluster(law: Law, draws: int) -> Array:
    """Shape (draw, cluster): its rows' log predictive densities, in a fit without that cluster.

    Weighting the draws cannot take a whole cluster out, so a fifteenth of them go in each refit.
    The terms are the same in every draw, but for a trace of noise that ArviZ needs.
    """
    training = law.training
    assert training.clusters is not None
    folds = training.clusters % _FOLDS
    terms = np.empty(len(training.clusters))
    for fold in np.unique(folds):
        is_out = folds == fold
        with checks.quietly():
            refit = fit_robust(
                reweighted(training, np.where(is_out, _LEFT_OUT, 1)), Settings.of(_REFIT)
            ).law
            logs = _log_densities(refit, training.design.rows(is_out), is_out)
        terms[is_out] = special.logsumexp(logs, axis=0, b=1 / len(logs))
    totals = np.bincount(training.clusters, terms * training.units.weights)
    return totals + 1e-9 * np.random.default_rng(0).random((draws, len(totals)))


def _log_densities(law: Law, frame: pd.DataFrame, chosen: slice | Array) -> Array:
    """A rounded row scores the mean density over its interval, and not the interval's probability.

    Fits of one response are then comparable, whatever rounding each assumed.
    """
    lower = law.training.lower[chosen]
    upper = law.training.upper[chosen]
    widths = upper - lower
    log_widths = np.log(np.where(np.isfinite(widths) & (widths > 0), widths, 1))

    def score(z: Array, slope: Array, rows: slice) -> Array:
        logs = log_density(z[..., 0], slope[..., 0])
        if widths[rows].any():
            low = z[..., 0]
            high = z[..., -1]
            with np.errstate(divide="ignore", invalid="ignore"):
                mass = (
                    special.log_expit(high)
                    + special.log_expit(-low)
                    + np.log(-np.expm1(low - high))
                )
            logs = np.where(widths[rows] > 0, mass - log_widths[rows], logs)
        return np.fmax(logs, _LEAST).clip(None, -_LEAST)

    ends = np.column_stack([lower, upper] if widths.any() else [lower])
    return law.for_scoring().evaluate(frame, ends, score)
