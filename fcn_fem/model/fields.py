"""A scalar in space and time, as a sum of separated terms and a rest that does not separate."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcn_fem.errors import NotFinite
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.expressions.tree import ONE, Node, apply

Shape = Callable[[QuadratureBlock, float], Any]  # values at a block's points, or one number for all


@dataclass(frozen=True)
class Uniform:
    """The shape that is the same everywhere."""

    value: float

    def __call__(self, block: QuadratureBlock, t: float) -> float:
        return self.value


@dataclass(frozen=True, eq=False)
class Field:
    """Σ factor(t)·shape(x) over `terms`, plus the `nonseparable` shapes, which depend on time.

    `formulas` are the expressions it came from. `continuous` is None if only sampling can tell.
    A vector or matrix keeps its scalar `entries`, and data by region their `regions`' cell masks.
    `symbolic` is the UFL it came from. `updates` ready the rest for a time, collectively.
    """

    name: str
    terms: tuple[tuple[Node, Shape], ...] = ()
    nonseparable: tuple[Shape, ...] = ()
    formulas: tuple[Node, ...] = ()
    continuous: bool | None = True
    entries: tuple["Field", ...] = ()
    regions: tuple[tuple[np.ndarray, "Field"], ...] = ()
    symbolic: Any = None
    updates: tuple[Callable[[float], None], ...] = ()

    @property
    def is_zero(self) -> bool:
        return not self.terms and not self.nonseparable

    @property
    def is_steady(self) -> bool:
        return not self.nonseparable and all(factor == ONE for factor, _ in self.terms)

    def unchecked(self, block: QuadratureBlock, t: float) -> Any:
        with np.errstate(all="ignore"):
            separated = sum(factor(t=t) * shape(block, t) for factor, shape in self.terms)
            return separated + sum(shape(block, t) for shape in self.nonseparable)

    def __call__(self, block: QuadratureBlock, t: float) -> Any:
        return checked(self.name, self.unchecked(block, t), block)

    def parts(self) -> list[tuple[Node | None, Shape]]:
        """Each factor with its shape, which now checks its values. None marks the rest."""
        pairs = [*self.terms, *((None, shape) for shape in self.nonseparable)]
        return [(factor, _checking(self.name, shape)) for factor, shape in pairs]

    def leaves(self) -> Iterator[tuple[np.ndarray | None, "Field"]]:
        """The scalars as they were given, each with the mask of its cells if it has a region."""
        if not self.entries and not self.regions:
            yield None, self
        for entry in self.entries:
            yield from entry.leaves()
        for mask, field in self.regions:
            for cells, leaf in field.leaves():
                yield mask if cells is None else mask & cells, leaf

    def update(self, t: float) -> None:
        """Collective."""
        for update in self.updates:
            update(t)

    def unseparated(self) -> "Field":
        if self.is_zero:
            return self
        return Field(self.name, nonseparable=(self.unchecked,), updates=self.updates)

    def times(self, other: "Field") -> "Field":
        name = f"{self.name} × {other.name}"
        if self.is_zero or other.is_zero or not (self.nonseparable or other.nonseparable):
            pairs = [(a, b) for a in self.terms for b in other.terms]
            return Field(
                name, tuple((apply("*", a[0], b[0]), _product(a[1], b[1])) for a, b in pairs)
            )
        return Field(
            name, nonseparable=(_product(self, other),), updates=self.updates + other.updates
        )


def _product(a: Shape, b: Shape) -> Shape:
    return lambda block, t: a(block, t) * b(block, t)


def _checking(name: str, shape: Shape) -> Shape:
    if isinstance(shape, Uniform):
        return shape
    return lambda block, t: checked(name, shape(block, t), block)


def checked(name: str, values: Any, block: QuadratureBlock) -> Any:
    """`values`, if all are finite."""
    if not math.isfinite(np.sum(values)):
        wrong = ~np.isfinite(values)
        if wrong.any():
            got = np.asarray(values)[wrong].flat[0]
            where = wrong.reshape(-1, *wrong.shape[-2:]).any(axis=0) if wrong.ndim else wrong
            raise NotFinite(f"{name}: got {got} at {block.place(where)}, expected finite values")
    return values


def stacked(name: str, entries: dict[tuple[int, ...], Field], dimension: int) -> Field:
    """The vector or matrix field with these entries: its shapes have those axes in front."""
    rank = len(next(iter(entries)))
    by_factor: dict[Node | None, list[tuple[tuple[int, ...], Shape]]] = {}
    for index, field in entries.items():
        for factor, shape in field.parts():
            by_factor.setdefault(factor, []).append((index, shape))

    def tensor(parts: list[tuple[tuple[int, ...], Shape]]) -> Shape:
        def values(block: QuadratureBlock, t: float) -> np.ndarray:
            result = np.zeros((dimension,) * rank + block.shape)
            for index, shape in parts:
                result[index] += shape(block, t)
            return result

        return values

    rest = (tensor(by_factor.pop(None)),) if None in by_factor else ()
    terms = tuple((factor, tensor(parts)) for factor, parts in by_factor.items() if factor)
    formulas = tuple(formula for field in entries.values() for formula in field.formulas)
    return Field(name, terms, rest, formulas, entries=tuple(entries.values()))
