"""The nonlinear term: its load and, from UFL, its Jacobian."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.data import from_formula
from fcn_fem.model.expressions.symbolic import to_ufl
from fcn_fem.model.fields import Field, Shape
from fcn_fem.model.reaction import ReactionLaw


class Reaction:
    """A law, assembled. `stream` tilts the test functions if given. All methods are collective."""

    def __init__(
        self,
        law: ReactionLaw,
        space: ScalarSpace,
        blocks: list[QuadratureBlock],
        stream: Field | None,
    ) -> None:
        self.space, self.blocks = space, blocks
        self._updates: list[Callable[[float], None]] = []
        self._time: float | None = None
        self._u = u = fem.Function(space.functions)
        rate = 0
        for mask, formula in law.pieces:
            piece = to_ufl(formula, u, lambda node: self._holder(from_formula("reaction", node)))
            if mask is not None:
                inside = self._point_values(0, _indicator(mask), steady=True)
                piece = ufl.conditional(ufl.gt(inside, 0.5), piece, 0.0)
            rate += piece
        test = ufl.TestFunction(space.functions)
        if stream is not None:
            test += ufl.dot(self._point_values(1, stream, stream.is_steady), ufl.grad(test))
        self._load = space.matrices.integral(rate * test)
        self._jacobian = None
        if any("u" in formula.variables for _, formula in law.pieces):
            slope = ufl.diff(ufl.replace(rate, {u: (variable := ufl.variable(u))}), variable)
            trial = ufl.TrialFunction(space.functions)
            # The extra term keeps the form from vanishing where the law is piecewise constant.
            nothing = fem.Constant(space.mesh, 0.0)
            self._jacobian = space.matrices.integral((slope + nothing) * trial * test)
        self._matrix = space.matrices.zero()

    def load(self, u: np.ndarray, t: float) -> np.ndarray:
        """The owned entries of ∫ reaction(u) φ_i."""
        self._set(u, t)
        local = np.zeros(self.space.size)
        fem.assemble_vector(local, self._load)
        return self.space.accumulated(local)

    def jacobian(self, u: np.ndarray, t: float) -> Any:
        """The derivative of `load`, in a matrix that the next call overwrites."""
        self._set(u, t)
        self._matrix.zeroEntries()
        if self._jacobian is not None:
            self.space.matrices.assembled(self._jacobian, self._matrix)
        return self._matrix

    def _set(self, u: np.ndarray, t: float) -> None:
        self._u.x.array[:] = u
        if t != self._time:
            self._time = None
            for update in self._updates:
                update(t)
            self._time = t

    def _holder(self, field: Field) -> Any:
        (formula,) = field.formulas
        if formula.variables - {"t"}:
            return self._point_values(0, field, field.is_steady)
        constant = fem.Constant(self.space.mesh, 0.0)
        self._updates.append(lambda t: setattr(constant, "value", float(formula(t=t))))
        return constant

    def _point_values(self, rank: int, shape: Shape, steady: bool) -> Any:
        forms, blocks = self.space.matrices, self.blocks
        function = forms.coefficient(rank)

        def update(t: float) -> None:
            forms.fill(function, blocks, lambda block: shape(block, t))

        if steady:
            update(0.0)
        else:
            self._updates.append(update)
        return function


def _indicator(mask: np.ndarray) -> Shape:
    return lambda block, t: mask[block.cells, None]
