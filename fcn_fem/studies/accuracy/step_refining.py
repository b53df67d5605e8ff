"""Shortening the steps of a plan, against runs with steps twice as long."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.errors import SolverError, holding_warnings
from fcn_fem.solver.run import Run
from fcn_fem.solver.solution import levels_of
from fcn_fem.studies.accuracy.candidate import Candidate, Difference, March
from fcn_fem.studies.accuracy.goals import Goals
from fcn_fem.studies.accuracy.steps import DAMPED, StepPlan
from fcn_fem.time.adaptive.request import DEFAULT_TOLERANCE, Adaptive, adaptive
from fcn_fem.time.control import Grid

ROUGH = 0.03  # the relative time error on which a mesh is judged
AIM = 0.7  # of the allowed error
ROUGH_ROUNDS, FINAL_ROUNDS = 3, 12
SEARCH_MARGIN, FINEST_SEARCH = 30, 1e-6  # on the tolerance of a run that looks for switches
JUMPING_LAW = (
    "a law has a test of the solution in it. If it jumps there, the errors that are stated miss "
    "that of the time of crossing; smooth it, as with tanh, for digits that can be trusted"
)
MOST_RESCUES = 8
RESCUED_SPAN = 4.0  # times the end of a step that failed: no step is longer up to then


class Pair(NamedTuple):
    """A march over a plan, one with halved steps, and the `time` error of the second."""

    coarse: March
    fine: March
    time: Difference


class StepRefiner:
    """Holds the `plan`, which lands on the user's levels. All methods are collective.

    `limit` says what has kept the steps from getting shorter, if anything has.
    """

    def __init__(self, grid: Grid, goals: Goals, options: Mapping[str, Any]) -> None:
        self.goals, self.options = goals, options
        self._kept = getattr(grid, "levels", ())
        self._request = grid if isinstance(grid, Adaptive) else adaptive(grid.end, stops=grid.stops)
        self.limit: str | None = None
        self.warnings: list[str] = []  # about the data in time
        self._rescues = 0

    def begin(self, base: Candidate) -> None:
        request, run = self._request, base.run
        with holding_warnings(self.warnings):
            events = run.preview.events(request)
        if (damped := self.options.get("damped_steps")) is None:
            damped = DAMPED if run.scheme.offset is None else 0
        self.plan = StepPlan.first(self.goals.times, self._kept, events, int(damped))
        if (shares := np.diff(self.plan.levels) / (2 * request.max_step)).max() > 1:
            self.plan = self.plan.divided(np.maximum(1.3 * shares, 1))
        if request.tolerance < DEFAULT_TOLERANCE:
            self._follow(run, request)
        if (laws := run.system.nonlinearity) is not None and laws.may_switch:
            # Only an adaptive run finds the times at which a law switches.
            tolerance = max(self.goals.tightest / SEARCH_MARGIN, FINEST_SEARCH)
            with suppress(SolverError):  # the plan's own steps may still get through
                self._follow(run, replace(request, tolerance=tolerance))
            if laws.may_jump:
                self.warnings.append(JUMPING_LAW)

    def _follow(self, run: Run, request: Adaptive) -> None:
        """Make no step longer than an adaptive run's."""
        with holding_warnings([]):
            levels = levels_of(Run(run.problem, request, **self.options))
        self.plan = self.plan.limited((levels[1:] + levels[:-1]) / 2, 2 * np.diff(levels))

    def roughly(self, base: Candidate, coarse: March | None) -> Pair:
        """Just well enough to judge the mesh. `coarse` is the march over the plan, if known."""

        def allowed(values: np.ndarray) -> np.ndarray:
            return np.fmax(ROUGH * np.abs(values), self.goals.allowed(values))

        return self._refine(base, self._pair(base, coarse), allowed, ROUGH_ROUNDS, reshape=True)

    def in_earnest(
        self, base: Candidate, pair: Pair, allowed: Callable[[np.ndarray], np.ndarray]
    ) -> Pair:
        """From a rough `pair`, to the errors that are `allowed` for given values."""
        return self._refine(base, pair, allowed, FINAL_ROUNDS, reshape=False)

    def _refine(
        self,
        base: Candidate,
        pair: Pair,
        allowed: Callable[[np.ndarray], np.ndarray],
        rounds: int,
        reshape: bool,
    ) -> Pair:
        goals, order, most = self.goals, base.time_order, self._request.max_steps
        for _ in range(rounds):
            _, fine, time = pair
            goals.drop_noise(fine.read, time.sizes, partial(base.scales, fine))
            excess = goals.excess(time.sizes, allowed(fine.read))
            if excess.max() <= 1:
                break
            has_digit = time.sizes < 0.1 * np.abs(fine.read)
            needs = np.minimum((excess / AIM) ** (1 / order), np.where(has_digit, 100, 3))
            # In whole eighths of a doubling, so that rounding does not move the levels.
            needs = np.where(excess > 1, 2 ** (np.ceil(8 * np.log2(needs.clip(1.25))) / 8), 0)
            bends = (fine.grid.levels, fine.values) if reshape else None
            plan = self.plan.finer(goals.times, needs, bends)
            if 2 * len(plan.levels) > most:
                self.limit = f"it would take more than max_steps = {most} steps"
                break
            self.plan = plan
            pair = self._pair(base)
            aimed_at = np.where(excess > 1, np.abs(time.read), np.nan)
            goals.note("time", pair.fine.read - pair.time.read, pair.time.read, aimed_at)
        return pair

    def _pair(self, base: Candidate, coarse: March | None = None) -> Pair:
        grids = self.plan.grids()
        coarse, fine = coarse or base.march(grids[0]), base.march(grids[1])
        shared = fine.values[:, np.searchsorted(fine.grid.levels, coarse.grid.levels)]
        gaps = coarse.values - shared
        errors = gaps / (2**base.time_order - 1)
        # A value that halving has cut by over half may be all error, as a norm of ringing is.
        is_lost = (np.abs(gaps) > np.abs(shared)) & (np.abs(shared) > np.abs(errors))
        errors = np.where(is_lost, np.copysign(shared, gaps), errors)
        return Pair(coarse, fine, Difference(coarse, errors))

    def rescue(self, failure: SolverError) -> bool:
        """Shorten the steps around one that failed, as Newton's method or growth may need."""
        self._rescues += 1
        if not failure.step or failure.time is None or self._rescues > MOST_RESCUES:
            return False
        levels, steps = self.plan.levels, np.diff(self.plan.levels)
        n = np.searchsorted(levels, failure.time, "right") - 1
        shares = np.where(levels[:-1] < RESCUED_SPAN * levels[n + 1], 2 * steps / steps[n], 1)
        if 2 * shares.sum() > self._request.max_steps:
            return False
        self.plan = self.plan.divided(shares.clip(1))
        return True
