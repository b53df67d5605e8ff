"""Field files for ParaView: an XDMF index, and an HDF5 file for the mesh and for each time.

No HDF5 file is ever opened twice, because one that is being changed does not survive a kill.
"""

import io
import re
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.errors import warn
from fcn_fem.io.files import DATA, INDEX, Target, save

TOPOLOGIES = {
    "interval": "Polyline",
    "triangle": "Triangle",
    "quadrilateral": "Quadrilateral",
    "tetrahedron": "Tetrahedron",
    "hexahedron": "Hexahedron",
}
MESH = f"{DATA}/mesh.h5"
DATA_NAME = re.compile(r"(mesh|u_\d{6,})\.h5")
DOCUMENT = """<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="3.0">
  <Domain>
    <Grid Name="fields" GridType="Collection" CollectionType="Temporal">
{grids}    </Grid>
  </Domain>
</Xdmf>
"""
GRID = """      <Grid Name="body" GridType="Uniform">
        <Time Value="{t!r}"/>
        <Topology TopologyType="{kind}" NumberOfElements="{cells}" NodesPerElement="{corners}">
          <DataItem Dimensions="{cells} {corners}" NumberType="Int" {hdf}>{mesh}:/cells</DataItem>
        </Topology>
        <Geometry GeometryType="XYZ">
          <DataItem Dimensions="{points} 3" NumberType="Float" {hdf}>{mesh}:/points</DataItem>
        </Geometry>
{attributes}      </Grid>
"""
ATTRIBUTE = """        <Attribute Name="{name}" AttributeType="{kind}" Center="Node">
          <DataItem Dimensions="{shape}" NumberType="Float" {hdf}>{field}:/{name}</DataItem>
        </Attribute>
"""
HDF = 'Precision="8" Format="HDF"'
COLUMNS: dict[str, tuple[int, ...]] = {"Scalar": (), "Vector": (3,), "Tensor": (9,)}
INDEXED_ATTRIBUTE = r'<Attribute Name="([^"]+)" AttributeType="(Scalar|Vector|Tensor)"'
INDEXED_MESH = r'TopologyType="(\w+)".*?Dimensions="(\d+) (\d+)".*?Dimensions="(\d+) 3"'
INDEXED_FIELD = r'<Time Value="(.*?)".*?/u_(\d+)\.h5'


class Layout(NamedTuple):
    """What each field file of a run holds: the name and kind of its `attributes`, at `points`."""

    points: int
    attributes: tuple[tuple[str, str], ...] = (("u", "Scalar"),)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: (self.points, *COLUMNS[kind]) for name, kind in self.attributes}

    def plain(self) -> dict[str, Any]:
        return {"points": self.points, "attributes": dict(self.attributes)}

    @classmethod
    def from_plain(cls, entries: dict[str, Any]) -> "Layout":
        return cls(entries["points"], tuple(entries["attributes"].items()))


class FieldFiles:
    """`saved` holds the time of each level that has a file. For one rank."""

    def __init__(
        self, folder: Path, shape: str, layout: Layout, points: np.ndarray, cells: np.ndarray
    ) -> None:
        self.folder, self.shape, self.layout = folder, shape, layout
        self.points, self.cells = points, cells
        self.saved: dict[int, float] = {}
        self._listed: int | None = None

    def keep(self, saved: dict[int, float]) -> None:
        """Go on from these levels, and remove the files of all others."""
        self.saved = {n: t for n, t in saved.items() if (self.folder / _name(n)).exists()}
        if lost := [_name(n) for n in saved if n not in self.saved]:
            warn(f"{len(lost)} field file(s) of the resumed run are gone, such as {lost[0]}")
        self._listed = None
        self.flush()
        kept = {self.folder / _name(n) for n in self.saved}
        for path in set(data_files(self.folder)) - kept - {self.folder / MESH}:
            self._target(path).remove()

    def add(self, n: int, t: float, arrays: dict[str, np.ndarray]) -> None:
        self._target(self.folder / MESH).check()  # the index must not point at another mesh
        if not self.saved or not (self.folder / MESH).exists():
            points = np.pad(self.points, [(0, 0), (0, 3 - self.points.shape[1])])
            self._write(MESH, points=points, cells=self.cells)
        self._write(_name(n), **arrays, t=np.array(t))
        self.saved[n] = t

    def flush(self) -> None:
        """Bring the index up to date."""
        if self._listed == len(self.saved):
            return
        index = Target(self.folder / INDEX, is_index)
        if self.saved:
            save(
                {index: _index(self.saved, TOPOLOGIES[self.shape], self.layout, *self.cells.shape)}
            )
        else:
            index.remove()
        self._listed = len(self.saved)

    def _write(self, name: str, **arrays: np.ndarray) -> None:
        import h5py

        image = io.BytesIO()  # HDF5 itself does not recover from a full disk
        with h5py.File(image, "w") as data:
            data.update(arrays)
        save({self._target(self.folder / name): image.getvalue()})

    def _target(self, path: Path) -> Target:
        return Target(path, partial(is_data_file, layouts=[self.layout]))


def data_files(folder: Path) -> list[Path]:
    """The files that have the names of a run's HDF5 files."""
    return sorted(path for path in (folder / DATA).glob("*") if DATA_NAME.fullmatch(path.name))


def is_data_file(path: Path, layouts: Collection[Layout]) -> bool:
    """Whether it holds just what a run with one of these layouts writes there."""
    import h5py

    with h5py.File(path, "r", locking=False) as data:
        if data.attrs or any(array.attrs for array in data.values()):
            return False
        shapes = {name: array.shape for name, array in data.items()}
    if path.match(MESH):
        return any(shapes == {"points": (n, 3), "cells": shapes["cells"]} for n, _ in layouts)
    return any(shapes == layout.shapes | {"t": ()} for layout in layouts)


def indexed_layouts(path: Path) -> set[Layout]:
    """The layout, if the file is an index that `FieldFiles` would write."""
    with suppress(OSError, ValueError):
        content = path.read_bytes() if path.is_file() else b""
        text = content.decode()
        if mesh := re.search(INDEXED_MESH, text[: 2 * len(GRID)], re.DOTALL):
            saved = {int(n): float(t) for t, n in re.findall(INDEXED_FIELD, text, re.DOTALL)}
            cells, corners, points = map(int, mesh.groups()[1:])
            attributes = dict(re.findall(INDEXED_ATTRIBUTE, text.partition("</Grid>")[0]))
            layout = Layout(points, tuple(attributes.items()))
            return {layout} if content == _index(saved, mesh[1], layout, cells, corners) else set()
    return set()


def is_index(path: Path) -> bool:
    return bool(indexed_layouts(path))


def _index(saved: dict[int, float], kind: str, layout: Layout, cells: int, corners: int) -> bytes:
    mesh = {"kind": kind, "points": layout.points, "cells": cells, "corners": corners, "mesh": MESH}
    shapes = {name: " ".join(map(str, shape)) for name, shape in layout.shapes.items()}

    def attributes(n: int) -> str:
        return "".join(
            ATTRIBUTE.format(name=name, kind=kind, shape=shapes[name], field=_name(n), hdf=HDF)
            for name, kind in layout.attributes
        )

    grids = (GRID.format(t=t, attributes=attributes(n), hdf=HDF, **mesh) for n, t in saved.items())
    return DOCUMENT.format(grids="".join(grids)).encode()


def _name(n: int) -> str:
    return f"{DATA}/u_{n:06}.h5"
