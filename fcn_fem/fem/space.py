"""The finite element space: its vectors, and the sums and products that need other ranks."""

import weakref
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from fcn_fem.errors import InputError, choice, count
from fcn_fem.fem.matrices import Matrices
from fcn_fem.mesh import Domain
from fcn_fem.mesh.quadrature import RADIAL_POWERS, QuadratureBlock, Sampler
from fcn_fem.parallel import largest, summed, together

_SPACES: "weakref.WeakKeyDictionary[Domain, dict[Any, Space]]" = weakref.WeakKeyDictionary()


def space_on(domain: Domain, degree: int, coordinates: str, quadrature: int | None) -> "Space":
    """The space on `domain`, shared by all problems there so that a sweep builds it once."""
    if count("degree", degree) > 3:
        raise InputError(f"degree: got {degree!r}, expected 1, 2 or 3")
    power = RADIAL_POWERS[choice("coordinates", coordinates, RADIAL_POWERS)]
    if domain.dimension + power > 3:
        raise InputError(
            f"coordinates: got {coordinates!r} on a {domain.dimension}D mesh, expected a mesh of "
            f"dimension {3 - power}{' or less' if power == 1 else ''} whose x is the radius"
        )
    if quadrature is not None and not 2 * degree <= count("quadrature_degree", quadrature) <= 20:
        raise InputError(f"quadrature_degree: got {quadrature}, expected {2 * degree} to 20")
    spaces, key = _SPACES.setdefault(domain, {}), (int(degree), power, quadrature)
    if key not in spaces:
        spaces[key] = Space(domain.mesh, *key)
    return spaces[key]


class Space:
    """Lagrange elements on a mesh. A vector is an array of the `owned` entries, then the ghosts."""

    def __init__(self, mesh: Any, degree: int, radial_power: int, quadrature: int | None) -> None:
        self.mesh, self.degree = mesh, degree
        self.comm: MPI.Comm = mesh.comm
        self.functions = fem.functionspace(mesh, ("Lagrange", degree))
        self.sampler = sampler = Sampler(self.functions, radial_power)
        self.dimension = sampler.dimension
        index_map = self.functions.dofmap.index_map
        self.owned, self.unknowns = index_map.size_local, index_map.size_global
        self.size = self.owned + index_map.num_ghosts
        curvature = 2 * (sampler.shape.degree - 1)
        self.usual_quadrature_degree = 2 * degree + radial_power + curvature
        self.quadrature_degree = int(quadrature or self.usual_quadrature_degree)
        self.low = np.array([-largest(self.comm, -axis) for axis in sampler.coordinates])
        self.high = np.array([largest(self.comm, axis) for axis in sampler.coordinates])
        self.diameter = float(np.linalg.norm(self.high - self.low))
        if radial_power and self.low[0] < -1e-10 * self.diameter:
            raise InputError(
                f"coordinates: x is the radius, but the mesh reaches x = {self.low[0]:g}; "
                "expected x >= 0"
            )
        self.matrices = Matrices(self.functions, radial_power, self.quadrature_degree)
        self._scratch = fem.Function(self.functions)
        self._work: tuple[Any, Any] | None = None

    @property
    def linear(self) -> "Space":
        """The space of degree 1 on this mesh, whose nodes are the vertices. Collective."""
        return self if self.degree == 1 else self._linear

    @cached_property
    def _linear(self) -> "Space":
        return Space(self.mesh, 1, self.sampler.radial_power, self.quadrature_degree)

    def function(self, values: np.ndarray) -> Any:
        """A new DOLFINx function with these values. Unlike `fem.Function`, not collective."""
        function = self._scratch.copy()
        function.x.array[:] = values
        function.name = "u"
        return function

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """The whole local vector from its owned entries. Collective."""
        if self.comm.size == 1:
            return owned
        vector = self._scratch.x
        vector.array[: self.owned] = owned
        vector.scatter_forward()
        return vector.array.copy()

    def accumulated(self, local: np.ndarray) -> np.ndarray:
        """The owned entries, with what other ranks hold for them added. Collective."""
        if self.comm.size == 1:
            return local
        vector = self._scratch.x
        vector.array[:] = local
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.owned].copy()

    def greatest(self, local: np.ndarray) -> np.ndarray:
        """The whole local vector, with the largest value that any rank holds. Collective."""
        if self.comm.size == 1:
            return local
        vector = self._scratch.x
        vector.array[:] = local
        vector.petsc_vec.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
        vector.scatter_forward()
        return vector.array.copy()

    def load(
        self, blocks: Iterable[QuadratureBlock], integrand: Callable[[QuadratureBlock], Any]
    ) -> np.ndarray:
        """The owned entries of ∫ a·φ_i + b·∇φ_i, where `integrand` gives (a, b). Collective."""
        local = np.zeros(self.size)
        with together(self.comm):
            for block in blocks:
                block.add_load(local, *integrand(block))
        return self.accumulated(local)

    def nodal_sum(
        self, values: Callable[[QuadratureBlock], Any], nodes: Iterable[Any]
    ) -> np.ndarray:
        """At each owned node, the sum of the values that its cells give it. Collective."""
        local = np.zeros(self.size)
        with together(self.comm):
            for block, dofs in nodes:
                np.add.at(local, dofs.ravel(), np.broadcast_to(values(block), dofs.shape).ravel())
        return self.accumulated(local)

    def product(self, matrix: Any, vector: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The owned entries of matrix × vector. Collective."""
        if self._work is None:
            self._work = matrix.createVecs()
        source, result = self._work
        source.array_w[:] = vector[: self.owned]
        (matrix.multTranspose if transpose else matrix.mult)(source, result)
        return result.array_r.copy()

    def place_of_largest(self, values: np.ndarray, points: np.ndarray) -> str:
        """The column of `points` with the largest value on any rank, for a message. Collective.

        Values within a thousandth count as equal, so that rounding does not choose the place.
        """
        points = points[:, values >= 0.9990234 * largest(self.comm, values)]
        order = np.sqrt([7, 3, 2])[: self.dimension]
        firsts = self.comm.allgather(points[:, np.argsort(order @ points)[:1]])
        point = min(np.hstack(firsts).T, key=lambda point: order @ point)
        point = np.where(np.abs(point) < 1e-13 * self.diameter, 0.0, point)
        return f"({', '.join(f'{value:.6g}' for value in point * (1 + 1e-11))})"

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """Collective."""
        return float(summed(self.comm, np.array([a[: self.owned] @ b[: self.owned]]))[0])


def diagonal(matrix: Any) -> np.ndarray:
    """The owned entries of a matrix's diagonal. Collective."""
    vector = matrix.getDiagonal()
    entries = vector.array_r.copy()
    vector.destroy()
    return entries
