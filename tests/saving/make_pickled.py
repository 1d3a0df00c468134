"""Pickle one result of each kind, and its answers: `python -m tests.saving.make_pickled v3`.

Run it with a released commit on the path, under each PyMC series. Earlier pickles stay.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_quantile as pq
from pymc_quantile.sklearn import PyramidRegressor

NEW_ROWS = pd.DataFrame({"x": [1.5, 4.0], "kind": ["c", "a"], "shop": [1, 99]})


def answers(fit):
    """Return the posterior means of a few of a result's answers, as a flat list."""
    if isinstance(fit, PyramidRegressor):
        return fit.predict(NEW_ROWS[["x"]]).ravel().tolist()
    if isinstance(fit, pq.QuantileRegression):
        parts = [fit.coefficients([0.2, 0.9]), fit.quantile([0.2, 0.9], NEW_ROWS)]
        parts.append(fit.cdf(2.0, NEW_ROWS))
    else:
        parts = [fit.quantile([0.2, 0.9]), fit.cdf(1.0)]
    return np.concatenate([part.values.mean(axis=(0, 1)).ravel() for part in parts]).tolist()


def fits(version):
    """Yield the name and the result of each kind of fit that a release had."""
    rng = np.random.default_rng(0)
    options = {"chains": 1, "draws": 10, "tune": 50}
    data = pd.DataFrame(
        {"x": rng.uniform(1, 5, 40), "kind": ["a", "c"] * 20, "shop": np.arange(40) % 5}
    )
    data["y"] = data["x"] * rng.lognormal(0, 0.3, 40)
    yield "estimator", PyramidRegressor(0.8, random_state=0, **options).fit(data[["x"]], data["y"])
    options["random_seed"] = 0
    yield "sample", pq.fit_quantiles(data["y"], **options)
    formula = "y ~ bs(np.log(x), df=3) + S(kind)"
    joint = {} if version == "v1" else {"method": "joint"}
    yield "joint", pq.fit_regression(formula + " + (1 | shop)", data, **joint, **options)
    if version == "v1":
        return
    surveyed = {"sampling_weights": data["x"], "clusters": np.arange(40) // 2}
    yield "robust", pq.fit_regression(formula, data, **surveyed, **options)
    with pm.Model():
        pq.PyramidNormal("y", pm.Normal("b") * data["x"].to_numpy(), 1, observed=data["y"])
        yield "normal", pq.posterior(pm.sample(**options), "y")
    if version == "v2":
        return
    formula = "y ~ s(x, by=kind) + (1 | shop) + (0 + x | shop)"
    yield "mixed", pq.fit_regression(formula, data, **options)
    yield "periodic", pq.fit_regression("y ~ s(x, period=2)", data, **options)
    yield "censored", pq.fit_regression("y ~ x", data, censored=data["y"] > 5, **options)
    if version == "v3":
        return
    yield "fixed", pq.fit_regression("y ~ x + kind + fe(shop)", data, **options)
    yield "shrunk", pq.fit_regression("y ~ x + shrink(kind + shop + np.log(x))", data, **options)
    yield "grouped", pq.fit_quantiles(data["y"], by=data["kind"], **options)


if __name__ == "__main__":
    made = dict(fits(sys.argv[1]))
    recorded = {kind: answers(fit) for kind, fit in made.items()}  # This fills their caches too.
    path = Path(__file__).with_name("pickled") / f"{sys.argv[1]}-pymc{pm.__version__[0]}.pickle"
    path.write_bytes(pickle.dumps(made))
    path.with_suffix(".json").write_text(json.dumps(recorded) + "\n")
