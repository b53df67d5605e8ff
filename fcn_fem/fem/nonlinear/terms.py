"""The nonlinear term N(u, t) of a `Problem`: the sum of the integrals of its laws."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fcn_fem.fem.bounds import Ranges
from fcn_fem.fem.nonlinear.integral import Integral
from fcn_fem.fem.nonlinear.integrands import Integrands
from fcn_fem.fem.nonlinear.singular import FAR, continued, denominators, may_switch
from fcn_fem.model.expressions.calculus import evaluated, root_of, variable
from fcn_fem.model.expressions.intervals import Interval
from fcn_fem.model.expressions.tree import PIECEWISE_CONSTANT, ZERO, Node
from fcn_fem.parallel import anywhere, largest, together
from fcn_fem.time.control import StepFailure

if TYPE_CHECKING:
    from fcn_fem.fem.diffusion import ProblemSystem

NEGLIGIBLE = 1e-3  # of the largest diffusivity: a value less far below 0 counts as 0
BETWEEN_NODES = 0.5  # of its range, by which a higher degree may pass its nodal values


class Watched(NamedTuple):
    """A `formula` of the law `name`, whose sign cannot be known before the run."""

    name: str
    formula: Node
    ranges: Ranges
    integral: Integral


class LawTerms:
    """The `Nonlinearity` of a `system` whose species have laws. All methods are collective."""

    def __init__(self, system: "ProblemSystem") -> None:
        self.system, self.space, parts = system, system.space, system.parts
        self._names = [part.model.name for part in parts]
        self._all_states = dict.fromkeys(self._names, Interval(-FAR, FAR))
        self.integrands = Integrands(parts)
        self._integrals: list[Integral] = []
        self._denominators: list[Watched] = []
        self._diffusivities: list[Watched] = []
        self._add_reactions()
        self._add_diffusion()
        for s, part in enumerate(parts):
            for law in part.model.laws.inflows:
                ranges = Ranges(part, law.facets)
                law = law._replace(formula=self.continued(law.formula, ranges))
                self._add(self.integrands.inflow(s, law), [(law.name, law.formula, ranges)])
        outputs = [node for each in self._integrals for node in each.outputs.values()]
        roots = (root_of(part) for node in outputs for part in node.walk())
        self.is_smooth = not any(r and not r[0].variables.isdisjoint(self._names) for r in roots)
        laws = [law.formula for part in parts for law in part.model.laws]
        flat = (node for law in laws for node in law.walk() if node.operation in PIECEWISE_CONSTANT)
        self.may_jump = any(not node.variables.isdisjoint(self._names) for node in flat)
        self.may_switch = any(may_switch(formula, self._names) for formula in laws)
        self.is_symmetric = len(parts) == 1 and not parts[0].model.laws.diffusivity
        self.denominators = [watched.name for watched in self._denominators]
        self._matrix, self._previous = self.space.zero(), np.zeros(self.space.size)

    def continued(self, formula: Node, ranges: Ranges) -> Node:
        """The formula as it is integrated."""
        over_all = partial(ranges.enclose, states=self._all_states)
        return continued(formula, self._names, over_all, lambda: self.system.bounds.by_name)

    def _add_reactions(self) -> None:
        laws = {
            s: (_named(part, "reaction"), self.continued(formula, part.ranges), part.ranges)
            for s, part in enumerate(self.system.parts)
            if (formula := part.model.laws.reaction) != ZERO
        }
        if laws:
            self._add(self.integrands.reactions({s: laws[s][1] for s in laws}), [*laws.values()])

    def _add_diffusion(self) -> None:
        parts, stride = self.system.parts, self.space.dimension + 1
        entries = {
            s: [self.continued(entry, part.ranges) for entry in part.model.laws.diffusivity]
            for s, part in enumerate(parts)
            if part.model.laws.diffusivity
        }
        if not entries:
            return
        integral = self.integrands.diffusion(entries)
        laws = [
            (_named(parts[s], "diffusivity"), e, parts[s].ranges)
            for s in entries
            for e in entries[s]
        ]
        self._add(integral, laws)
        for s, own in entries.items():
            name, ranges = _named(parts[s], "diffusivity"), parts[s].ranges
            for entry in own[::stride]:
                if not ranges.enclose(entry, self.system.bounds.by_name).low >= 0:
                    self._diffusivities.append(Watched(name, entry, ranges, integral))

    def _add(self, integral: Integral, laws: list[tuple[str, Node, Ranges]]) -> None:
        self._integrals.append(integral)
        for name, formula, ranges in laws:
            for divisor in denominators(formula, self._names):
                if _may_vanish(ranges.enclose(divisor, self._all_states)):
                    self._denominators.append(Watched(name, divisor, ranges, integral))

    def load(self, u: np.ndarray, t: float) -> np.ndarray:
        local = np.zeros(self.space.size)
        for integral in self._integrals:
            integral.add_load(u, t, local)
        return self.space.accumulated(local)

    def jacobian(self, u: np.ndarray, t: float, picard: bool = False) -> Any:
        self._matrix.zeroEntries()
        previous = None if self.is_smooth else self._previous
        for integral in self._integrals:
            integral.add_jacobian(u, t, self._matrix, previous, picard)
        self._matrix.assemble()
        self._previous = u
        return self._matrix

    def sign_changes(self, a: np.ndarray, b: np.ndarray, t: float) -> np.ndarray:
        states, found = self._ranges_of(a, b), []
        for _, formula, ranges, integral in self._denominators:
            flips = [False]
            if _may_vanish(ranges.enclose(formula, states)):
                pairs = zip(*(_values(integral, formula, u, t) for u in (a, b)), strict=True)
                flips += [(np.sign(first) * second < 0).any() for (_, first), (_, second) in pairs]
            found.append(anywhere(self.space.comm, np.array(flips)))
        return np.array(found, dtype=bool)

    def check(self, u: np.ndarray, t: float) -> None:
        """A diffusivity must not be negative, at a state that the solution can really have."""
        comm = self.space.comm
        for name, formula, ranges, integral in self._diffusivities:
            u = self.system.bounds.clipped(u)
            if ranges.enclose(formula, self._ranges_of(u)).low >= 0:
                continue
            found = list(_values(integral, formula, u, t))
            limit = -NEGLIGIBLE * largest(comm, np.array([np.abs(v).max() for _, v in found]))
            with together(comm):
                for block, values in found:
                    if (wrong := values < limit).any():
                        raise StepFailure(
                            f"{name}: got {values[wrong].flat[0]:.3g} at {block.place(wrong)}, "
                            "expected 0 or more for every value that the solution takes",
                            final=True,
                        )

    def _ranges_of(self, *vectors: np.ndarray) -> dict[str, Interval]:
        comm, count, found = self.space.comm, len(self._names), {}
        margin = BETWEEN_NODES * (self.system.parts[0].space.degree > 1)
        for s, name in enumerate(self._names):
            values = np.array([u[s::count] for u in vectors])
            low, high = -largest(comm, -values), largest(comm, values)
            found[name] = Interval(low - margin * (high - low), high + margin * (high - low))
        return found


def _named(part: Any, argument: str) -> str:
    return f"species {part.model.name!r}: " * part.model.is_species + argument


def _may_vanish(bounds: Interval) -> bool:
    return not (bounds.low >= 0 or bounds.high <= 0)


def _values(integral: Integral, formula: Node, u: np.ndarray, t: float) -> Iterator[Any]:
    for block, known in integral.values(t, {"": u}):
        known |= {variable(name): x for name, x in zip("txyz", [t, *block.x], strict=False)}
        with np.errstate(all="ignore"):
            values = np.broadcast_to(evaluated(formula, known), block.shape)
        yield block, values
