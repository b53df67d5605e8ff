"""The orders of the time derivative, with their weights."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fcn_fem.errors import InputError, finite


@dataclass(frozen=True)
class Orders:
    """The operator Σ c_i D^(α_i): `values` are the α_i and `weights` the c_i."""

    values: tuple[float, ...]
    weights: tuple[float, ...]

    @classmethod
    def of(cls, alpha: "float | Mapping[float, float] | Orders") -> "Orders":
        """Check one order, or a mapping of orders to weights."""
        if isinstance(alpha, Orders):
            return alpha
        terms = {}
        for order, weight in alpha.items() if isinstance(alpha, Mapping) else [(alpha, 1.0)]:
            if not 0 < finite("alpha", order) <= 1:
                raise InputError(f"alpha: got {order!r}, expected 0 < alpha <= 1")
            if finite(f"alpha: the weight of order {order}", weight) < 0:
                raise InputError(f"alpha: order {order} has weight {weight}, expected 0 or more")
            if weight > 0:
                terms[float(order)] = float(weight)
        if not terms:
            raise InputError(f"alpha: got {alpha!r}, expected an order with a weight above 0")
        return cls(tuple(terms), tuple(terms.values()))

    @cached_property
    def alphas(self) -> np.ndarray:
        return np.array(self.values)

    @cached_property
    def scaled_weights(self) -> np.ndarray:
        """c_i / Γ(2 − α_i), the factor that all kernels of an order share."""
        return np.array(self.weights) / [math.gamma(2 - alpha) for alpha in self.values]

    @property
    def has_memory(self) -> bool:
        return min(self.values) < 1

    def rate(self, duration: float | np.ndarray) -> np.ndarray:
        """Σ c_i t^(−α_i): the size of the derivative of a unit change over `duration`."""
        return np.power.outer(duration, -self.alphas) @ self.weights

    def duration(self, rate: float) -> float:
        """The time at which the largest term of `rate` has that value."""
        logs = (np.log(self.weights) - math.log(rate)) / self.alphas
        return math.exp(min(logs.max(), 700))
