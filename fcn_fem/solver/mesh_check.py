"""Warning when the cells are wider than a layer, at a time that the user reads."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from typing import Any

from fcn_fem.errors import warn
from fcn_fem.fem.diffusion import ProblemSystem
from fcn_fem.solver.jumps import JumpsOnGrid, jump_within
from fcn_fem.solver.layers import OPENING, Layers, Origin
from fcn_fem.solver.record import Differentiable, Record
from fcn_fem.solver.run import Run
from fcn_fem.solver.step import SolvedStep
from fcn_fem.time.grids import SAME_TIME, offset_time

MOST_JUMPS = 4  # that are judged, besides any that is read much sooner than those
STEPS_PER_SEARCH = 64  # for the jumps of a callable, which costs about as much as two steps


class MeshCheck:
    """A writer that warns once. Open it last, after any writer that restores the run.

    It judges the start's layers at the first stop and at the end, and those of a later jump at the
    first stop after it. The layer at the facets of an observed flux is also judged alone.
    """

    stops = ()

    def open(self, run: Run, record: Record) -> None:
        self._run = run
        self._is_on = isinstance(run.system, ProblemSystem) and not any(
            text.startswith(OPENING) for text in run.warnings
        )
        masks = [m.facets for m in record.measures.values() if isinstance(m, Differentiable)]
        self._flux_facets = [mask for mask in masks if mask is not None]
        self._layers: list[Layers] = []
        if self._is_on:
            self._begin(run.last_step() if run.handed_out > 0 else None)

    def _begin(self, last: SolvedStep | None) -> None:
        """From level 0, or from the `last` level of a resumed run."""
        run, reached = self._run, 0.0 if last is None else last.t
        reads = [t * (1 - 10 * SAME_TIME) for t in (*run.grid.stops, run.control.end)]
        passed = [t for t in reads if t <= reached]
        self._reads, self._is_first, self._last = deque(reads[len(passed) :]), not passed, last
        self._ages: list[float] = []  # of the later layers that were judged
        self._origins: deque[Origin] = deque(maxlen=2)  # a mere kink must not hide a jump
        self._on_grid, self._sampled, forcing = None, [], run.system.forcing
        if len(run.control.planned) and not forcing.is_steady:
            self._on_grid = JumpsOnGrid(forcing, run.control.planned, formulas_only=True)
            self._sampled = forcing.sampled()
        self._searches = 0
        self._searched: SolvedStep | None = None
        self._latest = self._last_jump(reached)
        if self._latest > max(passed, default=0.0):
            self._origins.append(Origin(self._latest))

    def _last_jump(self, t: float) -> float:
        """The time of the last known jump of the data before `t`, or 0."""
        if self._on_grid is not None:
            jump = self._on_grid.last(t)
            return 0.0 if jump is None else jump.before or 0.0
        jumps = self._run.preview.jumps
        passed = bisect_left(jumps, t * (1 - 10 * SAME_TIME)) if jumps else 0
        return jumps[passed - 1] if passed else 0.0

    def write(self, step: SolvedStep) -> None:
        if not self._is_on:
            return
        if step.n == 0:
            if self._last is not None:  # the run is repeated
                self._begin(None)
            return
        if (jump := self._last_jump(step.t)) > self._latest:
            self._latest = jump
            if self._last is not None:  # a jump in the first step is part of the start
                self._origins.append(Origin(jump, self._last))
        self._last = step
        if self._reads and step.t >= self._reads[0]:
            while self._reads and step.t >= self._reads[0]:
                self._reads.popleft()
            for origin in self._due(step):
                complaints = (layers.complaint(step, origin) for layers in self._layers_at(step))
                if complaint := next(filter(None, complaints), None):
                    self._is_on = False
                    warn(complaint)
                    break

    def _due(self, step: SolvedStep) -> Iterator[Origin]:
        """The layers to judge at a stop."""
        is_end = not self._reads
        if self._is_first or is_end:
            self._is_first = False
            yield Origin(0.0)
        if self._sampled and (is_end or self._searches <= step.n / STEPS_PER_SEARCH):
            self._origins.extend(self._search(step))
        while self._origins:
            age = step.t - (origin := self._origins.pop()).t
            if len(self._ages) < MOST_JUMPS or 2 * age < min(self._ages):
                self._ages.append(age)
                yield origin

    def _search(self, step: SolvedStep) -> list[Origin]:
        """A jump of a callable on a fixed grid, in the last 8 steps or else since the last search.

        It looks back only as far as a jump's layer could still be too thin.
        """
        levels, before = self._run.control.planned, self._searched
        first = 1 if before is None else before.n
        for n in sorted({max(step.n - 8, first), first} - {step.n}, reverse=True):
            youngest = step.t - levels[step.n - (1 if n >= step.n - 8 else 8)]
            if all(layers.suspects(youngest) is None for layers in self._layers_at(step)):
                break
            self._searches, self._searched = self._searches + 1, step
            low, high = levels[[n, step.n]] * (1 - SAME_TIME)
            for datum in self._sampled:
                if jump := jump_within(datum, low, high):
                    return [Origin(jump.before or 0.0, before)]
        return []

    def _layers_at(self, step: SolvedStep) -> list[Layers]:
        system = self._run.system
        assert isinstance(system, ProblemSystem)
        t = offset_time(step.previous[-1].t, step.t, step.level.offset)  # the data were read then
        if not self._layers or not (system.has_steady_matrices or self._layers[0].t == t):
            self._layers = [
                Layers(system, s, t, self._flux_facets) for s in range(len(system.parts))
            ]
        return self._layers

    def close(self, solution: Any, error: BaseException | None) -> None:
        self._layers = []
