"""What a controller learns of the system before the run."""

from contextlib import suppress

import numpy as np

from fcn_fem.errors import NotFinite
from fcn_fem.fem.system import Start
from fcn_fem.solver.damping import Damping
from fcn_fem.solver.events import check_sampling, look_ahead
from fcn_fem.solver.step_solver import StepSolver
from fcn_fem.time.adaptive.request import Adaptive
from fcn_fem.time.control import DampingRule, StepFailure
from fcn_fem.time.events import ForcingEvents
from fcn_fem.time.grids import SMALLEST_STEP
from fcn_fem.time.ringing import Settling
from fcn_fem.time.schemes import SCHEMES


class SystemPreview:
    """The `Preview` of a system. `damped` and `damp_jumps` are the user's. All is collective."""

    def __init__(
        self, solver: StepSolver, start: Start, damped: int | None, damp_jumps: bool | None
    ) -> None:
        self.solver, self.system, self.start = solver, solver.system, start
        self.memory, self.scheme = solver.system.memory, solver.scheme
        self._damping, self._damped = Damping(solver, start), damped
        self.jumps: list[float] = []  # of the data, once a controller has asked for the `events`
        self._can_ring = self.scheme.offset is None
        self._damps_jumps = self._can_ring and (damped != 0 if damp_jumps is None else damp_jumps)

    def check_sampling(self, levels: np.ndarray) -> None:
        check_sampling(self.system.forcing, levels)

    def damped_steps(self, levels: np.ndarray | None) -> int:
        if self._damped is None and self._can_ring and levels is not None:
            return self._damping.first_steps(levels)
        return self._damped or 0

    def damping_rule(self, levels: np.ndarray) -> DampingRule | None:
        return self._damping.rule_on(levels) if self._damps_jumps else None

    def events(self, request: Adaptive) -> ForcingEvents:
        events = look_ahead(self.system.forcing, request)
        self.jumps = events.jumps.tolist()
        return events

    def settling(self, events: ForcingEvents) -> Settling:
        return self._damping.settling(events.flux_jumps) if self._can_ring else Settling()

    def norms(self, request: Adaptive, events: ForcingEvents) -> tuple[float, float]:
        """From a rough L1 run, unless the start sets the scale.

        A solution that grows from nothing has no size yet to judge its first errors by. Nor can
        several fields be weighed against each other before their sizes are known.
        """
        system, solver = self.system, self.solver
        solver.begin(self.start, SCHEMES["l1"], 1, compressed=True)
        (initial,) = solver.coordinates.norms(solver.trajectories[0].levels[0].u[None])
        is_driven = not (system.load.is_zero and system.values.is_zero) or self.memory.waves
        if len(initial) == 1 and initial[0] > 0 and not is_driven:
            return float(initial[0]), 0.0
        peaks = self._pilot_peaks(_pilot_levels(request.end, events))
        if len(peaks) > 1:
            peaks = np.maximum(peaks, initial)
            rounding = solver.resolvent.rounding(peaks) if solver.resolvent else 0 * peaks
            solver.norm.balance(peaks, rounding, system.is_differential)
        return float(solver.norm(initial)), float(solver.norm(peaks))

    def _pilot_peaks(self, levels: np.ndarray) -> np.ndarray:
        solver, peaks = self.solver, np.zeros(len(self.system.space.fields))
        (trajectory,) = solver.trajectories
        with suppress(StepFailure, NotFinite):  # the real run will meet it, and can say when
            for t in levels:
                trajectory.plan([t])
                solver.advance(trajectory)
                trajectory.settle(trajectory.levels[-1].n)
                peaks = np.fmax(peaks, solver.coordinates.norms(trajectory.levels[-1].u[None])[0])
        return peaks


def _pilot_levels(end: float, events: ForcingEvents) -> np.ndarray:
    """A few graded steps, and some that visit the first jumps and pulses."""
    jumps = events.jumps[:16]
    when, width = events.pulses[:: 1 + len(events.pulses) // 8].T
    marks = [end * np.linspace(0, 1, 9) ** 3, jumps, jumps * (1 - 1e-9), when - width, when]
    levels = np.unique(np.clip(np.concatenate(marks), 0, end))
    return levels[1:][np.diff(levels) > np.maximum(1e-12 * levels[1:], SMALLEST_STEP)]
