"""The terms of a user's form that are not linear in u."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from fcn_fem.fem.forms.assembly import FormAssembler
from fcn_fem.fem.matrices import compiled
from fcn_fem.fem.nonlinear.integral import STEEPEST, UNSETTLED
from fcn_fem.parallel import largest


class FormNonlinearity:
    """N(u, t) = −`form`, with the Jacobian that UFL derives. All methods are collective."""

    is_symmetric = False

    def __init__(self, assembler: FormAssembler, form: Any, u: Any) -> None:
        self._assembler, self._comm = assembler, assembler.space.comm
        # `frozen` equals u, but is not differentiated. `other` is an earlier state.
        self._u, self._frozen, self._other = (fem.Function(u.function_space) for _ in range(3))
        self._peak = fem.Constant(assembler.space.mesh, 0.0)
        form = -ufl.replace(form, {u: self._u})
        self._load, self._matrix = assembler.prepared(form), assembler.space.zero()
        self.is_smooth, known = True, dict[Any, Any]()
        tamed = [
            each.reconstruct(self._tamed(each.integrand(), known)) for each in form.integrals()
        ]
        slope = expand_derivatives(ufl.derivative(ufl.Form(tamed), self._u))
        self._jacobian = None if slope.empty() else compiled(slope)
        self._previous = np.zeros(assembler.space.size)
        self._changes = [compiled(count) for count in self._counts_of_changes(form)]
        self.denominators = ["F"] * len(self._changes)

    def _holds_u(self, part: Any) -> bool:
        is_scalar = not part.ufl_shape and not part.ufl_free_indices
        return is_scalar and any(each is self._u for each in extract_coefficients(part))

    def _tamed(self, part: Any, known: dict[Any, Any]) -> Any:
        """`part` with roots whose derivative is the slope that a `Problem`'s have."""
        if part._ufl_is_terminal_:
            return part
        if part not in known:
            operands = [self._tamed(each, known) for each in part.ufl_operands]
            power = 0.5 if isinstance(part, classes.Sqrt) else _exponent(part)
            if power is not None and 0 < power < 1 and self._holds_u(operands[0]):
                self.is_smooth, known[part] = False, self._root(operands[0], power)
            elif all(new is old for new, old in zip(operands, part.ufl_operands, strict=True)):
                known[part] = part
            else:
                known[part] = part._ufl_expr_reconstruct_(*operands)
        return known[part]

    def _root(self, base: Any, power: float) -> Any:
        now, before = (ufl.replace(base, {self._u: each}) for each in (self._frozen, self._other))
        least = self._peak * STEEPEST ** (-1 / max(1 - power, 0.05))
        share = ufl.conditional(ufl.gt(abs(now - before), UNSETTLED * now), 1.0, power)
        tangent = now**power + share * ufl.max_value(now, least) ** (power - 1) * (base - now)
        return ufl.conditional(ufl.gt(now, 0), tangent, 0.0)

    def _counts_of_changes(self, form: Any) -> Iterator[Any]:
        """For each denominator, the size of the set where the other state gives another sign."""
        for integral in form.integrals():
            parts = unique_pre_traversal(integral.integrand())
            for divisor in dict.fromkeys(filter(lambda d: d is not None, map(_denominator, parts))):
                if self._holds_u(divisor) and not extract_arguments(divisor):
                    before = ufl.sign(ufl.replace(divisor, {self._u: self._other}))
                    flipped = ufl.conditional(ufl.lt(before * divisor, 0), 1.0, 0.0)
                    rule = {"quadrature_degree": _degree(integral)} | integral.metadata()
                    yield ufl.Form([integral.reconstruct(flipped, metadata=rule)])

    def load(self, u: np.ndarray, t: float) -> np.ndarray:
        self._set(u, t)
        return self._load()

    def jacobian(self, u: np.ndarray, t: float) -> Any:
        self._set(u, t)
        if not self.is_smooth:
            self._frozen.x.array[:], self._other.x.array[:], self._previous = u, self._previous, u
            self._peak.value = largest(self._comm, np.abs(u))
        self._matrix.zeroEntries()
        if self._jacobian is not None:
            petsc.assemble_matrix(self._matrix, self._jacobian)
            self._matrix.assemble()
        return self._matrix

    def sign_changes(self, a: np.ndarray, b: np.ndarray, t: float) -> np.ndarray:
        self._set(b, t)
        self._other.x.array[:] = a
        return self._comm.allreduce(np.array([*map(fem.assemble_scalar, self._changes)])) != 0

    def check(self, u: np.ndarray, t: float) -> None:
        """A form does not say what its coefficients mean."""

    def _set(self, u: np.ndarray, t: float) -> None:
        self._u.x.array[:] = u
        self._assembler.set_time(t)


def _exponent(part: Any) -> float | None:
    is_fixed = isinstance(part, classes.Power) and isinstance(
        part.ufl_operands[1], classes.RealValue
    )
    return float(part.ufl_operands[1]) if is_fixed else None


def _denominator(part: Any) -> Any:
    if isinstance(part, classes.Division):
        return part.ufl_operands[1]
    return part.ufl_operands[0] if (_exponent(part) or 0) < 0 else None


def _degree(integral: Any) -> int:
    """That of the quadrature which FFCx would choose, so that the same points are tested."""
    return int(np.max(ufl.algorithms.estimate_total_polynomial_degree(integral.integrand())))
