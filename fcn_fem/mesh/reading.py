"""Reading a mesh file."""

import importlib
import os
import unicodedata
from pathlib import Path

from mpi4py import MPI

from fcn_fem.errors import InputError, positive, warn
from fcn_fem.mesh.contacts import doubt_contacts
from fcn_fem.mesh.domain import Domain
from fcn_fem.mesh.formats.contents import Contents
from fcn_fem.mesh.joining import joined
from fcn_fem.mesh.transfer import spread
from fcn_fem.mesh.whole import WholeMesh
from fcn_fem.parallel import together
from fcn_fem.text import read_bytes

# Modules and functions by name, so that meshio loads only for the formats that need it.
READERS = {
    ".msh": ("gmsh", "read"),
    ".xdmf": ("xdmf", "read"),
    ".xmf": ("xdmf", "read"),
    ".vtu": ("through_meshio", "read_vtu"),
    ".vtk": ("through_meshio", "read_vtk"),
    ".mesh": ("through_meshio", "read_medit"),
    ".meshb": ("through_meshio", "read_binary_medit"),
    ".inp": ("abaqus", "read"),
}


def read_mesh(
    path: str | os.PathLike[str],
    *,
    scale: float = 1.0,
    region_field: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A gmsh, XDMF, VTU, VTK, Medit or Abaqus mesh, with its regions and boundaries. Collective.

    Coordinates are multiplied by `scale`: 1e-3 turns mm into m. `region_field` names the integer
    cell field that holds the regions, where the file has several. Rank 0 reads the file.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: got {path!r}, expected the name of a mesh file")
    scale = positive("scale", scale)
    if region_field is not None:
        if not isinstance(region_field, str):
            raise InputError(f"region_field: got {region_field!r}, expected the name of a field")
        region_field = unicodedata.normalize("NFC", region_field)
    with together(comm):
        whole, doubts = _load(Path(path), scale, region_field) if comm.rank == 0 else (None, [])
    domain = Domain._from_parts(spread(comm, whole))
    for doubt in comm.bcast(doubts) + doubt_contacts(domain.mesh):
        warn(f"mesh file {os.fspath(path)!r}: {doubt}")
    return domain


def _load(path: Path, scale: float, region_field: str | None) -> tuple[WholeMesh, list[str]]:
    data = read_bytes(path, "mesh file")
    try:
        contents = _parse(path, data, region_field)
        return joined(contents, region_field, scale), contents.doubts
    except InputError as error:
        raise InputError(f"mesh file {str(path)!r}: {error}") from error.__cause__


def _parse(path: Path, data: bytes, region_field: str | None) -> Contents:
    if path.suffix.lower() not in READERS:
        raise InputError(f"its name ends in {path.suffix!r}, expected one of: {', '.join(READERS)}")
    if not data:
        raise InputError("it is empty")
    module, function = READERS[path.suffix.lower()]
    reader = getattr(importlib.import_module(f"{__package__}.formats.{module}"), function)
    try:
        contents = reader(path, data, region_field)
    except InputError:
        raise
    except MemoryError as error:
        raise InputError("it claims more nodes or cells than fit in memory") from error
    except (Exception, SystemExit) as error:  # a parser can fail in any way on a damaged file
        cause = f"{type(error).__name__}: {error}".rstrip(": ")[:200]
        raise InputError(f"it is truncated, damaged or not of this format ({cause})") from error
    if contents.points.ndim != 2 or not 1 <= contents.points.shape[1] <= 3:
        raise InputError("it is truncated or damaged: its nodes lack 1 to 3 coordinates each")
    return contents
