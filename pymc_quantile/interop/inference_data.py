"""Traces as either PyMC series holds them, without importing PyMC."""

from collections.abc import Callable, Mapping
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
        return xr.DataTree.from_dict(
            {k: renamed(group, _without_slashes) for k, group in groups.items()}
        )
    import arviz as az

    return az.InferenceData(**groups)


def renamed(group: xr.Dataset, change: Callable[[str], str]) -> xr.Dataset:
    """Return the group with this `change` made to the names of its variables and dims."""
    names = map(str, {*group.variables, *group.dims})
    return group.rename({name: change(name) for name in names if change(name) != name})


def _without_slashes(name: str) -> str:
    """A DataTree takes a slash for a path, so a name gets the division slash, U+2215, instead."""
    return name.replace("/", "\u2215")
