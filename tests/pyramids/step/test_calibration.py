"""Simulation-based calibration: a truth drawn from the prior ranks uniformly among the draws."""

import dataclasses

import numpy as np
import nutpie
import pymc as pm
import pytest

import pymc_quantile as pq
from pymc_quantile.regression.joint import curve_prior, curves
from pymc_quantile.regression.joint import nuts as regression_nuts
from pymc_quantile.regression.joint.density import unpack
from pymc_quantile.regression.joint.likelihood import StandardRows
from pymc_quantile.regression.joint.start import find_start, plain_geometry
from tests.support import assert_uniform, rank, run_steps

N = 25
REPLICATES = 64


def build(kind, interpolation="linear"):
    """Return a small model of the given kind, whose data can be replaced."""
    with pm.Model() as model:
        prior = {"concentration": [6, 8]}
        base = None
        if kind.startswith("robust"):
            prior = {"concentration": "robust"}
        if kind == "random concentration":
            prior = {"concentration": pm.LogNormal("a", 2, 0.5)}
        elif kind == "median-Dirichlet":
            prior["family"] = "median_dirichlet"
        elif kind not in ("fixed base", "robust"):
            slope = (
                pm.Normal("b") * pm.Data("x", np.linspace(0, 2, N)) if kind == "regression" else 0
            )
            base = pm.Normal.dist(pm.Normal("mu") + slope, pm.LogNormal("sigma", 0, 0.3))
        data = pm.Data("data", np.linspace(0.1, 0.9, N))
        pq.PyramidLikelihood(
            "y",
            pq.QuantilePyramid("q", 2, **prior),
            base=base,
            interpolation=interpolation,
            observed=data,
        )
    return model


def calibrate(model, fit, rng):
    """Assert that truths drawn from the prior rank uniformly among the draws of `fit`.

    `fit(y)` gives thinned draws of the free variables, each with a first axis of draws.
    """
    *truths, samples = pm.draw([*model.free_RVs, model["y"]], REPLICATES, random_seed=rng)
    ranks = [
        np.hstack([rank(draws, truth[i], rng) for draws, truth in zip(fit(y), truths)])
        for i, y in enumerate(samples)
    ]
    assert_uniform(ranks)


@pytest.mark.parametrize(
    "kind",
    [
        "fixed base",
        "robust",
        "robust, random base",
        "random concentration",
        "median-Dirichlet",
        "normal-centred",
        "regression",
    ],
)
@pytest.mark.slow
def test_pyramid_step(kind, rng):
    model = build(kind)
    steps = [pq.PyramidStep(model=model, rounds=4)]
    if kind == "random concentration":
        steps.append(pm.Slice([model["a"]], model=model))
        steps[1].reset_tuning = lambda: None
    start = model.initial_point()
    constrain = model.compile_fn(
        model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars
    )

    def fit(y):
        pm.set_data({"data": y}, model=model)
        return zip(*map(constrain, list(run_steps(steps, start, 20, 45, rng))[4::5]))

    calibrate(model, fit, rng)


@pytest.mark.slow
def test_nuts_with_smooth_interpolation(rng):
    model = build("regression", "smooth")
    compiled = nutpie.compile_pymc_model(model)

    def fit(y):
        idata = nutpie.sample(
            compiled.with_data(data=y, x=model["x"].get_value()),
            chains=1,
            tune=150,
            draws=200,
            seed=int(rng.integers(2**30)),
            progress_bar=False,
        )
        return [idata["posterior"][rv.name].values[0, ::20] for rv in model.free_RVs]

    calibrate(model, fit, rng)


@pytest.mark.slow
def test_joint_regression(rng):
    knots = curves.knot_logits(curve_prior.default_levels(0, 1))
    geometry = plain_geometry(knots, 1, [])
    ranks = []
    for _ in range(REPLICATES // 2):
        tails = rng.normal(curve_prior.LOG_TAIL_MEAN, curve_prior.LOG_TAIL_SD, 2)
        scales = rng.exponential(geometry.scale_mean)
        position = np.concatenate(
            [rng.normal(0, curve_prior.MEDIAN_SD, 2), tails, rng.normal(size=18), np.log(scales)]
        )
        location, spacing, variation, tails, *_ = unpack(position, geometry, 1)
        x = rng.uniform(-1.7, 1.7, (60, 1))
        weights = curves.integration_weights(np, knots, rng.logistic(size=60), *tails)
        y = (
            location[0]
            + x @ location[1:]
            + (weights * curves.slopes(np, x, spacing, variation, geometry.floor)).sum(axis=1)
        )
        rows = StandardRows(y, y.copy(), np.ones(60), x, np.zeros((60, 0), dtype=np.int64))
        start = find_start(rows, geometry)
        start = dataclasses.replace(start, geometry=start.geometry._replace(floor=geometry.floor))
        named, _ = regression_nuts.sample(
            start, chains=1, tune=100, draws=100, random_seed=rng, progressbar=False
        )
        truths = {
            "location": location,
            "spacing": spacing[::4],
            "variation": variation[::4, 0],
            "tails": tails,
            "scales": scales,
        }
        named["spacing"] = named["spacing"][..., ::4]
        named["variation"] = named["variation"][..., ::4, 0]
        ranks.append(
            np.hstack([rank(named[name][0, ::10], truth, rng) for name, truth in truths.items()])
        )
    assert_uniform(ranks)
