"""The folder of results: which files are ours, who may write there, and writing them whole."""

import fcntl
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fcn_fem.errors import InputError, SolverError

REPORT, CHECKPOINT, SERIES = "run.json", "checkpoint.npz", "series.csv"
INDEX, DATA, OVERVIEW = "fields.xdmf", "fields", "overview.png"
# In the order of removal: no moment leaves a checkpoint without the fields that it counts on.
NAMES = (REPORT, CHECKPOINT, INDEX, SERIES, OVERVIEW)
DATA_NAME = re.compile(r"(mesh|u_\d{6,})\.h5(\.partial)?")
LOCK_SECONDS = 3.0  # the ranks of a killed run may outlive their launcher by a moment


def data_files(folder: Path) -> list[Path]:
    return sorted(path for path in (folder / DATA).glob("*") if DATA_NAME.fullmatch(path.name))


def own_files(folder: Path) -> list[Path]:
    """The files of an earlier run."""
    paths = [folder / (name + suffix) for name in NAMES for suffix in ("", ".partial")]
    return [path for path in paths if path.exists()] + data_files(folder)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out. The system frees the lock of a killed run."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
    except (OSError, ValueError) as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else _reason(error)
        raise InputError(f"folder: cannot write results in {str(folder)!r}: {reason}") from None
    try:
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"folder: cannot write results in {str(folder)!r}: no permission")
        deadline = time.monotonic() + LOCK_SECONDS
        while not _lock(handle):
            if time.monotonic() > deadline:
                raise InputError(f"folder: another run is writing in {str(folder)!r}")
            time.sleep(0.05)
        yield
    finally:
        os.close(handle)


def _lock(handle: int) -> bool:
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # some network file systems have no locks
        return not isinstance(error, BlockingIOError)
    return True


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the disk into an error that names the file."""
    try:
        yield
    except OSError as error:
        raise SolverError(
            f"cannot write {str(path)!r}: {_reason(error)}. Any earlier checkpoint is intact"
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once all of it is on the disk."""
    partial = path.with_name(path.name + ".partial")
    try:
        with writing(path):
            with open(partial, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
