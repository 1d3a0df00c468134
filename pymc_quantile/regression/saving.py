"""Turn a fitted regression into the settings and arrays of a saved record, and back."""

from dataclasses import asdict, astuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.common.types import Array, Options, Settings
from pymc_quantile.designs.size import Size
from pymc_quantile.interop import storage
from pymc_quantile.interop.inference_data import groups_of
from pymc_quantile.interop.storage import require_shape
from pymc_quantile.regression.answers.fitted import Fit
from pymc_quantile.regression.formulas import frames, vocabulary
from pymc_quantile.regression.formulas.design import Design, rebuild, split_modules
from pymc_quantile.regression.formulas.formula import Formula
from pymc_quantile.regression.laws.law import Law, Plain
from pymc_quantile.regression.robust.conditional import RobustLaw
from pymc_quantile.regression.robust.monotone_law import MonotoneLaw
from pymc_quantile.regression.robust.with_effects import LawWithEffects
from pymc_quantile.regression.tables.index import index_from_plain, index_to_plain
from pymc_quantile.regression.tables.scaling import Scaling
from pymc_quantile.regression.tables.training import DESIGN_FIELDS, Training

KIND = "QuantileRegression"
_COLUMNS = (
    "lower",
    "upper",
    "weights",
    "sampling",
    "clusters",
    "strata",
    "time",
    "crossed",
    "peers",
)
_SCALING = ("center", "whiten", "plane", "spread")  # the file's names for the fields of `Scaling`
_CHECKED_ROWS = 100  # of the design matrix are saved, to show that it is rebuilt as it was


def to_record(fit: Fit) -> storage.Record:
    """Return all that is saved of a fit.

    The values that its formula captured are the user's own objects, unless the design is saveable.
    """
    training = fit.training
    settings, arrays = training.design.to_plain()
    settings["captured"], settings["modules"] = split_modules(settings["captured"])
    settings |= {
        "description": fit.description,
        "whole": training.whole and asdict(training.whole),
        "span": training.span,
        "named": training.named,
        "replicate_scale": training.replicate_scale,
        "censored": training.censored,
    }
    arrays |= dict(zip(_SCALING, astuple(training.scaling)))
    arrays["first_rows"] = training.design.x[:_CHECKED_ROWS]
    for name in (*_COLUMNS, "replicates"):
        if getattr(training, name) is not None:
            arrays[name] = getattr(training, name)
    if training.index is not None:
        settings["index"], labels = index_to_plain(training.index)
        arrays |= labels
    law = fit.law.to_plain()
    return storage.Record(KIND, fit.trace, settings | law.settings, arrays | law.arrays)


def from_record(record: storage.Record, *, is_trusted: bool = False) -> Fit:
    """Return the fit in a record of any version. Only a pickle `is_trusted` to run code."""
    settings = record.settings
    arrays = record.arrays
    groups = groups_of(record.idata)
    posterior = groups["posterior"]
    is_first = record.version == 1 or settings["first_parser"]
    design = _design(settings, arrays, posterior if is_first else None, is_trusted)
    training = _training(design, settings, arrays)
    for name, values in posterior.data_vars.items():
        require_shape(values.values, values.shape, str(name))
    if training.whole is None:
        require_shape(groups["observed_data"]["obs"].values, design.y.shape, "obs", finite=False)
    law = _law(training, posterior, Plain(settings, arrays))
    if not np.isfinite(law.coefficients(np.array([0.01, 0.5, 0.99]))).all():
        raise ValueError("its coefficients are not finite")
    if record.version == 1:
        from pymc_quantile.legacy.first_release import as_densities

        groups = as_densities(groups, training)
    return Fit.of(law, groups, dict(settings["description"]))


def _law(training: Training, posterior: xr.Dataset, plain: Plain) -> Law:
    """Rebuild the law of whichever method the saved arrays belong to."""
    if "planes" not in plain.arrays:
        from pymc_quantile.regression.joint.conditional import Conditional  # It loads PyMC.

        return Conditional.from_plain(training, posterior, plain)
    kind = LawWithEffects if "effects" in plain.arrays else RobustLaw
    if training.design.is_monotone:
        kind = MonotoneLaw
    if plain.settings.get("fourth_law", True):
        from pymc_quantile.legacy.fourth_laws import EARLIER

        kind = EARLIER[kind]
    return kind.from_plain(training, posterior, plain)


def _design(
    settings: Settings, arrays: dict[str, Array], first: xr.Dataset | None, is_trusted: bool
) -> Design:
    """Rebuild the design from its saved formula and columns.

    Nothing of a file's formula is run until all its names are known to be safe. `first` is the
    posterior of a fit by the first release, whose parser differed, and None for any other.
    """
    frame = frames.frame_from_plain(settings["categories"], arrays)
    text = settings["formula"]
    captured = dict(settings["captured"])
    columns = list(frame.columns)
    parts = text, frame, captured, settings["modules"] if is_trusted else {}
    if first is not None:
        from pymc_quantile.legacy import first_release
    if not is_trusted:
        if first is None:
            codes = Formula(text, columns).codes
        else:
            codes = first_release.codes_of(text, columns)
        if unsafe := vocabulary.unsaveable(codes, captured):
            raise ValueError(f"its formula uses {unsafe}, and loading runs no such code")
    if first is not None:
        design = first_release.Unread(*parts).read(first)
    elif settings.get("third_curves", "effects" in arrays):
        from pymc_quantile.legacy.third_release import ThirdDesign

        design = rebuild(*parts, ThirdDesign)
    elif settings.get("fourth_design", "effects" in arrays):
        from pymc_quantile.legacy.fourth_release import FourthDesign

        design = rebuild(*parts, FourthDesign, counts=arrays["weights"])
    else:
        design = rebuild(
            *parts,
            Design,
            counts=arrays["weights"],
            sampling=arrays.get("sampling"),
            booleans=settings.get("booleans"),
        )
    saved = arrays["first_rows"]
    rebuilt = design.x[:_CHECKED_ROWS]
    if rebuilt.shape != saved.shape or not np.allclose(rebuilt, saved, 1e-7, 1e-9):
        raise ValueError("its formula does not give the columns that were fitted")
    return design


def _training(design: Design, settings: Settings, arrays: dict[str, Array]) -> Training:
    """Rebuild the training rows, and refuse arrays that no fit could have saved."""
    size, slopes = design.x.shape
    terms = len(design.terms)
    for name, shape in zip(_SCALING, [(slopes,), (slopes, slopes), (terms,), ()]):
        require_shape(arrays[name], shape, name)
    for column in set(_COLUMNS).intersection(arrays):
        require_shape(arrays[column], (size,), column, finite=column not in ("lower", "upper"))
    scaling = Scaling(*(arrays[name] for name in _SCALING))
    whole = Size(**settings["whole"]) if settings.get("whole") else None
    lower, upper, weights = (arrays[column] for column in _COLUMNS[:3])
    sampled: Options = {name: arrays.get(name) for name in DESIGN_FIELDS}
    sampled["span"] = settings.get("span")
    if (replicates := sampled["replicates"]) is not None:
        require_shape(replicates, (size, replicates.shape[-1]), "replicates")
    index = index_from_plain(settings["index"], arrays) if "index" in settings else None
    if index is not None and len(index) != size:
        raise ValueError("its index does not match its rows")
    training = Training(
        design,
        scaling,
        lower,
        upper,
        weights,
        whole=whole,
        index=index,
        named=settings.get("named"),
        replicate_scale=settings.get("replicate_scale"),
        censored=settings.get("censored"),
        **sampled,
    )
    for name in ("clusters", "strata", "crossed"):
        codes = sampled[name]
        if codes is not None and not np.array_equal(codes, pd.factorize(codes)[0]):
            raise ValueError(f"its {name} are not numbered in order")
    least = min(training.units.weights.min(), training.size.effective_rows)
    if not (least > 0 and scaling.spread > 0 and np.all(lower <= upper)):
        raise ValueError("its weights, spread or intervals are not positive")
    return training
