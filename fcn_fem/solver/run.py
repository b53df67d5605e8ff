"""The time loop."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fcn_fem.errors import InputError, NotFinite, SolverError, count, warn
from fcn_fem.fem.affine import Scaled
from fcn_fem.fem.projection import project
from fcn_fem.fem.system import System
from fcn_fem.model.problem import Problem
from fcn_fem.solver.damping import Damping, Rule
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.full.options import Options
from fcn_fem.solver.growth import GrowthGuard
from fcn_fem.solver.outlook import check_sampling, look_ahead, pilot_norms
from fcn_fem.solver.statistics import Statistics
from fcn_fem.solver.step import Step
from fcn_fem.solver.stepper import Engine
from fcn_fem.time.adaptive import Adaptive
from fcn_fem.time.control import Control, FixedSteps, StepFailure, Trial
from fcn_fem.time.controller import TRUSTED_SHARE, AdaptiveSteps
from fcn_fem.time.grids import (
    checked_levels,
    checked_stops,
    ratio_complaint,
    span_complaint,
    with_stops,
)
from fcn_fem.time.ringing import Settling
from fcn_fem.time.schemes import scheme_named
from fcn_fem.time.trajectory import Trajectory

KEPT = 2  # levels before the newest handed out; the flux reads them


class Run:
    """A problem, assembled and ready to march over `grid` and land on `stops`. All is collective.

    Between two steps, `state` and `vectors` hold all that `restore` needs to go on, on any ranks.
    """

    def __init__(
        self,
        problem: Problem,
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
        if not isinstance(problem, Problem):
            raise InputError(f"problem: got {problem!r:.80}, expected an fcn.Problem")
        self.problem, self.orders, self.scheme = problem, problem._orders, scheme_named(scheme)
        self.grid = _checked_grid(grid, stops, self.scheme.quadratic_past)
        self.fast, self.weighted_source = bool(fast), bool(weighted_source)
        self.space = space = problem._model.space
        self.statistics = statistics = Statistics(unknowns=space.unknowns)
        self.warnings: list[str] = []  # of the set-up, for writers that open after it
        options = Options(petsc_options)
        end = self.grid.end if isinstance(self.grid, Adaptive) else float(self.grid[-1])
        PETSc.garbage_cleanup(space.comm)  # earlier runs' objects, which ranks free together
        with statistics.timing("setup"):
            self.system = system = System(problem._model, end)
            self.start = project(system, problem.projection, self._solve_projection)
            statistics.projection = self.start.projection
            is_symmetric = system.is_symmetric and system.reaction is None
            linear = LinearSolver(system, statistics, options, self.fast, is_symmetric)
            guard = GrowthGuard(system, self.orders, self.scheme, statistics)
            self.engine = Engine(linear, guard, end, self.fast, self.weighted_source)
            statistics.step_limit = self._step_limit(guard)
            self._damping = Damping(self.engine, self.start, end)
            self._prepare_control(damped_steps, damp_jumps)
        self._setup_solves = statistics.solves

    def _prepare_control(self, damped_steps: int | None, damp_jumps: bool | None) -> None:
        """`damp_jumps` is for runs that repeat another's levels, with its `damped_steps` given."""
        grid, model, statistics = self.grid, self.system.model, self.statistics
        can_ring = self.scheme.offset is None
        if damped_steps is not None:
            statistics.damped_steps = count("damped_steps", damped_steps, 0)
        self._damps_jumps = can_ring and (damped_steps != 0 if damp_jumps is None else damp_jumps)
        self.control: Control
        if isinstance(grid, Adaptive):
            outlook = look_ahead(model, grid)
            initial, norm = pilot_norms(self.engine, self.start.u, self.orders, grid, outlook)
            settling = self._damping.settling(outlook.flux_jumps) if can_ring else Settling()
            scale, order = TRUSTED_SHARE * norm, self.scheme.convergence_order(self.orders)
            self._begin(AdaptiveSteps(grid, self.orders, order, outlook, settling, initial, scale))
        else:
            check_sampling(model, grid)
            if can_ring and damped_steps is None:
                statistics.damped_steps = self._damping.first_steps(grid)
            self._begin(FixedSteps(grid))

    def _begin(self, control: Control) -> None:
        """Set up the solution and, for an adaptive run, a companion with halved steps."""
        self.control, self.handed_out = control, -1
        (u,) = self.engine.adopt(lambda: [self.start.u], control.end / 2)
        self.engine.trajectories = [
            Trajectory(u, self.orders, self.scheme, self.fast, self.statistics.damped_steps)
            for _ in range(2 if isinstance(control, AdaptiveSteps) else 1)
        ]

    def steps(self) -> Iterator[Step]:
        """Every level not yet handed out, as soon as it is final."""
        control, statistics, trajectory = self.control, self.statistics, self.engine.trajectories[0]
        damps = None
        if self._damps_jumps and isinstance(control, FixedSteps):
            damps = self._damping.rule_on(control.levels)
        while True:
            yield from self._hand_out(control.settled)
            if trajectory.levels[-1].t == control.end:
                break
            outer = statistics.enter("marching")
            try:
                self._attempt(damps)
            except (StepFailure, NotFinite) as failure:
                statistics.enter(None)
                trajectory.rewind(len(control.times) - 1)
                yield from self._hand_out(trajectory.levels[-1].n)
                raise _solver_error(
                    failure, trajectory.levels[-1].n + 1, trajectory.levels[-1].t
                ) from None
            finally:
                statistics.enter(outer)
        if statistics.solves > self._setup_solves:
            self.engine.linear.options.warn_of_unread()

    def _attempt(self, damps: Rule | None) -> None:
        """Try one step, and keep it or go back as the control says."""
        control, engine, statistics = self.control, self.engine, self.statistics
        trajectory, *companions = engine.trajectories
        if not trajectory.has_plan:
            trajectory.plan(control.upcoming(engine.batch))
        if damps is not None and damps(trajectory.levels[-1], trajectory.next_time):
            trajectory.plan([trajectory.next_time], damped=True)
        outcome: Trial | StepFailure | None
        try:
            engine.advance(trajectory)
            outcome = self._compare(trajectory, *companions) if companions else None
        except StepFailure as failure:
            outcome = failure
        standing = control.review(outcome)
        if companions:
            trajectory.rewind(standing)
            companions[0].rewind(2 * standing)
            companions[0].settle(2 * control.settled)
        statistics.history_vectors = max(statistics.history_vectors, trajectory.history.size)

    def _compare(self, trajectory: Trajectory, companion: Trajectory) -> Trial:
        start, end = trajectory.levels[-2].t, trajectory.levels[-1].t
        companion.plan([start + (end - start) / 2, end])
        for _ in range(2):
            if not companion.has_plan:  # the damped steps end half way
                companion.plan([end])
            self.engine.advance(companion)
        old, new = (level.u for level in trajectory.levels[-2:])
        first, middle, last = (level.u for level in companion.levels[-3:])
        rows = [new, middle - (first + last) / 2, new - last, (new - last) - (old - first)]
        norms = self.engine.frame.norms(np.array(rows))
        if not np.isfinite(norms).all():
            raise StepFailure("the solution is no longer finite")
        return Trial(*norms.tolist())

    def _hand_out(self, last: int) -> Iterator[Step]:
        control, statistics, trajectory = self.control, self.statistics, self.engine.trajectories[0]
        while self.handed_out < last:
            self.handed_out = statistics.steps = n = self.handed_out + 1
            trajectory.settle(n, keep=KEPT)
            if isinstance(control, AdaptiveSteps):
                statistics.rejected, statistics.unresolved = control.rejected, control.unresolved
                statistics.error_estimate = control.error_estimate
            index = n - trajectory.levels[0].n
            yield Step(
                self.space, self.engine.frame, trajectory.levels[index], trajectory.levels[:index]
            )

    @property
    def missed_by(self) -> float:
        """The error estimate over the tolerance; 0 on a fixed grid."""
        control = self.control
        if not isinstance(control, AdaptiveSteps):
            return 0.0
        return control.error_estimate / control.request.tolerance

    def doubts(self) -> list[str]:
        """Why the finished run may be less accurate than its estimate says."""
        return self.control.doubts()

    def tighten(self) -> None:
        """Go back to level 0, with steps short enough to meet the tolerance."""
        assert isinstance(self.control, AdaptiveSteps)
        self._begin(self.control.tightened())
        self.statistics.attempts += 1

    def state(self) -> dict[str, Any]:
        """Plain numbers and lists, the same on every rank. They change as the run goes on."""
        trajectories = [trajectory.state() for trajectory in self.engine.trajectories]
        return {
            "control": self.control.state(),
            "tracks": trajectories,
            "handed_out": self.handed_out,
        }

    def vectors(self) -> Iterator[np.ndarray]:
        """The nodal values, with ghosts, of each vector that goes with `state`."""
        for trajectory in self.engine.trajectories:
            yield from map(self.engine.frame.expand, trajectory.vectors())

    def restore(self, state: dict[str, Any], vectors: np.ndarray) -> None:
        """Go on from a saved run of the same problem. The grid may reach a later end."""
        trajectories = self.engine.trajectories
        if len(trajectories) != len(state["tracks"]):
            raise InputError("grid: one of this run and the saved one is adaptive, the other not")
        self.control.restore(state["control"])
        rows = self.engine.adopt(lambda: vectors, self.control.end / 2)
        self.engine.trajectories, self.handed_out = trajectories, state["handed_out"]
        for trajectory, saved in zip(trajectories, state["tracks"], strict=True):
            trajectory.restore(saved, rows[: saved["vectors"]])
            rows = rows[saved["vectors"] :]

    def _solve_projection(self, matrix: Scaled, rhs: np.ndarray, kind: str) -> np.ndarray:
        linear = LinearSolver(self.system, self.statistics)
        try:
            # The Ritz solve only corrects the interpolant by O(h²), so it needs fewer digits.
            linear.prepare(*(([], matrix) if kind == "ritz" else (matrix, [])))
            return linear.solve(rhs, 1e-8 if kind == "ritz" else 1e-13)
        except StepFailure as failure:
            raise _solver_error(failure, 0, 0.0) from None

    def _step_limit(self, guard: GrowthGuard) -> float | None:
        if len(self.orders.values) > 1 or not self.system.model.kappa.is_steady:
            return None
        if not self.system.model.capacity.is_steady or (kappa := guard.bound(0.0)) <= 0:
            return None
        ratio = float(self.orders.scaled_weights[0]) / (11 * kappa)
        return math.exp(min(700, math.log(ratio) / self.orders.values[0]))


def _checked_grid(grid: Any, stops: Iterable[float], limits_ratio: bool) -> Adaptive | np.ndarray:
    if isinstance(grid, Adaptive):
        times = checked_stops("stops", [*grid.stops, *stops], grid.end)
        return replace(grid, stops=tuple(times.tolist()))
    levels = checked_levels(grid)
    if complaint := span_complaint(grid, levels):
        warn(complaint)
    if (
        len(wanted := checked_stops("stops", stops, levels[-1]))
        and not np.isin(wanted, levels).all()
    ):
        levels = with_stops(levels, wanted)
    if limits_ratio and (complaint := ratio_complaint(levels)):
        warn(complaint)
    return levels


def _solver_error(cause: Exception, step: int, time: float) -> SolverError:
    error = SolverError(f"step {step}, from t = {time:.10g}: {cause}")
    error.step, error.time = step, time
    return error
