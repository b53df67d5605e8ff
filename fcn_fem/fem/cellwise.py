"""The unknowns of any element, in terms that no partition changes.

DOLFINx orients edges and faces by the global numbers of their vertices, so the sign or the meaning
of an unknown there depends on the partition. A cell's own order of vertices does not, and nor do
the coefficients of a function in the basis of the reference cell.
"""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np

from fcn_fem.compat import geometry_dofmap
from fcn_fem.fem.elements import cell_unknowns
from fcn_fem.fem.places import ROUNDING, Ordering
from fcn_fem.fem.space import Space
from fcn_fem.parallel import largest


class ReferenceBasis:
    """Between vectors and coefficients, which have a row for each owned cell.

    `unknowns` has the entry of the vector that stands behind each. The constructor is collective.
    """

    def __init__(self, space: Space) -> None:
        self.space, topology = space, space.mesh.topology
        count = topology.index_map(topology.dim).size_local
        parts = list(_transformed_parts(space.functions))
        tables = [cell_unknowns(part)[:count] for part in parts]
        self.unknowns, ends = np.hstack(tables), np.cumsum([table.shape[1] for table in tables])
        self._transformed = [
            (part.element, slice(end - table.shape[1], end))
            for part, table, end in zip(parts, tables, ends, strict=True)
            if part.element.needs_dof_transformations
        ]
        if self._transformed:
            topology.create_entity_permutations()
            self._orientations = np.array(topology.get_cell_permutation_info()[:count])

    def coefficients(self, vector: np.ndarray) -> np.ndarray:
        """Tᵀu in each cell, where T takes the reference basis to that of the mesh."""
        return self._apply("Tt_apply", vector[self.unknowns])

    def summed(self, coefficients: np.ndarray) -> np.ndarray:
        """The vector, with ghosts, that is the sum of T⁻ᵀc over the cells. Collective."""
        local = np.zeros(self.space.size)
        np.add.at(local, self.unknowns, self._apply("Tt_inv_apply", coefficients.copy()))
        return self.space.with_ghosts(self.space.accumulated(local))

    def _apply(self, transformation: str, rows: np.ndarray) -> np.ndarray:
        for element, columns in self._transformed if len(rows) else ():
            flat = rows[:, columns].flatten()
            getattr(element, transformation)(flat, self._orientations, 1)
            rows[:, columns] = flat.reshape(len(rows), -1)
        return rows


class CellNumbering:
    """A `Numbering` of reference coefficients, cell by cell in the order of the cells' places.

    Each unknown comes once, in the first cell that has it. That loses nothing, since T mixes only
    the unknowns of one edge or face, and those all have the same first cell.
    """

    def __init__(self, space: Space) -> None:
        self.space, self._basis = space, ReferenceBasis(space)
        tolerance = ROUNDING * largest(space.comm, np.abs(space.mesh.geometry.x))
        self._cells = Ordering(space.comm, list(cell_places(space.mesh).T), tolerance)
        self._number()

    @property
    def places(self) -> np.ndarray:
        return self._cells.keys

    def gather(self, vector: np.ndarray) -> np.ndarray:
        return self._entries.gather(self._basis.coefficients(vector)[self._is_first])

    def scatter(self, whole: np.ndarray) -> np.ndarray:
        coefficients = np.zeros(self._is_first.shape)
        coefficients[self._is_first] = self._entries.scatter(whole)
        return self._basis.summed(coefficients)

    def align(self, places: np.ndarray) -> bool:
        if matches := self._cells.align(places):
            self._number()
        return matches

    def _number(self) -> None:
        unknowns = self._basis.unknowns
        width = unknowns.shape[1]
        keys = width * self._cells.positions()[:, None] + np.arange(width)
        first = np.full(self.space.size, np.inf)
        np.minimum.at(first, unknowns, keys)
        self._is_first = keys == -self.space.greatest(-first)[unknowns]
        self._entries = Ordering(self.space.comm, [keys[self._is_first]])


def cell_places(mesh: Any, origin: Any = 0.0) -> np.ndarray:
    """For each owned cell its centre, and then a point off it that shows how the cell is turned."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    corners = basix.geometry(element.cell_type)
    shares = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])[: len(corners)]
    points = np.array([corners.mean(axis=0), shares @ corners / shares.sum()])
    nodes = geometry_dofmap(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]
    x = mesh.geometry.x[:, : mesh.geometry.dim] - origin
    return np.hstack([weights @ x[nodes] for weights in element.tabulate(0, points)[0, :, :, 0]])


def _transformed_parts(functions: Any) -> Iterator[Any]:
    """Split until each part needs no T or has no subspaces, since DOLFINx applies T to no other."""
    if functions.element.needs_dof_transformations and functions.num_sub_spaces:
        for i in range(functions.num_sub_spaces):
            yield from _transformed_parts(functions.sub(i))
    else:
        yield functions
