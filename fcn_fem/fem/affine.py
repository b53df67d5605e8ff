"""A matrix or vector that depends on time, as Σ g_i(t) T_i with each T_i assembled once."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fcn_fem.errors import NotFinite
from fcn_fem.fem.matrices import SAME_PATTERN
from fcn_fem.model.expressions.tree import ONE, Node
from fcn_fem.model.fields import Field, Shape

Scaled = list[tuple[float, Any]]  # a sum of multiples of matrices, or of arrays


class AffineOperator:
    """The `terms` by their factor of time, and the rest, which is assembled at each time."""

    def __init__(self) -> None:
        self.terms: dict[Node, Any] = {}
        self.nonseparable: list[Callable[[float], Scaled]] = []
        self._names: dict[Node, str] = {}

    @property
    def is_steady(self) -> bool:
        return not self.nonseparable and all(factor == ONE for factor in self.terms)

    @property
    def is_zero(self) -> bool:
        return not self.nonseparable and not self.terms

    def add(self, field: Field, assemble: Callable[[Shape, float], Scaled], sign: int = 1) -> None:
        """Add what `assemble`, which is linear in the shape, makes of `field`. Collective."""

        def signed(shape: Shape, t: float) -> Scaled:
            return [(sign * scale, value) for scale, value in assemble(shape, t)]

        def afresh(shape: Shape, t: float) -> Scaled:
            field.update(t)
            return signed(shape, t)

        for factor, shape in field.parts():
            if factor is None:
                self.nonseparable.append(partial(afresh, shape))
            else:
                self.add_term(field.name, factor, signed(shape, 0.0))

    def add_term(self, name: str, factor: Node, parts: Scaled) -> None:
        """Add `factor` times the sum of `parts`. Collective."""
        before = [(1.0, self.terms[factor])] if factor in self.terms else []
        self.terms[factor] = total([*before, *parts])
        self._names.setdefault(factor, name)

    def include(self, other: "AffineOperator") -> None:
        """Add the `other`. Collective."""
        for factor, value in other.terms.items():
            self.add_term(other._names[factor], factor, [(1.0, value)])
        self.nonseparable += other.nonseparable

    def factors(self, t: float) -> list[float]:
        values = [1.0 if factor is ONE else float(factor(t=t)) for factor in self.terms]
        if not math.isfinite(sum(values)):
            for name, value in zip(self._names.values(), values, strict=True):
                if not math.isfinite(value):
                    raise NotFinite(f"{name}: got {value} at t = {t:g}, expected finite values")
        return values

    def factor_table(self, times: np.ndarray) -> np.ndarray:
        """The factors in a row for each of the `times`, not checked."""
        table = np.empty((len(self.terms), len(times)))
        for row, factor in zip(table, self.terms, strict=True):
            row[:] = factor(t=times)
        return table.T

    def factors_from_left(self, t: float, just_before: float) -> list[float]:
        """The factors at `t`, or `just_before` it for those that jump there."""
        exact = (1.0 if factor is ONE else float(factor(t=t)) for factor in self.terms)
        pairs = zip(exact, self.factors(just_before), strict=True)
        return [at if abs(at - left) <= 1e-10 * abs(left) else left for at, left in pairs]

    def from_left(self, t: float, just_before: float) -> Scaled:
        """The limit from the left at `t`. Collective."""
        factors = self.factors_from_left(t, just_before)
        return [*zip(factors, self.terms.values(), strict=True), *self.nonseparable_at(just_before)]

    def nonseparable_at(self, t: float) -> Scaled:
        """Collective."""
        return [pair for assemble in self.nonseparable for pair in assemble(t)]

    def at(self, t: float) -> Scaled:
        """Collective."""
        return [*zip(self.factors(t), self.terms.values(), strict=True), *self.nonseparable_at(t)]

    def mapped(self, linear: Callable[[Any], Any]) -> "AffineOperator":
        """A linear function of this operator."""
        image = AffineOperator()
        image.terms = {factor: linear(value) for factor, value in self.terms.items()}
        image._names = self._names
        if self.nonseparable:
            image.nonseparable = [
                lambda t: [(c, linear(value)) for c, value in self.nonseparable_at(t)]
            ]
        return image


def total(parts: Scaled) -> Any:
    """The sum as one matrix or array, which may be one of the parts. Collective."""
    (scale, first), *rest = parts
    if scale == 1 and not rest:
        return first
    if isinstance(first, np.ndarray):
        return sum((c * array for c, array in rest), scale * first)
    return sum_into(first.duplicate(copy=False), parts)


def sum_into(matrix: Any, parts: Scaled) -> Any:
    """Overwrite `matrix` with the sum. Collective."""
    matrix.zeroEntries()
    for scale, part in parts:
        matrix.axpy(scale, part, structure=SAME_PATTERN)
    return matrix
