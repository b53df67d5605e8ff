"""The terms that depend on the solution: reactions, and diffusivities and fluxes that hold it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.errors import InputError, finite
from fcn_fem.model.data import DataReader, from_formula
from fcn_fem.model.expressions.calculus import (
    free_parts,
    negative,
    plus,
    substituted,
    times,
    variable,
)
from fcn_fem.model.expressions.tree import ONE, ZERO, Node, apply, number
from fcn_fem.model.fields import Field
from fcn_fem.model.regions import cells_by_region

OF_DATA_ONLY = ("floor", "ceil", "gamma", "mittag_leffler")


class Law(NamedTuple):
    """A gain of the species: in the body, or through a mask of `facets`."""

    name: str
    formula: Node
    facets: np.ndarray | None = None


class Laws:
    """Those of the species `own`, among all the `species`. In them, `u` is its own by default.

    A law is one formula in x, t and the species. Regions and data that are no text enter it as
    further variables, the `inputs`. `diffusivity` has one formula, or the entries of a matrix by
    rows, or none. All methods are collective.
    """

    def __init__(self, reader: DataReader, species: Sequence[str], own: str) -> None:
        self.reader, self.species, self.own = reader, tuple(species), own
        self.inputs: dict[str, Field] = {}
        self.reaction = ZERO
        self.diffusivity: tuple[Node, ...] = ()
        self.inflows: list[Law] = []
        self.masks: set[str] = set()  # the inputs that are 1 in a region

    @property
    def gains(self) -> list[Law]:
        return [Law("reaction", self.reaction)] * (self.reaction != ZERO) + self.inflows

    def __iter__(self) -> Iterator[Law]:
        yield from self.gains
        yield from (Law("diffusivity", entry) for entry in self.diffusivity)

    def __bool__(self) -> bool:
        return any(True for _ in self)

    def are_in(self, name: str, data: Any) -> bool:
        """Whether any text within `data` names a species."""
        if isinstance(data, str):
            return not self._parsed(name, data).variables.isdisjoint(self.species)
        if isinstance(data, Mapping):
            return any(self.are_in(f"{name} in {key!r}", value) for key, value in data.items())
        return isinstance(data, list | tuple) and any(self.are_in(name, part) for part in data)

    def read_reaction(self, data: Any) -> None:
        for piece in data.values() if isinstance(data, Mapping) else [data]:
            if not isinstance(piece, str | int | float | None):
                raise InputError(f"reaction: got {piece!r:.80}, expected text such as 'u*(1 - u)'")
        self.reaction = plus(self.reaction, self._formula("reaction", data))

    def read_rate(self, name: str, data: Any) -> None:
        """A `source` or a `kappa` that names a species is a part of the reaction."""
        factor = variable(self.own) if name == "kappa" else ONE
        self.reaction = plus(self.reaction, times(self._formula(name, data), factor))

    def read_diffusivity(self, data: Any) -> None:
        entries = self.reader.entries("diffusivity", data)
        self.diffusivity = tuple(self._formula("diffusivity", entry) for entry in entries)
        size = round(len(entries) ** 0.5)
        for i, j in np.ndindex(size, size):
            if not _is_same(entries[i * size + j], entries[j * size + i]):
                raise InputError("diffusivity: the matrix is not symmetric")

    def read_inflow(self, name: str, arguments: Mapping[str, Any], facets: np.ndarray) -> None:
        """From the arguments of a `Neumann` or a `Robin`."""
        parts = {key: self._formula(f"{name} {key}", data) for key, data in arguments.items()}
        if "transfer" in parts:
            gap = plus(parts["ambient"], negative(variable(self.own)))
            parts["inflow"] = apply("*", parts["transfer"], gap)
        self.inflows.append(Law(name, parts["inflow"], facets))

    def coefficients(self, law: Law) -> list[Field]:
        """The largest parts that hold no species, as the user gave them."""
        parts = free_parts(law.formula, (*self.species, *self.inputs))
        given = sorted(law.formula.variables & self.inputs.keys() - self.masks)
        return [
            *(from_formula(law.name, part) for part in parts),
            *map(self.inputs.__getitem__, given),
        ]

    def _parsed(self, name: str, text: str) -> Node:
        formula = self.reader.formula(name, text, "t", "u", *self.species)
        return formula if "u" in self.species else substituted(formula, {"u": variable(self.own)})

    def _formula(self, name: str, data: Any) -> Node:
        if isinstance(data, Mapping):
            return self._by_region(name, data)
        if isinstance(data, int | float | None):
            return number(finite(name, data or 0))
        if not isinstance(data, str):
            return self._input(self.reader.scalar(name, data))
        formula = self._parsed(name, data)
        for part in formula.walk():
            if part.operation in OF_DATA_ONLY and (held := part.variables & {*self.species}):
                raise InputError(f"{name}: {part.operation} cannot be applied to {min(held)}")
        return formula

    def _by_region(self, name: str, data: Mapping[Any, Any]) -> Node:
        masks = cells_by_region(self.reader.domain, name, list(data))
        *pieces, (_, formula) = ((masks[key], self._formula(name, data[key])) for key in masks)
        for mask, piece in pieces:
            if piece != formula:
                inside = self._input(_indicator(name, mask))
                self.masks.add(inside.value)
                formula = apply("where", inside, piece, formula)
        return formula

    def _input(self, field: Field) -> Node:
        self.inputs[key := f"{self.own} input {len(self.inputs)}"] = field
        return variable(key)


def field_of(name: str, formula: Node, inputs: Mapping[str, Field]) -> Field:
    """That of a part of a law which holds no species."""
    if not (used := {key: field for key, field in inputs.items() if key in formula.variables}):
        return from_formula(name, formula)
    return replace(from_formula(name, formula, used), formulas=(), continuous=False)


def _indicator(name: str, mask: np.ndarray) -> Field:
    return Field(name, ((ONE, lambda block, t: 1.0 * mask[block.cells, None]),), continuous=False)


def _is_same(a: Any, b: Any) -> bool:
    """As far as the text of two entries tells."""
    if isinstance(a, Mapping):
        return all(_is_same(a[key], b[key]) for key in a)
    if isinstance(a, str | int | float) and isinstance(b, str | int | float):
        return a == b or "".join(str(a).split()) == "".join(str(b).split())
    return True
