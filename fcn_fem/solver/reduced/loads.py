"""The loads that do not separate, as a basis sees them."""

import numpy as np

from fcn_fem.errors import NotFinite
from fcn_fem.parallel import summed
from fcn_fem.solver.loads import load_times, sampled_load
from fcn_fem.solver.reduced.projection import ReducedSystem
from fcn_fem.time.trajectory import Span, StepEquation

BATCH = 16  # loads share a pass over the basis, which costs as much as three single ones


class NonseparableLoads:
    """Assembles the loads of planned steps together. Collective."""

    def __init__(self, reduced: ReducedSystem, weighted: bool) -> None:
        self.reduced, self.system, self.weighted = reduced, reduced.system, weighted
        # A callable may read state that its owner changes between the steps of `march`.
        self._most = 1 if self.system.calls_back else BATCH
        self._places: dict[Span, int] = {}
        self._vectors = self._rows = np.empty((0, 0))
        self._known = 0

    def at(self, step: StepEquation) -> tuple[np.ndarray, np.ndarray]:
        """The load, and its row: its products with the basis as it is now, then its sketch."""
        basis, comm = self.reduced.basis, self.system.space.comm
        if step.span not in self._places:
            self._assemble(step.planned()[: self._most])
        i = self._places[step.span]
        if self._known < basis.size:
            products = basis.local_table(self._vectors[i:], self._known)
            self._rows[i:, self._known : basis.size] = summed(comm, products)
            self._known = basis.size
        return self._vectors[i], self._rows[i]

    def forget(self, step: StepEquation) -> None:
        """Drop the load of a step that has been solved."""
        del self._places[step.span]

    def _assemble(self, spans: list[Span]) -> None:
        system, reduced, self._places = self.system, self.reduced, {}
        self._vectors = np.empty((len(spans), system.space.owned))
        for i, span in enumerate(spans):
            times = load_times(*span, self.weighted)
            try:
                self._vectors[i] = sampled_load(system, system.load.nonseparable_at, times)
            except NotFinite:
                if i == 0:
                    raise
                break  # the steps before it still count
            self._places[span] = i
        self._vectors, self._known = self._vectors[: len(self._places)], 0
        sketches = np.array([reduced.sketch.local_sums(vector) for vector in self._vectors])
        before = [(0, 0), (reduced.basis.capacity, 0)]
        self._rows = np.pad(summed(system.space.comm, sketches), before)
