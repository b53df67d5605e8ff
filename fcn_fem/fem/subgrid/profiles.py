"""A scalar datum at one time, as a function of position alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.expressions.cases import by_cases
from fcn_fem.model.expressions.intervals import Interval, enclose
from fcn_fem.model.expressions.tree import Node
from fcn_fem.model.fields import Shape

Datum = Node | Shape


class _Points(QuadratureBlock):
    """Points of no rule, which is all that a callable needs of a block."""

    def __init__(self, x: np.ndarray) -> None:
        self.x, self.shape = x, x.shape[1:]


@dataclass(frozen=True)
class Profile:
    """An expression, or the shape of a callable, at time `t`; or the reciprocal of either."""

    datum: Datum
    t: float = 0.0
    is_reciprocal: bool = False

    @property
    def has_bounds(self) -> bool:
        return isinstance(self.datum, Node)

    def axes(self, dimension: int) -> list[int]:
        """The axes along which it may vary."""
        names = self.datum.variables if isinstance(self.datum, Node) else "xyz"
        return [axis for axis in range(dimension) if "xyz"[axis] in names]

    def values(self, x: Any) -> np.ndarray:
        """The values at the points with the coordinates `x`; NaN for any that is not finite."""
        shape = np.broadcast_shapes(*(axis.shape for axis in x))
        if isinstance(self.datum, Node):
            values = self.datum(t=self.t, **dict(zip("xyz", x, strict=False)))
        else:
            values = self.datum(_Points(x), self.t) if x.size else 0.0
        with np.errstate(all="ignore"):
            values = np.divide(1.0, values) if self.is_reciprocal else values
        return np.broadcast_to(np.where(np.isfinite(values), values, np.nan), shape)

    def bounds(self, low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
        """Bounds of an expression over the boxes with these corners, by interval arithmetic."""
        assert isinstance(self.datum, Node)
        box = {axis: Interval(a, b) for axis, a, b in zip("xyz", low, high, strict=False)}
        found = enclose(by_cases(self.datum), box | {"t": Interval(self.t, self.t)})
        shape = np.broadcast_shapes(*(axis.shape for axis in low))
        least, most = found.low, found.high
        if self.is_reciprocal:  # of a datum that must be positive
            with np.errstate(all="ignore"):
                least, most = (1 / np.where(bound > 0, bound, 0.0) for bound in (most, least))
        return np.broadcast_to(least, shape), np.broadcast_to(most, shape)
