"""Field files for ParaView: an XDMF index, and an HDF5 file for the mesh and for each time.

No HDF5 file is ever opened twice, because one that is being changed does not survive a kill.
"""

import io
from pathlib import Path

import numpy as np

from fcn_fem.errors import warn
from fcn_fem.output.folder import DATA, INDEX, data_files, replacing, writing

TOPOLOGIES = {
    "interval": "Polyline",
    "triangle": "Triangle",
    "quadrilateral": "Quadrilateral",
    "tetrahedron": "Tetrahedron",
    "hexahedron": "Hexahedron",
}
MESH = f"{DATA}/mesh.h5"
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
        <Attribute Name="u" AttributeType="Scalar" Center="Node">
          <DataItem Dimensions="{points}" NumberType="Float" {hdf}>{field}:/u</DataItem>
        </Attribute>
      </Grid>
"""


class FieldFiles:
    """`saved` holds the time of each level that has a file. For one rank."""

    def __init__(self, folder: Path, shape: str, points: np.ndarray, cells: np.ndarray) -> None:
        self.folder, self.shape, self.points, self.cells = folder, shape, points, cells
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
        with writing(self.folder / DATA):
            for path in set(data_files(self.folder)) - kept - {self.folder / MESH}:
                path.unlink()

    def add(self, n: int, t: float, values: np.ndarray) -> None:
        if not self.saved or not (self.folder / MESH).exists():
            with writing(self.folder / DATA):
                (self.folder / DATA).mkdir(exist_ok=True)
            points = np.pad(self.points, [(0, 0), (0, 3 - self.points.shape[1])])
            self._write(MESH, points=points, cells=self.cells)
        self._write(_name(n), u=values, t=np.array(t))
        self.saved[n] = t

    def flush(self) -> None:
        """Bring the index up to date."""
        if self._listed == len(self.saved):
            return
        mesh = {
            "kind": TOPOLOGIES[self.shape],
            "cells": len(self.cells),
            "corners": self.cells.shape[1],
            "points": len(self.points),
            "mesh": MESH,
            "hdf": 'Precision="8" Format="HDF"',
        }
        grids = "".join(GRID.format(t=t, field=_name(n), **mesh) for n, t in self.saved.items())
        if grids:
            with replacing(self.folder / INDEX) as file:
                file.write(DOCUMENT.format(grids=grids).encode())
        else:
            with writing(self.folder / INDEX):
                (self.folder / INDEX).unlink(missing_ok=True)
        self._listed = len(self.saved)

    def _write(self, name: str, **arrays: np.ndarray) -> None:
        import h5py

        image = io.BytesIO()  # HDF5 itself does not recover from a full disk
        with h5py.File(image, "w") as data:
            data.update(arrays)
        with replacing(self.folder / name) as file:
            file.write(image.getbuffer())


def _name(n: int) -> str:
    return f"{DATA}/u_{n:06}.h5"
