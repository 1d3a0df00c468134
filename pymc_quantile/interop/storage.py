"""The saved file: one netCDF file of arrays and JSON, and never any code.

The root has the attributes `format`, `format_version`, `kind` and `settings` (JSON). The group
`arrays` has the result's own arrays, and the groups under `idata` are those of `.idata`.
From format 4, the SHA-256 of all that follows it as a line of text, which HDF5 ignores. Names are
then percent-encoded where netCDF would refuse them. Many arrays are joined; see `packing.py`.
"""

import hashlib
import io
import json
import os
import re
import shutil
import uuid
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import xarray as xr

from pymc_quantile.common.types import Array, Settings, Trace
from pymc_quantile.interop import packing
from pymc_quantile.interop.inference_data import groups_of, make_idata, renamed

FORMAT = "pymc-quantile"
FORMAT_VERSION = 5
_FIRST_SEALED = 4
_SEAL = b"\npymc-quantile sha256 "
_MOST_EXPANSION = 50  # Arrays are saved uncompressed, so none needs many times its file's size.


class Record(NamedTuple):
    """All that is saved of a result."""

    kind: str
    idata: Trace
    settings: Settings
    arrays: dict[str, Array]
    version: int = FORMAT_VERSION


def write(path: str | os.PathLike[str], record: Record) -> None:
    """Write a record to a file. A failure leaves any old file whole.

    An old file keeps its permissions, and a link to it stays a link.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: its folder does not exist. Create it.")
    settings = json.dumps(record.settings, default=lambda value: np.asarray(value).tolist())
    root = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": record.kind,
        "settings": settings,
    }
    arrays, layout = packing.pack(record.arrays)
    root |= {"packed": json.dumps(layout)} if layout else {}
    variables = {
        name: ([f"{name}_dim_{axis}" for axis in range(np.ndim(values))], values)
        for name, values in arrays.items()
    }
    groups = {f"idata/{name}": _plain(group) for name, group in groups_of(record.idata).items()}
    groups["/"] = xr.Dataset(attrs=root)
    groups["arrays"] = xr.Dataset(variables)
    content = _as_netcdf(groups)
    partial = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with partial.open("wb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            file.write(content)
            file.write(_seal_of(content))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _as_netcdf(groups: dict[str, xr.Dataset]) -> memoryview:
    """Return the bytes of a netCDF file with these groups.

    The file is made in memory, because HDF5 kills the process when a disk is full.
    """
    import h5netcdf

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for name, group in groups.items():
            place = file if name == "/" else file.create_group(name)
            renamed(group, _encoded).dump_to_store(xr.backends.H5NetCDFStore(place, mode="w"))
    return buffer.getbuffer()


def _encoded(name: str) -> str:
    """Percent-encode the characters of a name that netCDF would refuse."""
    return re.sub(r"[/%\0]|^\.$", lambda match: f"%{ord(match[0]):02X}", name)


def _seal_of(content: bytes | memoryview) -> bytes:
    """Return the line with a checksum that ends a file with this content."""
    return _SEAL + hashlib.sha256(content).hexdigest().encode() + b"\n"


def _is_sealed(source: Path) -> bool:
    """Return whether the file ends in a checksum. It raises a ValueError if that is wrong."""
    whole = memoryview(source.read_bytes())
    length = len(_seal_of(b""))
    seal = bytes(whole[-length:])
    if seal.startswith(_SEAL) and seal != _seal_of(whole[:-length]):
        raise ValueError("Its checksum is wrong.")
    return seal.startswith(_SEAL)


def _plain(group: xr.Dataset) -> xr.Dataset:
    """Return the group with all that is neither a number nor text turned into text.

    netCDF holds numbers and text. Samplers also leave other objects in their stats and attrs.
    """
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
    """Read a whole file into memory, or raise an error that says what is wrong with it."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file at {source}.")
    damaged = f"{source} is truncated, damaged or not a netCDF file. Copy or save it again."
    try:
        is_sealed = _is_sealed(source)
        _require_self_contained(source)
        with xr.open_datatree(source, engine="h5netcdf") as tree:
            tree.load()
    except Exception as error:  # HDF5's errors share no base class.
        raise ValueError(damaged) from error
    if str(tree.attrs.get("format")) != FORMAT:
        raise ValueError(f"{source} was not saved by pymc-quantile. For a plain trace, use ArviZ.")
    version = tree.attrs.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise ValueError(damaged)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has the newer format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc-quantile."
        )
    if version >= _FIRST_SEALED and not is_sealed:
        raise ValueError(damaged)
    decoded = unquote if version >= _FIRST_SEALED else str
    try:
        groups = {
            name: renamed(node.to_dataset(), decoded)
            for name, node in tree["idata"].children.items()
        }
        arrays = {
            decoded(str(name)): array.values for name, array in tree["arrays"].data_vars.items()
        }
        arrays = packing.unpack(arrays, json.loads(tree.attrs.get("packed", "{}")))
        kind = str(tree.attrs["kind"])
        settings = dict(json.loads(tree.attrs["settings"]))
        return Record(kind, make_idata(groups), settings, arrays, int(version))
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(damaged) from error


def _require_self_contained(source: Path) -> None:
    """Raise a ValueError unless the file holds all the data that it declares.

    HDF5 lets a small file point to other files, or declare arrays that would fill the memory.
    """
    import h5py

    with h5py.File(source) as file:
        groups = [file]
        total = 0
        for group in groups:
            for name in group:
                if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                    raise ValueError(f"{name} is a link.")
                item = group[name]
                if (
                    item in groups
                    or getattr(item, "external", None)
                    or getattr(item, "is_virtual", 0)
                ):
                    raise ValueError(f"{name} is stored elsewhere.")
                groups += [item] if isinstance(item, h5py.Group) else []
                total += getattr(item, "nbytes", 0)
    if total > _MOST_EXPANSION * source.stat().st_size:
        raise ValueError("It declares more data than it holds.")


def require_shape(values: Array, shape: tuple[int, ...], name: str, *, finite: bool = True) -> None:
    """Refuse an array that a result could not have saved."""
    if values.shape != shape or (finite and not np.isfinite(values).all()):
        raise ValueError(f"`{name}` is not a {'finite ' * finite}array of shape {shape}")


def require_levels(levels: Array) -> Array:
    """Refuse levels that do not rise inside (0, 1)."""
    if levels.ndim != 1 or not np.all(np.diff(levels, prepend=0, append=1) > 0):
        raise ValueError("its levels do not increase inside (0, 1)")
    return levels
