"""A step with a nonlinear term, by Newton's method with an old Jacobian.

From a predicted increment, one correction is usually enough. What it leaves is known from the rate
at which corrections fall, and that is measured every few steps.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np

from fcn_fem.fem.system import Nonlinearity
from fcn_fem.solver.full.branch import PoleGuard
from fcn_fem.solver.full.equations import StepEquations
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.full.predictor import predicted
from fcn_fem.solver.full.stopping import Correction, StoppingRule
from fcn_fem.solver.growth import refuse_reversal
from fcn_fem.time.control import StepFailure
from fcn_fem.time.trajectory import StepEquation

SLOW = 0.35  # the rate of contraction at which the Jacobian is renewed
SUREST = 0.08  # the least rate that is believed without a second correction
FORGETTING = 0.9  # of the rounding that was seen, at each step. Kinks only look like it
SPARE = 6  # further corrections under one Jacobian, which cost about as much as a new one
VOUCHED_STEPS, SURGE = 12, 10.0  # that a measured rate holds for, unless the residual grows so much
DRIFT, FAR_DRIFT = 0.04, 0.7  # in log A_0: under one matrix, and before its solver is chosen anew
LOOSEST, TIGHTEST, EXACT = 0.2, 1e-3, 1e-7  # reductions of the linear solves
STIFF = 300.0  # over the stiffness, the loosest reduction that hides no smooth error
MOST_FULL, MOST_DAMPED, PICARD_ROUNDS = 25, 40, (8, 16, 32, 64, 128)  # corrections
SETTLED = 0.02  # of the aim: a correction of Picard's that is the last
DIVERGED = 1e6  # the growth of the residual at which full corrections are given up
SHORTEST_SHARE = 1e-9  # of a damped correction


class Diverged(Exception):
    """Says why an attempt has failed."""


class Measured(NamedTuple):
    """The `rate` by which a correction cut a `residual`. It is trusted for some more `steps`."""

    rate: float = math.inf
    residual: float = 0.0
    steps: int = 0


class Newton:
    """Unless it is `fast`, each correction has a new Jacobian. All methods are collective."""

    def __init__(self, nonlinearity: Nonlinearity, linear: LinearSolver, fast: bool) -> None:
        self.nonlinearity, self.linear, self.fast = nonlinearity, linear, fast
        self.system, self.space = linear.system, linear.space
        linear.serves_newton = True
        self.poles = PoleGuard(self.system, nonlinearity)
        self.rule = StoppingRule(self.system, fast and not linear.is_ill_conditioned)
        self._keeps_jacobian = fast and nonlinearity.is_smooth
        self._jacobian: Any = None
        self._failed_at = math.inf
        self._spare = 0  # corrections since it was made, besides the first of each step
        self._prepared = self._filled = np.empty(0)  # the scales of the matrix's parts
        self._pole: str | None = None  # the law whose pole the last trial crossed
        self._measured, self._gain = Measured(), math.inf  # the gain is excess over residual

    def solve(self, equations: StepEquations, guess: np.ndarray | None = None) -> np.ndarray:
        """The free entries of the increment. Newton's full corrections are tried first."""
        step, nothing = equations.step, np.zeros(self.space.size)
        self._failed_at = self._failed_at if step.start else math.inf
        self.rule.forget_noise(FORGETTING if self.nonlinearity.is_smooth else 0.0)
        if guess is None and self.fast and step.recent is not None:
            increments, levels = step.recent()
            # Not the ghosts: extrapolating them would magnify their rounding from step to step.
            owned = increments[:, : self.space.owned]
            guess = self.space.with_ghosts(predicted(self.space.comm, owned, levels, step.end))
            guess[self.system.fixed_with_ghosts] = 0
        with self.linear.statistics.timing("solves"), np.errstate(all="ignore"):
            try:
                free = self._iterate(equations, nothing if guess is None else guess, False)
            except (Diverged, StepFailure) as failure:
                if isinstance(failure, StepFailure) and failure.final:
                    raise
                free = self._rescue(equations)
            self.nonlinearity.check(cast(np.ndarray, self.poles.reference), step.time)
        return self.system.centred(free)

    def _rescue(self, equations: StepEquations) -> np.ndarray:
        """By damped corrections, and then by rounds of Picard's iteration with Newton's after each.

        They begin at the last level, or else at the last state for which the laws were defined.
        """
        free, reference = np.zeros(self.space.size), self.poles.reference
        self._jacobian = None
        if reference is not None and not self._defined(equations, free)[1] < math.inf:
            free = (reference - equations.step.u) / equations.weight
            free[self.system.fixed_with_ghosts] = 0
        try:
            return self._iterate(equations, free, True)
        except Diverged as failure:
            cause = failure
        with suppress(Diverged):
            # Where all rounds have failed before, shorter steps are the cheaper way out.
            for count in PICARD_ROUNDS[: 1 if equations.step.start >= self._failed_at else None]:
                free, is_settled = self._picard(equations, free, count)
                if is_settled:
                    return self._accepted(equations, free, False)
                with suppress(Diverged):
                    return self._iterate(equations, free, False)
        self._jacobian, self._failed_at = None, equations.step.start or math.inf
        raise StepFailure(f"Newton's method failed: {cause}")

    def _picard(
        self, equations: StepEquations, free: np.ndarray, count: int
    ) -> tuple[np.ndarray, bool]:
        """The iterate after `count` of Picard's corrections, and whether they have settled."""
        self._jacobian, last, share = None, None, 1.0
        for _ in range(count):
            residual, norm = self._defined(equations, free)
            if not norm < math.inf:
                raise Diverged
            chords = self.nonlinearity.jacobian(equations.level(free), equations.step.time, True)
            stiffness = [*equations.stiffness, (-equations.weight, chords)]
            self.linear.prepare(equations.storage, stiffness, is_new=True)
            found = self._correction(equations.step, free, residual, EXACT)
            if last is not None:
                if self.rule.is_rounding(found) or max(found.excess, last.excess) < SETTLED:
                    return free + found.vector, True
                swings = self.space.dot(found.vector, last.vector) < 0
                share = max(share / 2, 0.05) if swings else min(1.5 * share, 1.0)
            free, last = free + share * found.vector, found
        return free, False

    def _iterate(self, equations: StepEquations, free: np.ndarray, damped: bool) -> np.ndarray:
        residual = equations.residual(free)
        norm = first = self._norm(residual)
        last: Correction | None = None
        is_hard = False
        for count in range(MOST_DAMPED if damped else MOST_FULL):
            if not norm < DIVERGED * first + 1e-300:
                raise Diverged("the laws are not defined, or the solution is blowing up")
            is_fresh = self._prepare(equations, free, renew=damped or not self._keeps_jacobian)
            if is_fresh and len(self.space.fields) > 1:  # the units may have changed
                norm = self._norm(residual)
                first = first if count else norm
            reduction = EXACT if damped else self._reduction(norm)
            found = self._correction(equations.step, free, residual, reduction)
            is_hard |= is_fresh or count > 1
            self._spare = 0 if is_fresh else self._spare + (count > 0)
            if count == 0:
                self._gain = found.excess / norm if norm else self._gain
            if self.rule.is_rounding(found, last if is_fresh else None) or (
                count == 0 and not damped and found.suffices(self._trusted_rate(norm, reduction))
            ):
                return self._accepted(equations, free + found.vector, is_hard)

            before, share = (free, residual, norm), 1.0
            if damped:
                free, residual, norm, share = self._searched(equations, free, found.vector, norm)
            else:
                norm = self._norm(residual := equations.residual(free := free + found.vector))
            # An old Jacobian that is too steep makes small corrections, but leaves the residual.
            # And stiff rows can hide the others in that, so alone it vouches for little.
            rate = max(norm / before[2], found.excess / last.excess if last else SUREST)
            if self.linear.is_ill_conditioned:  # the residual is mostly rounding
                rate = found.excess / last.excess if last else math.inf
            if count < 2:
                self._measured = Measured(rate, first, VOUCHED_STEPS)
            if share == 1 and found.suffices(rate):
                return self._accepted(equations, free, is_hard)
            last = found if share == 1 else None
            if not rate <= SLOW and (last is None or rate < math.inf or not norm < math.inf):
                self._jacobian = None
            if not is_fresh and not norm < 2 * before[2]:  # the old Jacobian has led astray
                (free, residual, norm), last = before, None
        raise Diverged(
            "it does not settle; the step may be too long, or a "
            "law may jump as u passes some value, and should then be smoothed"
        )

    def _correction(
        self, step: StepEquation, free: np.ndarray, residual: np.ndarray, reduction: float
    ) -> Correction:
        self.linear.statistics.newton_iterations += 1
        return self.rule.judged(step, free, self.linear.solve(residual, reduction))

    def _prepare(self, equations: StepEquations, free: np.ndarray, renew: bool) -> bool:
        """Bring the solver's matrix up to date, and say whether its Jacobian is new."""
        if renew := renew or self._jacobian is None or self._spare >= SPARE:
            level = equations.level(free)
            self._jacobian = self.nonlinearity.jacobian(level, equations.step.time)
            stiffness = [(scale / equations.weight, part) for scale, part in equations.stiffness]
            self.rule.heed_growth([*stiffness, (-1.0, self._jacobian)], level, equations.step.time)
            if len(self.space.fields) > 1:
                self.linear.balance(self.rule.lengths(level)[0])
        stiffness = [*equations.stiffness, (-equations.weight, self._jacobian)]
        scales = np.array([scale for scale, _ in (*equations.storage, *stiffness)])
        drift = np.full(2, math.inf)
        if not renew and self.system.has_affine_matrices:
            ratios = scales / np.array([self._prepared, self._filled])
            drift = np.fmax.reduce(np.abs(np.log(ratios.clip(0))), axis=1)  # 0/0 is no change
        if drift[0] > FAR_DRIFT:
            self.linear.prepare(equations.storage, stiffness, is_new=renew and not self.fast)
            self._prepared = self._filled = scales
        elif drift[1] > (1e-9 if self.rule.grows_from_tails else DRIFT):
            self.linear.fill([*equations.storage, *stiffness])
            self._filled = scales
        return renew

    def _reduction(self, norm: float) -> float:
        """A solve need leave no less than the step may, by how far the last one went."""
        if not self._keeps_jacobian or self.linear.is_ill_conditioned or self.rule.grows_from_tails:
            return EXACT
        expected = self._gain * norm
        reduction = min(max(0.4 / expected, TIGHTEST), LOOSEST) if expected > 0 else TIGHTEST
        return max(min(reduction, STIFF / self.linear.stiffness), EXACT)

    def _trusted_rate(self, norm: float, reduction: float) -> float:
        """That which was measured in an earlier step, if it can still hold."""
        rate, residual, steps = self._measured
        self._measured = Measured(rate, residual, steps - 1)
        is_like = self._keeps_jacobian and steps > 0 and norm <= SURGE * residual and rate <= SLOW
        return max(rate, reduction, SUREST) if is_like else math.inf

    def _norm(self, residual: np.ndarray) -> float:
        scaled = residual / self.linear.units if len(self.space.fields) > 1 else residual
        return math.sqrt(self.space.dot(scaled, scaled))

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
        moves, sizes = np.linalg.norm(self.rule.lengths(correction, free), axis=1)
        return norm < math.inf and (self.linear.is_ill_conditioned or moves <= 1e-3 * sizes)

    def _accepted(self, equations: StepEquations, free: np.ndarray, is_hard: bool) -> np.ndarray:
        if pole := self.poles.crossed(level := equations.level(free), equations.step.time):
            raise Diverged(_beyond(pole))
        # Too long a step has false roots, at which the Jacobian is not positive.
        if is_hard and self._jacobian is not None:
            parts = [*equations.stiffness, (-equations.weight, self._jacobian)]
            refuse_reversal(self.system, free, equations.storage, parts, "the reaction")
        self.poles.reference = level
        return free


def _beyond(law: str) -> str:
    return (
        f"{law} has a pole that the solution would pass. If the exact one cannot, the elements "
        "overshoot: use lumped=True, or write the denominator so that it cannot vanish"
    )
