"""Refusing steps so long that kappa > 0 makes the step matrix indefinite."""

import math

import numpy as np

from fcn_fem.fem.system import System
from fcn_fem.model.fields import Shape, Uniform
from fcn_fem.parallel import largest, together
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.statistics import Statistics
from fcn_fem.time.control import StepFailure
from fcn_fem.time.kernels import kernel_rows
from fcn_fem.time.orders import Orders
from fcn_fem.time.schemes import Scheme
from fcn_fem.time.trajectory import StepEquation


class GrowthGuard:
    """A step needs A_0 > (1 − θ) g, where g is the growth rate of the fastest mode.

    kappa / capacity bounds g for free. Only when that is not enough is g itself computed.
    """

    def __init__(
        self, system: System, orders: Orders, scheme: Scheme, statistics: Statistics
    ) -> None:
        self.system, self.orders, self.scheme, self.statistics = system, orders, scheme, statistics
        model = system.model
        self._kappa = model.kappa
        self._separates = not model.kappa.nonseparable and model.capacity.is_steady
        terms = model.kappa.terms if self._separates else ()
        self._ranges = [self._range(shape, 0.0) for _, shape in terms]
        self._nothing_known = 0.0, [0.0] * len(terms)
        self._known = self._nothing_known  # a growth rate, and kappa's factors when it held
        self._rest_is_steady = all(f.is_steady for f in model.fields if f.name.endswith(
            ("diffusivity", "velocity", "transfer")))  # fmt: skip
        self._constant = self.bound(0.0) if self._separates and model.kappa.is_steady else math.inf
        self._mode = np.ones(system.space.size)

    def bound(self, t: float, known: tuple[float, list[float]] | None = None) -> float:
        """An upper bound of the growth rate, from how kappa has moved since it was `known`."""
        if self._kappa.is_zero:
            return 0.0
        if not self._separates:
            return self._range(self._kappa, t)[1]
        rate, then = known or self._nothing_known
        for (factor, _), before, (low, high) in zip(
            self._kappa.terms, then, self._ranges, strict=True
        ):
            change = float(factor(t=t)) - before
            rate += max(change * low, change * high)
        return rate

    def check(self, step: StepEquation) -> None:
        """Collective."""
        limit, t = step.lead / (1 - step.offset), step.time
        if self._constant < limit or not (bound := self.bound(t)) >= limit:
            return
        if self._known is not self._nothing_known and self.bound(t, self._known) < limit:
            return
        rate = self._constant if self._is_exact else self._growth_rate(t, bound)
        if self._separates and self._rest_is_steady:
            self._known = rate, [float(factor(t=t)) for factor, _ in self._kappa.terms]
            self._constant = rate if self._kappa.is_steady else math.inf
        if rate >= limit:
            raise StepFailure(
                "kappa makes the step matrix indefinite for a step of "
                f"{step.end - step.start:.4g}; the largest safe step is "
                f"{self._safe_step(rate):.4g}, and an accurate one is much shorter"
            )

    @property
    def _is_exact(self) -> bool:
        return self._known is not self._nothing_known and self._kappa.is_steady

    def _range(self, shape: Shape, t: float) -> tuple[float, float]:
        """The least and the largest of `shape` / capacity."""
        system, capacity = self.system, self.system.model.capacity
        shapes = [shape, *capacity.nonseparable, *(part for _, part in capacity.terms)]
        blocks = system.blocks[: 1 if all(isinstance(s, Uniform) for s in shapes) else None]
        with together(system.space.comm):
            ratios = [np.asarray(shape(block, t) / capacity(block, t)) for block in blocks]
        low, high = (np.array([(sign * r).max() for r in ratios]) for sign in (-1, 1))
        return -largest(system.space.comm, low), largest(system.space.comm, high)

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
        short, long = -600.0, 600.0  # logarithms
        for _ in range(50):
            middle = (short + long) / 2
            levels = np.array([0, math.exp(middle)])
            offsets = self.scheme.offsets(self.orders, levels[1:])
            lead = kernel_rows(levels, 1, offsets, self.orders, self.scheme)[0, 0]
            short, long = (middle, long) if lead > (1 - offsets[0]) * rate else (short, middle)
        return math.exp(short)
