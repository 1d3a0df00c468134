"""Turn a posterior distribution into the settings and arrays of a saved record, and back."""

import math
from typing import TypeVar

import numpy as np

from pymc_quantile.common.checks import as_levels
from pymc_quantile.interop import storage
from pymc_quantile.pyramids.results.drift import Drift
from pymc_quantile.pyramids.results.record import PosteriorRecord
from pymc_quantile.pyramids.results.saved_draws import load_draws, save_draws

KIND = "QuantilePosterior"
Result = TypeVar("Result", bound=PosteriorRecord)


def to_record(fit: PosteriorRecord) -> storage.Record:
    """Return all that is saved of a posterior, or raise an error if its base needs code."""
    settings, arrays = save_draws(fit.draws)
    arrays["sampled_levels"] = fit.levels
    for name in ("reach_by_row", "contradicted"):
        arrays |= {} if getattr(fit, name) is None else {name: getattr(fit, name)}
    arrays |= {
        f"drift_{name}": np.asarray(array)
        for name, array in zip(Drift._fields[:3], fit.drift or ())
    }
    arrays |= {f"axis_{i}": np.asarray(values) for i, values in enumerate(fit.axes.values())}
    settings |= {
        "dims": list(fit.axes),
        "description": fit.description,
        "default_levels": fit.default_levels,
        "reach": fit.reach,
        "sound": fit.sound,
        "pairing": fit.pairing,
        "pyramid_labels": fit.pyramid_labels,
        "worst": fit.worst,
        "is_independent": fit.is_independent,
        "drift_along": fit.drift and fit.drift.along,
    }
    return storage.Record(KIND, fit.idata, settings, arrays)


def from_record(record: storage.Record, cls: type[Result]) -> Result:
    """Return the result of the class `cls` that a record holds. It checks all that it reads."""
    settings = record.settings
    arrays = record.arrays
    axes = {dim: arrays[f"axis_{i}"] for i, dim in enumerate(settings["dims"])}
    chains, draws, *others = map(len, axes.values())
    law = load_draws((settings, arrays), chains * draws, math.prod(others))
    if "reach_by_row" in arrays:
        storage.require_shape(arrays["reach_by_row"], (len(law.rows), 2), "reach_by_row")
    if "contradicted" in arrays:
        shape = (len(arrays["contradicted"]), 3)
        storage.require_shape(arrays["contradicted"], shape, "contradicted")
    drift = None
    if "drift_shares" in arrays:
        medians, counts, shares = (arrays[f"drift_{field}"] for field in Drift._fields[:3])
        drift = Drift(medians, counts, shares, str(settings.get("drift_along", "Fitted median")))
    low, high = map(float, settings["reach"])
    least, most = map(float, settings.get("sound", (0, 1)))
    result = cls(
        record.idata,
        law,
        axes,
        {str(key): str(value) for key, value in settings["description"].items()},
        tuple(as_levels(settings["default_levels"]).tolist()),
        (low, high),
        storage.require_levels(arrays.get("sampled_levels", law.of_row(0).levels)),
        drift,
        (least, most),
        settings.get("pairing"),
        settings.get("worst") and (float(settings["worst"][0]), float(settings["worst"][1])),
        bool(settings.get("is_independent")),
        arrays.get("reach_by_row"),
        arrays.get("contradicted"),
        settings.get("pyramid_labels"),
    )
    quantiles = result.draws.quantile(np.array([1e-3, 0.5, 1 - 1e-3]))
    if not np.all(np.diff(quantiles) >= 0):
        raise ValueError("its quantiles are not in order")
    return result
