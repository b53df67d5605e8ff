"""Warning when a solution that must keep its sign is seen to lose it."""

from bisect import bisect_right
from typing import Any, cast

import numpy as np

from fcn_fem.errors import warn
from fcn_fem.fem.diffusion import ProblemSystem
from fcn_fem.parallel import largest
from fcn_fem.solver.record import Record
from fcn_fem.solver.run import Run
from fcn_fem.solver.step import SolvedStep
from fcn_fem.time.grids import SAME_TIME

VISIBLE = 1e-2  # of the largest size that the species has been seen at
OPENING = "sign lost"


class SignCheck:
    """A writer that warns once, at a level where the user can see the loss.

    Those are the stops and the end, and any at which a `Minimum` or a `Maximum` has its
    `shown_sign`.
    """

    stops = ()

    def open(self, run: Run, record: Record) -> None:
        self._run, system = run, run.system
        self._is_on = isinstance(system, ProblemSystem) and not system.parts[0].model.lumped
        self._is_on &= not any(text.startswith(OPENING) for text in run.warnings)
        signs = {name: getattr(entry, "shown_sign", 0) for name, entry in record.observe.items()}
        self._extremes = [(record.columns[name], sign) for name, sign in signs.items() if sign]
        self._reads = [t * (1 - 10 * SAME_TIME) for t in (*run.grid.stops, run.control.end)]
        self._passed = bisect_right(self._reads, record.times[-1]) if record.times else 0
        self._sizes = np.zeros(len(run.space.fields))
        if self._is_on:
            self._sizes = np.abs(_extremes(run, run.start.u)).max(axis=0)

    def write(self, step: SolvedStep) -> None:
        if not self._is_on:
            return
        before, self._passed = self._passed, bisect_right(self._reads, step.t)
        least = VISIBLE * self._sizes.min()
        is_seen = any(
            sign * column[-1] > least for column, sign in self._extremes if self._keeps(sign)
        )
        is_due = step.n > 0 and (is_seen or self._passed > before)
        if is_due and (found := lost_sign(self._run, step, self._sizes)):
            self._is_on = False
            warn(f"{OPENING} at t = {step.t:.3g}: {found}")

    def _keeps(self, sign: int) -> bool:
        """Whether any species must not take that sign."""
        bounds = cast(ProblemSystem, self._run.system).bounds
        return bool((bounds.low >= 0).any() if sign < 0 else (bounds.high <= 0).any())

    def close(self, solution: Any, error: BaseException | None) -> None:
        pass


def lost_sign(run: Run, step: SolvedStep, sizes: np.ndarray | None = None) -> str | None:
    """What to say if a species has. `sizes` are raised to those of this level. Collective."""
    system = run.system
    if not isinstance(system, ProblemSystem):
        return None
    sizes = np.zeros(len(system.parts)) if sizes is None else sizes
    extremes = _extremes(run, step.values())
    np.maximum(sizes, np.abs(extremes).max(axis=0), out=sizes)
    for s, (low, high) in enumerate(extremes.T):
        name, limit = system.parts[s].model.name, VISIBLE * sizes[s]
        is_below = low < -limit and system.bounds.low[s] >= 0
        if is_below or (high > limit and system.bounds.high[s] <= 0):
            degree = " with degree 1" * (system.parts[s].space.degree > 1)
            return (
                f"{name} reaches {low if is_below else high:.3g}, but the exact solution is never "
                f"{'below' if is_below else 'above'} 0. A jump, a front or a long step overshoots. "
                f"lumped=True{degree} keeps the sign; a finer mesh or shorter steps lessen the loss"
            )
    return None


def _extremes(run: Run, u: np.ndarray) -> np.ndarray:
    """The least and the largest value of each species, as two rows."""
    columns = u.reshape(-1, len(run.space.fields)).T
    return np.array([[s * largest(run.space.comm, s * c) for c in columns] for s in (-1, 1)])
