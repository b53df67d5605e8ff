"""The discrete Caputo formulas. A scheme is data: where it is centred and what it interpolates."""

from dataclasses import dataclass

import numpy as np

from fcn_fem.errors import choice
from fcn_fem.time.orders import Orders


@dataclass(frozen=True)
class Scheme:
    """A formula for the derivative at t_(n−θ), from interpolants of the levels.

    `offset` is θ, or None for the value that gives second order. With `quadratic_past`, interval
    k < n uses the quadratic through levels k − 1, k and k + 1; with `quadratic_last`, interval n
    uses the one through the last three levels. Otherwise an interval uses a straight line.
    """

    name: str
    offset: float | None
    quadratic_past: bool
    quadratic_last: bool

    def convergence_order(self, orders: Orders) -> float:
        """The order that a smooth solution has at least: 2, or 2 − α with straight lines."""
        return 2.0 if self.quadratic_past else 2 - max(orders.values)

    def offsets(self, orders: Orders, steps: np.ndarray) -> np.ndarray:
        """θ for each step size."""
        if self.offset is not None or len(orders.values) == 1:
            return np.full(len(steps), orders.values[0] / 2 if self.offset is None else self.offset)
        # The root that cancels the leading error is a weighted mean of the α_i / 2, whose
        # weights depend on it only weakly, so plain iteration contracts fast.
        alphas = orders.alphas
        sizes = orders.scaled_weights / (2 - alphas) * np.power.outer(steps, -alphas)
        offsets = np.full(len(steps), 0.25)
        for _ in range(50):
            shares = sizes * np.power.outer(1 - offsets, 1 - alphas)
            previous, offsets = offsets, shares @ alphas / (2 * shares.sum(axis=1))
            if np.abs(offsets - previous).max() < 1e-15:
                break
        return offsets


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("alikhanov", offset=None, quadratic_past=True, quadratic_last=False),
        Scheme("l1", offset=0.0, quadratic_past=False, quadratic_last=False),
        Scheme("l1-2", offset=0.0, quadratic_past=True, quadratic_last=True),
    )
}


def scheme_named(scheme: str | Scheme) -> Scheme:
    return scheme if isinstance(scheme, Scheme) else SCHEMES[choice("scheme", scheme, SCHEMES)]
