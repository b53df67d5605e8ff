"""A scalar Lagrange space, on which data are evaluated and integrated with NumPy."""

import weakref
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from fcn_fem.fem.elements import is_flat
from fcn_fem.fem.matrices import Matrices
from fcn_fem.fem.space import Space
from fcn_fem.mesh import Domain
from fcn_fem.mesh.quadrature import QuadratureBlock, Sampler
from fcn_fem.model.model import Model
from fcn_fem.parallel import largest, together

_SPACES: "weakref.WeakKeyDictionary[Domain, dict[Any, ScalarSpace]]" = weakref.WeakKeyDictionary()


def space_of(model: Model) -> "ScalarSpace":
    """Shared by all problems on the domain, so that a sweep builds it once. Collective."""
    domain, degree = model.reader.domain, int(model.settings["degree"])
    spaces, choices = (
        _SPACES.setdefault(domain, {}),
        (model.sampler.radial_power, model.quadrature_degree),
    )
    if (key := (degree, *choices)) not in spaces:
        spaces[key] = ScalarSpace(fem.functionspace(domain.mesh, ("Lagrange", degree)), *choices)
    return spaces[key]


def is_scalar_lagrange(functions: Any) -> bool:
    """Whether a space is continuous and its unknowns are values at nodes, on a flat mesh."""
    element = functions.ufl_element()
    if element.reference_value_shape or element.family_name != "P" or element.discontinuous:
        return False
    return is_flat(functions.mesh) and bool(element.basix_element.interpolation_is_identity)


class ScalarSpace(Space):
    """`radial_power` weights the measure, and `quadrature` is the degree of the usual rule."""

    def __init__(
        self, functions: Any, radial_power: int = 0, quadrature: int | None = None
    ) -> None:
        super().__init__(functions)
        self.sampler = sampler = Sampler(self.mesh, radial_power, functions)
        self.degree: int = sampler.element.degree
        self.low, self.high, self.diameter = sampler.low, sampler.high, sampler.diameter
        self.usual_quadrature_degree = sampler.usual_degree(self.degree)
        self.quadrature_degree = quadrature or self.usual_quadrature_degree
        self.matrices = Matrices(functions, radial_power, self.quadrature_degree)

    @cached_property
    def gram(self) -> Any:
        return self.matrices.unit("mass")

    @property
    def linear(self) -> "ScalarSpace":
        """The space of degree 1 on this mesh, whose nodes are the vertices. Collective."""
        return self if self.degree == 1 else self._linear

    @cached_property
    def _linear(self) -> "ScalarSpace":
        functions = fem.functionspace(self.mesh, ("Lagrange", 1))
        return ScalarSpace(functions, self.sampler.radial_power, self.quadrature_degree)

    def on_facets(self, facets: np.ndarray) -> list[QuadratureBlock]:
        """The usual quadrature on a mask of facets."""
        return list(self.sampler.on_facets(np.flatnonzero(facets), self.quadrature_degree))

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
