"""All the kernels of a system, and the scheme that steps them together."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fcn_fem.time.kernels import Kernel, kernel_rows
from fcn_fem.time.schemes import Scheme

STABLE_GROWTH = 1 + math.sqrt(2)  # of the steps, under a quadratic through the last three levels
LOG_TIMES = np.linspace(-600, 600, 1201)


@dataclass(frozen=True, eq=False)
class Memory:
    """The k_j of Σ M_j (k_j ∗ u′), with what step control needs to know of the M_j.

    Each row of `shares` holds the weights of the kernels in some part of the body.
    `has_constraints` says that some equations have no time derivative.
    """

    kernels: tuple[Kernel, ...]
    shares: np.ndarray = field(default_factory=lambda: np.ones((1, 1)))
    has_constraints: bool = False

    @property
    def single_order(self) -> float | None:
        """α, if the whole memory is a multiple of D^α."""
        return self.kernels[0].single_order if len(self.kernels) == 1 else None

    @cached_property
    def stepped(self) -> tuple[Kernel, ...]:
        """Each kernel as it is stepped, with no order above 1. The orders below are theirs."""
        return tuple(kernel.stepped for kernel in self.kernels)

    @cached_property
    def waves(self) -> list[int]:
        """The places of the kernels of an order above 1."""
        return [j for j, kernel in enumerate(self.kernels) if kernel.is_wave]

    @cached_property
    def highest_order(self) -> float:
        return max(map(_highest_order, self.stepped))

    @cached_property
    def lowest_order(self) -> float:
        return min((p.order for k in self.stepped for p in k.parts if p.order), default=1.0)

    @cached_property
    def largest_offset(self) -> float:
        """The most that Alikhanov's θ can be."""
        return 0.0 if self.has_constraints else min(map(_highest_order, self.stepped)) / 2

    def scheme_for(self, scheme: Scheme) -> Scheme:
        """`scheme`, made fit for this memory.

        One θ cannot centre several kernels, so all get the quadratic on the last interval, at the
        least of their θ: a larger one is unstable. A constraint must hold at t_n itself, or its
        error alternates in sign. So then θ is 0.
        """
        if scheme.offset is not None or (len(self.kernels) == 1 and not self.has_constraints):
            return scheme
        offset = 0.0 if self.has_constraints else None
        return replace(scheme, offset=offset, quadratic_last=True, most_growth=STABLE_GROWTH)

    def convergence_order(self, scheme: Scheme) -> float:
        """The order that a smooth solution has at least: 2, or 2 − α with straight lines."""
        return 2.0 if scheme.quadratic_past else 2 - self.highest_order

    def offsets(self, steps: np.ndarray, scheme: Scheme) -> np.ndarray:
        """θ for each step size."""
        offsets = [kernel.offsets(steps, scheme) for kernel in self.stepped]
        return offsets[0] if len(offsets) == 1 else np.min(offsets, axis=0)

    def rows(
        self, levels: np.ndarray, first: int, offsets: np.ndarray, scheme: Scheme
    ) -> np.ndarray:
        """The `kernel_rows` of each `stepped` kernel, by step, kernel and increment."""
        rows = [kernel_rows(levels, first, offsets, kernel, scheme) for kernel in self.stepped]
        return np.array(rows).swapaxes(0, 1)

    def leads(self, stepped: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The factor on the increment in each k_j ∗ u′, from the A_0 by step and kernel.

        It is A_0 itself, or c·A_0²/(1 − θ) for a wave c·D^α, as `waves.py` derives.
        """
        leads = stepped.copy() if self.waves else stepped
        for j in self.waves:
            leads[:, j] *= self.kernels[j].weights[0] * stepped[:, j] / (1 - offsets)
        return leads

    def least(self, values: np.ndarray) -> np.ndarray:
        """The least over the body of Σ_j share_j·value_j, where j is the last axis."""
        return values[..., 0] if len(self.kernels) == 1 else (values @ self.shares.T).min(axis=-1)

    def contrast(self, values: np.ndarray) -> float:
        """The largest over the least, in the body, of Σ_j share_j·value_j."""
        sums = self.shares @ values
        return float(sums.max() / sums.min())

    def rates(self, duration: float | np.ndarray) -> np.ndarray:
        """The `Kernel.rate` of each kernel, along a last axis."""
        return np.array([kernel.rate(duration) for kernel in self.kernels]).T

    def rate(self, duration: float | np.ndarray) -> np.ndarray:
        """The least derivative, anywhere in the body, of a unit change over `duration`."""
        return self.least(self.rates(duration))

    def duration(self, rate: float) -> float:
        """The time at which `rate` has that value."""
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(np.log(self.rate(np.exp(LOG_TIMES))))
        return math.exp(np.interp(-math.log(rate), -logs, LOG_TIMES))


def _highest_order(kernel: Kernel) -> float:
    """A tempered kernel acts like an ordinary derivative over long times."""
    return 1.0 if kernel.is_tempered else float(kernel.orders.max())
