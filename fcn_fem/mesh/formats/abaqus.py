"""Abaqus input files: nodes, elements, element sets and element-based surfaces.

meshio gives element sets to the wrong elements when there are several blocks, ends a block at a
comment, and lacks the heat transfer and mass diffusion elements. So this reader is our own.
"""

import operator
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import reduce
from pathlib import Path

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.mesh.formats.abaqus_cards import (
    GENERATORS,
    PARAMETERS,
    Card,
    plain,
    read_cards,
)
from fcn_fem.mesh.formats.abaqus_names import (
    ASSEMBLY,
    PART,
    NamedSet,
    Names,
    Numbers,
    Scopes,
)
from fcn_fem.mesh.formats.contents import Block, Contents, check_claim, unsupported
from fcn_fem.mesh.groups import Group

SOLID = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
PLANE = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
# The digits that follow a family's letters count the nodes.
FAMILIES = {
    r"(?:D?C|DCC|AC)3D": SOLID,
    r"CPS|CPEG?|D?CAX|(?:DC|DCC|AC)2D|D?S|STRI|[MR]3D": PLANE,
    r"T[23]D|DCC?1D|R2D": {2: "interval", 3: "interval"},
}
BEAMS = {"B21": 2, "B31": 2, "B23": 2, "B33": 2, "B22": 3, "B32": 3}
# Masses, springs and the like, which often stand on reference points. They fill no space.
DISCRETE = r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT)[12A]|CONN[23]D2|DCOUP[23]D"
FACES = {  # the corners of S1, S2, ..., and of a shell's edges E1, E2, ...
    "triangle": ("interval", [[0, 1], [1, 2], [2, 0]]),
    "quadrilateral": ("interval", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetrahedron": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quadrilateral",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}
MOST_FACES = 6
COMBINATIONS = {"UNION": operator.or_, "INTERSECTION": operator.and_, "DIFFERENCE": operator.sub}


def read(path: Path, data: bytes, region_field: str | None) -> Contents:
    """The mesh of a flat file, or of one part that is placed once and not moved."""
    cards = read_cards(path, data)
    _refuse_assemblies(cards)
    model = _Model(Scopes(cards))
    for keyword, add in (
        ("NODE", model.add_nodes),
        ("ELEMENT", model.add_elements),
        ("ELSET", model.add_set),
        ("SURFACE", model.add_surface),
    ):
        for card, scope in model.scopes.cards(keyword):
            add(card, scope)
    contents = model.contents()
    if contents.blocks and cards[-1].keyword == "ELEMENT":
        used = np.unique(np.concatenate([block.nodes.ravel() for block in contents.blocks]))
        if len(used) < len(contents.points):
            contents.doubts.append("it may be truncated: it ends in *ELEMENT, with nodes unused")
    return contents


class _Model:
    """The members of a set are rows of elements, and those of a surface row * MOST_FACES + face."""

    def __init__(self, scopes: Scopes) -> None:
        self.scopes = scopes
        self.nodes, self.elements = Numbers(scopes, "node"), Numbers(scopes, "element")
        self.sets, self.surfaces = Names(scopes), Names(scopes)
        self.points: list[list[float]] = []
        self.blocks: list[tuple[Block, range]] = []
        self.doubts: list[str] = []

    def add_nodes(self, card: Card, scope: str) -> None:
        rows = [[*row, 0, 0, 0] for row in card.numbers(float)]
        self.nodes.define((int(row[0]) for row in rows), scope)
        self.points += [row[1:4] for row in rows]

    def add_elements(self, card: Card, scope: str) -> None:
        kind = plain(card.option("TYPE"))
        if re.fullmatch(DISCRETE, kind):
            rows = self.elements.define((int(words[0]) for _, words in card.rows), scope)
        else:
            shape, width = _element_type(kind)
            words = [word for _, row in card.rows for word in row]
            labels = words[:: 1 + width]
            if len(words) % (1 + width) or not all(label.isdecimal() for label in labels):
                raise InputError(
                    f"line {card.line}: *ELEMENT is truncated, or lacks a number and {width} "
                    "nodes for each element"
                )
            rows = self.elements.define(map(int, labels), scope)
            del words[:: 1 + width]
            nodes = np.array([self.nodes.row(word, scope) for word in words], dtype=np.int64)
            order = [0, 2, 1] if (shape, width) == ("interval", 3) else slice(None)
            self.blocks.append((Block(shape, nodes.reshape(-1, width)[:, order]), rows))
        if "ELSET" in card.options:
            self.sets.define(card.option("ELSET"), scope).members.update(rows)

    def add_set(self, card: Card, scope: str) -> None:
        for name in sorted(card.options.keys() - PARAMETERS["ELSET"]):
            self.doubts.append(f"line {card.line}: *ELSET has no option {name}, so it was ignored")
        within = self.scopes.of_members(card, scope)
        if "GENERATE" in card.options:
            members = [self.elements.row(str(n), within) for n in self._generated(card)]
        else:
            words = (word for _, row in card.rows for word in row if word)
            members = [row for word in words for row in self._elements_of(word, within)]
        defined = self.sets.define(card.option("ELSET"), scope)
        defined.members.update(members)
        defined.is_shown &= "INTERNAL" not in card.options

    def add_surface(self, card: Card, scope: str) -> None:
        if card.choice("TYPE", ["ELEMENT"]) != "ELEMENT":
            faces = None
        elif "COMBINE" in card.options:
            faces = self._combined(card, scope)
        else:
            faces = self._listed(card, scope)
        surface = self.surfaces.define(card.option("NAME"), scope)
        surface.members |= faces or set()
        surface.is_shown &= faces is not None

    def contents(self) -> Contents:
        """The elements and a facet element for each face of a surface, in groups."""
        blocks = [block for block, _ in self.blocks]
        pieces = [
            (named, block, rows)
            for named in self.sets.sets
            if named.is_shown
            for block, rows in self._split(named.members)
        ]
        for named in (surface for surface in self.surfaces.sets if surface.is_shown):
            for facets in self._facets(named):
                blocks.append(facets)
                pieces.append((named, facets, np.arange(len(facets.nodes))))
        of_assembly = defaultdict(list)
        for named, block, _ in pieces:
            if named.scope == ASSEMBLY:
                of_assembly[plain(named.word), block.dimension].append(named)
        for named, block, rows in pieces:
            rivals = of_assembly[plain(named.word), block.dimension] if named.scope == PART else []
            is_shadowed = any(rival.is_called(named.word) for rival in rivals)
            name = f"{self.scopes.instance}.{named.name}" if is_shadowed else named.name
            block.groups.append(Group(name, None, rows))
        return Contents(np.array(self.points, float).reshape(-1, 3), blocks, doubts=self.doubts)

    def _generated(self, card: Card) -> Iterator[int]:
        for row in card.numbers(int):
            if len(row) not in (2, 3) or row[-1] < 1:
                raise InputError(
                    f"line {card.line}: GENERATE expects first, last and a step above 0"
                )
            first, last, step = [*row, 1][:3]
            check_claim((last - first) // step + 1, "elements in a set", self.elements.count)
            yield from range(first, last + 1, step)

    def _elements_of(self, word: str, scope: str) -> Iterable[int]:
        """The rows of an element or a set. Digits are an element, unless they are in quotes."""
        if word.isdecimal():
            return [self.elements.row(word, scope)]
        row, named = self.elements.find(word, scope), self.sets.find(word, scope)
        if named and (row is None or word.endswith('"') or named.is_called(word)):
            return named.members
        if row is None:
            raise InputError(f"it refers to the element set {word!r}, which it does not define")
        return [row]

    def _listed(self, card: Card, scope: str) -> set[int] | None:
        if not all(row[1:] and re.fullmatch("[SE][1-6]", plain(row[-1])) for _, row in card.rows):
            self._leave_out(card, "it does not list faces S1 to S6, or edges E1 to E4")
            return None
        return {
            element * MOST_FACES + int(plain(row[-1])[1]) - 1
            for _, row in card.rows
            for element in self._elements_of(row[0], scope)
        }

    def _combined(self, card: Card, scope: str) -> set[int] | None:
        operands = []
        for word in (word for _, row in card.rows for word in row if word):
            if (surface := self.surfaces.find(word, scope)) is None:
                raise InputError(f"it refers to the surface {word!r}, which it does not define")
            operands.append(surface)
        how = card.choice("COMBINE", [*COMBINATIONS])
        if how not in COMBINATIONS or not operands or not all(each.is_shown for each in operands):
            self._leave_out(card, "it is no union, intersection or difference of element faces")
            return None
        return reduce(COMBINATIONS[how], (each.members for each in operands))

    def _leave_out(self, card: Card, reason: str) -> None:
        name = card.option("NAME").strip('"')
        self.doubts.append(f"its surface {name!r} was left out: {reason}")

    def _split(self, members: Iterable[int]) -> Iterator[tuple[Block, np.ndarray]]:
        """The blocks that hold some of these elements, each with their rows in it."""
        ordered = np.sort(np.fromiter(members, dtype=np.int64))
        for block, rows in self.blocks:
            first, last = np.searchsorted(ordered, [rows.start, rows.stop])
            if first < last:
                yield block, ordered[first:last] - rows.start

    def _facets(self, surface: NamedSet) -> Iterator[Block]:
        elements, faces = np.divmod(np.fromiter(surface.members, dtype=np.int64), MOST_FACES)
        for face in np.unique(faces):
            for block, rows in self._split(elements[faces == face]):
                shape, corners = FACES.get(block.shape, ("", []))
                if face >= len(corners):
                    raise InputError(
                        f"surface {surface.name!r}: a {block.shape} has no face S{face + 1}"
                    )
                yield Block(shape, block.nodes[rows][:, corners[face]])


def _refuse_assemblies(cards: list[Card]) -> None:
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    if len(instances) > 1 or sum(card.keyword == "PART" for card in cards) > 1:
        raise InputError("it has several parts or instances; write it without parts and assemblies")
    for card in cards:
        moved = card.keyword in ("INSTANCE", "SYSTEM") and any(map(any, card.numbers(float)))
        elsewhere = card.keyword == "NODE" and card.choice("SYSTEM", ["R"]) != "R"
        if moved or elsewhere or card.keyword in GENERATORS:
            raise InputError(
                f"line {card.line}: *{card.keyword} moves or generates nodes or elements, which "
                "is not supported; write the file with every node in its final place"
            )


def _element_type(name: str) -> tuple[str, int]:
    if name[:3] in BEAMS:
        return "interval", BEAMS[name[:3]]
    for family, shapes in FAMILIES.items():
        match = re.fullmatch(rf"(?:{family})(\d+)([A-Z]+\d?)?", name.replace("STRI65", "STRI6"))
        if match and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    raise unsupported(f"Abaqus element type {name}")
