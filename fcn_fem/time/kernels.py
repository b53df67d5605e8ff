"""A memory kernel, and its weights on any grid, free of cancellation.

Everything is written in ratios of times, so a first step of 1e-200 neither cancels nor overflows.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fcn_fem.errors import InputError, finite
from fcn_fem.time.schemes import Scheme

_nodes, _weights = np.polynomial.legendre.leggauss(8)
NODES, WEIGHTS = (_nodes + 1) / 2, _weights / 2
BUBBLE_WEIGHTS = NODES * (1 - NODES) * WEIGHTS
GAUSS_RANGE = 0.5  # the rule is exact to rounding below this, and the closed form above it
GAUSS_DECAY = 2.0  # the same for λτ
POWERS = np.array([1.0, 2.0])[:, None, None]  # less the order, in ∫ k dt and ∫ t k dt
FORGOTTEN = 40.0  # e^(−40) is below rounding


class PowerLaw(NamedTuple):
    """weight·t^(−order)·e^(−rate·t)/Γ(1 − order), with the transform weight·(s + rate)^(order − 1).

    Order 0 is a plain exponential, and order 1 is the δ of an ordinary derivative. An order between
    1 and 2 stands for that Caputo derivative, which has the same transform.
    """

    weight: float
    order: float
    rate: float = 0.0


@dataclass(frozen=True)
class Kernel:
    """The k of the operator k ∗ u′: a sum of `parts`. Make one with `summed` or `of`."""

    parts: tuple[PowerLaw, ...]

    @classmethod
    def summed(cls, parts: Iterable[PowerLaw]) -> "Kernel":
        """With equal parts collected, and those of no weight left out."""
        weights: dict[tuple[float, float], float] = {}
        for weight, order, rate in parts:
            key = float(order), 0.0 if order == 1 else float(rate)
            weights[key] = weights.get(key, 0.0) + float(weight)
        return cls(tuple(PowerLaw(weight, *key) for key, weight in weights.items() if weight))

    @classmethod
    def of(cls, alpha: "float | Mapping[float, float] | Kernel", waves: bool = False) -> "Kernel":
        """The kernel of Σ c_i D^(α_i), from one order or a mapping of orders to weights.

        With `waves`, orders may lie between 1 and 2. Such a kernel must be `split` to be stepped.
        """
        if isinstance(alpha, Kernel):
            return alpha
        terms = alpha.items() if isinstance(alpha, Mapping) else [(alpha, 1.0)]
        for order, weight in terms:
            if not (0 < finite("alpha", order) <= 1 or (waves and 1 < order < 2)):
                limit = "< 2" if waves else "<= 1"
                raise InputError(f"alpha: got {order!r}, expected 0 < alpha {limit}")
            if finite(f"alpha: the weight of order {order}", weight) < 0:
                raise InputError(f"alpha: order {order} has weight {weight}, expected 0 or more")
        if not (kernel := cls.summed(PowerLaw(weight, order) for order, weight in terms)).parts:
            raise InputError(f"alpha: got {alpha!r}, expected an order with a weight above 0")
        return kernel

    def split(self) -> "list[Kernel]":
        """The parts up to order 1 as one kernel, and then each higher order alone."""
        low = tuple(part for part in self.parts if part.order <= 1)
        return [Kernel(low)] * bool(low) + [Kernel((p,)) for p in self.parts if p.order > 1]

    @cached_property
    def is_wave(self) -> bool:
        return any(part.order > 1 for part in self.parts)

    @cached_property
    def stepped(self) -> "Kernel":
        """The kernel whose weights a step uses: that of D^(α/2) for a wave, or else this one."""
        return Kernel.of(self.parts[0].order / 2) if self.is_wave else self

    @cached_property
    def weights(self) -> np.ndarray:
        return np.array([part.weight for part in self.parts])

    @cached_property
    def orders(self) -> np.ndarray:
        return np.array([part.order for part in self.parts])

    @cached_property
    def rates(self) -> np.ndarray:
        return np.array([part.rate for part in self.parts])

    @cached_property
    def scaled_weights(self) -> np.ndarray:
        """c_i / Γ(2 − α_i), the factor that all weights of an order share."""
        return self.weights / [math.gamma(2 - order) for order in self.orders]

    @cached_property
    def is_tempered(self) -> bool:
        return bool(self.rates.any())

    @cached_property
    def has_past(self) -> bool:
        return bool((self.orders != 1).any())

    @cached_property
    def single_order(self) -> float | None:
        """α, if this is a multiple of the kernel of D^α."""
        return self.parts[0].order if len(self.parts) == 1 and not self.is_tempered else None

    def at(self, t: float) -> float:
        """k(t), the derivative of a unit jump at 0. An ordinary derivative has no part in it."""
        return sum(
            weight * t**-order * math.exp(-rate * t) / math.gamma(1 - order)
            for weight, order, rate in self.parts
            if order != 1
        )

    def rate(self, duration: float | np.ndarray) -> np.ndarray:
        """s·k̂(s) at s = 1/`duration`: the size of the derivative of a unit change that long."""
        sizes = np.power.outer(duration, -self.orders)
        if self.is_tempered:
            sizes = sizes * (1 + np.multiply.outer(duration, self.rates)) ** (self.orders - 1)
        return sizes @ self.weights

    def offsets(self, steps: np.ndarray, scheme: Scheme) -> np.ndarray:
        """θ for each step size: the scheme's own, or the one that gives second order.

        That is where a quadratic on the last interval adds nothing to the straight line:
        1/2 − θ = (1 − θ)·c, with c the `last_interval`'s centroid. For one order it is α/2.
        """
        if scheme.offset is not None:
            return np.full(len(steps), scheme.offset)
        if self.single_order is not None:
            return np.full(len(steps), self.single_order / 2)
        offsets, slope, before = np.full(len(steps), 0.25), np.ones(len(steps)), None
        for _ in range(20):  # the secant method, on a nearly straight line
            centroid = self.last_interval((1 - offsets) * steps)[1]
            gap = offsets - (0.5 - centroid) / (1 - centroid)
            if before is not None:
                moved = offsets - before[0]
                np.divide(gap - before[1], moved, out=slope, where=np.abs(moved) > 1e-10)
            before, offsets = (offsets, gap), offsets - gap / slope
            if np.abs(gap).max() < 1e-9:  # the error left is that times the one before
                break
        return np.maximum(offsets, 0.0)

    def last_interval(self, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of k from 0 to each `reach`, and its centroid as a share of that length."""
        orders = self.orders
        means = moments = np.power.outer(reach, -orders) * self.scaled_weights
        if self.is_tempered:
            means, moments = means * _tempering(POWERS - orders, np.outer(reach, self.rates))
        mean = means.sum(axis=1)
        return mean, moments @ ((1 - orders) / (2 - orders)) / mean

    def past_intervals(
        self, gap: np.ndarray, step: np.ndarray, next_step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The paper's a and b for intervals of length τ = `step` that ended `gap` before t_(n−θ).

        a = ∫ k(gap + τy) dy, and b = τ/(τ + τ′)·∫ (1 − 2y) k(gap + τy) dy, over 0 < y < 1.
        """
        orders, gap, length = self.orders, gap[..., None], step[..., None]
        ratio = np.maximum(length / gap, 1e-300)
        size = gap**-orders
        mean = size * np.expm1((1 - orders) * np.log1p(ratio)) / ratio
        moment = size * ratio * bubble_integral(ratio, orders) * (orders * (1 - orders))
        if self.is_tempered:
            which = self.rates > 0
            rates, spans = self.rates[which], (gap, length)
            mean[..., which], moment[..., which] = _tempered_moments(*spans, orders[which], rates)
        share = step / (step + next_step)
        return mean @ self.scaled_weights, moment @ self.scaled_weights * share


def bubble_integral(ratio: np.ndarray, alpha: np.ndarray | float) -> np.ndarray:
    """The integral over 0 < y < 1 of y (1 − y) (1 + ratio·y)^(−1−α)."""
    exponent = np.asarray(-1 - alpha)[..., None]
    result = np.exp(exponent * np.log1p(ratio[..., None] * NODES)) @ BUBBLE_WEIGHTS
    if ratio.max(initial=0) > GAUSS_RANGE:
        zeros = np.zeros(result.shape)  # adding them broadcasts faster than NumPy's own function
        wide = ratio + zeros > GAUSS_RANGE
        x, a = (ratio + zeros)[wide], (alpha + zeros)[wide]
        powers = np.array([2 - a, np.maximum(1 - a, 1e-100), -np.maximum(a, 1e-100)])
        high, middle, low = np.expm1(powers * np.log1p(x)) / powers
        result[wide] = ((2 + x) * middle - high - (1 + x) * low) / x / x / x
    return result


def _tempering(power: np.ndarray, z: np.ndarray) -> np.ndarray:
    """p·∫ y^(p−1) e^(−zy) dy over 0 < y < 1, which is e^(−z) Σ z^n/((p + 1)···(p + n))."""
    near = np.minimum(z, FORGOTTEN)
    counts = np.arange(1, 25 + int(3 * near.max(initial=0)))
    series = 1 + np.cumprod(near[..., None] / (power[..., None] + counts), axis=-1).sum(axis=-1)
    # Further out the integral is complete, and so falls like z^(−p).
    return series * np.exp(-near) * (FORGOTTEN / np.maximum(z, FORGOTTEN)) ** power


def _tempered_moments(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two integrals of `past_intervals` for each part, over its scaled weight.

    Where the kernel is smooth over the interval they are a Gauss rule, the second after
    integration by parts. Elsewhere they are differences of incomplete gamma functions.
    """
    gap, step, order, rate = np.broadcast_arrays(*arrays)
    mean, moment = np.zeros((2, *gap.shape))
    is_smooth = ((step <= GAUSS_RANGE * gap) | (order == 0)) & (rate * step <= GAUSS_DECAY)
    is_remembered = rate * gap < FORGOTTEN

    at = is_smooth & is_remembered
    g, tau, a, r = (array[at][:, None] for array in (gap, step, order, rate))
    s = g + tau * NODES
    values = (1 - a) * s**-a * np.exp(-r * s)
    mean[at], moment[at] = values @ WEIGHTS, (values * (a * (tau / s) + r * tau)) @ BUBBLE_WEIGHTS

    at = ~is_smooth & is_remembered
    g, tau, a, r = (array[at] for array in (gap, step, order, rate))
    ends = np.array([g, g + tau])
    integrals = ends**-a * (ends / tau) ** POWERS * _tempering(POWERS - a, r * ends)
    mean[at], first = integrals[:, 1] - integrals[:, 0]
    moment[at] = (1 + 2 * g / tau) * mean[at] - 2 * (1 - a) / (2 - a) * first
    return mean, moment


def kernel_rows(
    levels: np.ndarray, first: int, offsets: np.ndarray, kernel: Kernel, scheme: Scheme
) -> np.ndarray:
    """The weights of the steps n = `first`, ..., N that end at `levels[n]`, with their `offsets`.

    Entry [n − first, k − 1] multiplies the increment u^k − u^(k−1): it is the paper's A^(n)_(n−k),
    or zero for k > n. Only the intervals between the given levels count, so `levels` may be a
    recent window.
    """
    steps = levels[1:] - levels[:-1]
    rows, own = np.arange(len(offsets)), np.arange(first - 1, len(steps))
    reach = (1 - offsets) * steps[own]
    weights = np.zeros((len(rows), len(steps)))
    mean, centroid = kernel.last_interval(reach)
    weights[rows, own] = leads = mean * (1 - offsets)
    if len(steps) == 1:
        return weights

    if kernel.has_past:
        row, k = np.nonzero(np.arange(len(steps)) < own[:, None])
        gap = (levels[own[row]] - levels[k + 1]) + reach[row]
        a, b = kernel.past_intervals(gap, steps[k], steps[k + 1])
        weights[row, k] = a - b if scheme.quadratic_past else a
        if scheme.quadratic_past:
            weights[row, k + 1] += steps[k] / steps[k + 1] * b
    if scheme.quadratic_last:
        is_bent = (own > 0) & (steps[own] <= scheme.most_growth * steps[own - 1])
        shape = leads * (1 - 2 * offsets - 2 * (1 - offsets) * centroid)
        rows, own = rows[is_bent], own[is_bent]
        curvature = shape[is_bent] * steps[own] / (steps[own] + steps[own - 1])
        weights[rows, own] += curvature
        weights[rows, own - 1] -= curvature * steps[own] / steps[own - 1]
    return weights
