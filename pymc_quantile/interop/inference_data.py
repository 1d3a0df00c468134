"""Traces as either PyMC series holds them, without importing PyMC."""

from collections.abc import Callable, Mapping
from importlib.metadata import version

import xarray as xr

from pymc_quantile.common.types import Trace

PYMC_6 = int(version("pymc").split(".")[0]) >= 6


def groups_of(idata: Trace) -> dict[str, xr.Dataset]:
    """Return the groups of an InferenceData or a DataTree, by name."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def make_idata(groups: Mapping[str, xr.Dataset]) -> Trace:
    """Return these groups in the container that `pm.sample` returns in this environment."""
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
    """Replace slashes by U+2215, the division slash, since a DataTree takes them for a path."""
    return name.replace("/", "\u2215")
