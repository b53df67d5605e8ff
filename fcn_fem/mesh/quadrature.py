"""Points inside cells or on facets, in blocks that fit the cache.

All data are evaluated at such points with NumPy. So every kind of data takes one path, bad values
can be located, and the compiled forms do not depend on the data.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import basix
import numpy as np

from fcn_fem.compat import geometry_dofmap
from fcn_fem.parallel import largest

BLOCK, BLOCK_CELLS = 16_384, 4096  # the most points, and cells
RADIAL_POWERS = {"cartesian": 0, "cylindrical": 1, "spherical": 2}


def quadrature_scheme(cell_type: Any, degree: int) -> str:
    """Basix's name of a rule whose points all lie inside the cell and have positive weights.

    A point on a face would read data that jump there from the wrong side.
    """
    is_flawed = cell_type == basix.CellType.tetrahedron and degree in (3, 4, 5, 7, 8)
    return "Xiao-Gimbutas" if is_flawed else "default"


class Sampler:
    """Makes blocks on a mesh, with the basis of a scalar space of `functions` if one is given.

    `radial_power` weights the measure by that power of x. The constructor is collective.
    """

    def __init__(self, mesh: Any, radial_power: int, functions: Any = None) -> None:
        self.mesh = mesh
        self.dimension = mesh.topology.dim
        self.radial_power = radial_power
        self.shape = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self.element = self.shape if functions is None else functions.ufl_element().basix_element
        self.cell_type = self.element.cell_type
        self.is_affine = self.shape.dim == self.dimension + 1
        self.coordinates = np.ascontiguousarray(mesh.geometry.x[:, : self.dimension].T)
        self.nodes = geometry_dofmap(mesh)
        self.dofs = self.nodes if functions is None else functions.dofmap.list
        self.cell_count = mesh.topology.index_map(self.dimension).size_local
        self.low = np.array([-largest(mesh.comm, -axis) for axis in self.coordinates])
        self.high = np.array([largest(mesh.comm, axis) for axis in self.coordinates])
        self.diameter = float(np.linalg.norm(self.high - self.low))

    def usual_degree(self, degree: int) -> int:
        """That of a quadrature which is exact for the mass matrix of elements of that `degree`."""
        return 2 * degree + self.radial_power + 2 * (self.shape.degree - 1)

    def at(
        self, points: np.ndarray, cells: np.ndarray | None = None
    ) -> Iterator["QuadratureBlock"]:
        """The reference `points` in the given cells, or in all that this rank owns."""
        return self.blocks(Rule(self, points, np.zeros(len(points))), cells)

    def in_cells(self, degree: int, cells: np.ndarray | None = None) -> Iterator["QuadratureBlock"]:
        """A quadrature of that degree over the owned ones of `cells`, or over all."""
        return self.blocks(self.quadrature(degree), cells)

    def on_facets(self, facets: np.ndarray, degree: int) -> Iterator["QuadratureBlock"]:
        """A quadrature over `facets`, from the side of each owned cell that touches them."""
        for side, cells in self._sides(facets):
            yield from self.blocks(self.quadrature(degree, side), cells)

    def quadrature(self, degree: int, side: int = -1) -> "Rule":
        """The rule of that degree on the reference cell, or on its facet of number `side`."""
        if side < 0:
            kind = basix.quadrature.string_to_type(quadrature_scheme(self.cell_type, degree))
            return Rule(self, *basix.make_quadrature(self.cell_type, degree, kind))
        vertices = basix.geometry(self.cell_type)[basix.topology(self.cell_type)[-2][side]]
        edges = vertices[1 : self.dimension] - vertices[0]
        if self.dimension == 1:
            points, weights = np.zeros((1, 0)), np.ones(1)
        else:
            facet = basix.cell.subentity_types(self.cell_type)[-2][side]
            points, weights = basix.make_quadrature(facet, degree)
        weights = weights * math.sqrt(np.linalg.det(edges @ edges.T))
        return Rule(self, vertices[0] + points @ edges, weights, side)

    def radial_weight(self, x: np.ndarray) -> Any:
        """The measure of the whole body over that of the mesh, at the points `x`."""
        power = self.radial_power
        return 2 * power * np.pi * x[0] ** power if power else 1.0

    def at_dofs(
        self, facets: np.ndarray | None = None
    ) -> Iterator[tuple["QuadratureBlock", np.ndarray]]:
        """The nodes of the space, or those on `facets`, each block with its degrees of freedom."""
        for side, cells in [(None, None)] if facets is None else self._sides(facets):
            local = slice(None) if side is None else self.element.entity_closure_dofs[-2][side]
            for block in self.at(self.element.points[local], cells):
                yield block, block.dofs[:, local]

    def _sides(self, facets: np.ndarray) -> list[tuple[Any, Any]]:
        """For each local facet number, the owned cells whose facet of that number is listed."""
        cells, side = self.cells_and_sides(facets)
        return [(int(number), cells[side == number]) for number in np.unique(side)]

    def cells_and_sides(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The owned cells that touch `facets`, in order, and the facets' numbers within them."""
        topology = self.mesh.topology
        topology.create_connectivity(self.dimension, self.dimension - 1)
        sides = len(basix.topology(self.cell_type)[-2])
        of_cells = topology.connectivity(self.dimension, self.dimension - 1).array
        index_map = topology.index_map(self.dimension - 1)
        listed = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
        listed[facets] = True
        return np.divmod(np.flatnonzero(listed[of_cells[: self.cell_count * sides]]), sides)

    def blocks(self, rule: "Rule", cells: np.ndarray | None) -> Iterator["QuadratureBlock"]:
        """Any rule, in the owned ones of `cells`, or in all."""
        cells = np.arange(self.cell_count) if cells is None else cells[cells < self.cell_count]
        size = min(max(1, BLOCK // len(rule.points)), BLOCK_CELLS)
        for start in range(0, len(cells), size):
            yield QuadratureBlock(self, rule, cells[start : start + size].astype(np.int32))


class Rule:
    """Reference points with weights, and the basis and geometry functions tabulated there.

    Row 0 of a table holds the values, and row 1 + k the derivatives along reference axis k.
    The points lie on the facet of number `side`, unless that is −1.
    """

    def __init__(
        self, sampler: Sampler, points: np.ndarray, weights: np.ndarray, side: int = -1
    ) -> None:
        self.points, self.weights, self.side = np.ascontiguousarray(points), weights, side
        self.normal: Any = None
        if side >= 0:
            self.normal = basix.cell.facet_outward_normals(sampler.cell_type)[side]
        self.basis = tabulate(sampler.element, self.points)
        self.shape = tabulate(sampler.shape, self.points)


def tabulate(element: Any, points: np.ndarray) -> np.ndarray:
    """Values and first derivatives, with whole numbers exact so that nodes land on the boundary."""
    table = element.tabulate(1, points)[..., 0]
    return np.where(np.abs(table - np.rint(table)) < 1e-14, np.rint(table), table)


class QuadratureBlock:
    """The points of one rule in some cells. Arrays over it end in the axes (cell, point)."""

    def __init__(self, sampler: Sampler, rule: Rule, cells: np.ndarray) -> None:
        self.sampler, self.rule, self.cells = sampler, rule, cells
        self.shape = (len(cells), len(rule.points))

    @cached_property
    def dofs(self) -> np.ndarray:
        return self.sampler.dofs.take(self.cells, axis=0).astype(np.intp)  # indexes faster

    def _corners(self) -> np.ndarray:
        return self.sampler.coordinates.take(self.sampler.nodes.take(self.cells, axis=0), axis=1)

    @cached_property
    def x(self) -> np.ndarray:
        """The coordinates, one row for each dimension of the mesh."""
        return self._corners() @ self.rule.shape[0].T

    def _cofactors(self) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian's adjugate and determinant, at one point a cell if the cells are affine."""
        corners, tables = self._corners(), self.rule.shape[1:]
        tables = tables[:, :1] if self.sampler.is_affine else tables
        along = [corners @ table.T for table in tables]
        if len(along) == 1:
            adjugate = np.ones_like(along)
        elif len(along) == 2:
            (a, c), (b, d) = along
            adjugate = np.array([[d, -b], [-c, a]])
        else:
            adjugate = np.array([_cross(along[k - 2], along[k - 1]) for k in range(3)])
        return adjugate, (adjugate[0] * along[0]).sum(axis=0)

    @cached_property
    def inverse_jacobian(self) -> np.ndarray:
        """Entry [k, i] is the derivative of reference coordinate k by physical coordinate i."""
        adjugate, determinant = self._cofactors()
        return adjugate / determinant

    @cached_property
    def normal(self) -> np.ndarray:
        """The outward unit normal of a block on facets."""
        direction = np.tensordot(self.rule.normal, self.inverse_jacobian, axes=1)
        return direction / np.linalg.norm(direction, axis=0)

    @cached_property
    def weights(self) -> np.ndarray:
        """The quadrature weights in the physical measure."""
        if self.sampler.mesh.geometry.dim > self.sampler.dimension:
            return self._area_on_a_manifold() * self.rule.weights
        adjugate, size = self._cofactors()
        if self.rule.normal is not None:
            size = np.linalg.norm(np.tensordot(self.rule.normal, adjugate, axes=1), axis=0)
        weights, sampler = np.abs(size) * self.rule.weights, self.sampler
        return weights * sampler.radial_weight(self.x) if sampler.radial_power else weights

    def _area_on_a_manifold(self) -> np.ndarray:
        """√det(JᵀJ), in the cells of a curve or a surface in space."""
        corners = self.sampler.mesh.geometry.x[self.sampler.nodes[self.cells]]
        jacobians = np.einsum("cni,kqn->cqik", corners, self.rule.shape[1:])
        return np.sqrt(np.linalg.det(jacobians.swapaxes(-1, -2) @ jacobians))

    def values(self, u: np.ndarray) -> np.ndarray:
        """The function with degrees of freedom `u`, at the points."""
        return u.take(self.dofs) @ self.rule.basis[0].T

    def to_reference(self, vector: np.ndarray) -> np.ndarray:
        """A physical vector field in reference components."""
        return (self.inverse_jacobian * vector).sum(axis=1)

    def add_load(self, load: np.ndarray, scalar: Any = None, vector: Any = None) -> None:
        """Add ∫ scalar·φ_i + vector·∇φ_i to each entry i of `load`."""
        local = 0 if scalar is None else (scalar * self.weights) @ self.rule.basis[0]
        if vector is not None:
            parts = self.to_reference(vector) * self.weights
            local = local + (parts @ self.rule.basis[1:]).sum(axis=0)
        np.add.at(load, self.dofs.ravel(), np.ravel(local))

    def place(self, where: np.ndarray) -> str:
        """The first point at which `where` holds, for a message."""
        cell, point = np.argwhere(np.broadcast_to(where, self.shape))[0]
        return f"({', '.join(f'{value:.6g}' for value in self.x[:, cell, point])})"


def _cross(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]
