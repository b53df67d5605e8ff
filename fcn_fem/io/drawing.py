"""A solution as values at the nodes of one Lagrange space, which is what viewers can draw."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fcn_fem.fem.elements import cell_unknowns, degree_of, is_flat, is_macro, parts_of
from fcn_fem.fem.forms.system import FormSystem
from fcn_fem.fem.nodes import Nodes
from fcn_fem.fem.quantity import FormQuantity
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.fem.species import SpeciesSpace
from fcn_fem.fem.system import System
from fcn_fem.io.fields import Layout
from fcn_fem.parallel import anywhere, together

MOST_SHOWN = 6  # species in a picture


class Attribute(NamedTuple):
    """A field in a file. Its values of that `shape` are the `columns` of a drawing's table."""

    name: str
    shape: tuple[int, ...]
    columns: slice

    @property
    def kind(self) -> str:
        return ("Scalar", "Vector", "Tensor")[len(self.shape)]


def undrawable(system: System) -> str | None:
    """Why not all of the solution can be drawn, if that is so."""
    if not is_flat(system.space.mesh):
        return "fields on a manifold or on prisms cannot be drawn"
    parts = parts_of(system.space.functions)
    names = [name for name, part in parts if part.ufl_element().is_quadrature]
    return f"{', '.join(names)} cannot be drawn, on quadrature elements" if names else None


def drawing_of(system: System) -> "Drawing | None":
    """Of all parts of the solution that can be drawn, or None if none can. Collective."""
    space = system.space
    if isinstance(space, ScalarSpace):
        return Drawing(space, [Attribute("u", (), slice(0, 1))])
    if isinstance(space, SpeciesSpace):
        attributes = [Attribute(name, (), slice(s, s + 1)) for s, name in enumerate(space.names)]
        return Drawing(space.scalar, attributes, range(min(len(attributes), MOST_SHOWN)))
    assert isinstance(system, FormSystem)
    parts = parts_of(space.functions)
    if is_flat(space.mesh) and not all(part.ufl_element().is_quadrature for _, part in parts):
        return _FormDrawing(system)
    return None


class Drawing:
    """The `attributes` at the `nodes` of `space`. A picture shows those that are `shown`."""

    def __init__(
        self, space: ScalarSpace, attributes: list[Attribute], shown: Iterable[int] = (0,)
    ) -> None:
        self.nodes, self.attributes = Nodes(space), attributes
        self.shown = [attributes[i] for i in shown]
        self.layout = Layout(space.unknowns, tuple((a.name, a.kind) for a in attributes))
        self.labels = [a.name if math.prod(a.shape) == 1 else f"|{a.name}|" for a in self.shown]

    def table(self, u: np.ndarray) -> np.ndarray:
        """From the unknowns, a row for each owned node. Not collective."""
        return u.reshape(-1, len(self.attributes))[: self.nodes.space.owned]

    def gather(self, table: np.ndarray) -> np.ndarray:
        """The rows of all nodes in order, on rank 0. Collective."""
        return np.column_stack([self.nodes.gather(column) for column in table.T])

    def arrays(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """Each attribute as viewers want it, in three dimensions."""
        found = {}
        for name, shape, columns in self.attributes:
            values = table[:, columns].reshape(len(table), *shape)
            values = np.pad(values, [(0, 0), *((0, 3 - size) for size in shape)])
            found[name] = values.reshape(len(table), 3 ** len(shape)) if shape else values
        return found

    def picture(self, table: np.ndarray) -> np.ndarray:
        """The numbers that the `labels` name, in a column each."""
        parts = [table[:, attribute.columns] for attribute in self.shown]
        return np.column_stack(
            [p if p.shape[1] == 1 else np.hypot.reduce(p, axis=1) for p in parts]
        )


class _FormDrawing(Drawing):
    """On nodes of the highest degree of any part. Each cell has its own if any part can jump."""

    def __init__(self, system: FormSystem) -> None:
        space, problem = system.space, system.problem
        stepped = np.any(np.compress(system.is_differential, space.fields, axis=0), axis=0)
        attributes, components, elements, moves = list[Attribute](), list[Any](), [], []
        for (name, part), value in zip(parts_of(space.functions), _values(problem.u), strict=True):
            if not part.ufl_element().is_quadrature:
                found = _attributes(name, value.ufl_shape, len(components), space.dimension)
                attributes += found
                components += [value[index] for index in np.ndindex(value.ufl_shape)]
                elements.append(part.ufl_element())
                moves += [anywhere(space.comm, stepped[cell_unknowns(part)])] * len(found)
        nodal = ScalarSpace(fem.functionspace(space.mesh, _lagrange(space.mesh, elements)))
        super().__init__(nodal, attributes, [int(np.argmax(moves))])
        self._quantity = FormQuantity(space, problem, ufl.as_vector(components))
        with together(space.comm):
            self._evaluate = self._quantity.evaluator(nodal.sampler.element.points)

    def table(self, u: np.ndarray) -> np.ndarray:
        space = self.nodes.space
        self._quantity.assign(u)
        # Ghost cells too, since a rank may own a node but none of its cells.
        cells = np.arange(len(space.sampler.dofs), dtype=np.int32)
        table = np.empty((space.size, *self._quantity.shape))
        if len(cells):
            table[space.sampler.dofs] = self._evaluate(cells)
        return table[: space.owned]


def _values(u: Any) -> list[Any]:
    """The UFL value of each of `parts_of` its space."""
    if not u.function_space.ufl_element().is_mixed:
        return [u]
    entries = iter(u[i] for i in range(u.ufl_shape[0]))

    def filled(shape: tuple[int, ...]) -> Any:
        return (
            ufl.as_tensor([filled(shape[1:]) for _ in range(shape[0])]) if shape else next(entries)
        )

    return [filled(tuple(part.value_shape)) for _, part in parts_of(u.function_space)]


def _attributes(name: str, shape: tuple[int, ...], first: int, dimension: int) -> list[Attribute]:
    """Values that are no vector or tensor in space, such as species, are scalars each."""
    if shape in [(), (dimension,), (dimension, dimension)]:
        return [Attribute(name, shape, slice(first, first + math.prod(shape)))]
    return [
        Attribute("_".join([name, *map(str, index)]), (), slice(column, column + 1))
        for column, index in enumerate(np.ndindex(shape), first)
    ]


def _lagrange(mesh: Any, elements: list[Any]) -> Any:
    degree = max(1, *(degree_of(element) * (1 + is_macro(element)) for element in elements))
    can_jump = not all(element in ufl.H1 for element in elements)
    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element("P", mesh.basix_cell(), degree, variant, discontinuous=can_jump)
