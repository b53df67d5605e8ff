"""The memory terms that users state, and the kernels and weights that they come to.

A term is a frozen dataclass of numbers and a `weight`, whose `parts` give its kernel as a sum of
power laws and exponentials. All else follows: parameters, regions, case files and forms.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.errors import InputError, finite
from fcn_fem.mesh import Domain
from fcn_fem.model.data import DataReader, from_formula, piecewise
from fcn_fem.model.expressions.parser import parse
from fcn_fem.model.expressions.tree import ONE, ZERO
from fcn_fem.model.fields import Field, Uniform
from fcn_fem.model.regions import cells_by_region
from fcn_fem.parallel import anywhere
from fcn_fem.time.kernels import Kernel, PowerLaw


class MemoryTerm(ABC):
    """weight·(k ∗ u′). Each number may be text in the parameters, or `{region: number}`."""

    weight: Any

    @abstractmethod
    def parts(self) -> Iterable[PowerLaw]:
        """The kernel k. When this is called, the fields other than `weight` are plain numbers."""

    def numbers(self) -> dict[str, Any]:
        """The arguments that shape the kernel, as they were given."""
        names = (entry.name for entry in fields(self))  # type: ignore[arg-type]
        return {name: getattr(self, name) for name in names if name != "weight"}


@dataclass(frozen=True)
class Caputo(MemoryTerm):
    """The Caputo derivative, whose kernel is t^(−order)/Γ(1 − order).

    Parameters
    ----------
    order
        Above 0 and below 2. Order 1 is the ordinary derivative, and a higher one makes waves. It
        may be `{region: order}`.
    weight
        Any steady data that are 0 or more.
    """

    order: Any = field(metadata={"case": "order"})
    weight: Any = 1.0

    def parts(self) -> Iterable[PowerLaw]:
        if not 0 < self.order < 2:
            raise InputError(f"order: got {self.order:g}, expected 0 < order < 2")
        return [PowerLaw(1.0, self.order)]


@dataclass(frozen=True)
class Tempered(MemoryTerm):
    """A truncated power law: the kernel t^(−order)·e^(−rate·t)/Γ(1 − order).

    Parameters
    ----------
    order
        Above 0 and at most 1.
    rate
        The power law ends near the time 1/rate, and transport is ordinary after that.
    weight
        Any steady data that are 0 or more.
    """

    order: Any
    rate: Any = field(metadata={"case": "tempered"})
    weight: Any = 1.0

    def parts(self) -> Iterable[PowerLaw]:
        return [PowerLaw(1.0, _order(self.order), _rate(self.rate))]


@dataclass(frozen=True)
class Exchange(MemoryTerm):
    """An immobile zone, in equilibrium at the start: the kernel rate·e^(−rate·t).

    Several such terms make multi-rate mass transfer.

    Parameters
    ----------
    rate
        The zone's concentration v follows v′ = rate·(u − v).
    weight
        The zone's capacity: any steady data that are 0 or more.
    """

    rate: Any = field(metadata={"case": "exchange"})
    weight: Any = 1.0

    def parts(self) -> Iterable[PowerLaw]:
        return [PowerLaw(_rate(self.rate), 0.0, self.rate)]


def _order(value: float) -> float:
    if not 0 < value <= 1:
        raise InputError(f"order: got {value:g}, expected 0 < order <= 1")
    return value


def _rate(value: float) -> float:
    if value < 0:
        raise InputError(f"rate: got {value:g}, expected 0 or more")
    return value


class WeightedKernel(NamedTuple):
    """A kernel and its weight in space, which is None if it is 1 everywhere."""

    kernel: Kernel
    weight: Field | None


def checked_terms(memory: Any) -> list[MemoryTerm]:
    """One term or several, as a list."""
    terms = list(memory) if isinstance(memory, list | tuple) else [memory]
    if not terms or not all(isinstance(term, MemoryTerm) for term in terms):
        raise InputError(
            f"memory: got {memory!r:.80}, expected a list of terms such as fcn.Caputo(0.5), "
            "fcn.Tempered(0.5, rate=2) or fcn.Exchange(rate=2)"
        )
    return terms


def kernel_of(name: str, term: MemoryTerm, values: Mapping[str, Any], parameters: Any) -> Kernel:
    """The kernel of `term` with these `values` of its numbers, which may still be text."""
    try:
        numbers = {key: _number(key, value, parameters) for key, value in values.items()}
        parts = list(replace(term, **numbers).parts())  # type: ignore[type-var]
        for part in parts:
            is_allowed = part.order <= 1 or (part.order < 2 and part.rate == 0)
            if not (math.isfinite(sum(part)) and min(part) >= 0 and is_allowed):
                raise InputError(
                    f"gives {part}, expected finite values of 0 or more, and order <= 1 (or "
                    "below 2, with no rate)"
                )
    except InputError as error:
        raise InputError(f"{name} {error}") from None
    return Kernel.summed(parts)


def _number(key: str, value: Any, parameters: Any) -> float:
    """A whole number stays one, so that a term may count with it."""
    number = finite(
        key, parse(key, value, (), parameters).value if isinstance(value, str) else value
    )
    return value if isinstance(value, int) else number


def read_memory(reader: DataReader, terms: list[MemoryTerm]) -> list[WeightedKernel]:
    """The terms, with those that share a weight and a region summed into one. Collective."""
    groups: dict[Any, tuple[list[PowerLaw], Field | None]] = {}
    for number, term in enumerate(terms, 1):
        name = f"memory term {number}, {type(term).__name__}:"
        weight = reader.scalar(f"{name} weight", term.weight)
        if not weight.is_steady:
            raise InputError(f"{name} weight: it depends on time, expected steady data")
        shapes = [shape for _, shape in weight.terms]
        sizes = [shape.value for shape in shapes if isinstance(shape, Uniform)]
        is_uniform = len(sizes) == len(shapes)
        if (size := sum(sizes) if is_uniform else 1.0) < 0:
            raise InputError(f"{name} weight: got {size:g}, expected 0 or more")
        same = None if is_uniform else term.weight if isinstance(term.weight, str) else number
        for regions, cells, values in _by_region(reader.domain, name, term):
            kernel = kernel_of(name, term, values, reader.parameters)
            within = _within(weight.name, None if is_uniform else weight, cells)
            parts, _ = groups.setdefault((same, regions), ([], within))
            parts += [part._replace(weight=size * part.weight) for part in kernel.parts]
    found = [
        WeightedKernel(kernel, weight)
        for parts, weight in groups.values()
        for kernel in Kernel.summed(parts).split()
    ]
    if not found:
        raise InputError("memory: every term is 0, expected one with a weight above 0")
    return found


def _by_region(
    domain: Domain, name: str, term: MemoryTerm
) -> Iterator[tuple[Any, np.ndarray | None, dict[str, Any]]]:
    """Each part of the body with one value of each number: its label, its cells, and the values."""
    given = term.numbers()
    tables = {key: table for key, table in given.items() if isinstance(table, Mapping)}
    masks = {key: cells_by_region(domain, f"{name} {key}", [*tables[key]]) for key in tables}
    for choice in itertools.product(*tables.values()):
        picked = dict(zip(tables, choice, strict=True))
        cells = np.all([masks[key][picked[key]] for key in tables], axis=0) if tables else None
        if cells is None or anywhere(domain.comm, cells):
            # The rest of the mesh, "*", depends on what else the table names.
            label = frozenset((picked[key], frozenset(tables[key])) for key in tables)
            yield label, cells, given | {key: tables[key][picked[key]] for key in tables}


def _within(name: str, weight: Field | None, cells: np.ndarray | None) -> Field | None:
    if cells is None:
        return weight
    inside, outside = (from_formula(name, value) for value in (ONE, ZERO))
    return piecewise(name, [(cells, weight or inside), (~cells, outside)])
