"""What the regression's plots share: the levels that they draw, their lines, and their captions."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_quantile.common.types import Array, Options
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.laws.law import Law
from pymc_quantile.reporting import bands

_NAMED_COVARIATES = 4  # in a caption
_MIDNIGHT = r" 00:00:00([+-]\d\d:\d\d)?$"


def sound_levels(law: Law) -> Array:
    """Return a grid of levels that stays where every term has enough rows for its intervals."""
    least = 1.001 * max(0.02, min(law.least_level, 0.25))
    lowest = max(least, law.reach[0])
    highest = min(1 - least, law.reach[1])
    return np.unique(bands.level_grid(law.reach).clip(lowest, highest))


def line_of(level: float) -> Options:
    """Return the colour and the label of one level's line, which are the same in every plot."""
    from matplotlib import colormaps

    return {"color": colormaps["viridis"](0.9 * level), "label": f"{level:g}"}


def describe_held(design: Design, held: Mapping[str, object], varied: Sequence[str]) -> str:
    """Return a caption that says where the covariates are held, other than the `varied` ones."""

    def shown(name: str, value: object) -> str:
        if name in (design.booleans or ()):
            return str(bool(value))
        return f"{value:.4g}" if isinstance(value, float) else re.sub(_MIDNIGHT, "", str(value))

    parts = [
        f"{name} = {shown(name, value)}"
        for name, value in held.items()
        if name not in varied and not (name in design.only_groups and str(value).startswith("("))
    ]
    if not parts:
        return ""
    more = f" and {len(parts) - _NAMED_COVARIATES} more" if len(parts) > _NAMED_COVARIATES else ""
    return f"At {', '.join(parts[:_NAMED_COVARIATES])}{more}"
