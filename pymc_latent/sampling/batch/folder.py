"""The folder in which `sample_many` saves its fits, where no file is ever deleted or overwritten.

In version 1 of the format, which every release must be able to read, the folder holds a manifest and one file for each
fit. The manifest, `pymc_latent.json`, has the keys `format` and `seed`, and optionally `checksum`. The module
`fit_file` describes the other files. When a file is replaced, the old one moves to a subfolder that is named for the
reason (damaged or superseded) and the time.
"""

import contextlib
import hashlib
import json
import os
import re
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from pymc_latent._compat import from_groups
from pymc_latent._threads import exclusive
from pymc_latent.data.notices import warn
from pymc_latent.sampling.batch.fit_file import DamagedFile, Record, encode, read_fit, read_record, salvage_record

FORMAT = 1
DAMAGED, SUPERSEDED = "damaged", "superseded"  # why a file was set aside
_MANIFEST = "pymc_latent.json"
_FIT_FILE = re.compile(r"[a-z0-9_]+-[0-9a-f]{20}\.nc")


class Folder:
    """The folder in which `sample_many` stores its fits, one file for each series. Each file is written atomically.

    A manifest file in the folder records the batch's random seed. If a `seed` is passed, the folder is created if need
    be, and a missing or damaged manifest is written with that seed.

    Fit files that are damaged, or superseded by a new fit, are moved out of the way. The dict `set_aside` maps each of
    those two reasons to the new paths of the files.
    """

    def __init__(self, path: str | os.PathLike[str], seed: int | None = None) -> None:
        self.path = Path(path).expanduser().absolute()
        self.set_aside: dict[str, list[Path]] = {DAMAGED: [], SUPERSEDED: []}
        self.seed = self._stored_seed()
        if self.seed is not None:
            return
        manifest = self.path / _MANIFEST
        has_fits = any(_FIT_FILE.fullmatch(file.name) for file in self._files())
        fault = f"{manifest} is damaged" if manifest.exists() else f"{manifest} is missing" if has_fits else None
        if seed is not None:
            self._write_manifest(seed, fault)
        elif fault is None:
            raise FileNotFoundError(f"{self.path} is not a folder of `sample_many`: it has no {_MANIFEST}.")
        else:
            warn(f"{fault}. The fits are read without it, and `sample_many` will write it again.")

    def file(self, name: str) -> Path:
        """Return the path of a series' file: a readable form of its name, and a hash of it.

        The hash keeps different names apart, even on a file system that ignores case.
        """
        readable = re.sub("[^a-z0-9]+", "_", name.lower()).strip("_")[:40] or "fit"
        digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:20]
        return self.path / f"{readable}-{digest}.nc"

    def record(self, name: str) -> Record | None:
        """Return the metadata of a series' saved fit, or None if the series has no file.

        The metadata include the series' name, the fit's warnings, and its fingerprint, which is a hash of the model,
        data and settings. Raise `DamagedFile` if the file is corrupt or holds the fit of another series.
        """
        file = self.file(name)
        return self._in_its_place(read_record(file), file) if file.exists() else None

    def survey(self) -> tuple[list[Record], dict[str, str]]:
        """Check every saved fit in the folder, and return the intact ones' metadata and the others' problems.

        The problems are a dict of messages. Each is keyed by the name of the series if that can be recovered, and
        otherwise by the name of the file.
        """
        records, faults = [], self.renamed()
        for file in (file for file in self._files() if _FIT_FILE.fullmatch(file.name)):
            try:
                records.append(self._in_its_place(read_record(file), file))
            except DamagedFile as fault:
                faults[self._series_of(file)] = str(fault)
        return records, faults

    def renamed(self, expected: Iterable[str] = ()) -> dict[str, str]:
        """Find saved fits whose files have been renamed, and return a message about each, by series name.

        A fit counts as renamed if its series' proper file is missing and another file's metadata name that series.
        Proper file names have the form `<readable name>-<hash>.nc`. A file with a name of that form is assumed to
        belong to another series and is not read, unless either part of its name matches the missing file of a series in
        `expected`.
        """
        files, places = self._files(), set(map(self.file, expected))
        halves = {half for absent in places.difference(files) for half in absent.stem.split("-")}
        strays = [f for f in files if not _FIT_FILE.fullmatch(f.name) or not halves.isdisjoint(f.stem.split("-"))]
        found = ((file, salvage_record(file)) for file in strays if file not in places)
        return {
            record["name"]: f"{self.file(record['name']).name} has been renamed to {file.name}"
            for file, record in found
            if record and not self.file(record["name"]).exists()
        }

    def write(self, name: str, fingerprint: str, warnings: list[str], groups: dict[str, xr.Dataset]) -> None:
        """Store a series' fit, and move any earlier file of that series to a subfolder."""
        record = {"name": name, "fingerprint": fingerprint, "warnings": warnings, "folder_seed": self.seed}
        contents, reason = encode(record, groups), SUPERSEDED
        try:
            self.record(name)
        except DamagedFile:
            reason = DAMAGED
        try:
            self._publish(self.file(name), contents, reason)
        except OSError as error:
            error.add_note(
                f"The fit of {name!r} could not be written to {self.file(name)}. The stored fits are whole, and a "
                "rerun goes on from them."
            )
            raise

    def read(self, name: str) -> Any:
        """Load a series' result from its file. Raises a `ValueError` if the file is damaged."""
        try:
            record, groups = read_fit(self.file(name))
            self._in_its_place(record, self.file(name))
        except DamagedFile as fault:
            raise ValueError(f"The fit of {name!r} is damaged: {fault}. Run `sample_many` again to redo it.") from None
        with exclusive():
            return from_groups(groups)

    def _files(self) -> list[Path]:
        return sorted(self.path.glob("*.nc"))

    def _in_its_place(self, record: Record, file: Path) -> Record:
        """Check that a saved fit's file name matches the series named in its metadata, and return the metadata.

        Raise `DamagedFile` if the file holds the fit of another series.
        """
        if self.file(record["name"]) != file:
            raise DamagedFile(file, f"holds the fit of {record['name']!r}")
        return record

    def _series_of(self, file: Path) -> str:
        """Return the name of the series that a damaged file belongs to, or the file's name if that cannot be told."""
        guesses = [file.name.rpartition("-")[0], (salvage_record(file) or {}).get("name", "")]
        return next((name for name in guesses if self.file(name) == file), file.name)

    def _stored_seed(self) -> int | None:
        """Return the seed in the folder's manifest, or None if the manifest is missing or damaged."""
        try:
            content = json.loads((self.path / _MANIFEST).read_bytes())
            version, seed = content["format"], content.get("seed")
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return None
        ours = _manifest(seed)
        if isinstance(version, int) and version > FORMAT and content.get("checksum") != ours["checksum"]:
            raise ValueError(
                f"{self.path} has format {version}, and this release reads format {FORMAT}. "
                "Upgrade pymc_latent, or use another folder."
            )
        return seed if isinstance(seed, int) and content in (ours, {"format": FORMAT, "seed": seed}) else None

    def _write_manifest(self, seed: int, fault: str | None) -> None:
        """Write the folder's manifest, the JSON file that holds its format version and the batch's random seed.

        The seed is taken from a fit already saved in the folder if one records it, and is otherwise `seed`. That way,
        losing the manifest does not change the seed and force every series to be fitted again. `fault` says what was
        wrong with the old manifest, for a warning, or is None.
        """
        self.seed = seed
        for file in self._files():
            with contextlib.suppress(DamagedFile, KeyError):
                self.seed = self._in_its_place(read_record(file), file)["folder_seed"]
                break
        self.path.mkdir(parents=True, exist_ok=True)
        self._publish(self.path / _MANIFEST, json.dumps(_manifest(self.seed)).encode(), DAMAGED)
        if fault is not None:
            kept = "".join(f" The old file is kept in {file.parent}." for file in self.set_aside[DAMAGED][-1:])
            warn(f"{fault}, and has been written again.{kept}")

    def _publish(self, target: Path, contents: bytes, reason: str) -> None:
        """Write `contents` to the file `target` atomically, without destroying an existing file of that name.

        An existing file is first moved to a subfolder for files that have been set aside. `reason` says why it is being
        replaced, and selects the subfolder.
        """
        part = target.with_name(f".{uuid.uuid4().hex}.part")
        try:
            with part.open("xb") as file:
                file.write(contents)
                file.flush()
                os.fsync(file.fileno())
            while not _take_name(part, target):
                with contextlib.suppress(FileNotFoundError):  # another process has just moved it
                    self.set_aside[reason].append(target.rename(self._subfolder(reason, target.name) / target.name))
        finally:
            part.unlink(missing_ok=True)

    def _subfolder(self, reason: str, file_name: str) -> Path:
        """Return the subfolder to move a damaged or superseded file into, creating it if need be.

        The subfolder that this run last used for the same `reason` is reused, unless it already holds a file called
        `file_name`.
        """
        for earlier in self.set_aside[reason][-1:]:
            if earlier.parent.is_dir() and not earlier.with_name(file_name).exists():
                return earlier.parent
        subfolder = self.path / f"{reason}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"
        subfolder.mkdir()
        return subfolder


def _manifest(seed: Any) -> dict[str, Any]:
    return {"format": FORMAT, "seed": seed, "checksum": hashlib.sha256(f"{FORMAT} {seed}".encode()).hexdigest()}


def _take_name(file: Path, name: Path) -> bool:
    """Make `file` available at the path `name` unless that path already exists, and return whether it was done.

    A hard link is used where possible since, unlike a rename, it cannot replace another process's file.
    """
    try:
        os.link(file, name)
    except OSError:  # the name is taken, or the file system has no hard links
        if os.path.lexists(name):
            return False
        file.rename(name)
    return True
