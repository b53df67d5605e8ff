"""Boundary conditions, and the facets that each one covers."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from dolfinx import la, mesh

from fcn_fem.errors import InputError
from fcn_fem.mesh import Domain
from fcn_fem.mesh.quadrature import Sampler
from fcn_fem.model.expressions.tree import TESTS
from fcn_fem.model.fields import Field
from fcn_fem.model.laws import Laws
from fcn_fem.model.regions import REST, entity_mask, place
from fcn_fem.parallel import together


@dataclass(frozen=True)
class Dirichlet:
    """u equals `value`."""

    value: Any = 0.0


@dataclass(frozen=True)
class Neumann:
    """The diffusive flux into the body, D ∇u·n, equals `inflow`. It may hold u or species."""

    inflow: Any = 0.0


@dataclass(frozen=True)
class Robin:
    """The diffusive flux out of the body, −D ∇u·n, equals `transfer`·(u − `ambient`).

    Both may hold u or species.
    """

    transfer: Any
    ambient: Any = 0.0


Condition = Dirichlet | Neumann | Robin


@dataclass(frozen=True, eq=False)
class Part:
    """The `facets` (a mask) that `key` names, their condition, and its data by argument name.

    The data are 0 if the condition holds the solution, since it is then one of the `Laws`.
    """

    key: Any
    facets: np.ndarray
    condition: Condition
    data: dict[str, Field]


class Boundary:
    """The `parts` that have a condition; the remainder is insulated. All methods are collective."""

    def __init__(self, sampler: Sampler, laws: Laws, conditions: Any) -> None:
        self.reader, self.sampler, self._laws = laws.reader, sampler, laws
        self.domain: Domain = laws.reader.domain
        self.dimension = self.domain.dimension - 1
        self.exterior = self._mask(_exterior_facets(self.domain))
        self.axis = self._mask(())
        if sampler.radial_power:  # the axis of symmetry is no boundary of the body
            self.axis = self._where(lambda x: x[0] <= 1e-10 * sampler.diameter)
        conditions = {REST: Dirichlet()} if conditions is None else conditions
        conditions = {REST: conditions} if isinstance(conditions, Condition) else conditions
        if not isinstance(conditions, Mapping):
            raise InputError(f"boundary: got {conditions!r}, expected {{name: condition}}")
        self.parts: list[Part] = []
        self._named = self._mask(())
        for key in sorted(conditions, key=lambda key: key == REST):
            self._add(key, conditions[key])

    def of_kind(self, kind: type) -> list[Part]:
        return [part for part in self.parts if isinstance(part.condition, kind)]

    def covered_by(self, kind: type) -> np.ndarray:
        return np.logical_or.reduce([self._mask(()), *(p.facets for p in self.of_kind(kind))])

    def select(self, name: str, key: Any) -> np.ndarray:
        """The mask of a name, a number, a test such as "x < 1e-9", or "*" for all not named."""
        if key == REST:
            return self.exterior & ~self.axis & ~self._named
        try:
            return self._mask(self.domain.facets(key))
        except InputError as error:
            if not isinstance(key, str) or not any(sign in key for sign in "<>="):
                raise InputError(f"{name}: {error}") from None
        test = self.reader.formula(name, key)
        if test.operation not in TESTS:
            raise InputError(f"{name}: got {key!r}, expected a test of position, as in x < 1e-9")
        chosen = self._where(lambda x: test(**dict(zip("xyz", x, strict=True))) == 1)
        if not self.domain.comm.allreduce(int(chosen.sum())):
            spans = zip("xyz", self.sampler.low, self.sampler.high, strict=False)
            raise InputError(
                f"{name}: {key!r} holds at all corners of no boundary facet; the mesh spans "
                + ", ".join(f"{low:g} <= {axis} <= {high:g}" for axis, low, high in spans)
            )
        return chosen

    def refuse(self, wrong: np.ndarray, complaint: str) -> None:
        with together(self.domain.comm):
            if wrong.any():
                raise InputError(f"{complaint}, as at {place(self.domain, self.dimension, wrong)}")

    def interior(self, facets: np.ndarray) -> np.ndarray:
        """Those of `facets` that lie inside the body. Only a facet's owner can tell."""
        inside = facets & ~self.exterior
        inside[self.domain.mesh.topology.index_map(self.dimension).size_local :] = False
        return inside

    def _add(self, key: Any, condition: Any) -> None:
        name = f"boundary {key!r}"
        if not isinstance(condition, Condition):
            raise InputError(
                f"{name}: got {condition!r}, expected fcn.Dirichlet, fcn.Neumann or fcn.Robin"
            )
        facets = self.select("boundary", key)
        for other in self.parts:
            self.refuse(facets & other.facets, f"{name} and {other.key!r} both cover a facet")
        if not isinstance(condition, Dirichlet):
            self.refuse(self.interior(facets), f"{name}: only Dirichlet can hold inside the body")
        given = {field.name: getattr(condition, field.name) for field in fields(condition)}
        is_law = any(self._laws.are_in(f"{name} {word}", value) for word, value in given.items())
        if is_law and isinstance(condition, Dirichlet):
            raise InputError(
                f"{name} value: it holds the solution, expected known data; write such a "
                "condition as Robin, with a large transfer"
            )
        data = {w: self.reader.scalar(f"{name} {w}", 0 if is_law else given[w]) for w in given}
        if is_law or not (isinstance(condition, Neumann) and data["inflow"].is_zero):
            self.refuse(facets & self.axis, f"{name}: the axis of symmetry takes no condition")
        if key != REST:
            self._named |= facets
        if self.domain.comm.allreduce(int(facets.sum())):
            self.parts.append(Part(key, facets, condition, data))
            if is_law:
                self._laws.read_inflow(name, given, facets)

    def _mask(self, facets: Any) -> np.ndarray:
        return entity_mask(self.domain, self.dimension, facets)

    def _where(self, test: Any) -> np.ndarray:
        """The exterior facets at all of whose corners `test` holds."""
        found = mesh.locate_entities_boundary(self.domain.mesh, self.dimension, test)
        return self._mask(found) & self.exterior


def _exterior_facets(domain: Domain) -> np.ndarray:
    """The owned facets with one cell. DOLFINx's own list takes in partition borders in 1D."""
    topology, dimension = domain.mesh.topology, domain.dimension
    cells, index_map = (
        topology.connectivity(dimension, dimension - 1),
        topology.index_map(dimension - 1),
    )
    of_owned_cells = cells.array[: cells.offsets[topology.index_map(dimension).size_local]]
    counts = la.vector(index_map)
    counts.array[:] = np.bincount(of_owned_cells, minlength=len(counts.array))
    counts.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(counts.array[: index_map.size_local] == 1)
