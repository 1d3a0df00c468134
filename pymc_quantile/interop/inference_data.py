"""Traces as either PyMC series holds them, without importing PyMC."""

from collections.abc import Mapping
from importlib.metadata import version

import xarray as xr

from pymc_quantile.common.types import Trace

PYMC_6 = int(version("pymc").split(".")[0]) >= 6


def groups_of(idata: Trace) -> dict[str, xr.Dataset]:
    """The groups of an InferenceData or a DataTree."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def make_idata(groups: Mapping[str, xr.Dataset]) -> Trace:
    """What `pm.sample` returns in this environment, from its groups."""
    if PYMC_6:
        return xr.DataTree.from_dict({k: _without_slashes(group) for k, group in groups.items()})
    import arviz as az

    return az.InferenceData(**groups)


def _without_slashes(group: xr.Dataset) -> xr.Dataset:
    """A DataTree takes a slash for a path, so a name gets the division slash, U+2215, instead."""
    names = map(str, {*group.variables, *group.dims})
    return group.rename({name: name.replace("/", "\u2215") for name in names if "/" in name})
