"""Abaqus input files: nodes, elements, element sets and element-based surfaces.

meshio gives element sets to the wrong elements when there are several blocks, ends a block at a
comment, and lacks the heat transfer and mass diffusion elements. So this reader is our own.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.space.meshes.formats.abaqus_cards import Card, read_cards
from fcn_fem.space.meshes.formats.contents import (
    Block,
    Contents,
    check_claim,
    rows_of,
    unsupported,
)
from fcn_fem.space.meshes.groups import Group

SOLID = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
PLANE = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
# The digits that follow a family's letters count the nodes.
FAMILIES = {
    r"(?:D?C|DCC|AC)3D": SOLID,
    r"CPS|CPEG?|D?CAX|(?:DC|DCC|AC)2D|D?S|STRI|[MR]3D": PLANE,
    r"T[23]D|DCC?1D|R2D": {2: "interval", 3: "interval"},
}
BEAMS = {"B21": 2, "B31": 2, "B23": 2, "B33": 2, "B22": 3, "B32": 3}
FACES = {  # the corners of S1, S2, ...
    "triangle": ("interval", [[0, 1], [1, 2], [2, 0]]),
    "quadrilateral": ("interval", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetrahedron": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quadrilateral",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}
GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}


class _Sets:
    """Element labels by set name. Abaqus ignores case; the first spelling is kept."""

    def __init__(self) -> None:
        self.spelling: dict[str, str] = {}
        self.labels: dict[str, list[int]] = defaultdict(list)

    def add(self, name: str, labels: list[int]) -> None:
        self.labels[self.spelling.setdefault(name.upper(), name)] += labels

    def resolve(self, word: str) -> list[int]:
        """An element's label or a set's name, perhaps after the name of the instance."""
        for name in (word, word.partition(".")[2]):
            if name.isdecimal():
                return [int(name)]
            if name.upper() in self.spelling:
                return self.labels[self.spelling[name.upper()]]
        raise InputError(f"it refers to the element set {word!r}, which it does not define")


def read(path: Path, data: bytes, region_field: str | None) -> Contents:
    """The mesh of a flat file, or of one part that is placed once and not moved."""
    cards = read_cards(path, data)
    _refuse_assemblies(cards)
    node_labels, points = _nodes([card for card in cards if card.keyword == "NODE"])
    contents, labels, sets = Contents(points, []), [], _Sets()
    for card in (card for card in cards if card.keyword == "ELEMENT"):
        shape, width = _element_type(card.option("TYPE").upper())
        numbers = np.array([n for row in card.numbers(int) for n in row], dtype=np.int64)
        if len(numbers) % (1 + width):
            raise InputError(
                f"line {card.line}: *ELEMENT is truncated, or lacks {width} nodes each"
            )
        table = numbers.reshape(-1, 1 + width)
        nodes = table[:, [1, 3, 2]] if (shape, width) == ("interval", 3) else table[:, 1:]
        contents.blocks.append(Block(shape, rows_of(node_labels, nodes, "node")))
        labels.append(table[:, 0])
        if "ELSET" in card.options:
            sets.add(card.option("ELSET"), table[:, 0].tolist())
    every_label = np.concatenate([node_labels[:0], *labels])
    for card in (card for card in cards if card.keyword == "ELSET"):
        sets.add(card.option("ELSET"), _members(card, sets, every_label))

    hidden = {card.options.get("ELSET") for card in cards if "INTERNAL" in card.options}
    for name, members in sets.labels.items():
        rows_of(every_label, np.array(members, dtype=np.int64), "element")
        for block, own in zip(contents.blocks, labels, strict=True):
            if name not in hidden and len(rows := np.flatnonzero(np.isin(own, members))):
                block.groups.append(Group(name, None, rows))
    elements = list(zip(contents.blocks, labels, strict=True))
    for card in cards:
        if card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            contents.blocks += _surface(card, sets, elements, contents.doubts)
    if labels and cards[-1].keyword == "ELEMENT":
        used = np.unique(np.concatenate([block.nodes.ravel() for block in contents.blocks]))
        if len(used) < len(points):
            contents.doubts.append("it may be truncated: it ends in *ELEMENT, with nodes unused")
    return contents


def _refuse_assemblies(cards: list[Card]) -> None:
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    if len(instances) > 1 or sum(card.keyword == "PART" for card in cards) > 1:
        raise InputError("it has several parts or instances; write it without parts and assemblies")
    for card in cards:
        moved = card.keyword in ("INSTANCE", "SYSTEM") and any(map(any, card.numbers(float)))
        elsewhere = card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R"
        if moved or elsewhere or card.keyword in GENERATORS:
            raise InputError(
                f"line {card.line}: *{card.keyword} moves or generates nodes or elements, which "
                "is not supported; write the file with every node in its final place"
            )


def _nodes(cards: list[Card]) -> tuple[np.ndarray, np.ndarray]:
    rows = [[*row, 0, 0, 0][:4] for card in cards for row in card.numbers(float)]
    table = np.array(rows, dtype=float).reshape(-1, 4)
    return table[:, 0].astype(np.int64), table[:, 1:]


def _element_type(name: str) -> tuple[str, int]:
    if name[:3] in BEAMS:
        return "interval", BEAMS[name[:3]]
    for family, shapes in FAMILIES.items():
        match = re.fullmatch(rf"(?:{family})(\d+)([A-Z]+\d?)?", name.replace("STRI65", "STRI6"))
        if match and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    raise unsupported(f"Abaqus element type {name}")


def _members(card: Card, sets: _Sets, every_label: np.ndarray) -> list[int]:
    if "GENERATE" not in card.options:
        return [n for _, row in card.rows for word in row if word for n in sets.resolve(word)]
    members: list[int] = []
    for row in card.numbers(int):
        if len(row) not in (2, 3) or row[-1] < 1:
            raise InputError(f"line {card.line}: GENERATE expects first, last and a step above 0")
        first, last, step = [*row, 1][:3]
        check_claim((last - first) // step + 1, "elements in a set", len(every_label))
        members += range(first, last + 1, step)
    return members


def _surface(
    card: Card, sets: _Sets, elements: list[tuple[Block, np.ndarray]], doubts: list[str]
) -> list[Block]:
    """Facet elements for the faces that a *SURFACE lists."""
    name, facets = card.option("NAME"), []
    members: dict[str, list[int]] = defaultdict(list)
    for _, row in card.rows:
        members[row[-1].upper()] += sets.resolve(row[0])
    if not all(re.fullmatch(r"S[1-6]", face) for face in members):
        doubts.append(f"its surface {name!r} was left out: it does not list faces S1 to S6")
        return []
    for face, labels in members.items():
        for block, own in elements:
            if len(nodes := block.nodes[np.isin(own, labels)]):
                shape, corners = FACES.get(block.shape, ("", []))
                if int(face[1]) > len(corners):
                    raise InputError(f"line {card.line}: a {block.shape} has no face {face}")
                group = Group(name, None, np.arange(len(nodes)))
                facets.append(Block(shape, nodes[:, corners[int(face[1]) - 1]], [group]))
    return facets
