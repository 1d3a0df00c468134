"""The pointwise log-likelihood of a fit, which leave-one-out cross-validation needs."""

import numpy as np
import pandas as pd
from scipy import special

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.interop.inference_data import groups_of, make_idata
from pymc_quantile.regression.answers.fitted import Fit
from pymc_quantile.regression.laws.law import Law, log_density
from pymc_quantile.regression.robust.fit import SamplerOptions, fit_robust
from pymc_quantile.regression.tables.preparation import reweighted
from pymc_quantile.regression.tables.training import Training

_CHEAP_TERMS = 10**7  # pointwise log-likelihoods, or 80 MB, which `.idata` gains by itself
_MOST_TERMS = 5 * 10**7  # LOO thins the draws to keep within these,
_FEWEST_DRAWS = 200  # but no further than this.
_LEAST = -700.0  # A draw that rules a row out would leave LOO with nothing but NaN.
_FOLDS = 15
_REFIT = {"chains": 1, "draws": 200, "random_seed": 0, "progressbar": False}
_LEFT_OUT = 1e-6  # A row with this much of its weight keeps a category of its own from vanishing.


def is_cheap(fit: Fit) -> bool:
    """Return whether the log-likelihoods are few enough to be added without being asked for."""
    is_small = _observations(fit.training) * fit.draw_count <= _CHEAP_TERMS
    return is_small and fit.training.whole is None


def add_log_likelihood(fit: Fit) -> None:
    """Give the fit's trace a group `log_likelihood`, unless it has one."""
    groups = groups_of(fit.trace)
    if "log_likelihood" in groups:
        return
    count = _observations(fit.training)
    if count * _FEWEST_DRAWS > _MOST_TERMS:
        raise ValueError(
            f"LOO on {count:,} observations would take too much time and memory: the limit is "
            f"{_MOST_TERMS // _FEWEST_DRAWS:,}. Compare fits to a sample of the rows, or "
            "score `.predict` on rows that you held out."
        )
    (name,) = map(str, groups["observed_data"].data_vars)
    if fit.training.clusters is not None:
        values = _by_cluster(fit.law, fit.draw_count)
        terms = fit.label(values, name, cluster=np.arange(values.shape[1]))
    else:
        thinned = fit.thinned(_MOST_TERMS // count)
        index = groups["observed_data"]["obs"].values
        last = {"obs": index} if count == len(index) else {"repeat": np.arange(count)}
        terms = thinned.label(_by_observation(thinned.law), name, **last)
    fit.trace = make_idata(groups | {"log_likelihood": terms.to_dataset()})


def _observations(training: Training) -> int:
    """Return how many observations must be scored. In a cluster, a repeated row is scored once."""
    if training.clusters is not None:
        return len(training.weights)
    return int(_repeats(training).sum())


def _repeats(training: Training) -> Array:
    """Return how many observations each row stands for."""
    return np.ceil(training.weights).astype(np.int64)


def _by_observation(law: Law) -> Array:
    """Return the log-likelihoods (draw, observation). A repeated row appears once for each."""
    training = law.training
    count = _repeats(training)
    terms = law.floored(_log_densities(law, training.design.frame, slice(None)))
    terms *= training.units.weights / count
    return terms if np.all(count == 1) else np.repeat(terms, count, axis=1)


def _by_cluster(law: Law, draws: int) -> Array:
    """Return each cluster's log predictive density (draw, cluster), from a fit without it.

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
            others = reweighted(training, np.where(is_out, _LEFT_OUT, 1))
            refit = fit_robust(others, SamplerOptions.of(_REFIT)).law
            logs = _log_densities(refit, training.design.rows(is_out), is_out)
        terms[is_out] = special.logsumexp(logs, axis=0, b=1 / len(logs))
    totals = np.bincount(training.clusters, terms * training.units.weights)
    return totals + 1e-9 * np.random.default_rng(0).random((draws, len(totals)))


def _log_densities(law: Law, frame: pd.DataFrame, chosen: slice | Array) -> Array:
    """Return the log-density (draw, row) of the `chosen` training rows, which `frame` holds.

    A rounded row scores the mean density over its interval, and not the interval's probability.
    Fits of one response are then comparable, whatever rounding each assumed.
    """
    lower = law.training.lower[chosen]
    upper = law.training.upper[chosen]
    widths = upper - lower
    log_widths = np.log(np.where(np.isfinite(widths) & (widths > 0), widths, 1))

    def score(logits: Array, slope: Array, rows: slice) -> Array:
        logs = log_density(logits[..., 0], slope[..., 0])
        if widths[rows].any():
            low = logits[..., 0]
            high = logits[..., -1]
            with np.errstate(divide="ignore", invalid="ignore"):
                log_mass = (
                    special.log_expit(high)
                    + special.log_expit(-low)
                    + np.log(-np.expm1(low - high))
                )
            logs = np.where(widths[rows] > 0, log_mass - log_widths[rows], logs)
        return np.fmax(logs, _LEAST).clip(None, -_LEAST)

    ends = np.column_stack([lower, upper] if widths.any() else [lower])
    return law.for_scoring().evaluate(frame, ends, score)
