"""Refusing steps so long that growth, as by kappa > 0, makes the step matrix indefinite."""

import math
from typing import NamedTuple

import numpy as np

from fcn_fem.fem.affine import Scaled
from fcn_fem.fem.system import System
from fcn_fem.model.expressions.tree import ONE
from fcn_fem.parallel import summed
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.statistics import Statistics
from fcn_fem.time.control import StepFailure
from fcn_fem.time.schemes import Scheme
from fcn_fem.time.trajectory import StepEquation


class KnownRate(NamedTuple):
    """A growth rate, and the factors of time for which it holds."""

    rate: float
    factors: list[float]


class GrowthGuard:
    """A step needs A_0 > (1 − θ) g, where g is the growth rate of the fastest mode.

    The system bounds g for free. Only when that is not enough is g itself computed.
    """

    def __init__(self, system: System, scheme: Scheme, statistics: Statistics) -> None:
        self.system, self.scheme, self.statistics = system, scheme, statistics
        self._growth = growth = system.growth()
        self.is_steady = growth.at is None and all(term.factor == ONE for term in growth.terms)
        self._known: KnownRate | None = None
        self._constant = self.bound(0.0) if self.is_steady else math.inf
        self._mode = np.ones(system.space.size)

    def bound(self, t: float, known: KnownRate | None = None) -> float:
        """An upper bound of the growth rate, from how K has moved since it was `known`."""
        terms, at = self._growth.terms, self._growth.at
        if at is not None:
            return at(t)
        rate, then = known or (0.0, [0.0] * len(terms))
        for (factor, least, most), before in zip(terms, then, strict=True):
            change = float(factor(t=t)) - before
            rate += max(change * least, change * most)
        return rate

    def step_limit(self) -> float | None:
        """The paper's sufficient limit (c/(11 Γ(2 − α) κ))^(1/α), where its theorem applies."""
        memory = self.system.memory
        if memory.single_order is None or memory.waves or not self.is_steady:
            return None
        if (kappa := self.bound(0.0)) <= 0:
            return None
        ratio = float(memory.kernels[0].scaled_weights[0]) / (11 * kappa)
        return math.exp(min(700, math.log(ratio) / memory.single_order))

    def check(self, step: StepEquation) -> None:
        """Collective."""
        limit, t = step.lead / (1 - step.offset), step.time
        if self._constant < limit or not (bound := self.bound(t)) >= limit:
            return
        if self._known and self.bound(t, self._known) < limit:
            return
        rate = self._constant if self._known and self.is_steady else self._growth_rate(t, bound)
        if self._growth.is_all:
            self._known = KnownRate(rate, [float(term.factor(t=t)) for term in self._growth.terms])
            self._constant = rate if self.is_steady else math.inf
        if rate >= limit:
            raise StepFailure(
                f"{self._growth.name} makes the step matrix indefinite for a step of "
                f"{step.end - step.start:.4g}; the largest safe step is "
                f"{self._safe_step(rate):.4g}, and an accurate one is much shorter"
            )

    def _growth_rate(self, t: float, bound: float) -> float:
        """By inverse iteration, shifted just past the bound so that the matrix is positive."""
        system, space, shift = self.system, self.system.space, 1.001 * bound
        mass = system.mass.at(t)
        linear = LinearSolver(system, self.statistics, is_symmetric=system.is_symmetric)
        linear.prepare([(shift * scale, part) for scale, part in mass], system.stiffness.at(t))
        distance = math.inf
        for _ in range(100):
            rhs = system.apply(mass, self._mode)
            mode = linear.solve(rhs, 1e-8)
            if (square := space.dot(mode, system.apply(mass, mode))) == 0:
                return -math.inf  # every node is fixed
            previous, distance = distance, space.dot(mode, rhs) / square
            self._mode = mode / math.sqrt(square)
            if abs(previous - distance) < 1e-6 * shift or distance > 0.9 * previous > 10 * shift:
                break
        return shift - distance

    def _safe_step(self, rate: float) -> float:
        memory, short, long = self.system.memory, -600.0, 600.0  # logarithms
        for _ in range(50):
            middle = (short + long) / 2
            levels = np.array([0, math.exp(middle)])
            offsets = memory.offsets(levels[1:], self.scheme)
            with np.errstate(over="ignore"):
                leads = memory.leads(memory.rows(levels, 1, offsets, self.scheme)[..., 0], offsets)
            lead = memory.least(np.minimum(leads[0], 1e300))
            short, long = (middle, long) if lead > (1 - offsets[0]) * rate else (short, middle)
        return math.exp(short)


def refuse_reversal(
    system: System, increment: np.ndarray, storage: Scaled, stiffness: Scaled, what: str
) -> None:
    """Refuse a solved step that runs against the growth of `what`. Collective.

    Then the step matrix J = `storage` + `stiffness` takes the increment d to the opposite side.
    Each field is judged alone, since their units differ, and by both d·Jd and sign(d)·Jd, since
    sound problems keep only one of the two positive.
    """
    if system.memory.has_constraints:
        return
    space, stored = system.space, system.apply(storage, increment)
    image, d = stored + system.apply(stiffness, increment), increment[: space.owned]
    terms = np.array([d * stored, d * image, np.sign(d) * image])
    sums = summed(space.comm, np.array([terms @ field[: space.owned] for field in space.fields]))
    refuse_signs(sums, what)


def refuse_signs(sums: np.ndarray, what: str) -> None:
    """From a row for each field: the product of its increment with its storage, and the tests."""
    moving = sums[sums[:, 0] != 0]
    if len(moving) and (moving[:, 0] > 0).all() and (moving[:, 1:] < 0).all():
        raise StepFailure(f"the step is too long for the growth of {what}")
