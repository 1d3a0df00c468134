"""The saved file: one netCDF file of arrays and JSON, and never any code.

The root has the attributes `format`, `format_version`, `kind` and `settings` (JSON). The group
`arrays` has the result's own arrays, and the groups under `idata` are those of `.idata`.
"""

import json
import os
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.common import compat
from pymc_quantile.common.types import Array

FORMAT = "pymc-quantile"
FORMAT_VERSION = 1


class Record(NamedTuple):
    """All that is saved of a result."""

    kind: str
    idata: Any
    settings: dict[str, Any]
    arrays: dict[str, Array]


def write(path: str | os.PathLike[str], record: Record) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: its folder does not exist. Create it.")
    root = {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": record.kind}
    arrays = {
        name: ([f"{name}_dim_{axis}" for axis in range(np.ndim(values))], values)
        for name, values in record.arrays.items()
    }
    groups = {
        f"idata/{name}": _plain(group) for name, group in compat.groups_of(record.idata).items()
    }
    groups["/"] = xr.Dataset(attrs=root | {"settings": json.dumps(record.settings)})
    groups["arrays"] = xr.Dataset(arrays)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        xr.DataTree.from_dict(groups).to_netcdf(partial, engine="h5netcdf")
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _plain(group: xr.Dataset) -> xr.Dataset:
    """netCDF holds numbers and text. Samplers also leave other objects in their stats and attrs."""
    objects = {name: v.astype(str) for name, v in group.variables.items() if v.dtype == object}
    group = group.assign(objects)
    group.attrs = {
        key: value
        if type(value) in (str, int, float) or isinstance(value, np.number)
        else str(value)
        for key, value in group.attrs.items()
    }
    return group


def read(path: str | os.PathLike[str]) -> Record:
    """Read a whole file into memory."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file at {source}.")
    try:
        with xr.open_datatree(source, engine="h5netcdf") as tree:
            tree.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{source} is truncated, damaged or not a netCDF file. Copy or save it again."
        ) from error
    if tree.attrs.get("format") != FORMAT:
        raise ValueError(f"{source} was not saved by pymc-quantile. For a plain trace, use ArviZ.")
    if (version := tree.attrs["format_version"]) > FORMAT_VERSION:
        raise ValueError(
            f"{source} has the newer format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc-quantile."
        )
    idata = compat.make_idata(
        {name: node.to_dataset() for name, node in tree["idata"].children.items()}
    )
    arrays = {str(name): variable.values for name, variable in tree["arrays"].data_vars.items()}
    return Record(tree.attrs["kind"], idata, json.loads(tree.attrs["settings"]), arrays)
