"""What varies, and the coordinates in which the optimiser moves it."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcn_fem.errors import InputError, unknown
from fcn_fem.model.problem import Problem
from fcn_fem.studies.arguments import is_argument

LEAST_ORDER = 0.01
ORDER_STRIDE = 0.2  # changes a curve about as much as a factor of e in the diffusivity


@dataclass(frozen=True)
class Unknown:
    """A value between `low` and `high`. Its coordinate is 0 at the start, and has no unit.

    `stride` is the change per unit of the coordinate, or None on a log scale.
    """

    name: str
    start: float
    low: float
    high: float
    stride: float | None
    is_order: bool = False

    def coordinate(self, value: float) -> float:
        if self.stride is not None:
            return (value - self.start) / self.stride
        return math.log(value / self.start) if value > 0 else -math.inf

    def value(self, coordinate: float) -> float:
        for bound in (self.low, self.high):
            if abs(coordinate - self.coordinate(bound)) < 1e-9:
                return bound
        if self.stride is not None:
            free = self.start + self.stride * float(coordinate)
        else:
            free = self.start * math.exp(coordinate) if coordinate < 700 else math.inf
        return min(max(free, self.low), self.high)


def values_at(unknowns: list[Unknown], point: np.ndarray) -> dict[str, float]:
    return {entry.name: entry.value(x) for entry, x in zip(unknowns, point, strict=True)}


def limits_of(unknowns: list[Unknown]) -> np.ndarray:
    """The lower and the upper bounds of the coordinates, as two rows."""
    return np.reshape([[u.coordinate(u.low), u.coordinate(u.high)] for u in unknowns], (-1, 2)).T


def altered(problem: Problem, values: Mapping[str, float]) -> Problem:
    """`problem` with the given values of its parameters and its order. Collective."""
    parameters = {name: value for name, value in values.items() if name in problem.parameters}
    order = {name: value for name, value in values.items() if name not in parameters}
    return problem.replace(parameters=parameters, **order)


def choose_unknowns(problem: Problem, vary: Any, bounds: Any) -> list[Unknown]:
    names = vary.replace(",", " ").split() if isinstance(vary, str) else vary
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        raise InputError(f"vary: got {vary!r:.80}, expected names, such as ['alpha', 'D']")
    names = sorted(names) if isinstance(names, set | frozenset) else list(names)
    if not names:
        raise InputError("vary: got no names, expected alpha or parameters")
    if not isinstance(bounds, Mapping | None):
        raise InputError(f"bounds: got {bounds!r:.80}, expected {{name: (low, high)}}")
    known = list(dict.fromkeys(["alpha"] * (problem.alpha is not None) + [*problem.parameters]))
    for name in names:
        if name == "alpha" and name not in known:
            raise InputError(
                "vary: the model has memory in place of alpha, or leaves that to its species; "
                'write the order of a term as a parameter, as in order = "a", and vary that'
            )
        if name not in known:
            raise InputError(f"vary: {unknown('parameter', name, known)}")
        if names.count(name) > 1:
            raise InputError(f"vary: got {name!r} twice")
    for name in bounds or {}:
        if name not in names:
            raise InputError(f"bounds: {unknown('varied parameter', name, names)}")
    return [_unknown(problem, name, (bounds or {}).get(name, (None, None))) for name in names]


def _unknown(problem: Problem, name: str, bounds: Any) -> Unknown:
    is_order = name not in problem.parameters or is_argument(problem, name, "order")
    start = problem.parameters.get(name, problem.alpha)
    if name == "alpha" and not is_order and problem.alpha is not None:
        raise InputError("vary: 'alpha' is both the order and a parameter; rename the parameter")
    if not isinstance(start, numbers.Real):
        raise InputError(
            f"vary: alpha is {start!r:.60}, not one number; write it in terms of parameters, and "
            "vary those"
        )
    start = float(start)
    low, high = _checked_bounds(name, bounds)
    if not low <= start <= high:
        raise InputError(f"bounds: {name} starts at {start:g}, outside {low:g} to {high:g}")
    if is_order:
        # Waves are another kind of model, so an order stays on the side of 1 where it starts.
        most = max(2 - LEAST_ORDER, start) if start > 1 else 1.0
        low, high = (low if low > 0 else min(LEAST_ORDER, start / 2)), min(high, most)
        if start > 1:
            low = max(low, min(1 + LEAST_ORDER, start))
        if low >= high:
            raise InputError(f"bounds: {name} cannot vary above {low:g}, as it is at most {most:g}")
        return Unknown(name, start, low, high, ORDER_STRIDE, is_order=True)
    if is_argument(problem, name, "rate") or is_argument(problem, name, "weight"):
        low = max(low, 0.0)
        if low >= high:
            raise InputError(f"bounds: {name} cannot vary below {high:g}, as it is at least 0")
    if start > 0 and (low >= 0 or bounds[0] is None):
        return Unknown(name, start, max(low, 0.0), high, None)
    reach = max((abs(bound) for bound in (low, high) if math.isfinite(bound)), default=0.0)
    return Unknown(name, start, low, high, abs(start) or reach / 4 or 1.0)


def _checked_bounds(name: str, bounds: Any) -> tuple[float, float]:
    if isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2:
        low = -math.inf if bounds[0] is None else bounds[0]
        high = math.inf if bounds[1] is None else bounds[1]
        if isinstance(low, numbers.Real) and isinstance(high, numbers.Real) and low < high:
            return float(low), float(high)
    raise InputError(
        f"bounds: got {bounds!r:.60} for {name}, expected (low, high) with low below high"
    )
