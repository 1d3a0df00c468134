"""The slope of the normal-centred regression (§9.2) against least squares, at n = 500."""

import functools

import numpy as np
import nutpie
import pymc as pm
from common import FIVE_KNOTS, QUIET, arguments, covers, few, in_parallel, show

import pymc_quantile as pq
from pymc_quantile.interop.compat import low_rank_adaptation

N = 500
SLOPE = 2.0
ERRORS = {"gamma(3)": lambda rng: rng.gamma(3, size=N), "normal": lambda rng: rng.normal(size=N)}
PYRAMIDS = {"five knots": FIVE_KNOTS, "default": {}}
CASES = [
    "fit_regression",
    *(f"{pyramid}, {kind}" for pyramid in PYRAMIDS for kind in ("smooth", "linear")),
]
SHORT = {"draws": 600, "tune": 200, "chains": 1}


@functools.cache
def prepared(pyramid, interpolation):
    """Return a normal-centred regression and its sampler."""
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(N))
        y = pm.Data("y", np.zeros(N))
        a = pm.Normal("a", 0, 10)
        b = pm.Normal("b", 0, 10)
        sigma = pm.HalfNormal("sigma", 5)
        q = pq.QuantilePyramid("q", **PYRAMIDS[pyramid])
        base = pm.Normal.dist(a + b * x, sigma)
        pq.PyramidLikelihood("response", q, base=base, interpolation=interpolation, observed=y)
        if interpolation == "linear":
            return model, pq.PyramidStep(rounds=4)
    return model, nutpie.compile_pymc_model(model)


def slope_draws(case, data, seed):
    """Return the draws of the slope from one of the `CASES`."""
    options = SHORT | QUIET | {"random_seed": seed, "compute_convergence_checks": False}
    if case == "fit_regression":
        fit = pq.fit_regression("y ~ x", data, slopes="constant", **options)
        return fit.coefficients([0.5]).sel(term="x", level=0.5)
    model, sampler = prepared(*case.split(", "))
    if isinstance(sampler, pq.PyramidStep):
        pm.set_data(data, model=model)
        return pm.sample(model=model, step=sampler, **options)["posterior"]["b"]
    idata = nutpie.sample(
        sampler.with_data(**data), seed=seed, progress_bar=False, **SHORT, **low_rank_adaptation()
    )
    return idata["posterior"]["b"]


def score(case, errors, replicate):
    """Return one sample's coverage, and its squared error beside that of least squares."""
    rng = np.random.default_rng([list(ERRORS).index(errors), replicate])
    x = rng.normal(size=N)
    y = 1 + SLOPE * x + ERRORS[errors](rng)
    draws = slope_draws(case, {"x": x, "y": y}, replicate)
    return {
        "case": case,
        "errors": errors,
        "ours": (float(draws.mean()) - SLOPE) ** 2,
        "least squares": (np.polyfit(x, y, 1)[0] - SLOPE) ** 2,
        "coverage": float(covers(draws, SLOPE)),
    }


if __name__ == "__main__":
    options = arguments(__doc__, 100)
    jobs = [(c, e, r) for c in few(options.only or CASES) for e in ERRORS for r in options.numbers]
    runs = in_parallel(score, jobs).groupby(["case", "errors"], sort=False)
    table = {
        "RMSE over least squares": (runs["ours"].mean() / runs["least squares"].mean()) ** 0.5,
        "coverage": runs["coverage"].mean(),
        "its MC error": runs["coverage"].sem(),
    }
    show("Slope", table)
