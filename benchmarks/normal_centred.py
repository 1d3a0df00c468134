"""PyramidNormal regressions: accuracy and coverage beside least squares and the asymmetric Laplace.

Each model is compiled once for nutpie, and refitted with new data by one short chain.
"""

import functools

import numpy as np
import nutpie
import pymc as pm
from common import arguments, covers, few, in_parallel, show, timed, worst
from quantile_calibration import TwoModes
from scipy import stats

import pymc_quantile as pq

SLOPE = 2.0
ERRORS = {"normal": stats.norm(), "gamma": stats.gamma(3), "t": stats.t(3), "bimodal": TwoModes()}


def simulate(errors, n, replicate):
    """Return x and y on a line, with the named errors."""
    rng = np.random.default_rng([list(ERRORS).index(errors), n, replicate])
    x = rng.normal(size=n)
    return x, 1 + SLOPE * x + ERRORS[errors].rvs(n, random_state=rng)


@functools.cache
def compiled(likelihood, level, n):
    """Return a regression with the pyramid or the Laplace likelihood, and its sampler."""
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(n))
        y = pm.Data("y", np.arange(n) + 0.5)
        mu = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x
        sigma = pm.HalfNormal("sigma", 5)
        if likelihood == "pyramid":
            pq.PyramidNormal("response", mu, sigma, level=level, observed=y)
        else:
            pm.AsymmetricLaplace("response", mu=mu, b=1 / sigma, q=level, observed=y)
    return model, nutpie.compile_pymc_model(model)


def score(likelihood, level, errors, n, replicate):
    """Return one sample's coverage, squared errors and speed, and whether the check fires."""
    x, y = simulate(errors, n, replicate)
    model, sampler = compiled(likelihood, level, n)
    options = {"chains": 1, "tune": 200, "draws": 400, "seed": replicate, "progress_bar": False}
    idata, seconds = timed(nutpie.sample, sampler.with_data(x=x, y=y), **options)
    a = idata["posterior"]["a"]
    b = idata["posterior"]["b"]
    truth = 1 + ERRORS[errors].ppf([level])[0]
    fires = np.nan
    if likelihood == "pyramid" and n <= 200 and replicate % 2 == 0:
        pm.set_data({"x": x, "y": y}, model=model)
        fires = "FAILED" in pq.posterior(idata, "response", model=model).description["fit check"]
    return {
        "case": f"{likelihood}, level {level}, {errors}, n = {n}",
        "intercept covers": float(covers(a, truth)),
        "slope covers": float(covers(b, SLOPE)),
        "intercept RMSE": (float(a.mean()) - truth) ** 2,
        "slope RMSE": (float(b.mean()) - SLOPE) ** 2,
        "least squares": (np.polyfit(x, y, 1)[0] - SLOPE) ** 2,
        "ESS a second": worst(a, b)["ess"] / seconds,
        "check fires": float(fires),
    }


if __name__ == "__main__":
    options = arguments(__doc__, 100)
    cases = [("pyramid", 0.5, errors, n) for n in (200, 2000) for errors in ERRORS]
    cases += [(kind, 0.9, "gamma", n) for n in (200, 2000) for kind in ("pyramid", "laplace")]
    cases = [case for case in cases if not options.only or set(options.only) <= {*map(str, case)}]
    runs = in_parallel(score, [(*case, r) for case in few(cases) for r in options.numbers])
    table = runs.groupby("case", sort=False).mean()
    table[["intercept RMSE", "slope RMSE", "least squares"]] **= 0.5
    table["slope over least squares"] = table["slope RMSE"] / table.pop("least squares")
    show("90% intervals", table)
