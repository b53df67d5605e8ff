"""The discrete Caputo formulas. A scheme is data: where it is centred and what it interpolates."""

import math
from dataclasses import dataclass

from fcn_fem.errors import choice


@dataclass(frozen=True)
class Scheme:
    """A formula for the derivative at t_(n−θ), from interpolants of the levels.

    `offset` is θ, or None for the value that gives second order. With `quadratic_past`, interval
    k < n uses the quadratic through levels k − 1, k and k + 1. With `quadratic_last`, interval n
    uses the one through the last three levels, unless it is over `most_growth` times the one
    before. Otherwise an interval uses a straight line.
    """

    name: str
    offset: float | None
    quadratic_past: bool
    quadratic_last: bool
    most_growth: float = math.inf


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
