"""The time loop."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fcn_fem.errors import InputError, NotFinite, SolverError, count
from fcn_fem.fem.assembling import assembler_of
from fcn_fem.fem.garbage import free_garbage
from fcn_fem.solver.full.options import Options
from fcn_fem.solver.preview import SystemPreview
from fcn_fem.solver.start import start_of
from fcn_fem.solver.statistics import Statistics
from fcn_fem.solver.step import SolvedStep
from fcn_fem.solver.step_solver import StepSolver
from fcn_fem.time.control import Controller, Grid, StepFailure, Trial, as_grid
from fcn_fem.time.schemes import scheme_named
from fcn_fem.time.trajectory import Trajectory

KEPT = 2  # levels before the newest handed out; the flux reads them


class Run:
    """A problem, assembled and ready to march over `grid` and land on `stops`. All is collective.

    Between two steps, `state` and `vectors` hold all that `restore` needs to go on, on any ranks.
    `damp_jumps` is for runs that repeat another's levels, with its `damped_steps` given.
    """

    def __init__(
        self,
        problem: Any,
        grid: Any,
        stops: Iterable[float] = (),
        *,
        scheme: str = "alikhanov",
        fast: bool = True,
        petsc_options: Mapping[str, Any] | None = None,
        weighted_source: bool = False,
        damped_steps: int | None = None,
        damp_jumps: bool | None = None,
    ) -> None:
        assemble, asked = assembler_of(problem), scheme_named(scheme)
        self.grid, options = as_grid(grid).landing_on([*stops]), Options(petsc_options)
        self.problem = problem
        self.fast, self.weighted_source = bool(fast), bool(weighted_source)
        if damped_steps is not None:
            damped_steps = count("damped_steps", damped_steps, 0)
        self.statistics = statistics = Statistics()
        self.warnings: list[str] = []  # of the set-up, for writers that open after it
        try:
            with statistics.timing("setup"):
                self.system = system = assemble(self.grid.end)
                self.space, self.scheme = system.space, system.memory.scheme_for(asked)
                free_garbage(self.space.mesh)
                self.start = start_of(system, statistics, options)
                self.bounds = system.kept_bounds
                self.solver = StepSolver(
                    system,
                    self.start,
                    self.scheme,
                    statistics,
                    options,
                    self.fast,
                    self.weighted_source,
                )
                self.preview = SystemPreview(self.solver, self.start, damped_steps, damp_jumps)
                self._begin(self.grid.controller(self.preview))
        except StepFailure as failure:
            raise _solver_error(failure, 0, 0.0) from None
        statistics.unknowns, statistics.projection = self.space.unknowns, self.start.projection
        statistics.step_limit = self.solver.guard.step_limit()
        self._setup_solves = statistics.solves

    def _begin(self, control: Controller) -> None:
        """Set up the solution and, if the controller needs it, a companion with halved steps."""
        self.control, self.handed_out = control, -1
        self.statistics.damped_steps = damped = control.damped_steps
        self.solver.begin(self.start, self.scheme, 1 + control.needs_companion, self.fast, damped)

    def steps(self) -> Iterator[SolvedStep]:
        """Every level not yet handed out, as soon as it is final."""
        control, statistics, trajectory = self.control, self.statistics, self.solver.trajectories[0]
        while True:
            yield from self._hand_out(control.settled)
            if trajectory.levels[-1].t == control.end:
                break
            outer = statistics.enter("marching")
            try:
                self._try_step(*self.solver.trajectories)
            except (StepFailure, NotFinite) as failure:
                statistics.enter(None)
                trajectory.rewind(len(control.times) - 1)
                last = trajectory.levels[-1]
                yield from self._hand_out(last.n)
                raise _solver_error(failure, last.n + 1, last.t) from None
            finally:
                statistics.enter(outer)
        if statistics.solves > self._setup_solves:
            self.solver.linear.options.warn_of_unread()

    def _try_step(self, trajectory: Trajectory, companion: Trajectory | None = None) -> None:
        """Choose t_n, work out the weights A, solve for the increment, and keep it or go back."""
        control, solver, statistics = self.control, self.solver, self.statistics
        if not trajectory.has_plan:
            trajectory.plan(control.upcoming(solver.batch))
        if control.damps(trajectory.levels[-1], trajectory.next_time):
            trajectory.plan([trajectory.next_time], damped=True)
        outcome: Trial | StepFailure | None
        try:
            solver.advance(trajectory)
            outcome = None if companion is None else self._compare(trajectory, companion)
        except StepFailure as failure:
            outcome = failure
        standing = control.review(outcome)
        if companion is not None:
            trajectory.rewind(standing)
            companion.rewind(2 * standing)
            companion.settle(2 * control.settled, keep=2 * (control.settled - self.handed_out))
        statistics.history_vectors = max(statistics.history_vectors, trajectory.history.size)

    def _compare(self, trajectory: Trajectory, companion: Trajectory) -> Trial:
        """Take the last step in two halves too."""
        start, end = trajectory.levels[-2].t, trajectory.levels[-1].t
        unseen = self.solver.unseen_error(trajectory)
        companion.plan([start + (end - start) / 2, end])
        for _ in range(2):
            if not companion.has_plan:  # the damped steps end half way
                companion.plan([end])
            self.solver.advance(companion)
        old, new = (level.u for level in trajectory.levels[-2:])
        first, middle, last = (level.u for level in companion.levels[-3:])
        rows = [new, middle - (first + last) / 2, new - last, (new - last) - (old - first)]
        trial = self.solver.norm.trial(self.solver.coordinates.norms(np.array(rows)))
        return trial._replace(drift=unseen) if unseen > trial.drift else trial

    def _hand_out(self, last: int) -> Iterator[SolvedStep]:
        control, statistics = self.control, self.statistics
        while self.handed_out < last:
            self.handed_out = statistics.steps = self.handed_out + 1
            self.solver.trajectories[0].settle(self.handed_out, keep=KEPT)
            statistics.rejected, statistics.unresolved = control.rejected, control.unresolved
            statistics.error_estimate = control.error_estimate
            yield self.last_step()

    def last_step(self) -> SolvedStep:
        """The level that was handed out last."""
        levels = self.solver.trajectories[0].levels
        index = self.handed_out - levels[0].n
        self.system.show_time(levels[index].t)
        first_times = [*self.control.times[:3]]
        return SolvedStep(self.solver.coordinates, levels[: index + 1], first_times, self.bounds)

    def halved_step(self) -> SolvedStep | None:
        """The companion's level at the time of the `last_step`, if there is one."""
        if not self.control.needs_companion or self.handed_out < 1:
            return None
        levels, first = self.solver.trajectories[1].levels, self.control.times[1]
        index = 2 * self.handed_out - levels[0].n
        if not KEPT <= index < len(levels):  # a checkpoint of version 1 has dropped it
            return None
        levels = levels[index - KEPT : index + 1]
        return SolvedStep(self.solver.coordinates, levels, [0.0, first / 2, first])

    def repeat(self, grid: Grid) -> None:
        """Go back to level 0 on another grid with the same end. A basis goes on serving."""
        self.grid = grid
        self._begin(grid.controller(self.preview))

    def tighten(self) -> None:
        """Go back to level 0, with steps short enough to meet the tolerance."""
        self._begin(self.control.tightened())
        self.statistics.attempts += 1

    def state(self) -> dict[str, Any]:
        """Plain numbers and lists, the same on every rank. They change as the run goes on."""
        return {
            "control": self.control.state(),
            "norm": self.solver.norm.state(),
            "trajectories": [trajectory.state() for trajectory in self.solver.trajectories],
            "handed_out": self.handed_out,
        }

    def vectors(self) -> Iterator[np.ndarray]:
        """The unknowns, with ghosts, of each vector that goes with `state`."""
        for trajectory in self.solver.trajectories:
            yield from map(self.solver.coordinates.expand, trajectory.vectors())

    def restore(
        self,
        state: dict[str, Any],
        vectors: np.ndarray,
        arrays: Mapping[str, np.ndarray],
        stops: Sequence[float],
    ) -> None:
        """Go on from a saved run of the same problem. The grid may reach a later end.

        `arrays` are those of the saved controller, and `stops` are the times of fields.
        """
        solver, trajectories = self.solver, self.solver.trajectories
        if self.control.end < (reached := state["control"]["times"][-1]):
            raise InputError(
                f"the saved run has reached t = {reached:g}, beyond the end, "
                f"{self.control.end:g}; give a later end"
            )
        self.control.restore(state["control"], arrays, stops)
        solver.norm.restore(state["norm"])
        rows = solver.adopt(vectors)
        solver.trajectories, self.handed_out = trajectories, state["handed_out"]
        for trajectory, saved in zip(trajectories, state["trajectories"], strict=True):
            trajectory.restore(saved, rows[: saved["vectors"]])
            rows = rows[saved["vectors"] :]


def _solver_error(cause: Exception, step: int, time: float) -> SolverError:
    error = SolverError(f"step {step}, from t = {time:.10g}: {cause}")
    error.step, error.time = step, time
    return error
