"""The finite element space: its vectors, and the sums and products that need other ranks."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from fcn_fem.fem.matrices import compiled
from fcn_fem.parallel import summed


class Space:
    """Any DOLFINx space. A vector is an array of the `owned` entries, then the ghosts.

    `fields` are masks of the unknowns that share a unit, such as a velocity and a pressure. All
    matrices have one pattern of nonzeros, which joins neighbouring cells if `couples_cells`.
    """

    def __init__(self, functions: Any, couples_cells: bool = False) -> None:
        self.functions, self.mesh, self._couples_cells = functions, functions.mesh, couples_cells
        self.comm: MPI.Comm = self.mesh.comm
        self.dimension: int = self.mesh.topology.dim
        index_map, block = functions.dofmap.index_map, functions.dofmap.index_map_bs
        self.owned, self.unknowns = block * index_map.size_local, block * index_map.size_global
        self.size = self.owned + block * index_map.num_ghosts
        self.fields = [np.ones(self.size, dtype=bool)]
        self._scratch = fem.Function(functions)
        self._work: tuple[Any, Any] | None = None

    @cached_property
    def gram(self) -> Any:
        """The matrix of the L2 product. It is shared: do not change it. Collective."""
        trial, test = ufl.TrialFunction(self.functions), ufl.TestFunction(self.functions)
        form = ufl.inner(trial, test) * ufl.dx(self.mesh)
        if self._couples_cells:
            nothing = fem.Constant(self.mesh, 0.0)
            form += nothing * ufl.inner(ufl.avg(trial), ufl.avg(test)) * ufl.dS(self.mesh)
        matrix = petsc.assemble_matrix(compiled(form))
        matrix.assemble()
        return matrix

    def zero(self) -> Any:
        """A new matrix. Collective."""
        return self.gram.duplicate(copy=False)

    def norms(self, rows: np.ndarray) -> np.ndarray:
        """The L2 norm of each row, in a column for each field. Collective."""
        owned, squares = self.owned, np.empty((len(rows), len(self.fields)))
        for row, square in zip(rows, squares, strict=True):
            terms = row[:owned] * self.product(self.gram, row)
            square[:] = [terms @ field[:owned] for field in self.fields]
        return np.sqrt(np.abs(summed(self.comm, squares)))

    def function(self, values: np.ndarray, name: str = "u") -> Any:
        """A new DOLFINx function with these values. Unlike `fem.Function`, not collective."""
        function = self._scratch.copy()
        function.x.array[:] = values
        function.name = name
        return function

    def fields_of(self, values: np.ndarray) -> dict[str, Any]:
        """A new function for each species, or for the one u. Not collective."""
        return {"u": self.function(values)}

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
        # Not the scratch vector's `petsc_vec`: the garbage collector would destroy that, which is
        # collective, at another moment on each rank.
        dofmap, entries = self.functions.dofmap, np.array(local, dtype=float)
        ghosts, sizes = dofmap.index_map.ghosts.astype(PETSc.IntType), (self.owned, self.unknowns)
        vector = PETSc.Vec().createGhostWithArray(
            ghosts, entries, sizes, dofmap.index_map_bs, self.comm
        )
        vector.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
        vector.destroy()
        return self.with_ghosts(entries[: self.owned])

    def product(
        self, matrix: Any, vector: np.ndarray, transpose: bool = False, scale: float = 1.0
    ) -> np.ndarray:
        """The owned entries of scale × matrix × vector. Collective."""
        if self._work is None:
            self._work = matrix.createVecs()
        source, result = self._work
        source.array_w[:] = vector[: self.owned]
        (matrix.multTranspose if transpose else matrix.mult)(source, result)
        return scale * result.array_r

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """Collective."""
        return float(summed(self.comm, np.array([a[: self.owned] @ b[: self.owned]]))[0])


def diagonal(matrix: Any) -> np.ndarray:
    """The owned entries of a matrix's diagonal. Collective."""
    vector = matrix.getDiagonal()
    entries = vector.array_r.copy()
    vector.destroy()
    return entries
