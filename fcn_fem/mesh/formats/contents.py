"""What a mesh file holds, in terms that all formats share."""

from dataclasses import dataclass, field

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.shapes import DIMENSION


@dataclass
class Block:
    """Elements of one kind. `nodes` are rows of the points, and `groups` hold rows of `nodes`."""

    shape: str
    nodes: np.ndarray
    groups: list[Group] = field(default_factory=list)
    fields: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return DIMENSION[self.shape]


@dataclass
class Contents:
    """Points and elements as the file has them, with nodes in the order of "gmsh" or "vtk".

    `names` maps (dimension, number) to the name of a group. `doubts` become warnings.
    """

    points: np.ndarray
    blocks: list[Block]
    node_order: str = "vtk"
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)


def unsupported(kind: str) -> InputError:
    """The error for cells that cannot be solved on."""
    return InputError(
        f"it has cells of an unsupported kind ({kind}); expected intervals, triangles, "
        "quadrilaterals or tetrahedra of order 1 to 3, or hexahedra of order 1 or 2"
    )


def rows_of(labels: np.ndarray, wanted: np.ndarray, kind: str) -> np.ndarray:
    """Where each of the file's own node or element numbers stands in `labels`."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise InputError(f"{kind} {twice[0]} is defined twice")
    if not (known := np.isin(wanted, labels)).all():
        raise InputError(f"it refers to {kind} {wanted[~known][0]}, which it does not define")
    return order[np.searchsorted(ordered, wanted)]


def check_claim(claimed: float, what: str, room: int) -> None:
    """Refuse a count that `room` bytes or numbers cannot hold, before memory is set aside."""
    if not 0 <= claimed <= room:
        raise InputError(
            f"it is truncated or damaged: a header claims {claimed} {what}, "
            "which the file is too short to hold"
        )


def check_total(found: int, claimed: int, what: str) -> None:
    """Refuse a table that is not as long as its header says."""
    if found != claimed:
        raise InputError(
            f"it is truncated or damaged: a header claims {claimed} {what}, but {found} follow"
        )


def require_line_end(text: str) -> None:
    """For formats with no end mark, where a cut can leave a shorter but valid last number."""
    if text.rpartition("\n")[2].strip():
        raise InputError(
            f"it may be truncated: line {text.count(chr(10)) + 1}, the last, has no line end. "
            "If the file is complete, add one"
        )
