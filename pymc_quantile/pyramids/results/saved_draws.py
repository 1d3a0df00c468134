"""Turn draws and their bases into settings and arrays, and back, checking all that is read."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from pymc_quantile.common.types import Array, Settings
from pymc_quantile.interop import storage
from pymc_quantile.pyramids.maths.batch_draws import BatchDraws
from pymc_quantile.pyramids.maths.derived_bases import SplicedBase, TransportedBase
from pymc_quantile.pyramids.maths.drawn_base import DrawnBase
from pymc_quantile.pyramids.maths.draws import Base, FamilyBase, PyramidDraws
from pymc_quantile.pyramids.maths.empirical import EmpiricalBase
from pymc_quantile.pyramids.maths.score_draws import ScoreDraws
from pymc_quantile.pyramids.maths.tree import pad

Value = TypeVar("Value")
Saved = tuple[Settings, dict[str, Array]]


class NeedsCode(ValueError):
    """A base can be rebuilt only with the model's own graph."""


def save_draws(draws: PyramidDraws | BatchDraws) -> Saved:
    """Return the settings and the arrays of these draws."""
    if isinstance(draws, BatchDraws):
        pyramids = {f"pyramid{k}": save_draws(pyramid) for k, pyramid in enumerate(draws.pyramids)}
        return _nested({"pyramids": len(pyramids)}, {"rows": draws.rows}, pyramids)
    settings, arrays = _save_base(draws.base)
    arrays |= {"levels": draws.levels, "knots": draws.knots, "rows": draws.rows}
    arrays |= {"points": draws.points} if isinstance(draws, ScoreDraws) else {}
    return settings | {"smooth": draws.smooth}, arrays


def load_draws(saved: Saved, count: int, rows: int) -> PyramidDraws | BatchDraws:
    """Return the draws that `save_draws` was given. There must be `count`, for so many `rows`."""
    settings, arrays = saved
    storage.require_shape(arrays["rows"], (rows,), "rows")
    if "pyramids" not in settings:
        return _load_pyramids(saved, count)
    sizes = np.bincount(arrays["rows"])
    pyramids = [_load_pyramids(_inside(saved, f"pyramid{k}"), count) for k in range(len(sizes))]
    if any(len(pyramid.rows) not in (1, size) for pyramid, size in zip(pyramids, sizes)):
        raise ValueError("its pyramids do not match its rows")
    return BatchDraws(tuple(pyramids), arrays["rows"])


def _load_pyramids(saved: Saved, count: int) -> PyramidDraws:
    """Return `count` draws of pyramids that share their levels."""
    settings, arrays = saved
    base = _load_base(saved)
    levels = storage.require_levels(arrays["levels"])
    knots = arrays["knots"]
    rows = arrays["rows"]
    storage.require_shape(knots, (count, knots.shape[1], len(levels)), "knots")
    if np.diff(pad(knots)).min() < -1e-12 or not 0 <= rows.min() <= rows.max() < knots.shape[1]:
        raise ValueError("its knots are not in order")
    if "points" in arrays and isinstance(base, FamilyBase):
        storage.require_shape(arrays["points"], (*knots.shape[:2], 2, len(levels)), "points")
        return ScoreDraws.of(levels, arrays["points"], rows, base)
    return PyramidDraws(levels, knots, rows, bool(settings["smooth"]), base)


def _save_base(base: Base) -> Saved:
    """Return the settings and the arrays of a base, or raise `NeedsCode`."""
    if isinstance(base, EmpiricalBase):
        arrays = {name: array for name, array in vars(base).items() if array is not None}
        return {"family": "empirical"}, arrays
    if isinstance(base, DrawnBase):
        return {"family": "drawn"}, dict(vars(base))
    if isinstance(base, FamilyBase):
        arrays = {f"parameter_{i}": value for i, value in enumerate(base.parameters)}
        return {"family": base.family}, arrays
    if isinstance(base, SplicedBase):
        outer = {"outer": _save_base(base.outer)}
        return _nested({"family": "spliced"}, {"u": base.u, "x": base.x}, outer)
    if isinstance(base, TransportedBase):
        inner = {name: _save_base(part) for name, part in vars(base).items()}
        return _nested({"family": "transported"}, {}, inner)
    raise NeedsCode(
        "This posterior's likelihood or `base` is not among those saved without code. "
        "Save `.idata` instead, and call pq.posterior on it again with the model."
    )


def _load_base(saved: Saved) -> Base:
    """Return the base that `_save_base` was given."""
    settings, arrays = saved
    family = settings["family"]
    if family in ("empirical", "spliced"):
        storage.require_shape(arrays["x"], storage.require_levels(arrays["u"]).shape, "x")
    if family == "empirical":
        return EmpiricalBase(arrays["u"], arrays["x"], arrays["tails"], arrays.get("by_draw"))
    if family == "drawn":
        storage.require_shape(arrays["x"], arrays["logits"].shape, "x")
        storage.require_shape(arrays["by_draw"], (len(arrays["x"]), 2, 2), "by_draw")
        return DrawnBase(arrays["logits"], arrays["x"], arrays["bounds"], arrays["by_draw"])
    if family == "spliced":
        return SplicedBase(arrays["u"], arrays["x"], _load_base(_inside(saved, "outer")))
    if family == "transported":
        names = "learned", "source", "target"
        return TransportedBase(*(_load_base(_inside(saved, name)) for name in names))
    parameters = under("parameter_", arrays)
    return FamilyBase(family, [parameters[name] for name in sorted(parameters)])


def _nested(settings: Settings, arrays: dict[str, Array], parts: dict[str, Saved]) -> Saved:
    """Return the settings and arrays with those of some parts, under the parts' names."""
    for name, (part_settings, part_arrays) in parts.items():
        settings[name] = part_settings
        arrays |= {f"{name}_{key}": array for key, array in part_arrays.items()}
    return settings, arrays


def _inside(saved: Saved, name: str) -> Saved:
    """Return the part that `_nested` put under this name."""
    settings, arrays = saved
    return settings[name], under(f"{name}_", arrays)


def under(prefix: str, named: Mapping[str, Value]) -> dict[str, Value]:
    """Return the entries whose names start with this prefix, without it."""
    return {
        name.removeprefix(prefix): value for name, value in named.items() if name.startswith(prefix)
    }
