"""The loop of solving, estimating and refining.

The mesh is judged on a coarse grid, against a run of a higher degree. Only on the last mesh are the
steps refined in earnest, against runs with steps twice as long.
"""

import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fcn_fem.errors import SolverError
from fcn_fem.model.problem import Problem
from fcn_fem.solver.statistics import Statistics
from fcn_fem.studies.accuracy.candidate import Candidate, Difference, March
from fcn_fem.studies.accuracy.discretisation import Discretisation, NoRoom
from fcn_fem.studies.accuracy.goals import Goals
from fcn_fem.studies.accuracy.mesh_refining import MeshRefiner
from fcn_fem.studies.accuracy.sharp_data import between_nodes
from fcn_fem.studies.accuracy.step_refining import Pair, StepRefiner
from fcn_fem.studies.accuracy.steps import Planned, StepPlan
from fcn_fem.time.control import Grid

# Factors from a difference to a bound. At a corner the higher degree keeps half of the error.
SPACE_MARGIN, TIME_MARGIN = 2.0, 1.6
SPACE_SHARE = 0.8  # of what is allowed
MOST_MESHES = 30
WORTH_RELAXING = 1e-6
ROUNDING = 1e-14  # of an observable's scale; two runs can agree to the last bit by chance
COSTLY = 4000  # unknowns in 3D, from which the solves of a check outweigh all else
CHECK_SHARE = 0.3  # of the allowed error, as a bound on those solves; they leave a hundredth of it
ONLY_TIME = (
    "accuracy: only the steps are refined for a FormProblem, whose space is its own, so the errors "
    "leave out the mesh's. Solve on a finer mesh too, and compare"
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The last `grid`, the `errors` on it with a row for each observable, and what to warn of."""

    grid: Planned
    errors: np.ndarray
    includes_mesh: bool
    warnings: list[str]


class Search:
    """Meets the `goals` for `problem`, or comes as near as it can. All methods are collective.

    `watch` is called after every step of every run, and `keep` before each new mesh or degree, when
    `state` is all that is needed to go on. With `progress`, each gets a line.
    """

    def __init__(
        self,
        problem: Any,
        grid: Grid,
        observe: Mapping[str, Any],
        goals: Goals,
        options: Mapping[str, Any],
        max_unknowns: int,
    ) -> None:
        observe = between_nodes(observe) if isinstance(problem, Problem) else observe
        self.goals, self.options, self.given = goals, dict(options), (problem, observe)
        self.steps = StepRefiner(grid, goals, self.options)
        self.meshes: MeshRefiner | None = None
        if isinstance(problem, Problem):
            self.meshes = MeshRefiner(Discretisation(problem, observe), max_unknowns)
        self.watch: Callable[[], None] = lambda: None
        self.keep: Callable[[], None] = lambda: None
        self.progress = False
        self.costs = Statistics()  # of the candidates that were dropped
        self.marches = 0
        self.space_errors: np.ndarray | None = None  # of the last mesh, with signs, at the reads
        self._base: Candidate | None = None
        self._has_plan = False
        self._aimed_at = np.full(goals.given_up.shape, np.nan)  # the errors to be cut
        self.limit: str | None = None  # that has kept the mesh from getting finer

    @property
    def present(self) -> tuple[Any, Mapping[str, Any]]:
        """The latest problem, and its observables."""
        latest = self.meshes and self.meshes.latest
        return (latest.problem, latest.observe) if latest else self.given

    @property
    def base(self) -> Candidate:
        """The candidate of the `present` problem."""
        if self._base is None or self._base.run.problem is not self.present[0]:
            self._base = None  # its memory is free before the next is made
            self._base = self.candidate(*self.present)
        return self._base

    def candidate(self, problem: Any, observe: Mapping[str, Any]) -> Candidate:
        return Candidate(problem, observe, self.goals.times, self.options, self._note)

    def _note(self, n: int) -> None:
        self.marches += n == 0
        self.watch()

    def run(self) -> Outcome:
        """Afterwards the last march of the `base` is the result."""
        if not self._has_plan:
            self.steps.begin(self.base)
        known: Outcome | March | None = None
        for left in reversed(range(MOST_MESHES)):
            self.keep()
            try:
                known = self._round(known, may_refine=left > 0)
            except SolverError as failure:
                if not (left and self.steps.rescue(failure)):
                    raise
                known = None
            if isinstance(known, Outcome):
                break
        assert isinstance(known, Outcome)
        return known

    def _round(self, known: Any, may_refine: bool) -> Outcome | March | None:
        """The outcome if this mesh is the last, or else the next base's march if it is `known`."""
        if self.meshes:
            before = self.meshes.latest
            try:
                self.meshes.follow_data(self.goals.times[-1], self.goals.tightest)
            except NoRoom as error:
                self.limit = str(error)
            known = known if self.meshes.latest is before else None
        pair = self.steps.roughly(self.base, known)
        space, known, is_refined = self._try_mesh(pair.coarse, may_refine)
        if is_refined:
            return known

        def left_for_time(values: np.ndarray) -> np.ndarray:
            allowed = self.goals.allowed(values)
            taken = 0 if space is None else SPACE_MARGIN * space.sizes
            taken = taken + self._defect * np.abs(values)
            rest = np.where(taken < allowed, allowed - taken, 0.2 * taken)
            return np.fmax(rest, (1 - SPACE_SHARE) * allowed) / TIME_MARGIN

        self.space_errors = None if space is None else space.read
        stalled = self.goals.given_up.copy()
        if space is not None:  # a mesh that has stalled with some digits is no excuse for the steps
            self.goals.given_up &= space.sizes >= 0.1 * np.abs(pair.fine.read)
        pair = self.steps.in_earnest(self.base, pair, left_for_time)
        self.goals.given_up |= stalled
        return self._outcome(pair, space)

    def _try_mesh(
        self, coarse: March, may_refine: bool
    ) -> tuple[Difference | None, March | None, bool]:
        """The mesh's error, the next base's march if it is known, and whether there is a next."""
        meshes, goals, base = self.meshes, self.goals, self.base
        if meshes is None:
            return None, None, False
        try:
            higher = meshes.higher()
        except NoRoom as error:
            self.limit = f"the run of a higher degree that measures it could not be made: {error}"
            return None, None, False
        check = self.candidate(higher.problem, higher.observe)
        finer = self._checked(check, coarse)
        space = Difference(coarse, coarse.values - finer.values)
        goals.note("space", finer.read, space.read, self._aimed_at)
        goals.drop_noise(finer.read, space.sizes, lambda: base.scales(coarse))
        excess = self._excess(coarse, finer)
        if self.progress and meshes.comm.rank == 0:
            print(
                f"{base.run.space.unknowns} unknowns of degree {meshes.degree}: the mesh's error "
                f"is {excess.max():.2g} times what it may be",
                file=sys.stderr,
                flush=True,
            )
        try:
            if excess.max() > 1 and not may_refine:
                raise NoRoom(f"{MOST_MESHES} meshes were not enough")
            if excess.max() > 1:
                meshes.refine(base, check, higher, space, finer, excess)
        except NoRoom as error:
            self.limit = str(error)
        if meshes.latest.problem is base.run.problem:
            self.costs._add_costs(check.run.statistics)
            return space, None, False
        self._aimed_at = np.where(excess > 1, np.abs(space.read), np.nan)
        self.costs._add_costs(base.run.statistics)
        if meshes.latest is not higher:
            self.costs._add_costs(check.run.statistics)
            return space, None, True
        self._base = check
        return space, finer, True

    def _checked(self, check: Candidate, coarse: March) -> March:
        """A check that passes needs few digits, and so few solves. Any other is made in full.

        The ranks then change the third digit of the errors, which only 3D is worth.
        """
        space = check.run.space
        if space.dimension == 3 and space.unknowns > COSTLY and check.run.solver.has_basis:
            with np.errstate(all="ignore"):
                share = np.min(self.goals.allowed(coarse.read) / self.base.scales(coarse))
            if CHECK_SHARE * share > WORTH_RELAXING:
                finer = check.march(coarse.grid, float(CHECK_SHARE * share))
                if self._excess(coarse, finer).max() < 0.9:
                    return finer
        return check.march(coarse.grid)

    @property
    def _defect(self) -> float:
        return self.meshes.defect if self.meshes else 0.0

    def _excess(self, coarse: March, finer: March) -> np.ndarray:
        allowed = SPACE_SHARE / SPACE_MARGIN * self.goals.allowed(finer.read)
        return self.goals.excess(Difference(coarse, coarse.values - finer.values).sizes, allowed)

    def _outcome(self, pair: Pair, space: Difference | None) -> Outcome:
        march, said = pair.fine, [*self.steps.warnings, *self.base.warnings]
        in_time, in_space = pair.time.on(march), 0.0 if space is None else space.on(march)
        # The two may cancel, but neither is known well enough to count on that in full.
        errors = 1.25 * np.abs(in_time + in_space) + 0.2 * (np.abs(in_time) + np.abs(in_space))
        errors += self._defect * np.abs(march.values)
        errors[:, march.reads] += ROUNDING * np.nan_to_num(self.base.scales(march))
        if self.meshes is None:
            said.append(ONLY_TIME)
        elif space is None:
            said.append(f"accuracy: the errors leave out the mesh's, because {self.limit}")
        limit = (space and self.limit) or self.steps.limit
        said += self.meshes.warnings(self.goals.tightest) if self.meshes else []
        said += self.goals.complaints(march.read, errors[:, march.reads], limit)
        return Outcome(march.grid, errors, space is not None, said)

    def state(self) -> dict[str, Any]:
        """Plain values and arrays, but for the mesh."""
        return {
            "plan": asdict(self.steps.plan),
            "warnings": self.steps.warnings,
            "goals": self.goals.state(),
            "meshes": self.meshes and self.meshes.state(),
            "aimed_at": self._aimed_at,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """From a search with the same request."""
        self.steps.plan, self._has_plan = StepPlan(**state["plan"]), True
        self.steps.warnings = state["warnings"]
        self.goals.restore(state["goals"])
        if self.meshes:
            self.meshes.restore(state["meshes"])
        self._aimed_at = state["aimed_at"]
