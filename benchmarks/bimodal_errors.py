"""PyramidNormal on bimodal errors, ever further apart: coverage, mixing, and who warns.

The last law is real: the waiting times of Old Faithful, with their rounding jittered away.
"""

import warnings

import numpy as np
import nutpie
import pymc as pm
from common import arguments, covers, few, in_parallel, show, worst
from normal_centred import SLOPE, compiled

import pymc_quantile as pq

LEVELS = [0.25, 0.5, 0.75]
APART = (0, 4, 6, 8, 12, 20)


def errors(law, rng, n):
    """Return n errors: real waiting times, or two normals given as (share, distance)."""
    if law == "faithful":
        return (rng.choice(pq.datasets.old_faithful()["waiting"], n) + rng.random(n) - 70) / 5
    share, apart = law
    return rng.normal(size=n) + apart * ((rng.random(n) > share) - 0.5)


def score(apart, n, replicate):
    """Return one sample's coverage and mixing, and whether it warns of two modes.

    The lower mode's share is drawn anew each time, so the gap falls at any level.
    """
    rng = np.random.default_rng([n, replicate])
    law = apart if apart == "faithful" else (rng.uniform(0.2, 0.8), apart)
    x = rng.normal(size=n)
    truth = np.quantile(errors(law, rng, 10**6), LEVELS)
    data = {"x": x, "y": SLOPE * x + errors(law, rng, n)}
    model, sampler = compiled("pyramid", 0.5, n)
    options = {"chains": 2, "cores": 1, "tune": 300, "draws": 400, "progress_bar": False}
    idata = nutpie.sample(sampler.with_data(**data), seed=replicate, **options)
    pm.set_data({"x": np.zeros(n), "y": np.zeros(n)}, model=model)
    with warnings.catch_warnings(action="ignore"):
        fit = pq.posterior(idata, "response", model=model)
    a = idata["posterior"]["a"]
    b = idata["posterior"]["b"]
    return {
        "apart": apart,
        "n": n,
        "intercept covers": float(covers(a, truth[1])),
        "quartiles cover": covers(fit.observation(0).quantile(LEVELS), truth)[::2].mean(),
        "slope covers": float(covers(b, SLOPE)),
        "R-hat over 1.05": worst(a, b)["r_hat"] > 1.05,
        "warns of two modes": "errors" in fit.description,
    }


if __name__ == "__main__":
    options = arguments(__doc__, 10)
    laws = [law for law in (*APART, "faithful") if str(law) in (options.only or [str(law)])]
    runs = in_parallel(
        score, [(a, n, r) for n in few((200, 2000)) for a in few(laws) for r in options.numbers]
    )
    show("Sds apart", runs.groupby(["apart", "n"], sort=False).mean())
