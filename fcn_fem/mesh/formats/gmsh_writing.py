"""Writing a mesh in gmsh's binary format 4.1, and knowing such a file again.

A physical group of gmsh has one positive number and at most one plain name, and the elements are
listed by group. So a comment section holds the true name and number of each, and the elements are
labelled in their true order. The reader uses both while the comment's checksum is right.
"""

import hashlib
import itertools
import json
import os
import re
import struct
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.mesh.formats.gmsh_tables import NODES_BY_TYPE
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.shapes import (
    CUBE,
    DIMENSION,
    SIMPLEX,
    basis,
    distinct_rows,
    facet_corners,
    lagrange,
    nearest,
)
from fcn_fem.mesh.whole import WholeMesh

OPENING = b"$MeshFormat\n4.1 1 8\n\1\0\0\0\n$EndMeshFormat\n$Comments\nfcn-fem sha256 "
CHECKSUM_BYTES = 65  # with its line end
NO_REGION = "no region"
LONGEST_NAME = 127  # in bytes, for gmsh


@dataclass(frozen=True, eq=False)
class Entity:
    """Elements that are in the same physical groups. A row is a label, and then the nodes."""

    dimension: int
    number: int
    element_type: int
    tags: list[int]
    rows: np.ndarray


def as_gmsh(whole: WholeMesh) -> bytes:
    """The content of a `.msh` file, which `read_mesh` reads as exactly this mesh."""
    dimension = DIMENSION[whole.shape]
    regions = list(whole.regions)
    # gmsh would not save such cells again, and meshio would not open the file.
    loose = np.ones(len(whole.cells), dtype=bool)
    for group in regions:
        loose[group.entities] = False
    if loose.any() and (regions or whole.boundaries):
        regions.append(Group(NO_REGION, None, np.flatnonzero(loose)))
    facet_shape, facets, boundaries = _facets(whole)

    region_tags, boundary_tags = _tags(regions), _tags(boundaries)
    of_cells = _entities(whole.shape, whole.cells, 1, regions, region_tags)
    of_facets = _entities(facet_shape, facets, len(whole.cells) + 1, boundaries, boundary_tags)
    table = [
        group.identity() | {"dimension": of, "tag": tag}
        for of, groups, tags in (
            (dimension, regions, region_tags),
            (dimension - 1, boundaries, boundary_tags),
        )
        for group, tag in zip(groups, tags, strict=True)
    ]
    names = _physical_names(table)
    del table[len(whole.regions) : len(regions)]
    points = np.pad(whole.points, [(0, 0), (0, 3 - dimension)]).astype("<f8")
    content = b"".join(
        [
            json.dumps(table).replace("$", r"\u0024").encode() + b"\n$EndComments\n",
            _section("PhysicalNames", names),
            _section("Entities", _entity_table(of_facets + of_cells, points)),
            _section("Nodes", _node_table(dimension, points)),
            _section("Elements", _element_table(of_facets + of_cells)),
        ]
    )
    return OPENING + _checksum(content) + content


def is_written_by_us(path: str | os.PathLike[str]) -> bool:
    """Whether the file holds what `as_gmsh` made, unchanged."""
    try:
        if not os.path.isfile(path):
            return False
        with open(path, "rb") as file:
            return file.read(len(OPENING)) == OPENING and file.read(CHECKSUM_BYTES) == _checksum(
                file.read()
            )
    except OSError:
        return False


def group_table(data: bytes) -> list[dict[str, Any]] | None:
    """The name, number, dimension and physical tag of each group, if `as_gmsh` made the data."""
    start = len(OPENING) + CHECKSUM_BYTES
    if not data.startswith(OPENING) or data[len(OPENING) : start] != _checksum(data[start:]):
        return None
    return json.loads(data[start : data.index(b"\n", start)])


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode() + b"\n"


def _facets(whole: WholeMesh) -> tuple[str, np.ndarray, list[Group]]:
    """The shape and nodes of the facets in any boundary, and the boundaries as rows of those."""
    dimension = DIMENSION[whole.shape]
    shape, columns = "point", facet_corners(whole.shape)
    if dimension > 1:
        shape = (CUBE if whole.shape in CUBE.values() else SIMPLEX)[dimension - 1]
        lattice = lagrange(whole.shape, whole.degree).points
        weights = basis(shape, 1, lagrange(shape, whole.degree).points)
        columns = nearest(weights @ lattice[columns], lattice)
    sides = np.concatenate([np.empty(0, np.int64), *(g.entities for g in whole.boundaries)])
    cells, local = np.divmod(sides, len(columns))
    nodes = whole.cells[cells[:, None], columns[local]]
    first, which = distinct_rows(np.sort(nodes, axis=1))  # an interior facet has two sides
    rows = np.split(which, np.cumsum([len(g.entities) for g in whole.boundaries], dtype=int))
    boundaries = [g.holding(own) for g, own in zip(whole.boundaries, rows[:-1], strict=True)]
    return shape, nodes[first], boundaries


def _tags(groups: list[Group]) -> list[int]:
    """Each group's own number if gmsh can hold it and it is not taken, or else an unused one."""
    numbers = {group.number for group in groups}
    unused = (tag for tag in itertools.count(1) if tag not in numbers)
    free = {number for number in numbers if number is not None and 0 < number < 2**31}
    tags = []
    for group in groups:
        tags.append(int(group.number) if group.number in free else next(unused))
        free.discard(tags[-1])
    return tags


def _entities(
    shape: str, nodes: np.ndarray, first_label: int, groups: list[Group], tags: list[int]
) -> list[Entity]:
    """One entity for each combination of groups that some element is in."""
    width = nodes.shape[1]
    types = {count: code for code, count in NODES_BY_TYPE[shape].items()}
    if width not in types:
        raise InputError(
            f"cannot write {shape} cells of {width} nodes to a gmsh file; expected cells of order "
            "1 to 3, or hexahedra of order 1 or 2"
        )
    if shape != "point":
        order = dolfinx.cpp.io.perm_gmsh(dolfinx.mesh.to_type(shape), width)
        nodes = nodes[:, np.argsort(order)]
    rows = np.column_stack([first_label + np.arange(len(nodes)), nodes + 1]).astype("<i8")

    combinations: list[list[int]] = [[]]
    combination = np.zeros(len(rows), dtype=np.int64)
    for group, tag in zip(groups, tags, strict=True):
        before, which = np.unique(combination[group.entities], return_inverse=True)
        combination[group.entities] = len(combinations) + which
        combinations += [[*combinations[index], tag] for index in before]
    order = np.argsort(combination, kind="stable")
    starts = np.unique(combination[order], return_index=True)[1]
    if shape == "point":  # an entity of dimension 0 is one point
        starts = np.arange(len(rows))
    return [
        Entity(DIMENSION[shape], number, types[width], combinations[combination[own[0]]], rows[own])
        for number, own in enumerate(np.split(order, starts)[1:], 1)
    ]


def _section(name: str, body: bytes) -> bytes:
    return b"".join([f"${name}\n".encode(), body, f"\n$End{name}\n".encode()])


def _physical_names(table: list[dict[str, Any]]) -> bytes:
    lines = []
    for entry in table:
        if entry["name"]:
            name = re.sub(r'["\\\x00-\x1f]|\$(?=End)', "_", entry["name"])
            name = name.encode(errors="replace")[:LONGEST_NAME].decode(errors="ignore")
            lines.append(f'{entry["dimension"]} {entry["tag"]} "{name}"')
    return "\n".join([str(len(lines)), *lines]).encode()


def _entity_table(entities: list[Entity], points: np.ndarray) -> bytes:
    counts = np.bincount([entity.dimension for entity in entities], minlength=4)
    parts = [struct.pack("<4q", *counts)]
    for entity in entities:
        x, tags = points[entity.rows[:, 1:].ravel() - 1], entity.tags
        box = [*x.min(axis=0), *x.max(axis=0)] if entity.dimension else x[0]
        parts.append(
            struct.pack(f"<i{len(box)}dq{len(tags)}i", entity.number, *box, len(tags), *tags)
        )
        if entity.dimension:
            parts.append(struct.pack("<q", 0))  # no entities bound it
    return b"".join(parts)


def _node_table(dimension: int, points: np.ndarray) -> bytes:
    """All in one block, on the first entity of cells."""
    count = len(points)
    header = struct.pack("<4q3iq", 1, count, 1, count, dimension, 1, 0, count)
    return header + np.arange(1, count + 1, dtype="<i8").tobytes() + points.tobytes()


def _element_table(entities: list[Entity]) -> bytes:
    count = sum(len(entity.rows) for entity in entities)
    parts = [struct.pack("<4q", len(entities), count, 1, count)]
    for entity in entities:
        header = entity.dimension, entity.number, entity.element_type, len(entity.rows)
        parts += [struct.pack("<3iq", *header), entity.rows.tobytes()]
    return b"".join(parts)
