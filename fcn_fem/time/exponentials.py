"""The distant past as a sum of exponentials, with no end time or smallest step known.

t^(−α) is an integral of s^(α−1) e^(−st), and the trapezoidal rule in log s sums it over a fixed
lattice of rates s. The past up to a time t_f then enters only through the modes
H(s) = ∫ e^(−s (t_f − σ)) du(σ). Fast modes have decayed before they are used, and below 1/t_f
H is so smooth in s that nine values interpolate it. Only the rates in between need a vector each.

All powers share these modes. A factor e^(−λt) shifts the rates by λ, so each λ has a block of
modes of its own, and a plain exponential is a block of one.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.time.kernels import BUBBLE_WEIGHTS, NODES, Kernel

SPACING = 0.4  # of the lattice in log s; the relative error is about 4e-10
DECAYED = 23.0  # e^(−23) is 1e-10
SLOW_NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2  # in units of the largest slow rate
SLOW_DEPTH = 80  # lattice rates further down than this cannot be told from zero


def _interpolation(points: np.ndarray) -> np.ndarray:
    """The matrix that takes values at the slow nodes to values at `points`."""
    at_nodes, at_points = (
        np.polynomial.chebyshev.chebvander(2 * x - 1, len(SLOW_NODES) - 1)
        for x in (SLOW_NODES, points)
    )
    return np.linalg.solve(at_nodes.T, at_points.T).T


SLOW_LATTICE = _interpolation(np.exp(SPACING * np.arange(-SLOW_DEPTH, 1)))


class Block(NamedTuple):
    """The modes for the parts of all kernels that decay at this `rate`."""

    rate: float
    has_powers: bool


def blocks_of(kernels: Iterable[Kernel]) -> tuple[Block, ...]:
    parts = [part for kernel in kernels for part in kernel.parts if part.order < 1]
    rates = sorted({part.rate for part in parts})
    return tuple(Block(r, any(part.order > 0 for part in parts if part.rate == r)) for r in rates)


@dataclass(frozen=True)
class Modes:
    """Each block holds the slow nodes up to lattice index `slow`, then the lattice up to `fast`."""

    blocks: tuple[Block, ...]
    slow: int
    fast: int

    @classmethod
    def needed(cls, blocks: tuple[Block, ...], folded_until: float, age: float) -> "Modes":
        """The modes for a past that ends at `folded_until` and is next used `age` later."""
        slow = math.floor(-math.log(folded_until) / SPACING)
        return cls(blocks, slow, max(slow, math.ceil(math.log(DECAYED / age) / SPACING)))

    @cached_property
    def _unshifted(self) -> np.ndarray:
        lattice = np.exp(SPACING * np.arange(self.slow, self.fast + 1))
        return np.concatenate([lattice[0] * SLOW_NODES, lattice[1:]])

    @cached_property
    def _places(self) -> list[slice]:
        sizes = [len(self._unshifted) if block.has_powers else 1 for block in self.blocks]
        return [slice(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes))]

    @cached_property
    def rates(self) -> np.ndarray:
        pairs = zip(self.blocks, self._places, strict=True)
        return np.concatenate([b.rate + self._unshifted[: p.stop - p.start] for b, p in pairs])

    def transfer_from(self, old: "Modes") -> np.ndarray:
        """The matrix that takes the `old` modes to these. New fast modes start from zero."""
        rates = self._unshifted
        lattice = np.eye(len(rates), len(old._unshifted), k=self.slow - old.slow)
        if self.slow != old.slow:
            slow = min(len(rates), len(SLOW_NODES) + old.slow - self.slow)
            lattice[:slow] = 0
            points = rates[:slow] / math.exp(SPACING * old.slow)
            lattice[:slow, : len(SLOW_NODES)] = _interpolation(points)
        transfer = np.zeros((len(self.rates), len(old.rates)))
        for block, rows, columns in zip(self.blocks, self._places, old._places, strict=True):
            transfer[rows, columns] = lattice if block.has_powers else 1
        return transfer

    def intake(self, levels: np.ndarray, quadratic: bool) -> np.ndarray:
        """What the increments between `levels` add to each mode at `levels[-2]`.

        The last interval is not taken in: it only shapes the quadratic on the one before it.
        """
        steps = levels[1:] - levels[:-1]
        own, following = steps[:-1], steps[1:]
        z = np.maximum(np.outer(self.rates, own), 1e-300)
        decay = np.exp(np.outer(self.rates, levels[1:-1] - levels[-2]))
        mean = -np.expm1(-z) / z
        intake = np.zeros((len(self.rates), len(steps)))
        intake[:, :-1] = decay * mean
        if quadratic:
            by_rule = z / 2 * (np.exp(-np.minimum(z, 1)[..., None] * NODES) @ BUBBLE_WEIGHTS)
            moment = np.where(z < 1, by_rule, ((1 + np.exp(-z)) / 2 - mean) / z)
            tilt = decay * moment * (2 * own / (own + following))
            intake[:, :-1] -= tilt
            intake[:, 1:] += tilt * (own / following)
        return intake

    def weights(self, gaps: np.ndarray, kernel: Kernel) -> np.ndarray:
        """Each mode's weight in k ∗ u′, a row for each gap after the folded past."""
        weights, orders = np.zeros((len(gaps), len(self.rates))), kernel.orders
        for (rate, _), place in zip(self.blocks, self._places, strict=True):
            if place.stop > place.start + 1 and (
                lattice := _lattice(kernel, rate, self.slow, self.fast)
            ):
                weights[:, place] = lattice.weights(gaps)
            if rate:
                weights[:, place.start] += kernel.weights @ ((kernel.rates == rate) & (orders == 0))
                weights[:, place] *= np.exp(-rate * gaps)[:, None]
        return weights


class Lattice(NamedTuple):
    """Σ sizes·t^(−orders) as a sum of exponentials, with these `rates` and `densities`.

    The rates further down act as rate 0, and their `series` is geometric.
    """

    orders: np.ndarray
    sizes: np.ndarray
    rates: np.ndarray
    densities: np.ndarray
    series: float

    def weights(self, gaps: np.ndarray) -> np.ndarray:
        """Those of one block of modes."""
        terms = np.exp(np.multiply.outer(-gaps, self.rates)) * self.densities
        slow = terms[:, : SLOW_DEPTH + 1] @ SLOW_LATTICE
        lowest: Any = self.series
        if (decays := gaps * self.rates[0] >= 1e-11).any():  # then they are what the others leave
            left = np.power.outer(gaps, -self.orders) @ self.sizes - terms.sum(axis=1)
            lowest = np.where(decays, left, lowest)
        slow[:, 0] += lowest
        return np.concatenate([slow, terms[:, SLOW_DEPTH + 1 :]], axis=1)


@lru_cache(maxsize=64)
def _lattice(kernel: Kernel, rate: float, slow: int, fast: int) -> Lattice | None:
    """For the powers of the `kernel` that are tempered at that `rate`, if there are any."""
    if not (is_power := (kernel.rates == rate) & (kernel.orders > 0)).any():
        return None
    orders, sizes = kernel.orders[is_power], (kernel.scaled_weights * (1 - kernel.orders))[is_power]
    density = SPACING * sizes / [math.gamma(order) for order in orders]
    logs = SPACING * np.arange(slow - SLOW_DEPTH, fast + 1)
    series = np.exp(logs[0] * orders) / np.expm1(SPACING * orders) @ density
    return Lattice(orders, sizes, np.exp(logs), np.exp(np.outer(logs, orders)) @ density, series)
