"""Choosing the next mesh and degree, within the limits of unknowns and memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.fem.footprint import amount
from fcn_fem.fem.scalar import space_of
from fcn_fem.mesh.local_refinement import refined_locally
from fcn_fem.mesh.whole import WholeMesh
from fcn_fem.model.problem import HIGHEST_DEGREE
from fcn_fem.parallel import together
from fcn_fem.studies.accuracy.candidate import Candidate, Difference, March
from fcn_fem.studies.accuracy.discretisation import Discretisation, NoRoom, memory_limit
from fcn_fem.studies.accuracy.indicators import Indicators
from fcn_fem.studies.accuracy.marking import halvings, share_left
from fcn_fem.studies.accuracy.sharp_data import cut_boundaries, data_defects

SMALL = 400  # cells in 1D and 2D, on which the highest degree costs hardly more than the lowest
WORTH_A_DEGREE = 1.5  # the growth in cells from which a higher degree is the cheaper cure
MOST_DUALS = 6
# By dimension: the share of the allowed error to aim at, and the most halvings of a cell at once.
AIM = {1: 0.1, 2: 0.4, 3: 0.6}
MOST_HALVINGS = {1: 6, 2: 6, 3: 4}
DEFECT_SHARE = {1: 0.02, 2: 0.1, 3: 0.2}  # of the relative accuracy
MOST_PASSES = 40
UNLUMPED = (
    "accuracy: lumped elements would need too many unknowns, so the result is from elements of a "
    "higher degree, which can undershoot at a jump. Give lumped=False, or a larger max_unknowns"
)


@dataclass(frozen=True, eq=False)
class Marks:
    """The parts by cell of some errors, each with what may be left of it. For rank 0."""

    found: list[tuple[np.ndarray, float]]
    gain: float  # of one halving, in bits

    def halvings(self, most: int, slack: float = 1.0) -> np.ndarray:
        counts = [halvings(parts, slack * aim, self.gain, most) for parts, aim in self.found]
        return np.max(counts, axis=0)


class MeshRefiner:
    """Holds the `latest` discretisation. All methods are collective."""

    def __init__(self, given: Discretisation, max_unknowns: int) -> None:
        self.given = self.latest = given
        self.comm, self.dimension = given.domain.comm, given.domain.dimension
        self.max_unknowns, self._room = max_unknowns, memory_limit(self.comm)
        self._order: float | None = None  # of the error in the cell size, as last seen
        self._expected: Any = None  # the place of the worst error, its size, and the share to stay
        self.defect = 0.0  # the relative error in the data's integrals
        is_small = self.dimension < 3 and given.cells <= SMALL and 16 * given.cells <= max_unknowns
        if is_small and given.problem.degree < HIGHEST_DEGREE and not given.problem.lumped:
            self.latest = given.raised(HIGHEST_DEGREE)

    @property
    def degree(self) -> int:
        return int(self.latest.problem.degree)

    def warnings(self, relative: float) -> list[str]:
        given, is_lumped = self.given, self.latest.problem.lumped
        cut = cut_boundaries(given.problem, given.tests, relative / 3)
        return [*cut, *[UNLUMPED] * (given.problem.lumped and not is_lumped)]

    def higher(self) -> Discretisation:
        return self.latest.higher(self._room)

    def go_to(self, whole: WholeMesh | None, degree: int) -> None:
        """A refinement of the given mesh, which rank 0 holds."""
        cells = self.comm.bcast(None if whole is None else len(whole.cells))
        if cells == self.given.cells:
            self.latest = self.given.raised(degree)
        else:
            self.latest = self.given.on(whole, degree)

    def refine(
        self,
        base: Candidate,
        check: Candidate,
        higher: Discretisation,
        space: Difference,
        finer: March,
        excess: np.ndarray,
    ) -> None:
        """Go on to a finer discretisation, which may be the `higher` one that `check` has run."""
        latest, unknowns = self.latest, base.run.space.unknowns
        per_size = self.dimension if latest.is_simplex else 1  # halvings that halve the cell size
        found = self._parts(base, check, space, finer, excess)
        marks = Marks(found, self._seen_order(space) / per_size)
        most = MOST_HALVINGS[self.dimension] if latest.is_simplex else 3
        if self._prefers_a_degree(marks, most, unknowns):
            self._raise_degree(higher)
            return
        try:
            share = self._split(marks, most, unknowns)
        except NoRoom:
            if not self._can_raise(unknowns):
                raise
            self._raise_degree(higher)
            return
        worst = [int(i) for i in np.unravel_index(excess.argmax(), excess.shape)]
        self._expected = [worst, float(space.sizes[*worst]), share]

    def follow_data(self, end: float, relative: float) -> None:
        """Split the cells in which data jump, until their `defect` is small beside `relative`."""
        d, is_simplex = self.dimension, self.latest.is_simplex
        per_size, aim = d if is_simplex else 1, DEFECT_SHARE[d] * relative
        for _ in range(MOST_PASSES):
            latest = self.latest
            found = data_defects(latest.problem, latest.observe, end)
            self.defect = max((defect.total for defect in found), default=0.0)
            if not (found := [defect for defect in found if defect.total > aim]):
                return
            gathered = [(latest.gathered(defect.shares), aim / defect.total) for defect in found]
            marks = Marks(
                [(parts, left * parts.sum() / 2) for parts, left in gathered], 1 / per_size
            )
            try:
                unknowns = space_of(latest.problem._model).unknowns * len(latest.problem._models)
                self._split(marks, per_size * (4 - d), unknowns)
            except NoRoom as error:
                raise NoRoom(f"{found[0].name} jumps inside cells, and {error}") from None

    def _split(self, marks: Marks, most: int, unknowns: int) -> float:
        """Go on to the marked mesh, or as far as there is room. Gives the share of error left."""
        by_memory = self._room / self.latest.bytes(self.degree)
        most_growth, given = min(self.max_unknowns / unknowns, by_memory), self.latest.whole
        try:
            with together(self.comm):
                whole, share = _refined(given, marks, most, most_growth) if given else (None, 1.0)
            if self.comm.bcast(whole is None):
                limit = f"max_unknowns = {self.max_unknowns}"
                limit = f"{amount(self._room)} of memory" if most_growth == by_memory else limit
                raise NoRoom(f"a finer mesh would pass the limit of {limit}")
            self.go_to(whole, self.degree)
        except InputError as error:
            raise NoRoom(f"the mesh cannot be refined: {error}") from None
        return float(self.comm.bcast(share))

    def _seen_order(self, space: Difference) -> float:
        """A corner lowers the order, which shows in what the last refinement has achieved."""
        order = self._order or self.degree + 1.0
        if self._expected:
            worst, before, share = self._expected
            with np.errstate(all="ignore"):
                order *= np.log(space.sizes[*worst] / before) / np.log(share)
            order = np.clip(np.round(8 * np.nan_to_num(order, nan=1)) / 8, 1.5, 2 * self.degree)
        self._order = float(order)
        return self._order

    def _can_raise(self, unknowns: int) -> bool:
        degree = self.degree
        raised = unknowns * ((degree + 1) / degree) ** self.dimension
        has_room = raised <= self.max_unknowns and self.latest.bytes(degree + 1) <= self._room
        return degree < HIGHEST_DEGREE and has_room

    def _prefers_a_degree(self, marks: Marks, most: int, unknowns: int) -> bool:
        """Lumping is the user's choice, so it stays unless it would take us near the limit."""
        enough = WORTH_A_DEGREE
        if self.latest.problem.lumped:
            most, enough = 4 * most, self.max_unknowns / unknowns / 2 ** (self.dimension - 1)
        growth = self.comm.bcast(_growth(marks.halvings(most)) if self.comm.rank == 0 else None)
        return growth > enough and self._can_raise(unknowns)

    def _raise_degree(self, higher: Discretisation) -> None:
        degree = self.degree + 1
        self.latest = higher if higher.problem.degree == degree else self.latest.raised(degree)
        self._order = self._expected = None

    def _parts(
        self, base: Candidate, check: Candidate, space: Difference, finer: March, excess: np.ndarray
    ) -> list[tuple[np.ndarray, float]]:
        """For the worst errors, their parts by cell on rank 0, and what may be left of them."""
        coarse, names = space.march, list(base.record.columns)
        numbers = sorted(coarse.kept)
        pairs = [(coarse.kept[n], finer.kept[n]) for n in numbers]
        indicators = Indicators(base.run, check.run, pairs)
        times, left = coarse.grid.levels[coarse.reads], excess.copy()
        found: list[tuple[np.ndarray, float]] = []
        while left.max() > 1 and len(found) < MOST_DUALS:
            row, column = np.unravel_index(left.argmax(), left.shape)
            n = coarse.kept_near(coarse.reads[column])
            gradient = check.gradient(names[row], finer.kept[n], finer.values[:, n])
            size, over = space.sizes[row, column], excess[row, column]
            error = float(np.copysign(size, -space.errors[row, n]))
            parts = indicators.of(numbers.index(n), gradient, error)
            if size > 3 * abs(finer.read[row, column]):  # no digit says what is allowed
                over = min(over, 30)
            found.append((self.latest.gathered(parts), AIM[self.dimension] * size / over))
            left[row, (times > times[column] / 2) & (times < times[column] * 2)] = 0
        return found

    def state(self) -> dict[str, Any]:
        return {"order": self._order, "expected": self._expected}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._order, self._expected = state["order"], state["expected"]


def _growth(counts: np.ndarray) -> float:
    return float(np.mean(2.0 ** counts.sum(axis=1)))


def _refined(
    given: WholeMesh, marks: Marks, most: int, most_growth: float
) -> tuple[WholeMesh | None, float]:
    """The finest mesh within `most_growth` that is worth a run, and the share of error left."""
    for slack in 1.5 ** np.arange(60):
        counts = marks.halvings(most, slack)
        share = share_left(marks.found[0][0], counts, marks.gain)
        if not counts.any() or (slack > 1 and share > 0.7):
            break
        if _growth(counts) <= most_growth:
            missing = given.points.shape[1] - counts.shape[1]
            whole = refined_locally(given, np.pad(counts, [(0, 0), (0, missing)]))
            if len(whole.cells) <= most_growth * len(given.cells):
                return whole, share
    return None, 1.0
