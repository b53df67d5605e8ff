"""gmsh's formats 2.2 and 4.1, as text or binary.

meshio fails on a file in which only some entities are in groups, keeps one group of an entity
unless the groups have names, and believes any count in a header. So this reader is our own.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.mesh.formats import gmsh_tables as tables
from fcn_fem.mesh.formats.contents import Block, Contents, rows_of
from fcn_fem.mesh.formats.gmsh_sections import (
    BinaryNumbers,
    Numbers,
    TextNumbers,
    sections,
)
from fcn_fem.mesh.formats.gmsh_writing import group_table
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.shapes import DIMENSION
from fcn_fem.text import decode

HEADER = re.compile(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])[ \t]*\r?\n")
PHYSICAL_NAME = re.compile(r'\s*(\d)\s+(-?\d+)\s+"(.*)"\s*')
BYTE_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}


class _File:
    """A gmsh file cut into its sections."""

    def __init__(self, data: bytes) -> None:
        header = HEADER.search(data)
        if header is None or header[2] == b"0":
            data = decode(data).encode()
            header = HEADER.search(data)
        if header is None:
            raise InputError("it is truncated, or not a gmsh file: it has no $MeshFormat header")
        self.version, self.size_bytes = header[1].decode(), int(header[3])
        if self.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
            raise InputError(f"it has gmsh format {self.version}; save it as 4.1 or 2.2")
        self.data, self.sections = data, list(sections(data))
        self.endian = None
        if header[2] == b"1":
            self.endian = BYTE_ORDERS.get(data[header.end() : header.end() + 4])
            if self.endian is None:
                raise InputError("it is damaged: its binary header has no byte order")

    def bodies(self, section: str) -> list[bytes]:
        return [body for name, body, _ in self.sections if name == section]

    def numbers(self, section: str, body: bytes, offset: int = 0) -> Numbers:
        if self.endian:
            return BinaryNumbers(section, body, self.endian, self.size_bytes)
        return TextNumbers(section, body, 1 + self.data.count(b"\n", 0, offset))

    def table(self, section: str, parse: Callable[..., Any], *arguments: Any) -> Any:
        """What `parse` makes of a section that must be there once, and be used up."""
        found = [entry for entry in self.sections if entry[0] == section]
        if len(found) != 1:
            raise InputError(f"it is truncated or damaged: it has {len(found)} ${section} sections")
        numbers = self.numbers(*found[0])
        result = parse(numbers, *arguments)
        if numbers.left("int"):
            raise InputError(f"it is damaged: ${section} holds more than its header claims")
        return result


def read(path: Path, data: bytes, region_field: str | None) -> Contents:
    """The mesh with its physical groups. Element data is read only for a `region_field`."""
    file = _File(data)
    if file.bodies("PartitionedEntities"):
        raise InputError("gmsh has partitioned it; save it without partitions")
    if file.version == "4.1":
        physicals = file.table("Entities", tables.entities_4) if file.bodies("Entities") else {}
        labels, points = file.table("Nodes", tables.nodes_4)
        found = file.table("Elements", tables.elements_4, physicals)
    else:
        labels, points = file.table("Nodes", tables.nodes_2)
        found = file.table("Elements", tables.elements_2)

    contents = Contents(points, [], "gmsh", _physical_names(file))
    nodes = [elements.nodes.ravel() for elements in found]
    rows = rows_of(labels, np.concatenate([labels[:0], *nodes]), "node")
    for elements, own in zip(found, np.split(rows, np.cumsum([*map(len, nodes)])), strict=False):
        block = Block(elements.shape, own.reshape(elements.nodes.shape))
        for number in elements.physicals:
            name = contents.names.get((block.dimension, number))
            block.groups.append(Group(name, number, np.arange(len(block.nodes))))
        block.fields["gmsh:geometrical"] = elements.entities
        contents.blocks.append(block)
    if contents.names and not any(block.groups for block in contents.blocks):
        contents.doubts.append(
            "it names physical groups, but no element is in one. Format 2.2 loses them "
            "with Mesh.SaveAll = 1: save as 4.1"
        )
    if region_field is not None:
        contents.names = {}  # they belong to the physical numbers, not to the field's
        for body in file.bodies("ElementData"):
            _attach_element_data(file, body, found, contents.blocks)
    elif (table := group_table(data)) is not None:
        contents.blocks = _as_written(found, contents.blocks, table)
    return contents


def _as_written(
    found: list[tables.Elements], blocks: list[Block], table: list[dict[str, Any]]
) -> list[Block]:
    """For a file of our own, one block of each shape, with the order and groups it had."""
    restored = []
    for shape in dict.fromkeys(block.shape for block in blocks):
        own = [pair for pair in zip(found, blocks, strict=True) if pair[1].shape == shape]
        first = min(elements.labels.min() for elements, _ in own)
        nodes = np.empty_like(np.concatenate([block.nodes for _, block in own]))
        members = defaultdict(list)
        for elements, block in own:
            nodes[elements.labels - first] = block.nodes
            for tag in elements.physicals:
                members[tag].append(elements.labels - first)
        none = np.empty(0, dtype=np.int64)
        groups = [
            Group(entry["name"], entry["number"], np.concatenate([none, *members[entry["tag"]]]))
            for entry in table
            if entry["dimension"] == DIMENSION[shape]
        ]
        restored.append(Block(shape, nodes, groups))
    return restored


def _physical_names(file: _File) -> dict[tuple[int, int], str]:
    names = {}
    for body in file.bodies("PhysicalNames"):
        for line in filter(str.strip, decode(body).strip().split("\n")[1:]):
            if not (match := PHYSICAL_NAME.fullmatch(line)):
                raise InputError(f'$PhysicalNames: got {line!r}, expected: dimension number "name"')
            if name := unicodedata.normalize("NFC", match[3]).strip():
                names[int(match[1]), abs(int(match[2]))] = name
    return names


def _attach_element_data(
    file: _File, body: bytes, found: list[tables.Elements], blocks: list[Block]
) -> None:
    """Add a scalar field to the blocks that it covers, with NaN where it has no value."""
    tags = []
    for _ in ("strings", "reals", "integers"):
        count, body = body.split(b"\n", 1)
        *lines, body = body.split(b"\n", int(count))
        tags.append(lines)
    name, (_, width, length) = decode(tags[0][0]).strip().strip('"'), map(int, tags[2][:3])
    if width != 1 or length == 0:
        return
    labels, values = file.numbers("ElementData", body).labelled(length, 1)
    for elements, block in zip(found, blocks, strict=True):
        if (covered := np.isin(elements.labels, labels)).any():
            block.fields[name] = np.full(len(covered), np.nan)
            rows = rows_of(labels, elements.labels[covered], "element")
            block.fields[name][covered] = values[rows, 0]
