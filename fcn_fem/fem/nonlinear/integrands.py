"""The weak forms of the laws, as integrals over cells and facets."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fcn_fem.fem.nonlinear.c_code import Slot
from fcn_fem.fem.nonlinear.integral import Integral
from fcn_fem.mesh.quadrature import QuadratureBlock, Rule
from fcn_fem.model.expressions.calculus import negative, plus, times, variable
from fcn_fem.model.expressions.tree import ONE, ZERO, Node, apply
from fcn_fem.model.fields import Field, Shape
from fcn_fem.model.laws import Law, field_of

if TYPE_CHECKING:
    from fcn_fem.fem.diffusion import DiffusionSystem


class Integrands:
    """Makes the integrals of the species whose linear terms are the `parts`. All is collective."""

    def __init__(self, parts: Sequence["DiffusionSystem"]) -> None:
        self.parts, self.space = parts, parts[0].space
        self._axes, self._is_lumped = range(self.space.dimension), parts[0].model.lumped
        self._inputs = {key: f for part in parts for key, f in part.model.laws.inputs.items()}
        self._cellwise = {key for part in parts for key in part.model.laws.masks}
        self._states = {
            _slope_name(part.model.name, a): (s, a)
            for s, part in enumerate(parts)
            for a in range(1 + len(self._axes))
        }
        self._inverse = [[self._geometry(a, k) for k in self._axes] for a in self._axes]

    def reactions(self, formulas: Mapping[int, Node]) -> Integral:
        """∫ reaction·(φ + w·∇φ) for each species, with its SUPG shift w."""
        outputs = {(s, 0): formula for s, formula in formulas.items()}
        for s, formula in formulas.items():
            if (assembler := self.parts[s].assembler).stream is not None:
                shift = self._vector(f"shift {s}", assembler.shift, assembler.stream.is_steady)
                outputs |= self._tested(s, [times(formula, w) for w in shift])
        return self._integral("reaction", self._lumped(self.parts[0].blocks), outputs)

    def diffusion(self, entries: Mapping[int, Sequence[Node]]) -> Integral:
        """−∫ D ∇u·∇φ for each species."""
        outputs: dict[Slot, Node] = {}
        for s, own in entries.items():
            outputs |= self._tested(s, [negative(flux) for flux in self._flux(s, own)])
        return self._integral("diffusivity", self.parts[0].blocks, outputs)

    def inflow(self, s: int, law: Law) -> Integral:
        """∮ inflow·φ over the law's facets."""
        assert law.facets is not None
        blocks = self._lumped(self.space.on_facets(law.facets))
        return self._integral(law.name, blocks, {(s, 0): law.formula})

    def normal_flux(
        self, s: int, entries: Sequence[Node], facets: np.ndarray, weight: Shape
    ) -> Integral:
        """∮ weight·(D ∇u·n)·φ."""
        normal = self._vector("normal", lambda block, t: weight(block, t) * block.normal, True)
        flux = plus(*map(times, normal, self._flux(s, entries)))
        return self._integral("diffusivity", self.space.on_facets(facets), {(s, 0): flux})

    def _integral(
        self, name: str, blocks: Sequence[QuadratureBlock], outputs: Mapping[Slot, Node]
    ) -> Integral:
        field, cellwise = (
            partial(field_of, name, inputs=dict(self._inputs)),
            frozenset(self._cellwise),
        )
        return Integral(self.space, blocks, outputs, self._states, len(self.parts), field, cellwise)

    def _flux(self, s: int, entries: Sequence[Node]) -> list[Node]:
        """D ∇u. An undershoot of u must not make the diagonal of D negative."""
        name, size = self.parts[s].model.name, len(self._axes)
        along = [variable(_slope_name(name, 1 + a)) for a in self._axes]
        gradient = [plus(*map(times, column, along)) for column in zip(*self._inverse, strict=True)]
        matrix = [*entries]
        matrix[:: size + 1] = [apply("max", entry, ZERO) for entry in entries[:: size + 1]]
        if len(matrix) == 1:
            return [times(matrix[0], slope) for slope in gradient]
        return [plus(*map(times, matrix[k * size : (k + 1) * size], gradient)) for k in self._axes]

    def _tested(self, s: int, vector: Sequence[Node]) -> dict[Slot, Node]:
        """vector·∇φ, along the axes of the reference cell."""
        return {(s, 1 + a): plus(*map(times, self._inverse[a], vector)) for a in self._axes}

    def _geometry(self, a: int, k: int) -> Node:
        name = f"inverse Jacobian {a} {k}"
        self._inputs[name] = Field(name, ((ONE, lambda block, t: block.inverse_jacobian[a, k]),))
        if self.space.sampler.is_affine:
            self._cellwise.add(name)
        return variable(name)

    def _vector(self, name: str, shape: Shape, is_steady: bool) -> list[Node]:
        def component(k: int, block: QuadratureBlock, t: float) -> Any:
            return shape(block, t)[k]

        for k in self._axes:
            own = partial(component, k)
            field = Field(name, ((ONE, own),)) if is_steady else Field(name, nonseparable=(own,))
            self._inputs[f"{name} {k}"] = field
        return [variable(f"{name} {k}") for k in self._axes]

    def _lumped(self, blocks: Iterable[QuadratureBlock]) -> list[QuadratureBlock]:
        return [_at_nodes(block) if self._is_lumped else block for block in blocks]


def _slope_name(species: str, a: int) -> str:
    return f"{species} slope {a}" if a else species


def _at_nodes(block: QuadratureBlock) -> QuadratureBlock:
    """The rule that reads u at each node, with the weight ∫ φ_i, as a lumped mass does.

    Data are read at the centroid of φ_i, which lies within the cell, and so within its region.
    """
    old = block.rule
    weights = old.weights @ old.basis[0]
    nodes = np.flatnonzero(weights > 1e-12)  # on a facet, only its own
    points = (old.basis[0].T * old.weights)[nodes] @ old.points / weights[nodes, None]
    rule = Rule(block.sampler, points, weights[nodes], old.side)
    rule.basis[0] = np.eye(len(weights))[nodes]
    lumped = QuadratureBlock(block.sampler, rule, block.cells)
    lumped.weights = block.weights @ old.basis[0][:, nodes]
    return lumped
