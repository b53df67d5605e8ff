"""The data as functions of time alone, for step control to look ahead in."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.mesh.quadrature import QuadratureBlock, Sampler
from fcn_fem.model.expressions.intervals import Interval, enclose
from fcn_fem.model.expressions.tree import PIECEWISE_CONSTANT, Node
from fcn_fem.model.fields import Field
from fcn_fem.parallel import largest, summed, together

WATCHED_CELLS = 256
KINKED = {"abs", "min", "max", "where", "atan2"}
VARIATION = 0.3  # of a function's own size, between two samples
Bounds = dict[Node, Interval]


class Formula:
    """An expression in t. If it holds coordinates, it stands for its largest size over `box`.

    `is_datum` is false for a mere part of the datum `name`, or its value at one point.
    """

    def __init__(
        self,
        name: str,
        node: Node,
        box: Mapping[str, Interval] | None = None,
        is_datum: bool = True,
    ) -> None:
        self.name, self.node, self.box, self.is_datum = name, node, box or {}, is_datum
        self.is_bound = any(side.low < side.high for side in self.box.values())
        self._parts = [part for part in dict.fromkeys(node.walk()) if "t" in part.variables]
        self._sizes = {part: 0.0 for part in self._parts if self._can_peak(part)}

    def __call__(self, times: np.ndarray) -> np.ndarray:
        if not self.is_bound:
            place = {axis: side.low for axis, side in self.box.items()}
            return np.broadcast_to(self.node(t=times, **place), times.shape)
        low, high = self._bounds(times, times)[self.node]
        return np.broadcast_to(np.maximum(-low, high), times.shape)

    def may_switch(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """False for each interval in which no condition that matters can change."""
        if self.is_bound or not any(
            p.operation in PIECEWISE_CONSTANT | KINKED for p in self._parts
        ):
            return np.zeros(len(low), dtype=bool)
        return _switches(self.node, self._bounds(low, high))

    def does_switch(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Whether a condition that matters differs between the two ends of each interval."""
        first, last = self._bounds(low, low), self._bounds(high, high)
        ends = {part: (first[part].low, last[part].low) for part in first}
        hulls = {part: Interval(np.fmin(*pair), np.fmax(*pair)) for part, pair in ends.items()}
        return _switches(self.node, hulls)

    def varies(self, low: np.ndarray, high: np.ndarray, depth: float) -> np.ndarray:
        """Whether some function in the expression may change by much within each interval.

        Each is held to its own size, down to `depth` times the largest that it has been seen at.
        So a small pulse on a large background counts too.
        """
        found = np.zeros(len(low), dtype=bool)
        if not self._sizes:
            return found
        within, first, last = (self._bounds(*at) for at in [(low, high), (low, low), (high, high)])
        with np.errstate(invalid="ignore"):
            for part in self._sizes:
                (bottom, top), a, b = within[part], first[part], last[part]
                size = np.fmax(np.fmax(-a.low, a.high), np.fmax(-b.low, b.high))
                size = np.nan_to_num(size, posinf=0)
                self._sizes[part] = max(self._sizes[part], size.max())
                change = np.fmax(top - np.fmin(a.high, b.high), np.fmax(a.low, b.low) - bottom)
                found |= change > VARIATION * (size + depth * self._sizes[part])
        return found

    def _can_peak(self, part: Node) -> bool:
        if part.operation in PIECEWISE_CONSTANT:  # otherwise their switches are known
            return self.is_bound and part.variables != {"t"}
        is_scaling = part.operation == "/" and "t" not in part.arguments[1].variables
        return not is_scaling and part.operation not in {"variable", "+", "negative", "*", *KINKED}

    def _bounds(self, low: np.ndarray, high: np.ndarray) -> Bounds:
        box, known = {**self.box, "t": Interval(low, high)}, Bounds()
        for part in self.node.walk():
            known[part] = enclose(part, box, known)
        return known


def _switches(node: Node, bounds: Bounds) -> Any:
    """Where `node` may jump or have a kink, given the `bounds` of all its parts."""
    if "t" not in node.variables or node.operation == "variable":
        return False
    moves, sides = bounds[node].low < bounds[node].high, [bounds[a] for a in node.arguments]
    if node.operation in PIECEWISE_CONSTANT:
        return moves
    inner = [_switches(argument, bounds) for argument in node.arguments]
    match node.operation, sides:
        case "abs", [a]:
            inner.append((a.low < 0) & (a.high >= 0))
        case "atan2", [y, x]:
            inner.append((y.low < 0) & (y.high >= 0) & (x.low <= 0))
        case "min" | "max", [a, b]:
            is_below, is_above = a.high < b.low, a.low >= b.high
            first, second = (
                (is_below, is_above) if node.operation == "min" else (is_above, is_below)
            )
            inner = [first & inner[0], second & inner[1], ~(first | second)]
            # The kink may lie at an end, with the value the same on both.
            moves = moves | inner[2]
        case "where", [test, _, _]:
            holds, fails = (test.low > 0) | (test.high < 0), (test.low == 0) & (test.high == 0)
            inner = [holds & inner[1], fails & inner[2], (test.low < test.high) & ~holds]
            moves = moves | inner[2]
    return moves & np.any(np.broadcast_arrays(*inner), axis=0)


class Datum(NamedTuple):
    """A field of the model, on a mask of `facets` or in the body.

    Its `role` is "value" if u jumps with it, "flux" if only a flux does, or else "source".
    """

    field: Field
    role: str = "source"
    facets: np.ndarray | None = None


class Sampled:
    """A datum that does not separate, as ‖f‖ + ∫ f/(2‖1‖), which also shows a change of sign.

    Large meshes are sampled in a few hundred cells. Collective.
    """

    def __init__(self, forcing: "Forcing", datum: Datum) -> None:
        self.name, self.field, self.is_datum = datum.field.name, datum.field, True
        self.is_callable = forcing.calls_back and datum.field.continuous is not True
        self._forcing, self._facets, self._comm = forcing, datum.facets, forcing.sampler.mesh.comm

    @cached_property
    def _blocks(self) -> list[QuadratureBlock]:
        sampler, degree = self._forcing.sampler, self._forcing.degree
        if self._facets is not None:
            return list(sampler.on_facets(np.flatnonzero(self._facets), degree))
        return list(sampler.in_cells(1, _watched_cells(sampler)))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        moments = np.zeros((len(times), 3))
        with together(self._comm), np.errstate(all="ignore"):
            for block in self._blocks:
                moments[:, 0] += block.weights.sum()
                for row, t in zip(moments, times.tolist(), strict=True):
                    values = sum(shape(block, t) for shape in self.field.nonseparable)
                    weighted = values * block.weights
                    row[1:] += weighted.sum(), (weighted * values).sum()
        volume, integral, square = summed(self._comm, moments).T
        with np.errstate(all="ignore"):
            return np.sqrt(square) + integral / (2 * np.sqrt(volume))


class Forcing:
    """The `data` of a system as signals. Facets get a quadrature of that `degree`. Collective."""

    def __init__(self, sampler: Sampler, data: list[Datum], calls_back: bool, degree: int) -> None:
        self.sampler, self.data, self.calls_back, self.degree = sampler, data, calls_back, degree
        self.is_steady = all(datum.field.is_steady for datum in data)

    def formulas(self) -> list[Formula]:
        """The factors of time, and views of the expressions that do not separate."""
        found: dict[Any, Formula] = {}
        for field, _, facets in self.data:
            for factor, _ in field.terms:
                if factor.variables:
                    found[factor] = Formula(field.name, factor)
            for tree in field.formulas if field.nonseparable else ():
                for part in _parts_in_time(tree):
                    found.setdefault(part, Formula(field.name, part, is_datum=False))
                if tree.variables > {"t"}:
                    box = _bounding_box(self.sampler, facets)
                    middle = {axis: Interval(*[sum(side) / 2] * 2) for axis, side in box.items()}
                    found[field, tree, "box"] = Formula(field.name, tree, box)
                    found[field, tree, "middle"] = Formula(field.name, tree, middle, is_datum=False)
        return list(found.values())

    def sampled(self) -> list[Sampled]:
        """The data that do not separate, callables among them."""
        return [Sampled(self, datum) for datum in self.data if datum.field.nonseparable]

    def in_roles(self, *roles: str) -> list[Formula | Sampled]:
        """The factors of time of those data, and their parts that do not separate."""
        data = [datum for datum in self.data if datum.role in roles]
        factors = [Formula(field.name, factor) for field, *_ in data for factor, _ in field.terms]
        return [*factors, *(Sampled(self, datum) for datum in data if datum.field.nonseparable)]


def _parts_in_time(node: Node) -> Iterator[Node]:
    """The largest parts that depend on time alone."""
    if node.variables == {"t"}:
        yield node
    else:
        for argument in node.arguments:
            yield from _parts_in_time(argument)


def _bounding_box(sampler: Sampler, facets: np.ndarray | None) -> dict[str, Interval]:
    low, high, comm = sampler.low, sampler.high, sampler.mesh.comm
    if facets is not None:
        nodes = sampler.at_dofs(np.flatnonzero(facets))
        points = [block.x.reshape(sampler.dimension, -1) for block, _ in nodes]
        x = np.hstack([np.empty((sampler.dimension, 0)), *points])
        low, high = (np.array([s * largest(comm, s * axis) for axis in x]) for s in (-1, 1))
    return {axis: Interval(*side) for axis, *side in zip("xyz", low, high, strict=False)}


def _watched_cells(sampler: Sampler) -> np.ndarray:
    """Cells picked by their number in the mesh as given, so that any rank count picks the same."""
    topology = sampler.mesh.topology
    stride = topology.index_map(topology.dim).size_global // WATCHED_CELLS
    numbers = np.asarray(topology.original_cell_index)
    return np.flatnonzero((numbers * (np.sqrt(5) - 1) / 2) % 1 * stride < 1)
