"""Carrying data that are given in UFL from a mesh to a refinement of it."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NoReturn

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from fcn_fem.errors import InputError
from fcn_fem.mesh import Domain
from fcn_fem.mesh.nesting import Nesting
from fcn_fem.mesh.shapes import basis, batches

WITHOUT_MESH = (ufl.classes.ConstantValue, ufl.classes.MultiIndex, ufl.classes.Label)


def carried(value: Any, old: Domain, new: Domain) -> Any:
    """`value` with all the UFL in it rewritten for `new`, a refinement of `old`. Collective.

    Dicts, lists, tuples, arrays and dataclasses are searched, but callables cannot be. Whatever
    holds no UFL comes back as the same object. Constants and functions are copied as they are now.
    One call for many data finds the parents of the new cells only once.
    """
    return value if new.mesh is old.mesh else _Transfer(old, new).of(value)


class _Transfer:
    """The two meshes, and the counterparts of the terminals that have been met so far."""

    def __init__(self, old: Domain, new: Domain) -> None:
        self.old, self.new = old.mesh, new.mesh
        self.counterparts: dict[Any, Any] = {}

    @cached_property
    def nesting(self) -> Nesting:
        return Nesting(self.old, self.new)

    def of(self, value: Any) -> Any:
        if isinstance(value, ufl.core.expr.Expr):
            return self._expression(value)
        if isinstance(value, ufl.Form | ufl.Measure):
            _refuse(f"a UFL {type(value).__name__.lower()}", "expected an expression")
        if isinstance(value, Mapping):
            changes = self._changes(value)
            return {**value, **changes} if changes else value
        if isinstance(value, list | tuple):
            if not (changes := self._changes(dict(enumerate(value)))):
                return value
            entries = [changes.get(index, entry) for index, entry in enumerate(value)]
            return getattr(value, "_make", type(value))(entries)
        if isinstance(value, np.ndarray) and value.dtype == object:
            changes = self._changes(dict(np.ndenumerate(value)))
            value = value.copy() if changes else value
            for index, entry in changes.items():
                value[index] = entry
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            names = [field.name for field in dataclasses.fields(value) if field.init]
            if changes := self._changes({name: getattr(value, name) for name in names}):
                return dataclasses.replace(value, **changes)
        return value

    def _changes(self, entries: Mapping[Any, Any]) -> dict[Any, Any]:
        """Those entries that hold UFL, carried."""
        return {key: new for key, old in entries.items() if (new := self.of(old)) is not old}

    def _expression(self, expression: Any) -> Any:
        terminals = [
            terminal
            for terminal in traverse_unique_terminals(expression)
            if not isinstance(terminal, WITHOUT_MESH)
        ]
        for terminal in terminals:
            if terminal not in self.counterparts:
                self.counterparts[terminal] = self._terminal(terminal)
        if not terminals:
            return expression
        return ufl.replace(expression, {each: self.counterparts[each] for each in terminals})

    def _terminal(self, terminal: Any) -> Any:
        kind = type(terminal).__name__
        if set(ufl.domain.extract_domains(terminal)) != {self.old.ufl_domain()}:
            _refuse(f"a {kind}", "it is on another mesh than the problem's")
        if isinstance(terminal, ufl.SpatialCoordinate | ufl.FacetNormal):
            return type(terminal)(self.new)
        if isinstance(terminal, fem.Constant):
            return fem.Constant(self.new, np.array(terminal.value))
        if isinstance(terminal, fem.Function):
            return self._function(terminal)
        if isinstance(terminal, ufl.classes.GeometricQuantity):
            _refuse(kind, "it changes with the cells; interpolate it into a DG function first")
        _refuse(f"a UFL {kind}", "it has no values; expected a dolfinx.fem.Function or Constant")

    def _function(self, function: Any) -> Any:
        """The same function: Σ_j u_j φ_j(ξ) of each parent, interpolated on its children.

        That is exact, since the polynomials of a Lagrange element stay so on a part of its cell.
        """
        parts = list(_lagrange_parts(function.function_space, function.name))
        shape, corners = self.new.topology.cell_name(), self.nesting.corners
        space = fem.functionspace(self.new, function.ufl_element())
        result = fem.Function(space, name=function.name, dtype=function.x.array.dtype)
        function.x.scatter_forward()
        for (element, old), (_, new) in zip(parts, _lagrange_parts(space, ""), strict=True):
            values = self.nesting.from_parents(function.x.array[old])
            within_child = basis(shape, 1, element.points)
            for batch in batches(len(new), max(1, 10**6 // (len(within_child) * element.dim))):
                where = within_child @ corners[batch]
                table = element.tabulate(0, where.reshape(-1, where.shape[2]))
                at_points = table.reshape(len(where), -1, element.dim) @ values[batch]
                result.x.array[new[batch]] = element.interpolation_matrix @ at_points
        result.x.scatter_forward()
        return result


def _lagrange_parts(space: Any, name: str) -> Iterator[tuple[Any, np.ndarray]]:
    """Each scalar element of a space, with its unknowns by cell, basis function and component."""
    element = space.ufl_element()
    if element.is_mixed:
        for index in range(space.num_sub_spaces):
            yield from _lagrange_parts(space.sub(index), name)
        return
    if element.is_quadrature or element.element_family != basix.ElementFamily.P:
        family = "quadrature" if element.is_quadrature else element.family_name
        _refuse(f"the function {name!r}", f"it has {family} elements, expected Lagrange or DG")
    scalar, size = element.basix_element, space.dofmap.bs
    unknowns = space.dofmap.list[:, :, None] * size + np.arange(size)
    yield scalar, unknowns.reshape(len(unknowns), scalar.dim, element.block_size)


def _refuse(what: str, cause: str) -> NoReturn:
    raise InputError(f"cannot carry {what} to a refined mesh: {cause}")
