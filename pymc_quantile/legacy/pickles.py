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
from pymc_quantile.regression.robust.process import QuantileProcess
from pymc_quantile.regression.tables.scaling import Scaling
from pymc_quantile.regression.tables.training import Training


def law_of(idata: Trace, training: Training, floor_or_process: Array | QuantileProcess) -> Law:
    """Return the law that the first two releases' arguments to `QuantileRegression` describe."""
    posterior = groups_of(idata)["posterior"]
    if isinstance(training.design, Unread):
        training = replace(training, design=training.design.read(posterior))
    if isinstance(floor_or_process, QuantileProcess):
        return FourthLaw(training, floor_or_process)
    return Conditional(training, posterior, floor_or_process)


def read_state(state: dict[str, Any]) -> tuple[Law, dict[str, xr.Dataset], dict[str, str]]:
    """Return the law, the trace's groups and the description in an old pickle's state."""
    idata = state.get("_idata", state.get("idata"))
    old = vars(state["_fit"])
    scaling = vars(old["training"].scaling)
    scaling = Scaling(scaling["center"], scaling["whiten"], scaling["plane"], scaling["spread"])
    training = replace(old["training"], scaling=scaling)
    if "surface" in old:
        process = vars(old["surface"])
        floor_or_process = QuantileProcess(process["levels"], process["planes"], process["bounds"])
    else:
        floor_or_process = old["floor"]
    return law_of(idata, training, floor_or_process), groups_of(idata), state["description"]
