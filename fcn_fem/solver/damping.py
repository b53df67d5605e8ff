"""Choosing the steps that use L1: those after a jump that leaves stiff modes out of balance."""

import math
from contextlib import suppress

import numpy as np

from fcn_fem.errors import NotFinite
from fcn_fem.fem.space import diagonal
from fcn_fem.fem.system import Start
from fcn_fem.parallel import largest, summed
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.jumps import JUST_AFTER_ZERO, Jump, JumpsOnGrid
from fcn_fem.solver.statistics import Statistics
from fcn_fem.solver.step_solver import StepSolver
from fcn_fem.time.control import DampingRule, StepFailure
from fcn_fem.time.ringing import FIRST_JUDGED, RINGING, Settling, settling_of_waves, steps_to_damp
from fcn_fem.time.trajectory import Level

STIFFEST = 4.0  # the largest rate of a mode, over the largest ratio of K's diagonal to M's
STIFF_SHARE = 0.4  # of an imbalance; a single mode has 1/2 where its factor turns negative
VISIBLE = 1e-3  # of the solution, that an imbalance must move over a whole run
MESH_MODES = 300.0  # modes within this factor of the stiffest are a few cells long


class Damping:
    """Judges the steps of a run from `start`. All methods are collective."""

    def __init__(self, solver: StepSolver, start: Start) -> None:
        self.solver, self.system, self.memory = solver, solver.system, solver.system.memory
        self.start, self.end = start, solver.system.end
        self._rings_long = 2 * self.memory.largest_offset >= RINGING
        self._verdicts: dict[tuple[int, int, str], bool] = {}
        self._is_steady = self.system.has_steady_matrices
        self._diagonals: tuple[np.ndarray, float] | None = None

    def first_steps(self, levels: np.ndarray) -> int:
        """How many steps to damp from the start of a fixed grid."""
        return self._count(Jump(None, JUST_AFTER_ZERO * levels[1]), levels, self.start.u)

    def rule_on(self, levels: np.ndarray) -> DampingRule | None:
        """The rule for the jumps on a fixed grid, or None if no datum changes."""
        if self.system.forcing.is_steady:
            return None
        # At a lower order ringing is gone within a few steps, so only a late jump matters.
        skipped = 0 if self._rings_long else max(len(levels) - FIRST_JUDGED, 0)
        jumps = JumpsOnGrid(self.system.forcing, levels[skipped:])

        def rule(last: Level, end: float) -> bool:
            if (jump := jumps.last(end)) is None:
                return False
            first = int(np.searchsorted(levels, jump.after)) - 1
            if last.n == first:
                return self._count(jump, levels[first:], self.solver.coordinates.expand(last.u)) > 0
            return last.offset == 0 and last.n < first + self._needed(levels[first:], jump.after)

        return rule

    def settling(self, boundary_jumps: np.ndarray) -> Settling:
        """Where adaptive steps must start short, and how short."""
        if self.memory.waves and len(boundary_jumps):
            return settling_of_waves(boundary_jumps, self.memory)
        with suppress(StepFailure, NotFinite):
            t = JUST_AFTER_ZERO * self.end
            if self._rings_long and (stiffest := STIFFEST * self._fastest(t)) > 0:
                step, origins = min(self.memory.duration(stiffest), self.end), {*boundary_jumps}
                jump, rate = Jump(None, JUST_AFTER_ZERO * step), stiffest / MESH_MODES
                if self.start.is_rough or self._is_out_of_balance(jump, self.start.u, rate):
                    origins.add(0.0)
                return Settling(frozenset(origins), step)
        return Settling()

    def _count(self, jump: Jump, levels: np.ndarray, u: np.ndarray) -> int:
        """How many steps to damp from `levels[0]`, where the solution is `u`."""
        with suppress(StepFailure, NotFinite):  # the step itself will meet it, and can say when
            if needed := self._needed(levels, jump.after):
                rate = float(self.memory.rate(np.diff(levels[: needed + 1]).max()))
                if jump.before is None and self.start.is_rough and not self._may_grow(jump, rate):
                    return needed
                return needed if self._is_out_of_balance(jump, u, rate) else 0
        return 0

    def _may_grow(self, jump: Jump, rate: float) -> bool:
        """Whether an L1 step could be indefinite where the scheme's own is not."""
        return 2 * self.solver.guard.bound(jump.after) > rate

    def _needed(self, levels: np.ndarray, t: float) -> int:
        # A reaction may be stiff at states that the run has yet to reach, and the diagonal of a
        # general M does not show the modes in which it nearly vanishes.
        is_known = self.system.is_diffusive and self.system.nonlinearity is None
        stiffest = STIFFEST * self._diagonal(t)[1] if is_known else math.inf
        return steps_to_damp(levels, self.memory, stiffest)

    def _diagonal(self, t: float) -> tuple[np.ndarray, float]:
        """The diagonal of M, and the largest ratio of K's to it."""
        system = self.system
        if self._diagonals is None or not self._is_steady:
            mass, stiffness = system.diagonals(t)
            stores = mass != 0  # all do, but for some fixed unknowns of a form
            ratio = largest(system.space.comm, stiffness[stores] / mass[stores])
            self._diagonals = np.where(stores, np.abs(mass), 1.0), ratio
        return self._diagonals

    def _fastest(self, t: float) -> float:
        """The same ratio, with what the laws add to K at the start."""
        system, (mass, ratio) = self.system, self._diagonal(t)
        if system.nonlinearity is None:
            return ratio
        parts = [(scale, diagonal(part)) for scale, part in system.linearised(self.start.u, t)]
        return max(ratio, largest(system.space.comm, system.vector(parts, len(mass)) / mass))

    def _residual(self, u: np.ndarray, t: float, field: np.ndarray) -> np.ndarray:
        """F + N(u) − K u in one `field`, with the data and the boundary values of time `t`."""
        system, space, u = self.system, self.system.space, u.copy()
        fixed = system.fixed_with_ghosts
        u[fixed] = system.vector(system.values.at(t), space.size)[fixed]
        residual = system.vector(system.load.at(t), space.owned)
        residual -= system.apply(system.stiffness.at(t), u)
        if system.nonlinearity is not None:
            residual += system.nonlinearity.load(u, t)
        residual[system.fixed] = 0
        return residual * field[: space.owned]

    def _is_out_of_balance(self, jump: Jump, u: np.ndarray, rate: float) -> bool:
        """Each field is judged alone, since their units differ."""
        if self._may_grow(jump, rate):
            return False
        return any(self._is_stiff(jump, u, rate, field) for field in self.system.space.fields)

    def _is_stiff(self, jump: Jump, u: np.ndarray, rate: float, field: np.ndarray) -> bool:
        """Whether much of the residual r that the jump makes is in stiff modes.

        With (A_0 M + (1 − θ) K) d = r, the part (1 − θ) K d of r is in modes that settle within the
        step. A reaction counts towards K.
        """
        system, space, t = self.system, self.system.space, jump.after
        residual = after = self._residual(u, t, field)
        mass = self._diagonal(t)[0]
        floor = VISIBLE * self.memory.rate(self.end) * space.dot(mass, np.abs(u) * field)
        if jump.before is None:  # data that rise from 0 are not quite 0 just after the start
            later = self._residual(u, t / JUST_AFTER_ZERO, field)
            floor += 10 * VISIBLE * space.dot(np.sign(later), later)
        else:
            residual = after - self._residual(u, jump.before, field)
        if not (size := space.dot(np.sign(residual), residual)) > floor:
            return False
        # A train of doses makes the same residual again and again, and one solve serves all.
        shape = f"{space.dot(residual / size, residual / size / mass):.4e}"
        key = id(field), round(math.log2(rate)), shape
        if key not in self._verdicts or not self._is_steady or system.nonlinearity is not None:
            with np.errstate(all="ignore"):
                stiff = after - self._residual(u + self._response(residual, u, t, rate), t, field)
                parts = np.array([stiff, residual]) / size
                (square, along), (_, whole) = summed(space.comm, parts @ (parts / mass).T)
            # Growth, which has along < 0, does not ring.
            self._verdicts[key] = not (along < 0 or square < STIFF_SHARE**2 * whole)
        return self._verdicts[key]

    def _response(self, residual: np.ndarray, u: np.ndarray, t: float, rate: float) -> np.ndarray:
        """(1 − θ) d, for a step whose A_0 is about `rate`."""
        system = self.system
        stiffness, weight = system.linearised(u, t), 1 - self.memory.largest_offset
        linear = LinearSolver(system, Statistics())
        linear.prepare(
            [(rate * c, part) for c, part in system.mass.at(t)],
            [(weight * c, part) for c, part in stiffness],
        )
        return weight * linear.solve(residual, 1e-6)
