"""Medit, VTK and VTU files, which meshio reads once they are plain UTF-8."""

import io
import re
import tempfile
import unicodedata
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.mesh.formats.contents import (
    Block,
    Contents,
    check_claim,
    check_total,
    require_line_end,
    unsupported,
)
from fcn_fem.mesh.formats.vtu_arrays import with_inline_arrays
from fcn_fem.text import decode

SHAPES = {
    r"vertex": "point",
    r"line[34]?|VTK_LAGRANGE_CURVE": "interval",
    r"triangle6?|VTK_LAGRANGE_TRIANGLE": "triangle",
    r"quad[89]?|VTK_LAGRANGE_QUADRILATERAL": "quadrilateral",
    r"tetra(10)?|VTK_LAGRANGE_TETRAHEDRON": "tetrahedron",
    r"hexahedron(20|27)?|VTK_LAGRANGE_HEXAHEDRON": "hexahedron",
}
POLYGONS = {3: "triangle", 4: "quadrilateral"}
# In VTK's format 5, meshio takes "int" for 64 bits and does not know the other C names.
SIZED_INTEGERS = {
    b"char": b"vtktypeint8",
    b"unsigned_char": b"vtktypeuint8",
    b"short": b"vtktypeint16",
    b"unsigned_short": b"vtktypeuint16",
    b"int": b"vtktypeint32",
    b"unsigned_int": b"vtktypeuint32",
    b"vtkIdType": b"vtktypeint32",
}
ARRAY_HEADER = re.compile(rb"(\n(?:SCALARS [!-~]+|[!-~]+ \d+ \d+) )(\w+)(?=\s)")


def read_medit(path: Path, data: bytes, region_field: str | None) -> Contents:
    """A text Medit file. Its references are the field "medit:ref"."""
    text = re.sub(r"#.*", "", decode(data))
    if not re.search(r"\bEnd\b", text):
        require_line_end(text)
    if curved := re.search(r"\b[A-Z][a-z]+[PQ]\d\b", text):
        raise InputError(f"curved Medit cells ({curved[0]}) are not supported; save it for gmsh")
    # The format is free, but meshio wants each count on a line of its own. It also rounds
    # version 1 to single precision.
    text = re.sub(r"\b([A-Z][a-z]\w+)\s+(\d+)\s+", r"\n\1\n\2\n", text)
    text = re.sub(r"MeshVersionFormatted\n\d+", "MeshVersionFormatted 2", text)
    for keyword, claimed in re.findall(r"\n([A-Z][a-z]\w+)\n(\d+)\n", text):
        check_claim(int(claimed), keyword.lower(), len(data))
    return _from_copy(meshio.medit.read, text.encode(), ".mesh")


def read_binary_medit(path: Path, data: bytes, region_field: str | None) -> Contents:
    """A binary Medit file."""
    return _from_copy(meshio.medit.read, data, ".meshb")


def read_vtk(path: Path, data: bytes, region_field: str | None) -> Contents:
    """A legacy VTK file."""
    if re.search(rb"\n\s*BINARY\s*\n", data[:1024], re.IGNORECASE) is None:
        text = decode(data).replace("\xa0", " ").lstrip()
        require_line_end(text)
        data = text.encode()
    for keyword, claimed in re.findall(rb"\n(POINTS|CELLS|CELL_TYPES) +(\d+)", data):
        check_claim(int(claimed), keyword.decode().lower(), len(data))
    if b"CELL_DATA" in data and not re.search(rb"CELL_DATA[^\n]*\n\s*\w+ \S+ \w+.*\n\s*\S", data):
        raise InputError("it is truncated: CELL_DATA is empty")
    if data.startswith(b"# vtk DataFile Version 5"):
        data = ARRAY_HEADER.sub(lambda m: m[1] + SIZED_INTEGERS.get(m[2], m[2]), data)
    contents = _from_copy(meshio.vtk.read, data, ".vtk")
    return _with_all_cells(contents, re.search(rb"\nCELL_TYPES +(\d+)", data))


def read_vtu(path: Path, data: bytes, region_field: str | None) -> Contents:
    """A VTK XML file of an unstructured grid."""
    if not re.search(rb"<AppendedData[^>]*raw", data):
        data = xml_text(data).encode()
    if b"</VTKFile>" not in data:
        raise InputError("it is truncated, or not a VTU file: it has no </VTKFile>")
    if len(re.findall(rb"<Piece\s", data)) > 1:  # meshio would keep the last one only
        raise InputError("it has several pieces; merge them into one")
    contents = _from_copy(meshio.vtu.read, with_inline_arrays(data), ".vtu")
    return _with_all_cells(contents, re.search(rb'NumberOfCells="\s*(\d+)', data))


def _with_all_cells(contents: Contents, claim: re.Match[bytes] | None) -> Contents:
    """meshio takes a short list of cells for the whole."""
    if claim:
        check_total(sum(len(block.nodes) for block in contents.blocks), int(claim[1]), "cells")
    return contents


def xml_text(data: bytes) -> str:
    """XML without its declaration, whose encoding no longer holds once it is decoded."""
    return re.sub(r"\A\s*<\?xml[^>]*\?>", "", decode(data))


def _from_copy(reader: Callable[[str], meshio.Mesh], data: bytes, suffix: str) -> Contents:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh" + suffix)
        copy.write_bytes(data)
        return contents_of(quietly(lambda: reader(str(copy))))


def quietly(read: Callable[[], meshio.Mesh]) -> meshio.Mesh:
    """Run a meshio reader. It prints, rather than raises, when it leaves out part of a mesh."""
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mesh = read()
    said = " ".join(re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue()).split())
    if skipped := re.search(r"cannot handle \(type (\d+)|know Gmf(\w+(?:P|Q)\d) type", said):
        raise unsupported(skipped[2] or f"VTK cell type {skipped[1]}")
    if "End-of-file" in said:
        raise InputError("it is truncated: it has no end mark")
    return mesh


def contents_of(mesh: meshio.Mesh) -> Contents:
    """The points, elements and scalar cell fields that meshio found."""
    contents = Contents(np.asarray(mesh.points, dtype=float), [])
    for index, cells in enumerate(mesh.cells):
        shape = next((s for kind, s in SHAPES.items() if re.fullmatch(kind, cells.type)), None)
        if cells.type == "polygon":
            shape = POLYGONS.get(cells.data.shape[1])
        if shape is None:
            raise unsupported(cells.type)
        if len(cells) == 0:
            continue
        block = Block(shape, np.asarray(cells.data, dtype=np.int64).reshape(len(cells), -1))
        for name, arrays in mesh.cell_data.items():
            if arrays[index].size == len(cells):
                block.fields[unicodedata.normalize("NFC", name)] = arrays[index].ravel()
        contents.blocks.append(block)
    for name, entry in mesh.field_data.items():  # where converters put gmsh's physical names
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu":
            contents.names[int(entry[1]), int(entry[0])] = unicodedata.normalize("NFC", name)
    return contents
