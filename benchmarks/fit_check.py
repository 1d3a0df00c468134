"""PyramidNormal's coefficients on real populations, and how often pq.posterior's fit check fires.

The true models keep a real sample's covariates, and get errors of one skewed law.
"""

import functools

import numpy as np
import nutpie
import populations
import pymc as pm
from common import arguments, few, in_parallel, show

import pymc_quantile as pq

ROWS = 300


@functools.cache
def compiled(level, terms, is_modelled):
    """Return a `PyramidNormal` regression and its sampler. Its sigma may follow x."""
    with pm.Model() as model:
        x = pm.Data("x", np.ones((ROWS, terms)))
        y = pm.Data("y", np.linspace(0, 1, ROWS))
        sigma = pm.HalfNormal("sigma", 2)
        if is_modelled:
            sigma *= pm.math.exp(x[:, 1:] @ pm.Normal("g", shape=terms - 1))
        mu = x @ pm.Normal("b", 0, 5, shape=terms)
        pq.PyramidNormal("response", mu, sigma, level=level, observed=y)
    return model, nutpie.compile_pymc_model(model)


def trial(level, is_modelled, name, is_true, replicate):
    """Return one sample's coverage, and whether the fit check fires."""
    rows = populations.sample(name, ROWS, replicate)
    y = rows["y"].to_numpy()
    basis, triangle = np.linalg.qr(rows.assign(y=1.0).to_numpy())
    data = {"x": np.ascontiguousarray(basis) * ROWS**0.5, "y": (y - y.mean()) / y.std()}
    if is_true:
        errors = np.random.default_rng([5, replicate]).gamma(3, 0.4, ROWS)
        data["y"] = 0.5 * data["x"][:, 1] + errors
    model, sampler = compiled(level, len(triangle), is_modelled)
    options = {"chains": 1, "tune": 200, "draws": 200, "seed": replicate, "progress_bar": False}
    idata = nutpie.sample(sampler.with_data(**data), maxdepth=7, **options)
    pm.set_data(data, model=model)
    check = pq.posterior(idata, "response", model=model).description["fit check"]
    draws = idata["posterior"]["b"].values[0] @ np.linalg.inv(triangle).T * y.std() * ROWS**0.5
    draws[:, 0] += y.mean()
    truth = np.array(populations.reference(name)["coefficients"][populations.LEVELS.index(level)])
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    is_off = not is_true and np.any(np.abs(draws.mean(axis=0) - truth) > 3 * draws.std(axis=0))
    return {
        "case": f"level {level}, {'modelled' if is_modelled else 'one'} sigma",
        "kind": "true model" if is_true else "off by 3 sds" if is_off else "other real",
        "covers": np.nan if is_true else np.mean((low <= truth) & (truth <= high)),
        "fires": "FAILED" in check,
    }


if __name__ == "__main__":
    options = arguments(__doc__, 8)
    jobs = [
        (*case, name, is_true, replicate + 1000 * k * is_true)
        for case in ((0.9, False), (0.9, True), (0.5, False))
        for k, name in enumerate(few(populations.POPULATIONS))
        for is_true in (False, True)
        for replicate in options.numbers
    ]
    table = in_parallel(trial, jobs)
    show("Coverage on real populations", table.groupby("case")["covers"].mean())
    show(
        "The check fires",
        table.pivot_table("fires", "case", "kind", ["mean", "count"], margins=True),
    )
