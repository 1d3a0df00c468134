"""Write one small saved file of each kind, and its answers: `python -m tests.saving.make_saved`.

Run it under each PyMC series when the format version changes. Files of earlier versions stay.
The one in `saved/misread` is the first release's fit of `y ~ np.exp(-x ** 2 / 9)`, rounded to 0.1.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_quantile as pq
from pymc_quantile.interop.storage import FORMAT_VERSION

NEW_ROWS = pd.DataFrame({"x": [1.5, 4.0], "kind": ["c", "a"], "shop": [1, 99]})


def answers(fit):
    """Return the posterior means of a few of a result's answers, as a flat list."""
    if isinstance(fit, pq.QuantileRegression):
        parts = [
            fit.coefficients([0.2, 0.9]),
            fit.quantile([0.2, 0.9], NEW_ROWS),
            fit.cdf(2.0, NEW_ROWS),
        ]
    else:
        parts = [fit.quantile([0.2, 0.9]), fit.cdf(1.0), fit.mean()]
    return np.concatenate([part.values.mean(axis=(0, 1)).ravel() for part in parts]).tolist()


def fits():
    """Yield the name and the result of each kind of fit."""
    rng = np.random.default_rng(0)
    options = {"chains": 1, "draws": 10, "tune": 50, "random_seed": 0}
    data = pd.DataFrame(
        {"x": rng.uniform(1, 5, 40), "kind": ["a", "c"] * 20, "shop": np.arange(40) % 5}
    )
    data["y"] = data["x"] * rng.lognormal(0, 0.3, 40)
    yield "sample", pq.fit_quantiles(data["y"], **options)
    for slopes in ("varying", "constant"):
        yield (
            slopes,
            pq.fit_regression(
                "y ~ bs(np.log(x), df=3) + kind + (1 | shop)",
                data,
                method="joint",
                slopes=slopes,
                **options,
            ),
        )
    surveyed = {"sampling_weights": data["x"], "clusters": np.arange(40) // 2}
    yield "robust", pq.fit_regression("y ~ bs(np.log(x), df=3) + kind", data, **surveyed, **options)
    yield "mixed", pq.fit_regression("y ~ s(x) + kind + (x | shop)", data, **options)
    yield "fixed", pq.fit_regression("y ~ s(x, increasing=True) + kind + fe(shop)", data, **options)
    yield "surface", pq.fit_regression("y ~ te(x, shop)", data, **options)
    yield "shrunk", pq.fit_regression("y ~ x + shrink(kind + shop + np.log(x))", data, **options)
    dated = data.set_axis(pd.date_range("2020", periods=40))
    lost = {"censored": data["y"] > 5, "time": dated.index}
    censored = pq.fit_regression("y ~ x", dated, **lost, **options)
    yield "censored", censored
    yield "marginal", censored.marginal({"x": 2})
    yield "grouped", pq.fit_quantiles(data["y"], by=data["kind"], strata=data["shop"], **options)
    with pm.Model():
        mu = pm.Normal("b") * data["x"].to_numpy()
        pq.PyramidNormal("y", mu, 1, level=0.7, observed=data["y"])
        yield "normal", pq.posterior(pm.sample(**options), "y")
    with pm.Model(coords={"person": list("abcd")}):
        base = pm.LogNormal.dist(pm.Normal("b") * data["x"][:4].to_numpy(), 1)
        pq.PyramidLikelihood(
            "y", pq.QuantilePyramid("q", 2), base=base, observed=data["y"][:4], dims="person"
        )
        yield "model", pq.posterior(pm.sample(**options), "y")
    yield "substitute", substitute_fit(data, options)


def substitute_fit(data, options):
    """Return the posterior of a large group whose base varies by row, and of a small group."""
    group = (np.arange(40) >= 32).astype(int)
    with pm.Model():
        q = pq.QuantilePyramid("q", 2, concentration="robust", shape=(2, 3))
        base = pm.LogNormal.dist(np.where(group, 1, np.log(data["x"])), 0.5)
        pq.SubstituteLikelihood("y", q[group], base=base, observed=data["y"])
        return pq.posterior(pm.sample(**options), "y")


if __name__ == "__main__":
    for kind, fit in fits():
        path = (
            Path(__file__).with_name("saved")
            / f"v{FORMAT_VERSION}-pymc{pm.__version__[0]}-{kind}.nc"
        )
        fit.save(path)
        path.with_suffix(".json").write_text(json.dumps(answers(fit)) + "\n")
