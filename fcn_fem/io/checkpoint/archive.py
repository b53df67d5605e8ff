"""The checkpoint file: a ZIP archive of a JSON header and NumPy arrays, each with a checksum."""

import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.io.files import Target, replacing

FORMAT, VERSION = "fcn-fem checkpoint", 2
HEADER = "header.json"
AFRESH = "or start afresh with overwrite"


def write_archive(
    path: Path, header: dict[str, Any], arrays: Iterator[tuple[str, np.ndarray]]
) -> None:
    """Arrays are written as they come, so that only one need be in memory."""
    text = json.dumps({"format": FORMAT, "version": VERSION, **header})
    with replacing(Target(path, is_checkpoint)) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(HEADER, text, zipfile.ZIP_DEFLATED, compresslevel=1)
        for name, array in arrays:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def is_checkpoint(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(HEADER))["format"] == FORMAT


def _upgrade_version_1(header: dict[str, Any]) -> None:
    """It has one kernel and one field, so its vectors are laid out as they are now."""
    state = header["state"]
    state["trajectories"] = state.pop("tracks")
    state["norm"] = {"weights": [1.0], "least": 0.0}


class Archive:
    """A checkpoint that is open for reading."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.reading():
            self._zip = zipfile.ZipFile(path)
            self.header = json.loads(self._zip.read(HEADER))
            if self.header["format"] != FORMAT:
                raise ValueError("it is another kind of file")
            version = self.header["version"]
            if version == 1:
                _upgrade_version_1(self.header)
        if version not in (1, VERSION):
            raise InputError(
                f"resume: {str(path)!r} has format version {version}, and this release reads "
                f"versions 1 and {VERSION}; use the release that wrote it, {AFRESH}"
            )

    def has(self, name: str) -> bool:
        return f"{name}.npy" in self._zip.namelist()

    def array(self, name: str) -> np.ndarray:
        with self.reading():
            # Read to its end first, because that is when the checksum is tested.
            return np.load(io.BytesIO(self._zip.read(f"{name}.npy")), allow_pickle=False)

    def close(self) -> None:
        self._zip.close()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Damage shows as almost any exception, from zipfile, zlib, JSON or NumPy."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"resume: {str(self.path)!r} is damaged, or is no checkpoint ({error!s:.120}); put "
                f"back a copy, use another folder, {AFRESH}"
            ) from None
