"""One discrete solution as it advances: its latest levels and its history."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.time.grids import offset_time
from fcn_fem.time.history import History
from fcn_fem.time.memory import Memory
from fcn_fem.time.schemes import SCHEMES, Scheme


class Span(NamedTuple):
    """A step's place in time."""

    start: float
    end: float
    offset: float


class StepEquation(NamedTuple):
    """Σ M_j (past_j + leads_j·d) + R(u + (1 − offset)·d) = 0, for the increment d up to `end`.

    `leads` is a column of each kernel's A_0, `lead` their least effect anywhere, and `offset` the
    paper's θ. A residual of size r changes the solution by about r / `rate`, however many steps it
    lasts. `planned` lists this step and those to follow.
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
    """A computed level, with the offset of the step that led to it, and its rows k_j ∗ u′."""

    n: int
    t: float
    offset: float
    u: np.ndarray
    derivatives: np.ndarray


class PlannedStep(NamedTuple):
    end: float
    offset: float
    lead: float
    rate: float
    weights: np.ndarray


class Trajectory:
    """Advances a solution by any steps, and can take back those that are not yet settled.

    The first `damped` steps use the L1 formula, which does not let stiff modes ring.
    """

    def __init__(
        self, u: np.ndarray, memory: Memory, scheme: Scheme, compressed: bool, damped: int = 0
    ) -> None:
        self.history = History(memory, scheme, len(u), compressed)
        self.levels = [Level(0, 0.0, 0.0, u, np.zeros((len(memory.kernels), len(u))))]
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
        leads = memory.least(weights.diagonal(history.size, 0, 2).T)
        columns = (
            column.tolist() for column in (times[1:], offsets, leads, memory.rate(times[1:]))
        )
        self._plan = list(map(PlannedStep, *columns, weights))[::-1]

    def advance(self, solve: Callable[[StepEquation], np.ndarray]) -> None:
        """Take the next planned step. If `solve` raises, nothing has changed."""
        history, last = self.history, self.levels[-1]
        (t, offset, lead, rate, weights), size = self._plan[-1], history.size
        leads, past = weights[:, size : size + 1], weights[:, :size].dot(history.rows)
        step = StepEquation(last.t, t, offset, leads, lead, rate, last.u, past, self._spans)
        increment = solve(step)
        self._plan.pop()
        history.append(t, increment)
        past += leads * increment
        self.levels.append(Level(last.n + 1, t, offset, last.u + increment, past))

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
        """Every vector held: each level's value and derivatives, then the history."""
        own = [vector for level in self.levels for vector in (level.u, *level.derivatives)]
        return [*own, *self.history.rows]

    def transform(self, change: Callable[[np.ndarray], np.ndarray]) -> None:
        """Rewrite every vector in other coordinates."""
        self.history.transform(change)
        self.levels = [
            replace(level, u=change(level.u), derivatives=change(level.derivatives))
            for level in self.levels
        ]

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
        each = 1 + len(self.history.memory.kernels)
        own, past = np.split(vectors, [each * len(state["levels"])])
        self.levels = [
            Level(n, t, offset, own[each * i].copy(), own[each * i + 1 : each * (i + 1)].copy())
            for i, (n, t, offset) in enumerate(state["levels"])
        ]
        self.damped, self.settled = state["damped"], state["settled"]
        self.history.restore(state["history"], past)
        self._plan.clear()
