"""Assertions whose tolerances come from Monte Carlo error, and quick ways to run things."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from scipy import stats

from pymc_quantile.pyramids.distributions.graphs import INTERPRETED
from pymc_quantile.regression.tables.preparation import prepare
from pymc_quantile.regression.tables.reader import Reader, RowOptions

SHORT = {"chains": 1, "draws": 200, "tune": 100, "random_seed": 0, "progressbar": False}
SIGMAS = 4.5  # A few hundred such comparisons raise a false alarm about once in 500 runs.


def value(*tensors):
    """Evaluate without compiling."""
    with np.errstate(all="ignore"):
        results = pytensor.function([], list(tensors), mode=INTERPRETED)()
    return results if len(results) > 1 else results[0]


def sample(model=None, **options):
    defaults = {
        "chains": 2,
        "cores": 1,
        "tune": 300,
        "random_seed": 0,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    return pm.sample(model=model, **(defaults | options))


def training_of(formula, data, **scope):
    """The rows that a regression would fit."""
    reader = Reader.of(formula, data, RowOptions(), scope)
    return prepare(reader, reader.read(data)).training


def mean_and_error(draws):
    """Of draws with axes (chain, draw, ...)."""
    draws = np.asarray(draws)
    dataset = xr.Dataset({"x": (("chain", "draw", "entry"), draws.reshape(*draws.shape[:2], -1))})
    return draws.mean(axis=(0, 1)), az.mcse(dataset)["x"].values.reshape(draws.shape[2:])


def assert_mean(draws, expected):
    mean, error = mean_and_error(draws)
    np.testing.assert_array_less(np.abs(mean - expected), SIGMAS * error)


def assert_moments(draws, mean, sd):
    assert_mean(draws, mean)
    assert_mean((np.asarray(draws) - mean) ** 2, np.square(sd))


def assert_same_posterior(first, second):
    center = np.mean(first, axis=(0, 1))
    for power in (1, 2):
        (a, a_error), (b, b_error) = (
            mean_and_error((np.asarray(d) - center) ** power) for d in (first, second)
        )
        np.testing.assert_array_less(np.abs(a - b), SIGMAS * np.hypot(a_error, b_error))


def assert_uniform(columns):
    """Each column, such as the ranks of simulation-based calibration, at a joint level of 0.001."""
    columns = np.reshape(columns, (len(columns), -1)).T
    for column in columns:
        # The folded values catch a posterior that is too wide or too narrow.
        for values in (column, 2 * np.abs(column - 0.5)):
            assert stats.kstest(values, "uniform").pvalue > 0.0005 / len(columns)


def rank(draws, truth, rng):
    """The truth's place among the draws, spread out to be uniform on (0, 1)."""
    return ((np.asarray(draws) < truth).sum(axis=0) + rng.random(np.shape(truth))) / (
        len(draws) + 1
    )


def run_steps(steps, point, tune, draws, rng):
    """One chain without pm.sample's set-up, for studies that refit one model many times."""
    for step in steps:
        step.rng = rng
        step.reset_tuning()
    for index in range(tune + draws):
        for step in steps:
            if index == tune:
                step.stop_tuning()
            point, _ = step.step(point)
        if index >= tune:
            yield point
