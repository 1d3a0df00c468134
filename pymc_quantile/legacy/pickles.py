"""Regressions as the first two releases pickled them: object by object."""

from dataclasses import replace
from typing import Any

import xarray as xr

from pymc_quantile.common.types import Array, Trace
from pymc_quantile.interop.inference_data import groups_of
from pymc_quantile.legacy.first_release import Unread
from pymc_quantile.legacy.fourth_laws import FourthLaw
from pymc_quantile.regression.joint.conditional import Conditional
from pymc_quantile.regression.laws.law import Law
from pymc_quantile.regression.robust.surface import Surface
from pymc_quantile.regression.tables.training import Training


def law_of(idata: Trace, training: Training, floor_or_surface: Array | Surface) -> Law:
    """Return the law that the first two releases' arguments to `QuantileRegression` describe."""
    posterior = groups_of(idata)["posterior"]
    if isinstance(training.design, Unread):
        training = replace(training, design=training.design.read(posterior))
    if isinstance(floor_or_surface, Surface):
        return FourthLaw(training, floor_or_surface)
    return Conditional(training, posterior, floor_or_surface)


def read_state(state: dict[str, Any]) -> tuple[Law, dict[str, xr.Dataset], dict[str, str]]:
    """Return the law, the trace's groups and the description in an old pickle's state."""
    idata = state.get("_idata", state.get("idata"))
    old = vars(state["_fit"])
    law = law_of(idata, old["training"], old.get("surface", old.get("floor")))
    return law, groups_of(idata), state["description"]
