"""A step with a nonlinear term, by Newton's method with an old Jacobian.

From a predicted increment, one or two corrections are usually enough. An error e in the increment
is a residual of about A_0·e, which changes the solution by A_0/rate·e if it lasts. So the iteration
stops when what is left of the corrections, as their rate of contraction tells, is below
`ACCURACY`·rate/A_0 in each field.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.fem.system import Nonlinearity
from fcn_fem.parallel import summed
from fcn_fem.solver.full.branch import PoleGuard
from fcn_fem.solver.full.equations import StepEquations
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.full.predictor import predicted
from fcn_fem.solver.growth import refuse_reversal
from fcn_fem.time.control import StepFailure

ACCURACY, PLAIN_ACCURACY = 1e-7, 1e-10
ROUNDING = 1e-14  # of a field: a correction this small is the last
STALLED = 1e-8  # of the solution: corrections that stop falling below this are rounding too
SLOW = 0.25  # the rate of contraction at which the Jacobian is renewed
AGEING = 1.2  # by which a measured rate is taken to worsen with each step
SURGE = 10.0  # the growth of the residual for which that rate does not vouch
DRIFT = 0.02  # in A_0, under one matrix
LOOSEST, TIGHTEST, EXACT = 0.1, 1e-3, 1e-7  # reductions of the linear solves
MOST_FULL, MOST_DAMPED = 25, 200  # corrections
DIVERGED = 1e6  # the growth of the residual at which full corrections are given up
SHORTEST_SHARE = 1e-9  # of a damped correction


class Diverged(Exception):
    """Says why an attempt has failed."""


class Measured(NamedTuple):
    """The `rate` by which a correction cut the error, and the `residual` that it began with."""

    rate: float = math.inf
    residual: float = 0.0


class Newton:
    """Unless it is `fast`, each correction has a new Jacobian. All methods are collective."""

    def __init__(self, nonlinearity: Nonlinearity, linear: LinearSolver, fast: bool) -> None:
        self.nonlinearity, self.linear, self.fast = nonlinearity, linear, fast
        self.system, self.space = linear.system, linear.space
        self.poles = PoleGuard(self.system, nonlinearity)
        owned = self.space.owned
        self._members = np.array([field[:owned] for field in self.space.fields], dtype=float)
        self._keeps_jacobian = fast and nonlinearity.is_smooth
        self._jacobian: Any = None
        self._prepared = np.empty(0)  # the scales of the parts in the solver's matrix
        self._measured, self._gain = Measured(), math.inf
        self._noise = np.full(len(self._members), ROUNDING)

    def solve(self, equations: StepEquations, guess: np.ndarray | None = None) -> np.ndarray:
        """The free entries of the increment. Full corrections are tried first, then damped ones."""
        step, nothing = equations.step, np.zeros(self.space.size)
        if guess is None and self.fast and step.recent is not None:
            guess = predicted(self.space.comm, self.space.owned, *step.recent(), step.end)
            guess[self.system.fixed_with_ghosts] = 0
        with self.linear.statistics.timing("solves"), np.errstate(all="ignore"):
            try:
                free = self._iterate(equations, nothing if guess is None else guess, False)
            except (Diverged, StepFailure) as failure:
                if isinstance(failure, StepFailure) and failure.final:
                    raise
                free = self._rescue(equations)
            self.poles.reference = level = equations.level(free)
            self.nonlinearity.check(level, step.time)
        return self.system.centred(free)

    def _rescue(self, equations: StepEquations) -> np.ndarray:
        """From the last level, or else from the last state at which the laws were fit."""
        free, reference = np.zeros(self.space.size), self.poles.reference
        self._jacobian = None
        if reference is not None and not self._defined(equations, free)[1] < math.inf:
            free = (reference - equations.step.u) / equations.weight
            free[self.system.fixed_with_ghosts] = 0
        try:
            return self._iterate(equations, free, True)
        except Diverged as failure:
            self._jacobian = None
            raise StepFailure(f"Newton's method failed: {failure}") from None

    def _iterate(self, equations: StepEquations, free: np.ndarray, damped: bool) -> np.ndarray:
        step, judged = equations.step, self.system.is_differential
        residual = equations.residual(free)
        norm = first = self._norm(residual)
        last, is_fresh, was_renewed = None, False, False
        for count in range(MOST_DAMPED if damped else MOST_FULL):
            if not norm < DIVERGED * first + 1e-300:
                raise Diverged("the laws are not defined, or the solution is blowing up")
            is_fresh = self._prepare(equations, free, renew=damped or not self._keeps_jacobian)
            was_renewed |= is_fresh
            correction = self.linear.solve(residual, self._reduction(norm, last, damped))
            self.linear.statistics.newton_iterations += 1
            moves, sizes, changes = self._sizes(correction, step.u, free + correction)
            allowed = self._allowed(step, sizes, changes)
            excess = float(np.max(moves / allowed, initial=0, where=moves > 0))
            if last is None:
                self._gain = excess / norm if norm else self._gain
                rate = self._trusted_rate(norm)
            else:
                rate = max(excess / last[0], norm / last[1])
                self._measured = Measured(rate if count == 1 or rate < SLOW else math.inf, first)
            is_noise = (moves <= self._noise * sizes).all()
            if last is not None and rate > 2 * SLOW and is_fresh and not is_noise:
                is_noise = np.linalg.norm(moves[judged]) <= STALLED * np.linalg.norm(sizes[judged])
                if is_noise and excess > last[0] / 2:
                    self._noise = np.fmax(self._noise, np.minimum(2 * moves / sizes, STALLED))
                is_noise &= excess > last[0] / 2 or excess <= 1
            if is_noise or (rate < 1 and excess * rate <= 1 - rate):
                return self._accepted(equations, free + correction, was_renewed or count > 1)
            if last is not None and rate > SLOW:
                self._jacobian = None
                if rate > 1 and not is_fresh:  # the old Jacobian has led astray
                    last = None
                    continue
            last = excess, norm
            if damped:
                free, residual, norm, share = self._searched(equations, free, correction, norm)
                last = last if share == 1 else None
            else:
                free = free + correction
                norm = self._norm(residual := equations.residual(free))
        raise Diverged(
            f"it has not settled after {MOST_DAMPED} corrections; the step may be too long, or a "
            "law may jump as u passes some value, and should then be smoothed"
        )

    def _prepare(self, equations: StepEquations, free: np.ndarray, renew: bool) -> bool:
        """Bring the solver's matrix up to date, and say whether its Jacobian is new."""
        if renew := renew or self._jacobian is None:
            level = equations.level(free)
            self._jacobian = self.nonlinearity.jacobian(level, equations.step.time)
            if len(self._members) > 1:
                self.linear.balance(self._sizes(level)[0])
        stiffness = [*equations.stiffness, (-equations.weight, self._jacobian)]
        scales = np.array([scale for scale, _ in (*equations.storage, *stiffness)])
        if (
            renew
            or not self.system.has_affine_matrices
            or not (np.abs(scales - self._prepared) <= DRIFT * np.abs(scales)).all()
        ):
            self.linear.prepare(equations.storage, stiffness, is_new=renew and not self.fast)
            self._prepared = scales
        return renew

    def _reduction(self, norm: float, last: Any, damped: bool) -> float:
        """A solve need leave no less than the step may, by how far the last one's went."""
        if damped or not self._keeps_jacobian or self.linear.is_ill_conditioned:
            return EXACT
        return min(max(0.3 / (self._gain * norm or 1.0), TIGHTEST), LOOSEST)

    def _trusted_rate(self, norm: float) -> float:
        """That which was measured in an earlier step, if it can still hold."""
        rate, residual = self._measured
        self._measured = Measured(max(rate, TIGHTEST) * AGEING, residual)
        is_like = self._keeps_jacobian and norm <= SURGE * residual and rate < 2 * SLOW
        return max(rate, self._reduction(norm, None, False)) if is_like else math.inf

    def _allowed(self, step: Any, sizes: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """A small disturbance may grow, so it counts against its own change, if that is less."""
        accuracy = (ACCURACY if self.fast else PLAIN_ACCURACY) * step.rate / step.lead
        if step.end > step.start:
            sizes, whole = np.minimum(sizes, changes * (step.end / (step.end - step.start))), sizes
            return np.maximum(accuracy * sizes, self._noise * whole)
        return np.maximum(PLAIN_ACCURACY, self._noise) * sizes

    def _sizes(self, *vectors: np.ndarray) -> np.ndarray:
        """The lengths of each field. Those of u and an increment become the new u's and its own."""
        if len(vectors) == 3:
            vectors = vectors[0], vectors[1] + vectors[2], vectors[2]
        owned = [vector[: self.space.owned] for vector in vectors]
        if len(self._members) == 1:
            squares = [[vector.dot(vector)] for vector in owned]
        else:
            squares = [self._members.dot(vector * vector) for vector in owned]
        return np.sqrt(summed(self.space.comm, np.array(squares)))

    def _norm(self, residual: np.ndarray) -> float:
        return math.sqrt(self.space.dot(residual, residual))

    def _defined(self, equations: StepEquations, free: np.ndarray) -> tuple[np.ndarray, float]:
        """The residual and its norm, which is infinite beyond a pole."""
        residual = equations.residual(free)
        self._pole = self.poles.crossed(equations.level(free), equations.step.time)
        return residual, math.inf if self._pole else self._norm(residual)

    def _searched(
        self, equations: StepEquations, free: np.ndarray, correction: np.ndarray, norm: float
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The iterate, its residual and norm, and the share of the correction that lessens that."""
        share, pole = 1.0, None
        while share > SHORTEST_SHARE:
            residual, found = self._defined(equations, trial := free + share * correction)
            if found <= (1 - 1e-4 * share) * norm or (
                share == 1 and self._is_slight(trial, correction, found)
            ):
                return trial, residual, found, share
            share, pole = share / 2, pole or self._pole
        if pole:
            raise Diverged(_beyond(pole))
        raise Diverged(
            "no correction lessens the residual; the step may be too long, a law undefined or "
            "discontinuous there, or the solution blowing up"
        )

    def _is_slight(self, free: np.ndarray, correction: np.ndarray, norm: float) -> bool:
        """Then the residual may be mostly rounding, and cannot guide a search."""
        moves, sizes = np.linalg.norm(self._sizes(correction, free), axis=1)
        return norm < math.inf and (self.linear.is_ill_conditioned or moves <= 1e-3 * sizes)

    def _accepted(self, equations: StepEquations, free: np.ndarray, is_hard: bool) -> np.ndarray:
        if pole := self.poles.crossed(equations.level(free), equations.step.time):
            raise Diverged(_beyond(pole))
        if is_hard:  # too long a step has false roots, at which the Jacobian is not positive
            parts = [*equations.stiffness, (-equations.weight, self._jacobian)]
            refuse_reversal(self.system, free, equations.storage, parts, "the reaction")
        return free


def _beyond(law: str) -> str:
    return (
        f"{law} has a pole that the solution would pass. If the exact one cannot, the elements "
        "overshoot: use lumped=True, or write the denominator so that it cannot vanish"
    )
