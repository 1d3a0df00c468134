"""Record a `PyramidNormal` trace and its answers.

Run `python -m tests.pyramids.normal_centred.make_trace v3` with a released commit on the path.
Earlier records stay.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_quantile as pq

LEVELS = [0.01, 0.2, 0.55, 0.95]


def build():
    """Return the model whose trace is recorded."""
    y = np.random.default_rng(0).gamma(1.5, size=40)
    with pm.Model() as model:
        pq.PyramidNormal("y", pm.Normal("a", 0, 5), pm.HalfNormal("s", 3), level=0.7, observed=y)
    return model


def answers(idata, model):
    """Return a trace's log-likelihoods and quantiles, as lists."""
    terms = pm.compute_log_likelihood(idata, model=model, extend_inferencedata=False)["y"]
    quantiles = pq.posterior(idata, "y", model=model).quantile(LEVELS)
    return {"terms": terms.values[0].sum(-1).tolist(), "quantiles": quantiles.values[0].tolist()}


if __name__ == "__main__":
    model = build()
    idata = pm.sample(8, tune=200, chains=1, model=model, random_seed=0)
    draws = {rv.name: idata["posterior"][rv.name].values.tolist() for rv in model.free_RVs}
    record = {"draws": draws, **answers(idata, model)}
    Path(__file__).with_name(f"trace-{sys.argv[1]}.json").write_text(json.dumps(record) + "\n")
