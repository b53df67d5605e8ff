"""XDMF files, also as DOLFINx writes them: one grid for the mesh and one for each set of tags."""

from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from meshio.xdmf.common import xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

from fcn_fem.errors import InputError
from fcn_fem.mesh.formats.contents import Contents, unsupported
from fcn_fem.mesh.formats.through_meshio import contents_of, quietly, xml_text

SPELLING = {name.lower(): name for name in [*xdmf_to_meshio_type, "Mixed"]}


def read(path: Path, data: bytes, region_field: str | None) -> Contents:
    """The first mesh in the file, with the elements and fields of the grids that share it."""
    root = ElementTree.fromstring(xml_text(data))
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometries = [found for grid in grids if (found := grid.find("Geometry")) is not None]
    if not geometries:
        raise InputError("it has no grid with a Topology and a Geometry")
    if len({"".join(geometry.itertext()).strip() for geometry in geometries}) > 1:
        raise InputError("it holds several meshes, expected one")
    for item in root.iter("DataItem"):
        heavy = (item.text or "").strip().rpartition(":")[0]
        if item.get("Format") == "HDF" and not (path.resolve().parent / heavy).is_file():
            raise InputError(f"its data file {heavy!r} does not exist")

    contents = Contents(np.empty((0, 3)), [])
    for grid in grids:
        alone = _alone(grid, geometries[0])
        part = contents_of(quietly(partial(XdmfReader(path).read_xdmf3, alone)))
        contents.points = part.points
        contents.blocks += part.blocks
        contents.names |= part.names
    return contents


def _alone(grid: ElementTree.Element, geometry: ElementTree.Element) -> ElementTree.Element:
    """A document of this grid only, which is all that meshio reads."""
    root = ElementTree.Element("Xdmf")
    copy = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid")
    topology = grid.findall("Topology")[0]
    kind = topology.attrib.pop("Type", None) or topology.get("TopologyType", "")
    if kind.lower() not in SPELLING:
        raise unsupported(f"XDMF topology {kind}")
    topology.set("TopologyType", SPELLING[kind.lower()])
    copy.extend([geometry, topology, *grid.findall("Attribute[@Center='Cell']")])
    copy.extend(note for note in grid.findall("Information") if "<map" in (note.text or ""))
    return root
