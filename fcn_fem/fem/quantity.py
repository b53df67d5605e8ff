"""What an observable or a picture reads from the unknowns: u itself, or an expression in it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fcn_fem.compat import JIT_OPTIONS
from fcn_fem.errors import InputError
from fcn_fem.fem.elements import cell_unknowns, degree_of, is_flat, is_macro, parts_of
from fcn_fem.fem.matrices import compiled
from fcn_fem.fem.probe import cells_at, probe_weights
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.fem.space import Space
from fcn_fem.mesh.quadrature import QuadratureBlock, Rule, Sampler
from fcn_fem.mesh.shapes import lagrange
from fcn_fem.model.expressions.splitting import Splitter, Term
from fcn_fem.model.forms import FormProblem
from fcn_fem.parallel import together

Blocks = list[QuadratureBlock]
Density = Callable[[QuadratureBlock], Any]
MOST_EXTRA_DEGREES = 6  # by which a quadrature follows an expression beyond the mass matrix's
INWARD = 1e-9  # of the way to its cell's centre, so that a node on a jump knows its side
EXACT_TABLES = {"table_rtol": 1e-13, "table_atol": 1e-13}  # or FFCx moves a point onto a near node
POLYNOMIAL = (
    classes.Sum, classes.Product, classes.Indexed, classes.IndexSum, classes.ComponentTensor,
    classes.ListTensor, classes.MultiIndex, classes.Grad, classes.ConstantValue, ufl.Constant,
)  # fmt: skip


class Quantity(ABC):
    """A function on the mesh, with values of that `shape`, which the unknowns of `space` give.

    If it `is_linear` in them, with steady coefficients, its integrals and its values at points are
    weighted sums of them. All methods are collective, but the functions they return are not,
    unless they say so.
    """

    space: Space
    sampler: Sampler
    shape: tuple[int, ...] = ()
    is_linear = True

    @property
    @abstractmethod
    def lagrange_space(self) -> ScalarSpace | None:
        """One with the same quadrature, by which to judge narrow data, if there is any."""

    @abstractmethod
    def in_cells(self, cells: np.ndarray | None, extra_degree: int = 0) -> Blocks:
        """A quadrature over the owned ones of `cells`, or over all, that suits its square."""

    @abstractmethod
    def sampled(self, blocks: Blocks) -> Callable[[np.ndarray], Iterator[np.ndarray]]:
        """From the unknowns to its values in each block, by component, cell and point."""

    @abstractmethod
    def nodal(self, cells: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray]:
        """From the unknowns to its values at the nodes of `cells`, or of all, in any order."""

    @abstractmethod
    def integral_weights(self, blocks: Blocks) -> Callable[[Density], np.ndarray]:
        """For a linear scalar, the collective function from w to the owned weights in ∫ w·quantity.

        The `blocks` are those of `in_cells`, with no extra degree.
        """

    @abstractmethod
    def point_weights(self, point: Any) -> np.ndarray:
        """The weights of the owned unknowns in the value at `point`, for a linear scalar."""

    def at_point(self, point: Any) -> Callable[[np.ndarray], float]:
        """The collective function from the unknowns to a scalar's value at `point`."""
        weights = self.point_weights(point)
        return lambda u: self.space.dot(weights, u)


class NodalQuantity(Quantity):
    """The u of a scalar Lagrange space, which needs no compiler.

    It is number `place` of the `count` species that a vector holds at each node.
    """

    space: ScalarSpace

    def __init__(self, space: ScalarSpace, place: int = 0, count: int = 1) -> None:
        self.space, self.sampler = space, space.sampler
        self._own, self._count = slice(place, None, count), count

    @property
    def lagrange_space(self) -> ScalarSpace:
        return self.space

    def in_cells(self, cells: np.ndarray | None, extra_degree: int = 0) -> Blocks:
        return list(self.sampler.in_cells(self.space.quadrature_degree + extra_degree, cells))

    def sampled(self, blocks: Blocks) -> Callable[[np.ndarray], Iterator[np.ndarray]]:
        def values(u: np.ndarray) -> Iterator[np.ndarray]:
            own = np.ascontiguousarray(u[self._own])
            return (block.values(own)[None] for block in blocks)

        return values

    def nodal(self, cells: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray]:
        nodes = slice(None) if cells is None else np.unique(self.sampler.dofs[cells])
        return lambda u: u[self._own][nodes]

    def integral_weights(self, blocks: Blocks) -> Callable[[Density], np.ndarray]:
        return lambda f: self._spread(self.space.load(blocks, lambda block: (f(block), None)))

    def point_weights(self, point: Any) -> np.ndarray:
        return self._spread(probe_weights(self.space, point))

    def _spread(self, weights: np.ndarray) -> np.ndarray:
        whole = np.zeros(self._count * len(weights))
        whole[self._own] = weights
        return whole


class FormQuantity(Quantity):
    """A UFL `expression` in the u of a form, on any element. It is evaluated cell by cell.

    No weights come from a `fem.Expression` of a trial function: DOLFINx gives those the wrong signs
    in the later parts of a mixed element, and 0.9 does so in any subset of the cells.
    """

    def __init__(self, space: Space, problem: FormProblem, expression: Any) -> None:
        self.space, self.shape, self._u = space, tuple(expression.ufl_shape), problem.u
        self._expression = expression = expand_derivatives(expression)
        summands = Splitter({problem.u: "u"}, problem.time, lambda kinds: None)(expression)
        self.is_linear = summands.keys() == {Term("u")}
        self._linear = summands.get(Term("u"))
        self._function = space.function(np.zeros(space.size))
        self._compiled: dict[bytes, Any] = {}

        elements = [part.ufl_element() for _, part in parts_of(space.functions)]
        self._own_rule = next((e.custom_quadrature() for e in elements if e.is_quadrature), None)
        self._is_macro = any(map(is_macro, elements))
        self._is_mapped = any(element.pullback != ufl.identity_pullback for element in elements)
        self._degree = max(1, *(degree_of(e) for e in elements if not e.is_quadrature), 1)
        self._parts = list(unique_pre_traversal(expression))
        self.sampler = Sampler(space.mesh, 0)
        usual = self.sampler.usual_degree(self._degree)
        estimate = 0 if self._own_rule else np.max(estimate_total_polynomial_degree(expression))
        self._quadrature_degree = int(np.clip(2 * estimate, usual, usual + MOST_EXTRA_DEGREES))
        if not self.sampler.is_affine:  # the Jacobian's determinant varies
            self._quadrature_degree += space.dimension

    @cached_property
    def lagrange_space(self) -> ScalarSpace | None:
        if self._own_rule or self._is_macro or not is_flat(self.space.mesh):
            return None
        functions = fem.functionspace(self.space.mesh, ("Lagrange", self._degree))
        space = ScalarSpace(functions, 0, self._quadrature_degree)
        self.sampler = space.sampler  # corrections of narrow data read its basis from the blocks
        return space

    def in_cells(self, cells: np.ndarray | None, extra_degree: int = 0) -> Blocks:
        return list(self.sampler.blocks(self._rule(extra_degree), cells))

    def sampled(self, blocks: Blocks) -> Callable[[np.ndarray], Iterator[np.ndarray]]:
        with together(self.space.comm):
            evaluators = [self.evaluator(block.rule.points) for block in blocks]

        def values(u: np.ndarray) -> Iterator[np.ndarray]:
            self.assign(u)
            for block, evaluate in zip(blocks, evaluators, strict=True):
                yield np.moveaxis(evaluate(block.cells), -1, 0)

        return values

    def nodal(self, cells: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray]:
        points = self._own_rule[0] if self._own_rule else self._nodes()
        if not self._own_rule and any(isinstance(p, classes.Condition) for p in self._parts):
            points = points + INWARD * (points.mean(axis=0) - points)
        values = self.sampled(list(self.sampler.at(points, cells)))
        return lambda u: np.concatenate([np.empty(0), *(each.ravel() for each in values(u))])

    def integral_weights(self, blocks: Blocks) -> Callable[[Density], np.ndarray]:
        space, mesh, rule = self.space, self.space.mesh, self._rule()
        element = basix.ufl.quadrature_element(
            mesh.basix_cell(), points=rule.points, weights=rule.weights
        )
        weight = fem.Function(fem.functionspace(mesh, element))
        cells = np.concatenate([np.empty(0, dtype=np.int32), *(block.cells for block in blocks)])
        inside = ufl.dx(1, domain=mesh, subdomain_data=meshtags(mesh, space.dimension, cells, 1))
        tested = ufl.replace(self._linear, {self._u: ufl.TestFunction(space.functions)})
        form = compiled(
            weight * (tested[(0,) * len(self.shape)] if self.shape else tested) * inside
        )

        def weights(density: Density) -> np.ndarray:
            with together(space.comm):
                for block in blocks:
                    weight.x.array[weight.function_space.dofmap.list[block.cells]] = density(block)
            fem.assemble_vector(local := np.zeros(space.size), form)
            return space.accumulated(local)

        return weights

    def point_weights(self, point: Any) -> np.ndarray:
        shares, unknowns = self._around(point), cell_unknowns(self.space.functions)
        local, u = np.zeros(self.space.size), self._function.x.array
        u[:] = 0
        with together(self.space.comm):
            for block, share in shares.items():
                evaluate = self.evaluator(block.rule.points)
                for i in unknowns[block.cells[0]]:
                    u[i] = 1
                    local[i] += share.ravel() @ evaluate(block.cells).ravel()
                    u[i] = 0
        return self.space.accumulated(local)

    def at_point(self, point: Any) -> Callable[[np.ndarray], float]:
        shares = self._around(point)
        values = self.sampled(list(shares))

        def value(u: np.ndarray) -> float:
            pairs = zip(shares.values(), values(u), strict=True)
            return self.space.comm.allreduce(sum(float(np.sum(a * b)) for a, b in pairs))

        return value

    def assign(self, u: np.ndarray) -> None:
        """Give the evaluators these unknowns, with their ghosts. Not collective."""
        self._function.x.array[:] = u

    def evaluator(self, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From local cells to the values by cell, reference point and component. Not collective."""
        if (key := points.tobytes()) not in self._compiled:
            expression = ufl.replace(self._expression, {self._u: self._function})
            # Ranks differ in the points that they need, so each compiles for itself.
            self._compiled[key] = fem.Expression(
                expression, points, MPI.COMM_SELF, dict(EXACT_TABLES), JIT_OPTIONS
            )
        kernel, shape = self._compiled[key], (len(points), math.prod(self.shape))
        return lambda cells: kernel.eval(self.space.mesh, cells).reshape(len(cells), *shape)

    def _rule(self, extra_degree: int = 0) -> Rule:
        sampler, degree = self.sampler, self._quadrature_degree + extra_degree
        if self._own_rule:
            return Rule(sampler, *self._own_rule)
        if not self._is_macro:
            return sampler.quadrature(degree)
        pieces = basix.PolysetType.macroedge
        return Rule(sampler, *basix.make_quadrature(sampler.cell_type, degree, polyset_type=pieces))

    def _nodes(self) -> np.ndarray:
        shape, degree = self.space.mesh.topology.cell_name(), self._degree * (1 + self._is_macro)
        is_warped = is_flat(self.space.mesh) and not self._is_macro
        variants = basix.LagrangeVariant
        return lagrange(
            shape, degree, variants.gll_warped if is_warped else variants.equispaced
        ).points

    def _around(self, point: Any) -> dict[QuadratureBlock, np.ndarray]:
        """Points with their shares in the value at `point`, which is the mean over its cells."""
        if self._own_rule or not is_flat(self.space.mesh):
            raise InputError(
                "a probe cannot be placed on quadrature elements, a manifold or prisms; use a "
                "callable that reads step.u"
            )
        found, shares = cells_at(self.sampler, point), {}
        count = self.space.comm.allreduce(len(found))
        element = lagrange(self.space.mesh.topology.cell_name(), self._degree)
        for cell, reference in found.items():
            points, weights = np.round(reference, 14)[None] + 0.0, np.ones((1, 1))
            if self._is_polynomial:  # then all probes share one compiled expression
                points, weights = element.points, element.tabulate(0, points)[0, :, :, 0]
            (block,) = self.sampler.at(points, np.array([cell]))
            shares[block] = weights / count
        return shares

    @cached_property
    def _is_polynomial(self) -> bool:
        """Whether it has no higher degree than u in the coordinates of the reference cell."""
        has_gradients = any(isinstance(part, classes.Grad) for part in self._parts)
        return (
            self.is_linear
            and not self._is_macro
            and (self.sampler.is_affine or not (has_gradients or self._is_mapped))
            and all(part is self._u or isinstance(part, POLYNOMIAL) for part in self._parts)
        )
