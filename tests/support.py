"""Assertions whose tolerances come from Monte Carlo error, and quick ways to run things."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

from pymc_quantile.pyramids.distributions.graphs import INTERPRETED
from pymc_quantile.regression.tables.preparation import prepare
from pymc_quantile.regression.tables.reader import Reader, RowOptions

SHORT = {"chains": 1, "draws": 200, "tune": 100, "random_seed": 0, "progressbar": False}
SIGMAS = 4.5  # A few hundred such comparisons raise a false alarm about once in 500 runs.


def slow_after(count, cases):
    """Return a test's cases, with all but the first few marked as slow."""
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]), marks=[pytest.mark.slow] * (k >= count)
        )
        for k, case in enumerate(cases)
    ]


def value(*tensors):
    """Return the values of tensors, without compiling them."""
    with np.errstate(all="ignore"):
        results = pytensor.function([], list(tensors), mode=INTERPRETED)()
    return results if len(results) > 1 else results[0]


def sample(model=None, **options):
    """Sample two short chains in this process, seeded and quietly."""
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
    """Return the rows that a regression would fit."""
    reader = Reader.of(formula, data, RowOptions(), scope)
    return prepare(reader, reader.read(data)).training


def mean_and_error(draws):
    """Return the mean of draws (chain, draw, ...) and its Monte Carlo error."""
    draws = np.asarray(draws)
    dataset = xr.Dataset({"x": (("chain", "draw", "entry"), draws.reshape(*draws.shape[:2], -1))})
    return draws.mean(axis=(0, 1)), az.mcse(dataset)["x"].values.reshape(draws.shape[2:])


def assert_mean(draws, expected):
    """Assert that draws (chain, draw, ...) have this mean, within Monte Carlo error."""
    mean, error = mean_and_error(draws)
    np.testing.assert_array_less(np.abs(mean - expected), SIGMAS * error)


def assert_moments(draws, mean, sd):
    """Assert that draws have this mean and sd, within Monte Carlo error."""
    assert_mean(draws, mean)
    assert_mean((np.asarray(draws) - mean) ** 2, np.square(sd))


def assert_right_sd(sds, expected):
    """Assert that the sds (replicate, ...) of fits to fresh data average the `expected` one.

    A single fit's sd can be a fifth off by chance. The average must be within 10%, give or take two
    standard errors of at most 4%. So a variance that is halved or doubled cannot pass.
    """
    ratios = np.divide(sds, expected)
    errors = stats.sem(ratios)
    np.testing.assert_array_less(errors, 0.04, "Take more replicates.")
    np.testing.assert_array_less(np.abs(ratios.mean(axis=0) - 1), 0.1 + 2 * errors)


def assert_same_posterior(first, second):
    """Assert that two sets of draws agree in mean and variance."""
    center = np.mean(first, axis=(0, 1))
    for power in (1, 2):
        (a, a_error), (b, b_error) = (
            mean_and_error((np.asarray(d) - center) ** power) for d in (first, second)
        )
        np.testing.assert_array_less(np.abs(a - b), SIGMAS * np.hypot(a_error, b_error))


def assert_uniform(columns):
    """Assert that each column is uniform on (0, 1), at a joint level of 0.001."""
    columns = np.reshape(columns, (len(columns), -1)).T
    for column in columns:
        # The folded values catch a posterior that is too wide or too narrow.
        for values in (column, 2 * np.abs(column - 0.5)):
            assert stats.kstest(values, "uniform").pvalue > 0.0005 / len(columns)


def rank(draws, truth, rng):
    """Return the truth's place among the draws, spread out to be uniform on (0, 1)."""
    return ((np.asarray(draws) < truth).sum(axis=0) + rng.random(np.shape(truth))) / (
        len(draws) + 1
    )


def run_steps(steps, point, tune, draws, rng):
    """Yield one chain's points without pm.sample's set-up, to refit a model many times."""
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
