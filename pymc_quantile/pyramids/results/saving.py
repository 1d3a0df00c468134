"""Turn a posterior distribution into the settings and arrays of a saved record, and back."""

import math
from typing import TypeVar

import numpy as np

from pymc_quantile.common.checks import as_levels
from pymc_quantile.interop import storage
from pymc_quantile.pyramids.maths.draws import FamilyBase, PyramidDraws
from pymc_quantile.pyramids.maths.empirical import EmpiricalBase
from pymc_quantile.pyramids.maths.score_draws import ScoreDraws
from pymc_quantile.pyramids.maths.tree import pad
from pymc_quantile.pyramids.results.drift import Drift
from pymc_quantile.pyramids.results.record import PosteriorRecord

KIND = "QuantilePosterior"
Result = TypeVar("Result", bound=PosteriorRecord)


def is_saveable(fit: PosteriorRecord) -> bool:
    """Return whether the posterior's base can be rebuilt without code."""
    return isinstance(fit.draws.base, EmpiricalBase | FamilyBase)


def to_record(fit: PosteriorRecord) -> storage.Record:
    """Return all that is saved of a posterior, or raise an error if its base needs code."""
    draws = fit.draws
    base = fit.draws.base
    arrays = {"levels": draws.levels, "knots": draws.knots, "rows": draws.rows}
    if isinstance(base, EmpiricalBase):
        family = "empirical"
        arrays = arrays | {name: array for name, array in vars(base).items() if array is not None}
    elif isinstance(base, FamilyBase):
        family = base.family
        arrays |= {f"parameter_{i}": value for i, value in enumerate(base.parameters)}
    else:
        raise ValueError(
            "This posterior's likelihood or `base` is not among those saved without code. "
            "Save `.idata` instead, and call pq.posterior on it again with the model."
        )
    arrays["sampled_levels"] = fit.levels
    arrays |= {"points": draws.points} if isinstance(draws, ScoreDraws) else {}
    arrays |= {
        f"drift_{name}": np.asarray(array)
        for name, array in zip(Drift._fields[:3], fit.drift or ())
    }
    arrays |= {f"axis_{i}": np.asarray(values) for i, values in enumerate(fit.axes.values())}
    settings = {
        "family": family,
        "smooth": draws.smooth,
        "dims": list(fit.axes),
        "description": fit.description,
        "default_levels": fit.default_levels,
        "reach": fit.reach,
        "sound": fit.sound,
        "pairing": fit.pairing,
        "worst": fit.worst,
        "is_independent": fit.is_independent,
        "drift_along": fit.drift and fit.drift.along,
    }
    return storage.Record(KIND, fit.idata, settings, arrays)


def from_record(record: storage.Record, cls: type[Result]) -> Result:
    """Return the result of the class `cls` that a record holds. It checks all that it reads."""
    settings = record.settings
    arrays = record.arrays
    base: EmpiricalBase | FamilyBase
    if settings["family"] == "empirical":
        base = EmpiricalBase(arrays["u"], arrays["x"], arrays["tails"], arrays.get("by_draw"))
        storage.require_shape(base.x, storage.require_levels(base.u).shape, "x")
    else:
        names = sorted(name for name in arrays if name.startswith("parameter_"))
        base = FamilyBase(settings["family"], [arrays[name] for name in names])
    levels = storage.require_levels(arrays["levels"])
    knots = arrays["knots"]
    rows = arrays["rows"]
    axes = {dim: arrays[f"axis_{i}"] for i, dim in enumerate(settings["dims"])}
    chains, draws, *others = map(len, axes.values())
    storage.require_shape(knots, (chains * draws, knots.shape[1], len(levels)), "knots")
    storage.require_shape(rows, (math.prod(others),), "rows")
    if np.diff(pad(knots)).min() < -1e-12 or not 0 <= rows.min() <= rows.max() < knots.shape[1]:
        raise ValueError("its knots are not in order")
    law = PyramidDraws(levels, knots, rows, bool(settings["smooth"]), base)
    if "points" in arrays and isinstance(base, FamilyBase):
        storage.require_shape(arrays["points"], (*knots.shape[:2], 2, len(levels)), "points")
        law = ScoreDraws.of(levels, arrays["points"], rows, base)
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
        storage.require_levels(arrays.get("sampled_levels", levels)),
        drift,
        (least, most),
        settings.get("pairing"),
        settings.get("worst") and (float(settings["worst"][0]), float(settings["worst"][1])),
        bool(settings.get("is_independent")),
    )
    quantiles = result.draws.quantile(np.array([1e-3, 0.5, 1 - 1e-3]))
    if not np.all(np.diff(quantiles) >= 0):
        raise ValueError("its quantiles are not in order")
    return result
