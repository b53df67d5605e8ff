"""One discrete solution as it advances: its latest levels and its history."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.time.grids import offset_time
from fcn_fem.time.history import History
from fcn_fem.time.memory import Memory
from fcn_fem.time.schemes import SCHEMES, Scheme
from fcn_fem.time.waves import wave_step

LONG = 4000  # entries, from which one pass over the history for all planned steps pays


class Span(NamedTuple):
    """A step's place in time."""

    start: float
    end: float
    offset: float


class StepEquation(NamedTuple):
    """Σ M_j (past_j + leads_j·d) + R(u + (1 − offset)·d) = 0, for the increment d up to `end`.

    `leads` is a column of each kernel's A_0, `lead` their least effect anywhere, and `offset` the
    paper's θ. A residual of size r changes the solution by about r / `rate`, however many steps it
    lasts. `planned` lists this step and those to follow, and `recent` gives the last increments
    with the levels that bound them.
    """

    start: float
    end: float
    offset: float
    leads: np.ndarray
    lead: float
    rate: float
    u: np.ndarray
    past: np.ndarray
    planned: Callable[[], list[Span]]
    recent: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None

    @property
    def span(self) -> Span:
        return Span(self.start, self.end, self.offset)

    @property
    def time(self) -> float:
        """t_(n−θ), where the equation holds."""
        return offset_time(self.start, self.end, self.offset)

    @property
    def end_time(self) -> float:
        """Where the boundary values of the new level are read."""
        return offset_time(self.start, self.end, 0.0)


@dataclass(slots=True)
class Level:
    """A computed level, with the offset of the step that led to it, and its rows k_j ∗ u′.

    `halves` has the v of each wave.
    """

    n: int
    t: float
    offset: float
    u: np.ndarray
    derivatives: np.ndarray
    halves: np.ndarray


class PlannedStep(NamedTuple):
    end: float
    offset: float
    lead: float
    rate: float
    leads: np.ndarray
    weights: np.ndarray


class Trajectory:
    """Advances a solution by any steps, and can take back those that are not yet settled.

    The first `damped` steps use the L1 formula, which does not let stiff modes ring. Waves start
    at the `initial_rate`. A row of the history holds the increment of u, then that of each v.
    """

    def __init__(
        self,
        u: np.ndarray,
        memory: Memory,
        scheme: Scheme,
        compressed: bool,
        damped: int = 0,
        initial_rate: np.ndarray | None = None,
    ) -> None:
        self._parts = 1 + len(memory.waves)
        self.history = History(memory, scheme, self._parts * len(u), compressed)
        rows = (np.zeros((len(each), len(u))) for each in (memory.kernels, memory.waves))
        self.levels = [Level(0, 0.0, 0.0, u, *rows)]
        self._rates = np.zeros((min(len(memory.waves), 1), len(u)))  # u′(0), if any kernel needs it
        self._rates[:] = 0.0 if initial_rate is None else initial_rate
        self._ahead: list[np.ndarray] = []  # the past of each planned step, from the first rows
        self._summed = 0  # the number of those rows
        self.damped = damped
        self.settled = 0
        self._plan: list[PlannedStep] = []  # the next one last

    @property
    def has_plan(self) -> bool:
        return bool(self._plan)

    @property
    def next_time(self) -> float:
        return self._plan[-1].end

    def plan(self, upcoming: Sequence[float] | np.ndarray, damped: bool = False) -> None:
        """Work out the weights of the next steps together, which costs little more than one.

        `damped` steps are centred at their end, like L1, but keep the scheme's own past.
        """
        history, last = self.history, self.levels[-1]
        memory, scheme = history.memory, history.scheme
        if last.n < self.damped:  # nothing is folded yet, since the modes hold the scheme's past
            scheme, upcoming = SCHEMES["l1"], upcoming[: self.damped - last.n]
        else:
            history.fold(unsettled=last.n - self.settled)
            scheme = replace(scheme, offset=0.0, quadratic_last=False) if damped else scheme
        times = np.concatenate([[last.t], upcoming])
        offsets = memory.offsets(times[1:] - times[:-1], scheme)
        weights = history.weights(times[1:], offsets, scheme)
        leads = memory.leads(weights.diagonal(history.size, 0, 2).T, offsets)
        columns = (times[1:], offsets, memory.least(leads), memory.rate(times[1:]))
        lists = (column.tolist() for column in columns)
        self._plan = list(map(PlannedStep, *lists, leads[..., None], weights))[::-1]
        self._ahead = []
        if history.compressed and len(weights) > 2 and history.rows.shape[1] > LONG:
            self._summed, (steps, kernels, _) = history.size, weights.shape
            sums = weights[..., : history.size].reshape(steps * kernels, -1) @ history.rows
            self._ahead = list(sums.reshape(steps, kernels, -1)[::-1])

    def advance(self, solve: Callable[[StepEquation], np.ndarray]) -> None:
        """Take the next planned step. If `solve` raises, nothing has changed."""
        history, last = self.history, self.levels[-1]
        (t, offset, lead, rate, leads, weights), size = self._plan[-1], history.size
        first = self._summed if self._ahead else 0
        past = weights[:, first:size].dot(history.rows[first:])
        if self._ahead:
            past += self._ahead[-1]
        waves = []
        if self._parts > 1:
            pasts, time = past.reshape(len(past), self._parts, -1), offset_time(last.t, t, offset)
            past = pasts[:, 0].copy()
            for i, j in enumerate(history.memory.waves):
                kernel, own = history.memory.kernels[j], (pasts[j, 0], pasts[j, 1 + i])
                state = last.halves[i], self._rates[0]
                waves.append(wave_step(kernel, weights[j, size], offset, time, own, *state))
                past[j] = waves[-1].past
        known = last.t, t, offset, leads, lead, rate, last.u, past, self._spans, self._recent
        row = increment = solve(StepEquation(*known))
        self._plan.pop()
        del self._ahead[-1:]
        halves = last.halves
        if waves:
            changes = np.array([wave.known + wave.slope * increment for wave in waves])
            row, halves = np.append(increment, changes), halves + changes
        history.append(t, row)
        past += leads * increment
        self.levels.append(Level(last.n + 1, t, offset, last.u + increment, past, halves))

    def _recent(self) -> tuple[np.ndarray, np.ndarray]:
        rows, levels = self.history.recent()
        return rows[:, : len(self.levels[-1].u)], levels

    def _spans(self) -> list[Span]:
        ends, offsets, *_ = zip(*reversed(self._plan), strict=True)
        return list(map(Span, [self.levels[-1].t, *ends], ends, offsets))

    def level(self, n: int) -> Level:
        return self.levels[n - self.levels[0].n]

    def rewind(self, n: int) -> None:
        """Go back to level `n`, as if no later step had been planned or taken."""
        self._plan.clear()
        while self.levels[-1].n > n:
            self.levels.pop()
            self.history.pop()

    def settle(self, n: int, keep: int = 0) -> None:
        """Promise never to go back beyond level `n`, and drop all but `keep` levels before it."""
        self.settled = n
        del self.levels[: max(0, n - keep - self.levels[0].n)]

    def vectors(self) -> list[np.ndarray]:
        """Every vector held: each level's value, derivatives and halves, u′(0), and the history."""
        own = [row for level in self.levels for row in (level.u, *level.derivatives, *level.halves)]
        return [*own, *self._rates, *self.history.rows.reshape(-1, len(own[0]))]

    def transform(self, change: Callable[[np.ndarray], np.ndarray]) -> None:
        """Rewrite every vector in other coordinates."""
        width, self._ahead, self._rates = len(self.levels[0].u), [], change(self._rates)
        self.history.transform(lambda rows: self._joined(change(rows.reshape(-1, width))))
        self.levels = [
            Level(old.n, old.t, old.offset, *map(change, (old.u, old.derivatives, old.halves)))
            for old in self.levels
        ]

    def _joined(self, vectors: np.ndarray) -> np.ndarray:
        """As rows of the history."""
        return vectors.reshape(-1, self._parts * vectors.shape[1])

    def state(self) -> dict[str, Any]:
        """All but the `vectors`, as plain numbers."""
        return {
            "levels": [[level.n, level.t, level.offset] for level in self.levels],
            "damped": self.damped,
            "settled": self.settled,
            "history": self.history.state(),
            "vectors": len(self.vectors()),
        }

    def restore(self, state: dict[str, Any], vectors: np.ndarray) -> None:
        kernels, count = len(self.history.memory.kernels), len(state["levels"])
        each = kernels + self._parts
        own, rates, past = np.split(vectors, np.cumsum([each * count, len(self._rates)]))
        self.levels = [
            Level(n, t, offset, rows[0].copy(), *map(np.copy, np.split(rows[1:], [kernels])))
            for (n, t, offset), rows in zip(state["levels"], np.split(own, count), strict=True)
        ]
        self._rates = rates.copy()
        self.damped, self.settled = state["damped"], state["settled"]
        self.history.restore(state["history"], self._joined(past))
        self._plan.clear()
