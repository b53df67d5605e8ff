"""The bilinear forms. Their coefficients are values at quadrature points, so each compiles once."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from fcn_fem.compat import JIT_OPTIONS
from fcn_fem.errors import InputError
from fcn_fem.mesh.quadrature import QuadratureBlock, quadrature_scheme
from fcn_fem.parallel import together
from fcn_fem.requirements import missing_compiler

SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
# The rank of the coefficient c, and the integrand in it, the trial function u and the test v.
INTEGRANDS: dict[str, tuple[int, Callable[[Any, Any, Any], Any]]] = {
    "mass": (0, lambda c, u, v: c * u * v),
    "diffusion": (0, lambda c, u, v: c * ufl.dot(ufl.grad(u), ufl.grad(v))),
    "anisotropic": (2, lambda c, u, v: ufl.dot(c * ufl.grad(u), ufl.grad(v))),
    "convection": (1, lambda c, u, v: ufl.dot(c, ufl.grad(u)) * v),
    "upwind mass": (1, lambda c, u, v: u * ufl.dot(c, ufl.grad(v))),
    "upwind curvature": (
        3,
        lambda c, u, v: ufl.inner(ufl.dot(ufl.grad(v), c), ufl.grad(ufl.grad(u))),
    ),
}


def compiled(form: Any) -> Any:
    """Collective."""
    try:
        return fem.form(form, jit_options=JIT_OPTIONS)
    except Exception as error:
        if advice := missing_compiler():
            raise InputError(advice) from error
        raise


class Matrices:
    """Assembles matrices on a function space, all with one pattern of nonzeros. All collective."""

    def __init__(self, functions: Any, radial_power: int, quadrature_degree: int) -> None:
        self.functions, self.mesh, self.degree = functions, functions.mesh, quadrature_degree
        self.radial_power = radial_power
        self._scheme = quadrature_scheme(self.mesh.basix_cell(), quadrature_degree)
        self._variable: dict[str, tuple[Any, Any]] = {}
        self._unit: dict[str, Any] = {}
        self._point_spaces: dict[int, Any] = {}

    def integral(self, integrand: Any) -> Any:
        """The compiled integral over the body."""
        if power := self.radial_power:
            integrand *= 2 * power * math.pi * ufl.SpatialCoordinate(self.mesh)[0] ** power
        return compiled(
            integrand * ufl.dx(domain=self.mesh, degree=self.degree, scheme=self._scheme)
        )

    def coefficient(self, rank: int) -> Any:
        """A new function that holds a tensor of that rank at each quadrature point."""
        if rank not in self._point_spaces:
            shape = (self.mesh.topology.dim,) * rank
            element = basix.ufl.quadrature_element(
                self.mesh.basix_cell(), shape, self._scheme, self.degree
            )
            self._point_spaces[rank] = fem.functionspace(self.mesh, element)
        return fem.Function(self._point_spaces[rank])

    def fill(
        self,
        target: Any,
        blocks: Iterable[QuadratureBlock],
        values: Callable[[QuadratureBlock], Any],
    ) -> None:
        shape, points = target.ufl_shape, target.function_space.dofmap.list
        entries = target.x.array.reshape(-1, *shape)
        with together(self.mesh.comm):
            for block in blocks:
                table = np.broadcast_to(values(block), (*shape, *block.shape))
                entries[points[block.cells]] = np.moveaxis(table, (-2, -1), (0, 1))

    def unit(self, kind: str) -> Any:
        """The matrix with coefficient 1. It is shared: do not change it."""
        if kind not in self._unit:
            form = self._form(kind, 1.0)
            self._unit[kind] = self.assembled(
                form, petsc.create_matrix(form) if kind == "mass" else None
            )
        return self._unit[kind]

    def matrix(
        self, kind: str, blocks: Iterable[QuadratureBlock], values: Callable[[QuadratureBlock], Any]
    ) -> Any:
        if kind not in self._variable:
            coefficient = self.coefficient(INTEGRANDS[kind][0])
            self._variable[kind] = coefficient, self._form(kind, coefficient)
        coefficient, form = self._variable[kind]
        self.fill(coefficient, blocks, values)
        return self.assembled(form)

    def facet_mass(
        self, blocks: Iterable[QuadratureBlock], values: Callable[[QuadratureBlock], Any]
    ) -> Any:
        matrix = self.zero()
        with together(self.mesh.comm):
            for block in blocks:
                basis, dofs = block.rule.basis[0], block.dofs.astype(PETSc.IntType)
                local = np.einsum("cq,qi,qj->cij", values(block) * block.weights, basis, basis)
                matrix.setValuesLocalRCV(dofs, dofs, local.reshape(len(dofs), -1), addv=True)
        matrix.assemble()
        return matrix

    def lumped(self, diagonal: np.ndarray) -> Any:
        matrix = self.zero()
        vector = matrix.createVecLeft()
        vector.array_w[:] = diagonal
        matrix.setDiagonal(vector)
        vector.destroy()
        return matrix

    def zero(self) -> Any:
        return self.unit("mass").duplicate(copy=False)

    def assembled(self, form: Any, matrix: Any = None) -> Any:
        matrix = self.zero() if matrix is None else matrix
        petsc.assemble_matrix(matrix, form)
        matrix.assemble()
        return matrix

    def _form(self, kind: str, coefficient: Any) -> Any:
        trial, test = ufl.TrialFunction(self.functions), ufl.TestFunction(self.functions)
        return self.integral(INTEGRANDS[kind][1](coefficient, trial, test))
