"""Writing files: whether a file may be replaced, replacing it whole, and locking a folder."""

import fcntl
import os
import re
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from fcn_fem.errors import InputError, SolverError

REPORT, CHECKPOINT, SERIES = "run.json", "checkpoint.npz", "series.csv"
ERRORS, REFINEMENT, REFINED_MESH = "series_errors.csv", "refinement.npz", "refined_mesh.msh"
INDEX, DATA, OVERVIEW = "fields.xdmf", "fields", "overview.png"
DRAFT = re.compile(r"\.(.+)\.fcn-fem-[0-9a-f]{16}")  # random, so never the name of a user's file
LOCK_SECONDS = 3.0  # the ranks of a killed run may outlive their launcher by a moment


class FileInTheWay(InputError):
    """A file that may not be replaced or removed."""


@dataclass(frozen=True)
class Target:
    """A file to write, and what may be replaced there. For one rank.

    `is_ours` tells from its content whether a file is this writer's earlier output. Any other file
    gives way only to `overwrite`, and the `inputs` of the work never do.
    """

    path: Path
    is_ours: Callable[[Path], bool] | None = None
    overwrite: bool = False
    inputs: tuple[str | os.PathLike[str], ...] = ()

    def check(self) -> None:
        """Raise if writing here would lose a file. Every writer asks, just before it acts."""
        path, name = self.path, repr(str(self.path))
        if not os.path.lexists(path):
            return
        if any(_is_same_file(path, source) for source in self.inputs):
            raise FileInTheWay(f"{name} is the input; choose another folder")
        if not (path.is_file() or path.is_symlink()):
            raise FileInTheWay(f"cannot write {name}: it is a folder or a device; write elsewhere")
        if self.overwrite:
            return
        if path.is_symlink():
            cause = "exists, as a link"
        elif self.is_ours is None:
            cause = "exists"
        elif holds(self.is_ours, path):
            return
        else:
            cause = "exists, and is not as an earlier run wrote it"
        raise FileInTheWay(
            f"{name} {cause}; move it away, write elsewhere, or start afresh and replace it with "
            "--overwrite (in Python, overwrite=True)"
        )

    def check_ahead(self) -> None:
        """Fail before the work, if the file may not or could not be written. It changes nothing."""
        with writing(self.path, InputError):
            self.check()
            nearest = next(filter(os.path.lexists, self.path.absolute().parents))
            tempfile.TemporaryFile(dir=nearest).close()

    def remove(self) -> None:
        with writing(self.path):
            self.check()
            self.path.unlink(missing_ok=True)


def _is_same_file(path: Path, other: str | os.PathLike[str]) -> bool:
    return os.path.exists(path) and os.path.exists(other) and path.samefile(other)


def holds(test: Callable[[Path], bool], path: Path) -> bool:
    try:
        return test(path)
    except Exception:  # a stranger's file can upset a reader in any way
        return False


@contextmanager
def writing(path: Path, failure: type[Exception] = SolverError) -> Iterator[None]:
    """Turn a failure of the disk into an error that names the file."""
    try:
        yield
    except OSError as error:
        comfort = ". Any earlier checkpoint is intact" if failure is SolverError else ""
        raise failure(f"cannot write {str(path)!r}: {_reason(error)}{comfort}") from None


@contextmanager
def replacing(target: Target, failure: type[Exception] = SolverError) -> Iterator[BinaryIO]:
    """A file that takes the place of the target only once all of it is on the disk."""
    path = target.path
    draft = path.with_name(f".{path.name[:50]}.fcn-fem-{secrets.token_hex(8)}")
    try:
        with writing(path, failure):
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(draft, "xb") as file:
                yield file
                _sync(file)
            target.check()
            os.replace(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


def save(contents: Mapping[Target, bytes], failure: type[Exception] = SolverError) -> None:
    """Replace files together: none, until all the new ones are whole and may take their places."""
    with ExitStack() as drafts:
        for target, content in contents.items():
            file = drafts.enter_context(replacing(target, failure))
            file.write(content)
            _sync(file)
        for target in contents:
            target.check()


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def remove_drafts(folder: Path, names: re.Pattern[str]) -> None:
    """Remove what a killed writer left of the files with these names. Hold the lock."""
    for path in folder.glob(".*"):
        if (draft := DRAFT.fullmatch(path.name)) and names.fullmatch(draft[1]):
            with suppress(OSError):
                path.unlink()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out. The system frees the lock of a killed run."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
    except (OSError, ValueError) as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else _reason(error)
        raise InputError(f"folder: cannot write results in {str(folder)!r}: {reason}") from None
    try:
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


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
