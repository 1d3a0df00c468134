"""The slope of the normal-centred regression (§9.2) against least squares, at n = 500."""

import functools

import numpy as np
import nutpie
import pymc as pm
from common import QUIET, arguments, covers, in_parallel, show

import pymc_quantile as pq
from pymc_quantile.compat import low_rank_adaptation

N, SLOPE = 500, 2.0
ERRORS = {"gamma(3)": lambda rng: rng.gamma(3, size=N), "normal": lambda rng: rng.normal(size=N)}


@functools.cache
def prepared(interpolation):
    with pm.Model() as model:
        x, y = pm.Data("x", np.zeros(N)), pm.Data("response", np.zeros(N))
        a, b, sigma = pm.Normal("a", 0, 10), pm.Normal("b", 0, 10), pm.HalfNormal("sigma", 5)
        base = pm.Normal.dist(a + b * x, sigma)
        pq.PyramidLikelihood(
            "y", pq.QuantilePyramid("q"), base=base, interpolation=interpolation, observed=y
        )
        return model, pq.PyramidStep(
            rounds=4
        ) if interpolation == "linear" else nutpie.compile_pymc_model(model)


def score(interpolation, errors, replicate):
    rng = np.random.default_rng([list(ERRORS).index(errors), replicate])
    x = rng.normal(size=N)
    data = {"x": x, "response": 1 + SLOPE * x + ERRORS[errors](rng)}
    model, sampler = prepared(interpolation)
    short = {"draws": 600, "tune": 200, "chains": 1}
    if interpolation == "linear":
        pm.set_data(data, model=model)
        idata = pm.sample(
            model=model,
            step=sampler,
            random_seed=replicate,
            compute_convergence_checks=False,
            **short,
            **QUIET,
        )
    else:
        idata = nutpie.sample(
            sampler.with_data(**data),
            seed=replicate,
            progress_bar=False,
            **short,
            **low_rank_adaptation(),
        )
    draws = idata["posterior"]["b"]
    return {
        "interpolation": interpolation,
        "errors": errors,
        "ours": (float(draws.mean()) - SLOPE) ** 2,
        "least squares": (np.polyfit(x, data["response"], 1)[0] - SLOPE) ** 2,
        "coverage": float(covers(draws, SLOPE)),
    }


if __name__ == "__main__":
    options = arguments(__doc__, 100)
    cases = [
        (i, e, r)
        for i in options.only or ("linear", "smooth")
        for e in ERRORS
        for r in options.numbers
    ]
    runs = in_parallel(score, cases).groupby(["interpolation", "errors"])
    ratio = (runs["ours"].mean() / runs["least squares"].mean()) ** 0.5
    show(
        "Slope",
        {
            "RMSE over least squares": ratio,
            "coverage": runs["coverage"].mean(),
            "its MC error": runs["coverage"].sem(),
        },
    )
