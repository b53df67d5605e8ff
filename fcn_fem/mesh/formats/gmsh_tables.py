"""The node and element tables of gmsh's formats 2.2 and 4.1."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from fcn_fem.mesh.formats.contents import check_claim, check_total, unsupported
from fcn_fem.mesh.formats.gmsh_sections import BinaryNumbers, Numbers

NODES_BY_TYPE = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4},
    "triangle": {2: 3, 9: 6, 21: 10},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16},
    "tetrahedron": {4: 4, 11: 10, 29: 20},
    "hexahedron": {5: 8, 17: 20, 12: 27},
}
PRISMS, PYRAMIDS = (6, 13, 18), (7, 14, 19)
Physicals = dict[tuple[int, int], list[int]]  # of each (dimension, entity)


@dataclass
class Elements:
    """Elements of one type that are in the same physical groups."""

    shape: str
    labels: np.ndarray
    nodes: np.ndarray
    entities: np.ndarray
    physicals: list[int]


def _element_type(code: int) -> tuple[str, int]:
    for shape, nodes in NODES_BY_TYPE.items():
        if code in nodes:
            return shape, nodes[code]
    kind = "prisms, " if code in PRISMS else "pyramids, " if code in PYRAMIDS else ""
    raise unsupported(f"{kind}gmsh element type {code}")


def nodes_2(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The labels and coordinates of the nodes."""
    count = numbers.line_count()
    check_claim(count, "nodes", numbers.left("real"))
    return numbers.labelled(count, 3)


def elements_2(numbers: Numbers) -> list[Elements]:
    """The elements. One that is in several physical groups is listed once for each."""
    count = numbers.line_count()
    stream = numbers.take("int", numbers.left("int"))
    check_claim(count, "elements", len(stream))
    binary, runs = isinstance(numbers, BinaryNumbers), defaultdict(list)
    while len(stream):
        check_claim(3, "more numbers in $Elements", len(stream))
        # Binary: type, count and tag count, then that many rows. Text: label, type, tag count.
        first, second, tags = stream[:3].tolist()
        code, repeats, header = (first, second, slice(0, 3)) if binary else (second, 1, slice(1, 3))
        row = 1 + tags + _element_type(code)[1]
        length = repeats * row + (3 if binary else 2)
        check_claim(min(tags, repeats), "tags or elements", len(stream))
        check_claim(length, "more numbers in $Elements", len(stream))
        records = _alike(stream[: len(stream) // length * length].reshape(-1, length), header)
        rows = records[:, 3:] if binary else np.delete(records, [1, 2], axis=1)
        runs[code, tags].append(rows.reshape(-1, row))
        stream = stream[records.size :]

    found = []
    for (code, tags), pieces in runs.items():
        rows = np.concatenate(pieces)
        physical, entity = (rows[:, k] if tags >= k else 0 * rows[:, 0] for k in (1, 2))
        for number in np.unique(physical).tolist():
            own, shape = physical == number, _element_type(code)[0]
            groups = [abs(number)] if number else []
            found.append(Elements(shape, rows[own, 0], rows[own, 1 + tags :], entity[own], groups))
    check_total(sum(len(elements.labels) for elements in found), count, "elements")
    return found


def _alike(records: np.ndarray, header: slice) -> np.ndarray:
    """The leading records with the same header, in time proportional to their number."""
    seen = 16
    while True:
        differs = (records[:seen, header] != records[0, header]).any(axis=1)
        if differs.any() or seen >= len(records):
            return records[: np.argmax(differs)] if differs.any() else records
        seen *= 4


def entities_4(numbers: Numbers) -> Physicals:
    """The physical groups of each geometric entity."""
    physicals = {}
    for dimension, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            entity = numbers.take("int", 1).item()
            numbers.take("real", 6 if dimension else 3)  # its bounding box
            groups = numbers.take("int", numbers.take("size", 1).item())
            physicals[dimension, entity] = np.abs(groups).tolist()  # the sign is an orientation
            if dimension:
                numbers.take("int", numbers.take("size", 1).item())  # its boundary
    return physicals


def nodes_4(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The labels and coordinates of the nodes."""
    blocks, total, _, _ = numbers.take("size", 4).tolist()
    check_claim(total, "nodes", numbers.left("real"))
    labels, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(blocks):
        dimension, _, parametric = numbers.take("int", 3).tolist()
        count, width = numbers.take("size", 1).item(), 3 + (dimension if parametric else 0)
        labels.append(numbers.take("size", count))
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    check_total(sum(map(len, labels)), total, "nodes")
    return np.concatenate(labels), np.concatenate(points)


def elements_4(numbers: Numbers, physicals: Physicals) -> list[Elements]:
    """The elements, with the physical groups of their entities."""
    blocks, total, _, _ = numbers.take("size", 4).tolist()
    check_claim(total, "elements", numbers.left("size"))
    found = []
    for _ in range(blocks):
        dimension, entity, code = numbers.take("int", 3).tolist()
        (shape, nodes), count = _element_type(code), numbers.take("size", 1).item()
        rows = numbers.take("size", count * (1 + nodes)).reshape(count, 1 + nodes)
        groups = physicals.get((dimension, entity), [])
        found.append(Elements(shape, rows[:, 0], rows[:, 1:], np.full(count, entity), groups))
    check_total(sum(len(elements.labels) for elements in found), total, "elements")
    return found
