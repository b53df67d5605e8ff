"""The terms of a user's form that are not linear in u."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients, extract_type
from ufl.corealg.traversal import unique_pre_traversal

from fcn_fem.fem.forms.assembly import FormAssembler
from fcn_fem.fem.matrices import compiled
from fcn_fem.fem.nonlinear.integral import STEEPEST, UNSETTLED
from fcn_fem.fem.nonlinear.singular import FAR
from fcn_fem.parallel import largest

FUNCTIONS = classes.MathFunction, classes.Abs, classes.MinValue, classes.MaxValue


class FormNonlinearity:
    """N(u, t) = −`form`, with the Jacobian that UFL derives. All methods are collective."""

    is_symmetric = False

    def __init__(self, assembler: FormAssembler, form: Any, u: Any) -> None:
        self._assembler, self._comm = assembler, assembler.space.comm
        # `frozen` equals u, but is not differentiated. `other` is an earlier state.
        self._u, self._frozen, self._other = (fem.Function(u.function_space) for _ in range(3))
        self._peak = fem.Constant(assembler.space.mesh, 0.0)
        self.floor = fem.Constant(assembler.space.mesh, -FAR)  # 0 if u cannot be negative
        self.is_singular, self.is_smooth = False, True
        self.may_jump = _is_within(form, u, classes.Condition)
        self.may_switch = self.may_jump or _is_within(form, u, FUNCTIONS, or_divides=True)
        form = _rewritten(-ufl.replace(form, {u: self._u}), _multiplied_out)
        form = _rewritten(form, self._continued)
        self._load, self._matrix = assembler.prepared(form), assembler.space.zero()
        self._form = _rewritten(form, self._tamed)
        self._jacobian = self._derivative(self._form)
        self._previous = np.zeros(assembler.space.size)
        self._changes = [compiled(count) for count in self._counts_of_changes(form)]
        self.denominators = ["F"] * len(self._changes)

    def _derivative(self, form: Any) -> Any:
        slope = expand_derivatives(ufl.derivative(form, self._u))
        return None if slope.empty() else compiled(slope)

    @functools.cached_property
    def _picard(self) -> Any:
        """With u frozen where it is a factor of its own gradient, as in a diffusivity."""
        gradient, integrals = ufl.grad(self._u), []
        for integral in self._form.integrals():
            integrand = integral.integrand()
            if any(part == gradient for part in extract_type(integrand, classes.Grad)):
                integrand = ufl.replace(integrand, {gradient: gradient, self._u: self._frozen})
            integrals.append(integral.reconstruct(integrand))
        return self._derivative(ufl.Form(integrals))

    def _holds_u(self, part: Any) -> bool:
        is_scalar = not part.ufl_shape and not part.ufl_free_indices
        return is_scalar and any(each is self._u for each in extract_coefficients(part))

    def _continued(self, part: Any) -> Any:
        """As `singular.continued` does for a `Problem`, with the `floor` as the only bound."""
        power = 0.5 if isinstance(part, classes.Sqrt | classes.Ln) else _exponent(part)
        is_division = isinstance(part, classes.Division)
        if not is_division and (power is None or (power >= 0 and power % 1 == 0)):
            return part
        operands = list(part.ufl_operands)
        if not self._holds_u(risky := operands[is_division]) or extract_type(risky, classes.Grad):
            return part
        u, self.is_singular = self._u, True
        half = ufl.replace(risky, {u: _at_least(u, self.floor)}) / 2
        kept = ufl.max_value(risky, half), ufl.min_value(risky, half)
        operands[is_division] = ufl.conditional(ufl.ge(half, 0), *kept)
        return part._ufl_expr_reconstruct_(*operands)

    def _tamed(self, part: Any) -> Any:
        """A root whose derivative is the slope that a `Problem`'s has."""
        power = 0.5 if isinstance(part, classes.Sqrt) else _exponent(part)
        if power is None or not 0 < power < 1 or not self._holds_u(part.ufl_operands[0]):
            return part
        self.is_smooth = False
        return self._root(part.ufl_operands[0], power)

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

    def jacobian(self, u: np.ndarray, t: float, picard: bool = False) -> Any:
        self._set(u, t)
        if picard or not self.is_smooth:
            self._frozen.x.array[:], self._other.x.array[:], self._previous = u, self._previous, u
            self._peak.value = largest(self._comm, np.abs(u))
        self._matrix.zeroEntries()
        if (form := self._picard if picard else self._jacobian) is not None:
            petsc.assemble_matrix(self._matrix, form)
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


def _rewritten(form: Any, rule: Callable[[Any], Any]) -> Any:
    """With the `rule` applied to each operation, from the inside out."""
    known: dict[Any, Any] = {}

    def visit(part: Any) -> Any:
        if not part._ufl_is_terminal_ and part not in known:
            operands = [visit(each) for each in part.ufl_operands]
            is_same = all(new is old for new, old in zip(operands, part.ufl_operands, strict=True))
            known[part] = rule(part if is_same else part._ufl_expr_reconstruct_(*operands))
        return known.get(part, part)

    return ufl.Form([each.reconstruct(visit(each.integrand())) for each in form.integrals()])


def _is_within(form: Any, u: Any, kinds: Any, or_divides: bool = False) -> bool:
    """Whether u stands within an operation of these `kinds`, or else in a denominator."""
    parts = (p for each in form.integrals() for p in unique_pre_traversal(each.integrand()))
    inner = (p if isinstance(p, kinds) else _denominator(p) if or_divides else None for p in parts)
    return any(part is not None and u in extract_coefficients(part) for part in inner)


def _multiplied_out(part: Any) -> Any:
    """FFCx calls pow for a cube, which takes ten times as long as all else in its kernel."""
    if (power := _exponent(part)) in (2, 3, 4) and not part.ufl_free_indices:
        return functools.reduce(operator.mul, [part.ufl_operands[0]] * int(power or 0))
    return part


def _at_least(value: Any, floor: Any) -> Any:
    if not value.ufl_shape:
        return ufl.max_value(value, floor)
    return ufl.as_tensor([_at_least(value[i, ...], floor) for i in range(value.ufl_shape[0])])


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
