"""A folder of fits.

Format 1 is a file `pymc_latent.json` with the keys `format` and `seed`, and a NetCDF file for each fit, with
a group for each of the result's. Its root attribute `pymc_latent_fit` is JSON with the keys `name`,
`fingerprint` and `warnings`. Every release must read this format.
"""

import hashlib
import json
import os
import re
import threading
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from pymc_latent._compat import from_groups
from pymc_latent.data.labels import as_index, storable

FORMAT = 1
_MANIFEST, _RECORD = "pymc_latent.json", "pymc_latent_fit"
_HDF5 = threading.Lock()


class Folder:
    """Each file appears whole or not at all. With a `seed`, a folder that is not there yet is made."""

    def __init__(self, path: str | os.PathLike[str], seed: int | None = None) -> None:
        self.path = Path(path).expanduser().absolute()
        manifest = self.path / _MANIFEST
        if seed is not None and not manifest.exists():
            self.path.mkdir(parents=True, exist_ok=True)
            text = json.dumps({"format": FORMAT, "seed": seed})
            _write_whole(manifest, lambda part: part.write_text(text))
        if not manifest.is_file():
            raise FileNotFoundError(f"{self.path} is not a folder of `sample_many`: it has no {_MANIFEST}.")
        try:
            content = json.loads(manifest.read_text())
            version = content["format"]
            if version == FORMAT:
                self.seed = int(content["seed"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{manifest} is damaged. Delete it, and run `sample_many` again.") from None
        if version != FORMAT:
            raise ValueError(
                f"{self.path} has format {version}, and this release reads format {FORMAT}. "
                "Upgrade pymc_latent, or use another folder."
            )

    def file(self, name: str) -> Path:
        """The digest tells names apart, on a file system that ignores case too. The rest is for the eye."""
        readable = re.sub("[^a-z0-9]+", "_", name.lower()).strip("_")[:40] or "fit"
        digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:20]
        return self.path / f"{readable}-{digest}.nc"

    def record(self, name: str) -> dict[str, Any] | None:
        """What a fit says of itself, or None if it is absent or unreadable."""
        return _read_record(self.file(name))

    def records(self) -> list[dict[str, Any]]:
        found = ((file, _read_record(file)) for file in sorted(self.path.glob("*.nc")))
        return [record for file, record in found if record and file == self.file(record["name"])]

    def write(self, name: str, fingerprint: str, warnings: list[str], groups: dict[str, xr.Dataset]) -> None:
        record = {"name": name, "fingerprint": fingerprint, "warnings": warnings}
        tree = xr.DataTree.from_dict({key: _with_storable_labels(group) for key, group in groups.items()})
        tree.attrs[_RECORD] = json.dumps(record)
        with _HDF5:
            _write_whole(self.file(name), lambda part: tree.to_netcdf(part, engine="h5netcdf"))

    def read(self, name: str) -> Any:
        with _HDF5, xr.open_datatree(self.file(name), engine="h5netcdf") as tree:
            return from_groups({key: child.to_dataset().load() for key, child in tree.children.items()})


def _read_record(file: Path) -> dict[str, Any] | None:
    try:
        with _HDF5, h5py.File(file, "r") as content:
            return json.loads(content.attrs[_RECORD])
    except (OSError, KeyError, ValueError):
        return None


def _write_whole(target: Path, write: Callable[[Path], Any]) -> None:
    part = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        write(part)
        with part.open("r+b") as file:
            os.fsync(file.fileno())
        part.replace(target)
    finally:
        part.unlink(missing_ok=True)


def _with_storable_labels(group: xr.Dataset) -> xr.Dataset:
    for dim in (dim for dim in group.dims if dim in group.indexes):
        index = group.indexes[dim]
        if not isinstance(index.dtype, np.dtype) or index.dtype.kind == "O":
            group = group.reset_index(dim, drop=True).assign_coords({dim: storable(as_index(index))})
    return group
