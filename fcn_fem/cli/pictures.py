"""Where a command saves its picture."""

import os
from pathlib import Path

from mpi4py import MPI

from fcn_fem.errors import InputError
from fcn_fem.parallel import on_root


def picture_path(folder: str | Path, name: str) -> Path:
    """The file `name` in `folder`, known to be writable before the work starts. Collective."""
    path = Path(folder, name)

    def check() -> None:
        nearest = next(place for place in (path, *path.absolute().parents) if os.path.exists(place))
        if nearest.is_dir() == (nearest == path) or not os.access(nearest, os.W_OK):
            raise InputError(f"cannot write {str(path)!r}: {str(nearest)!r} does not allow it")
        path.parent.mkdir(parents=True, exist_ok=True)

    on_root(MPI.COMM_WORLD, check)
    return path
