"""The bounds that the exact solution keeps, by the maximum principle.

A box of states is invariant if it holds the start and the boundary values, and on each of its faces
all gains point inward (Chueh, Conley and Smoller). That holds for any memory up to order 1.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from fcn_fem.fem.nonlinear.singular import FAR
from fcn_fem.fem.subgrid.resolution import Correction
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.conditions import Dirichlet, Neumann, Robin
from fcn_fem.model.expressions.calculus import free_parts
from fcn_fem.model.expressions.intervals import RULES, Interval, enclose
from fcn_fem.model.expressions.tree import Node
from fcn_fem.model.fields import Field, Shape, Uniform
from fcn_fem.model.laws import field_of
from fcn_fem.parallel import largest, summed, together

if TYPE_CHECKING:
    from fcn_fem.fem.diffusion import DiffusionSystem

UNKNOWN = Interval(-FAR, FAR)
ROUNDING = 1e-13  # of a datum's size: sin(π) is 0
NO_AMOUNT = 1e-9  # of a species
TIME_PIECES = 256
OUTWARD = np.append(0, np.geomspace(1e-9, 1e9, 181))  # trial moves of a face, in the box's size
PATIENT_ROUNDS = 4  # after these, a face that still moves goes to 0 or to infinity
States = Mapping[str, Interval]
Gain = Callable[[States], Interval]


class Ranges:
    """Of data and laws over a whole run, in the body or on a mask of `facets`. All is collective.

    In space they are those of the values that the run reads. A callable of time has none.
    """

    def __init__(self, part: "DiffusionSystem", facets: np.ndarray | None = None) -> None:
        self.part, self.facets = part, facets
        edges = np.linspace(0, part.end, TIME_PIECES + 1)
        self._box = {"t": Interval(edges[:-1], edges[1:])}
        self._box |= {
            x: Interval(*span)
            for x, *span in zip("xyz", part.space.low, part.space.high, strict=False)
        }
        self._known: dict[Node, Interval] = {}

    @cached_property
    def _blocks(self) -> list[QuadratureBlock]:
        return self.part.blocks if self.facets is None else self.part.space.on_facets(self.facets)

    def of(self, field: Field, at_nodes: bool = False, at_start: bool = False) -> Interval:
        box = self._box | ({"t": Interval(0.0, 0.0)} if at_start else {})
        is_narrow = any(isinstance(shape, Correction) for _, shape in field.terms)
        if is_narrow or (field.nonseparable and not at_start):
            if not all(leaf.formulas for _, leaf in field.leaves()):
                return UNKNOWN
            return hull(enclose(formula, box) for formula in field.formulas)
        if at_start:
            return self._sampled(field.unchecked, at_nodes)
        terms = [RULES["*"](enclose(g, box), self._sampled(f, at_nodes)) for g, f in field.terms]
        return hull([RULES["+"](Interval(0.0, 0.0), *terms)])

    def _sampled(self, shape: Shape, at_nodes: bool) -> Interval:
        if isinstance(shape, Uniform):
            return Interval(shape.value, shape.value)
        space, blocks = self.part.space, [*self._blocks]
        if at_nodes:
            facets = None if self.facets is None else np.flatnonzero(self.facets)
            blocks += [block for block, _ in space.sampler.at_dofs(facets)]
        with together(space.comm), np.errstate(all="ignore"):
            samples = (np.ravel(shape(block, 0.0)) for block in blocks)
            ends = [(np.fmax.reduce(-values), np.fmax.reduce(values)) for values in samples]
        columns: np.ndarray = np.nan_to_num(np.array(ends, dtype=float)).reshape(-1, 2).T
        below, above = (largest(space.comm, column) for column in columns)
        noise = ROUNDING * min(max(abs(below), abs(above)), 1e300)
        return hull([Interval(*(end if abs(end) > noise else 0.0 for end in (-below, above)))])

    def enclose(self, formula: Node, states: States) -> Interval:
        """Bounds of a law while the species stay within `states`."""
        laws = self.part.model.laws
        parts = [part for part in free_parts(formula, laws.species) if part.variables]
        for part in (part for part in parts if part not in self._known):
            self._known[part] = self.of(field_of("reaction", part, laws.inputs))
        leaves = {part.value: self._known[part] for part in parts if not part.arguments}
        return enclose(formula, {**leaves, **states}, dict(self._known))


def hull(intervals: Iterable[Interval]) -> Interval:
    """The least interval that holds all. One that is not defined is unbounded."""
    lows, highs = zip(*((np.min(low), np.max(high)) for low, high in intervals), strict=True)
    low, high = float(np.min(lows)), float(np.max(highs))
    return Interval(low if low > -FAR else -FAR, high if high < FAR else FAR)


def data_range(part: "DiffusionSystem") -> Interval:
    """Of the start and the boundary values. Collective."""
    found = [part.ranges.of(part.initial, at_nodes=True, at_start=True)]
    for each in part.model.boundary.of_kind(Dirichlet):
        found.append(Ranges(part, each.facets).of(each.data["value"], at_nodes=True))
    return hull(found)


class Bounds:
    """`by_name` has the interval of each species, whose open ends are ±FAR. Collective."""

    def __init__(self, parts: Sequence["DiffusionSystem"]) -> None:
        self._comm = parts[0].space.comm
        self.by_name = {p.model.name: UNKNOWN if p.memory.waves else data_range(p) for p in parts}
        gains = {part.model.name: _gains(part) for part in parts}
        for round_ in range(PATIENT_ROUNDS + 4 * len(parts) + 1):
            before = dict(self.by_name)
            for name, own in gains.items():
                ends = (_face(name, own, self.by_name, side, round_) for side in (0, 1))
                self.by_name[name] = Interval(*ends)
            if self.by_name == before:
                break
        self.low, self.high = np.transpose([*self.by_name.values()])
        self.are_any = bool((self.low > -FAR).any() or (self.high < FAR).any())
        self.cuts_sums = True  # off where two runs are compared, as the cut would hide their gap

    def clipped(self, u: np.ndarray) -> np.ndarray:
        """The nearest vector within the bounds. Not collective."""
        return np.clip(u.reshape(-1, len(self.low)), self.low, self.high).ravel()

    def of_sum(self, weights: np.ndarray) -> Interval:
        """The bounds of a weighted sum of the owned unknowns."""
        rows = weights.reshape(-1, len(self.low))
        up, down = summed(self._comm, np.array([rows.clip(0), rows.clip(None, 0)]).sum(axis=1))
        ends = up @ self.low + down @ self.high, up @ self.high + down @ self.low
        return Interval(*map(float, ends))

    def restored(
        self, u: np.ndarray, masses: np.ndarray, fixed: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """`u` cut off at the bounds, and whether each species has kept its amount Σ masses·u.

        What the cut adds is taken from the free nodes, by their distance from the bounds.
        """
        count, cut = len(self.low), self.clipped(u)
        rows, weights = cut.reshape(-1, count), masses.reshape(-1, count)

        def amounts(values: np.ndarray) -> np.ndarray:
            return summed(self._comm, (weights * values.reshape(-1, count)[: len(weights)]).sum(0))

        if not (added := amounts(cut - u)).any():
            return cut, True
        room = np.minimum(rows - self.low, self.high - rows)
        room.flat[fixed] = 0
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(added / (available := amounts(room))).clip(-0.5, 0.5)
        ends = np.abs([self.low, self.high])
        scale = amounts(np.maximum(np.abs(rows), (ends * (ends < FAR)).max(axis=0)))
        is_kept = np.abs(added - shares * available) <= NO_AMOUNT * scale
        return (rows - shares * room).ravel(), bool(is_kept.all())


def _gains(part: "DiffusionSystem") -> list[Gain]:
    """That in the body, and that through each part of the boundary."""
    model, name = part.model, part.model.name
    kappa, source = part.ranges.of(model.kappa), part.ranges.of(part.source)

    def in_body(states: States) -> Interval:
        reaction = part.ranges.enclose(model.laws.reaction, states)
        return RULES["+"](RULES["*"](kappa, states[name]), source, reaction)

    def exchanged(transfer: Interval, ambient: Interval, states: States) -> Interval:
        return RULES["*"](transfer, RULES["+"](ambient, RULES["negative"](states[name])))

    gains: list[Gain] = [in_body]
    gains += [partial(Ranges(part, law.facets).enclose, law.formula) for law in model.laws.inflows]
    for each in model.boundary.of_kind(Neumann):
        inflow = Ranges(part, each.facets).of(part.exchanges[each][1])
        gains.append(partial(lambda inflow, states: inflow, inflow))
    for each in model.boundary.of_kind(Robin):
        transfer, ambient = map(Ranges(part, each.facets).of, each.data.values())
        gains.append(partial(exchanged, Interval(max(transfer.low, 0.0), transfer.high), ambient))
    return gains


def _face(name: str, gains: list[Gain], box: States, side: int, round_: int) -> float:
    """The nearest place for the low or the high face at which no gain points outward."""
    sign, start = 2 * side - 1, box[name][side]
    if abs(start) == FAR:
        return start

    def holds(places: np.ndarray) -> np.ndarray:
        states = {**box, name: Interval(places, places)}
        with np.errstate(all="ignore"):
            outward = [np.broadcast_to(sign * gain(states)[side], places.shape) for gain in gains]
        return np.all(np.less_equal(outward, 0), axis=0)

    size = max((abs(end) for end in box[name] if abs(end) < FAR), default=0.0) or 1.0
    moves = size * OUTWARD if round_ < PATIENT_ROUNDS else np.zeros(1)
    places = sign * np.union1d(sign * start + moves, [0.0] * (sign * start < 0))
    if not (found := holds(places)).any():
        return math.copysign(FAR, sign)
    for _ in range(10 if round_ < PATIENT_ROUNDS else 0):
        if (first := int(found.argmax())) > 0:
            found = holds(places := np.linspace(places[first - 1], places[first], 65))
    return float(places[found.argmax()]) + 0.0
