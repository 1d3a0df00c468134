"""A regression as the settings and arrays of a saved file, and back."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.common import compat, storage
from pymc_quantile.common.storage import require_shape
from pymc_quantile.common.types import Array, Trace
from pymc_quantile.common.units import Size
from pymc_quantile.regression.data import first_release, frames, vocabulary
from pymc_quantile.regression.data.design import Design
from pymc_quantile.regression.data.formula import Formula
from pymc_quantile.regression.data.scaling import Scaling
from pymc_quantile.regression.data.training import Training
from pymc_quantile.regression.joint import curves
from pymc_quantile.regression.robust.surface import Surface

KIND = "QuantileRegression"
_COLUMNS = ("lower", "upper", "weights", "sampling", "clusters")
_CHECKED_ROWS = 100  # of the design matrix are saved, to show that it is rebuilt as it was


def to_record(
    idata: Trace, training: Training, own: Array | Surface, description: dict[str, str]
) -> storage.Record:
    """`own` is the joint model's link floor, or the robust method's surface."""
    design = training.design
    settings, arrays = design.to_plain()
    settings["description"] = description
    settings["first_parser"] = isinstance(design, first_release.FirstDesign)
    settings["whole"] = training.whole and asdict(training.whole)
    arrays |= asdict(training.scaling) | {"first_rows": design.x[:_CHECKED_ROWS]}
    arrays |= {n: getattr(training, n) for n in _COLUMNS if getattr(training, n) is not None}
    if isinstance(own, Surface):
        arrays |= {"grid": own.levels, "planes": own.planes, "bounds": own.bounds}
    else:
        settings["floor"] = own.tolist()
    return storage.Record(KIND, idata, settings, arrays)


def from_record(record: storage.Record) -> tuple[Trace, Training, Array | Surface, dict[str, str]]:
    """The inverse of `to_record`, for any format version. It checks all that it reads."""
    settings, arrays = record.settings, record.arrays
    frame = frames.frame_from_plain(settings["categories"], arrays)
    groups = compat.groups_of(record.idata)
    posterior, is_first = groups["posterior"], record.version == 1 or settings["first_parser"]
    design = _design(settings, frame, posterior if is_first else None)
    saved, (size, slopes), terms = arrays["first_rows"], design.x.shape, len(design.terms)
    rebuilt = design.x[:_CHECKED_ROWS]
    if rebuilt.shape != saved.shape or not np.allclose(rebuilt, saved, 1e-7, 1e-9):
        raise ValueError("its formula does not give the columns that were fitted")
    for field, shape in zip(fields(Scaling), [(slopes,), (slopes, slopes), (terms,), ()]):
        require_shape(arrays[field.name], shape, field.name)
    for column in set(_COLUMNS).intersection(arrays):
        require_shape(arrays[column], (size,), column, finite=column not in ("lower", "upper"))
    scaling = Scaling(*(arrays[field.name] for field in fields(Scaling)))
    whole = Size(**settings["whole"]) if settings.get("whole") else None
    lower, upper, weights = (arrays[column] for column in _COLUMNS[:3])
    sampling, clusters = map(arrays.get, _COLUMNS[3:])
    training = Training(design, scaling, lower, upper, weights, sampling, clusters, whole)
    _check_training(training)

    for name, values in posterior.data_vars.items():
        require_shape(values.values, values.shape, str(name))
    if whole is None:
        require_shape(groups["observed_data"]["obs"].values, (size,), "obs", finite=False)
    own: Array | Surface
    if "planes" in arrays:
        own = Surface(storage.require_levels(arrays["grid"]), arrays["planes"], arrays["bounds"])
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        require_shape(own.planes, (count, len(own.levels), terms), "planes")
        if own.bounds.shape != (2,) or not own.bounds[0] < own.bounds[1]:
            raise ValueError("its bounds are not in order")
    else:
        own = curves.knot_floors(settings["floor"], posterior.sizes["knot"])
        if min(posterior["spacing"].min(), posterior["tails"].min()) <= 0:
            raise ValueError("its spacings or tails are not positive")
    idata = as_densities(record.idata, training) if record.version == 1 else record.idata
    return idata, training, own, dict(settings["description"])


def _design(settings: dict[str, Any], frame: pd.DataFrame, first: xr.Dataset | None) -> Design:
    """Nothing of the formula is run until all its names are known to be on the list."""
    text, captured = settings["formula"], dict(settings["captured"])
    unsafe = vocabulary.unsaveable([], captured)
    if first is not None:
        codes = first_release.codes_of(text, list(frame.columns))
    else:
        codes = Formula(text, list(frame.columns)).codes
    unsafe += vocabulary.unsaveable(codes, captured)
    if unsafe:
        raise ValueError(f"its formula uses {unsafe}, and loading runs no such code")
    if first is not None:
        return first_release.Unread(text, frame, captured, {}).read(first)
    return Design(text, frame, captured)


def _check_training(training: Training) -> None:
    codes = training.clusters
    if codes is not None and not np.array_equal(codes, pd.factorize(codes)[0]):
        raise ValueError("its clusters are not numbered in order")
    is_positive = min(training.units.weights.min(), training.size.effective_rows) > 0
    if not (
        is_positive and training.scaling.spread > 0 and np.all(training.lower <= training.upper)
    ):
        raise ValueError("its weights, spread or intervals are not positive")


def as_densities(idata: Trace, training: Training) -> Trace:
    """Version 1 scored a rounded row by its probability, which LOO cannot set beside a density."""
    groups, widths = compat.groups_of(idata), training.upper - training.lower
    if "log_likelihood" not in groups:
        return idata
    shift = training.weights * np.log(np.where(np.isfinite(widths) & (widths > 0), widths, 1))
    densities = groups["log_likelihood"].map(lambda terms: terms - shift, keep_attrs=True)
    return compat.make_idata(groups | {"log_likelihood": densities})
