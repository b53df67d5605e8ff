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
    `_shown_sign`.
    """

    stops = ()

    def open(self, run: Run, record: Record) -> None:
        self._run, system = run, run.system
        self._is_on = isinstance(system, ProblemSystem) and not system.parts[0].model.lumped
        self._is_on &= not any(text.startswith(OPENING) for text in run.warnings)
        signs = {name: getattr(entry, "_shown_sign", 0) for name, entry in record.observe.items()}
        self._extremes = [(record.columns[name], sign) for name, sign in signs.items() if sign]
        self._reads = [t * (1 - 10 * SAME_TIME) for t in (*run.grid.stops, run.control.end)]
        self._passed = bisect_right(self._reads, record.times[-1]) if record.times else 0
        self._seen = _at_start(run) if self._is_on else np.zeros((2, 1))

    def write(self, step: SolvedStep) -> None:
        if not self._is_on:
            return
        before, self._passed = self._passed, bisect_right(self._reads, step.t)
        least = VISIBLE * self._seen.max(axis=0).min()
        is_seen = any(
            sign * column[-1] > least and self._keeps(sign) for column, sign in self._extremes
        )
        is_due = step.n > 0 and (is_seen or self._passed > before)
        if is_due and (found := lost_sign(self._run, step, self._seen)):
            self._is_on = False
            warn(f"{OPENING} at t = {step.t:.3g}: {found}")

    def _keeps(self, sign: int) -> bool:
        """Whether any species must not take that sign."""
        bounds = cast(ProblemSystem, self._run.system).bounds
        return bool((bounds.low >= 0).any() if sign < 0 else (bounds.high <= 0).any())

    def close(self, solution: Any, error: BaseException | None) -> None:
        pass


def lost_sign(run: Run, step: SolvedStep, seen: np.ndarray | None = None) -> str | None:
    """What to say if a species has. The `seen` extremes are raised to this level's. Collective."""
    system = run.system
    if not isinstance(system, ProblemSystem):
        return None
    extremes, seen = _extremes(run, step.values()), _at_start(run) if seen is None else seen
    np.maximum(seen, extremes, out=seen)
    for s in np.flatnonzero(seen.min(axis=0) > VISIBLE * seen.max(axis=0)):  # it has had both signs
        is_below, is_above = extremes[:, s] > VISIBLE * seen[:, s].max()
        is_below &= system.bounds.low[s] >= 0
        if is_below or (is_above and system.bounds.high[s] <= 0):
            part, value = system.parts[s], -extremes[0, s] if is_below else extremes[1, s]
            return (
                f"{part.model.name} reaches {value:.3g}, but the exact solution is never "
                f"{'below' if is_below else 'above'} 0. A jump, a front or a long step overshoots. "
                f"lumped=True{' with degree 1' * (part.space.degree > 1)} keeps the sign; a finer "
                "mesh or shorter steps lessen the loss"
            )
    return None


def _at_start(run: Run) -> np.ndarray:
    """With the data's own, as a projection may leave nothing of them but rounding."""
    vectors = (u for u in (run.start.u, run.start.given) if u is not None)
    return np.max([_extremes(run, np.where(np.isfinite(u), u, 0)) for u in vectors], axis=0)


def _extremes(run: Run, u: np.ndarray) -> np.ndarray:
    """How far each species reaches below 0 and above it, as two rows."""
    columns = u.reshape(-1, len(run.space.fields)).T
    return np.array([[largest(run.space.comm, s * c) for c in columns] for s in (-1, 1)])
