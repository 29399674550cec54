"""Read and write the file in which `sample_many` saves the fit of one series.

The file is NetCDF, followed by a checksum that readers of NetCDF ignore. Its global attribute `pymc_latent_fit` holds
the fit's metadata, called its record, in JSON: the series' `name`, a `fingerprint` (a hash of the model, data and
settings) and the `warnings`. A file that has a checksum also records the batch's seed as `folder_seed`.

The HDF5 library can crash or loop on damaged input. So a file is opened only if it passes its checksum, or is in the
older format that has none.
"""

import hashlib
import io
import json
import re
import threading
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from pymc_latent._threads import exclusive
from pymc_latent.data.labels import as_index, storable

Record = dict[str, Any]

_ATTRIBUTE = "pymc_latent_fit"
_RECORD_TEXT = re.compile(rb'\{"name": "[ -~]*')  # `json.dumps` writes printable ASCII, which HDF5 stores as it is
_MARK = b"\npymc_latent sha256 "
_TRAILER_BYTES = len(_MARK) + 2 * hashlib.sha256().digest_size
_HDF5 = threading.Lock()


class DamagedFile(ValueError):
    """An error for a stored fit that cannot be used. The message names the file and what is wrong with it."""

    def __init__(self, file: Path, fault: str) -> None:
        super().__init__(f"{file.name} {fault}")


def encode(record: Record, groups: dict[str, xr.Dataset]) -> bytes:
    """Serialise one fit, its metadata `record` and its result's `groups`, as NetCDF followed by a checksum.

    The bytes are built in memory, so that the checksum is computed before any fault in writing to disk can alter them.
    """
    with exclusive(), _HDF5, h5netcdf.File(buffer := io.BytesIO(), "w", decode_vlen_strings=True) as root:
        root.attrs[_ATTRIBUTE] = json.dumps(record)
        for name, group in groups.items():
            # Beside a Dask client, `to_netcdf` asks the cluster for a lock on the file's name, which a buffer lacks.
            _with_storable_labels(group).dump_to_store(xr.backends.H5NetCDFStore(root, group=name, mode="w"))
    netcdf = buffer.getvalue()
    return netcdf + _trailer(netcdf)


def read_record(file: Path) -> Record:
    """Check that a saved fit's file is intact, and return its metadata. Raise `DamagedFile` if it is not.

    The metadata include the series' name, the fit's warnings, and its fingerprint, which is a hash of the model, data
    and settings.
    """
    return _read(file, with_groups=False)[0]


def read_fit(file: Path) -> tuple[Record, dict[str, xr.Dataset]]:
    """Load a saved fit, and return its metadata and its result's datasets, such as `posterior`.

    Raise `DamagedFile` if the file is not intact.
    """
    return _read(file, with_groups=True)


def salvage_record(file: Path) -> Record | None:
    """Recover a saved fit's JSON metadata, such as its series' name, from a file that may be damaged.

    The raw bytes are searched, without opening the file as NetCDF. Return None if the metadata are not found.
    """
    try:
        return _search_record(file.read_bytes())
    except OSError:
        return None


def _read(file: Path, with_groups: bool) -> tuple[Record, dict[str, xr.Dataset]]:
    try:
        contents = file.read_bytes()
    except OSError as error:
        raise DamagedFile(file, f"cannot be read ({error.strerror})") from error
    verified = contents[-_TRAILER_BYTES:] == _trailer(memoryview(contents)[:-_TRAILER_BYTES])
    if not verified and (_MARK in contents or "folder_seed" in (found := _search_record(contents) or {}) or not found):
        raise DamagedFile(file, "fails its checksum" if contents else "is empty")
    try:
        with _HDF5, h5py.File(io.BytesIO(contents), "r") as root:
            record = json.loads(root.attrs[_ATTRIBUTE])
        record |= {key: record[key] for key in ("name", "fingerprint", "warnings")}
        return record, _load(contents) if with_groups or not verified else {}  # reading is an old file's only check
    except MemoryError:
        raise
    except Exception as error:  # HDF5 and xarray raise many kinds
        raise DamagedFile(file, f"cannot be read ({type(error).__name__}: {error})") from error


def _load(contents: bytes) -> dict[str, xr.Dataset]:
    with exclusive(), _HDF5, xr.open_datatree(io.BytesIO(contents), engine="h5netcdf") as tree:
        return {key: child.to_dataset().load() for key, child in tree.children.items()}


def _trailer(netcdf: bytes | memoryview) -> bytes:
    return _MARK + hashlib.sha256(netcdf).hexdigest().encode()


def _search_record(contents: bytes) -> Record | None:
    for found in _RECORD_TEXT.finditer(contents):
        try:
            record = json.JSONDecoder().raw_decode(found[0].decode())[0]
        except ValueError:
            continue
        if "fingerprint" in record:
            return record
    return None


def _with_storable_labels(group: xr.Dataset) -> xr.Dataset:
    """Return a dataset whose coordinate labels are converted to types that NetCDF can store."""
    for dim in (dim for dim in group.dims if dim in group.indexes):
        index = group.indexes[dim]
        if not isinstance(index.dtype, np.dtype) or index.dtype.kind == "O":
            group = group.reset_index(dim, drop=True).assign_coords({dim: storable(as_index(index))})
    return group
