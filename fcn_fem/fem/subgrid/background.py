"""What a datum would be without its narrow peaks and dips.

A peak is narrow if no wide area nearby reaches its level, so a jump between two wide areas is
none. In the terms of mathematical morphology, the background lies between the datum's opening and
its closing, and the excess over it is the top-hat transform.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fcn_fem.fem.subgrid.profiles import Profile
from fcn_fem.fem.subgrid.screening import FAINT
from fcn_fem.fem.subgrid.support import Support, lattice
from fcn_fem.parallel import largest, together

REACH = 4  # elements: how far off a wide area may be, as from the corner of a box
CALLABLE_SAMPLES = 200_000


@dataclass(frozen=True)
class Criteria:
    """What counts as a peak. They are stricter for data that lead to a warning than for loads."""

    needs_ring: bool  # whether a wide area is all elements around a vertex, or else one element
    over_variation: float  # the least excess, over the background's variation nearby,
    over_level: float  # and over its size there
    roughness: float  # the least gap between two Gauss rules, over the element's range


LOAD = Criteria(needs_ring=True, over_variation=0.5, over_level=0, roughness=0.001)
BOUNDARY_VALUE = Criteria(needs_ring=False, over_variation=1, over_level=0, roughness=0.05)
COEFFICIENT = Criteria(needs_ring=False, over_variation=2, over_level=1, roughness=0.05)


class Background:
    """The `floor` and `ceiling` that wide areas reach, near each of `elements`. Collective.

    `samples` has a column for each element, and `extremes` are their least and greatest, or the
    bounds if there are any. `span` is the range of the background, and `height` its largest size.
    A peak counts if its excess is above the `margin`.
    """

    def __init__(
        self, support: Support, elements: np.ndarray, profile: Profile, criteria: Criteria
    ) -> None:
        comm, self.criteria = support.comm, criteria
        self._linear, self._vertices = support.space.linear, support.vertices(elements).T.copy()
        s = _sample_points(support, profile)
        with together(comm):
            blocks = np.array_split(elements, 1 + len(elements) * len(s) // 2**15)
            self.samples = np.hstack([_sample(support, block, profile, s) for block in blocks])
        least, most = self.extremes = np.fmin.reduce(self.samples), np.fmax.reduce(self.samples)
        if profile.has_bounds:
            low, high = profile.bounds(*support.box(support.nodes(elements)))
            self.extremes = np.fmin(low, least), np.fmax(high, most)
        self.ceiling, self.floor = self._opening(least), -self._opening(-most)
        is_known = np.isfinite(self.ceiling) & np.isfinite(self.floor)
        self.ceiling[~is_known], self.floor[~is_known] = np.inf, -np.inf
        ceiling, floor = self.ceiling[is_known], self.floor[is_known]
        self.span = max(largest(comm, ceiling) + largest(comm, -floor), 0.0)
        self.height = max(largest(comm, np.abs([ceiling, floor])), 0.0)
        self.variation = np.where(is_known, np.maximum(self.ceiling - self.floor, 0), 0)
        level = np.where(is_known, np.maximum(np.abs(self.ceiling), np.abs(self.floor)), 0)
        self.margin = criteria.over_variation * self.variation + criteria.over_level * level
        if not profile.is_reciprocal:
            self.margin += FAINT * self.span + 1e-12 * self.height

    def excess(self, rows: Any, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """How far the values from `least` to `most` reach outside the background in `rows`."""
        with np.errstate(invalid="ignore"):
            return np.fmax(np.fmax(most - self.ceiling[rows], self.floor[rows] - least), 0)

    def peak(self, rows: Any, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """The excess where it counts, and else zero."""
        excess = self.excess(rows, least, most)
        return np.where(excess > self.margin[rows], excess, 0.0)

    def spread(self, values: np.ndarray, steps: int) -> np.ndarray:
        """The largest value within `steps` elements of each: a dilation. Collective."""
        values = values.astype(float)
        for _ in range(steps):
            values = self._at_vertices(values).max(axis=0)
        return values

    def _at_vertices(self, values: np.ndarray) -> np.ndarray:
        """For each vertex of each element, the largest value in the elements around it."""
        found = np.full(self._linear.size, -np.inf)
        for vertices in self._vertices:
            np.maximum.at(found, vertices, values)
        return self._linear.greatest(found)[self._vertices]

    def _opening(self, least: np.ndarray) -> np.ndarray:
        least = np.where(np.isnan(least), -np.inf, least)
        if self.criteria.needs_ring:
            least = -self._at_vertices(-least).min(axis=0)
        return self.spread(least, REACH)


def _sample_points(support: Support, profile: Profile) -> np.ndarray:
    """Just inside the corners, so as not to meet a jump between elements, and in between."""
    dimension = support.dimension
    corners = lattice([0.0, 1.0], dimension)
    if support.is_simplex:
        corners = corners[corners.sum(axis=1) <= 1]
    each = (CALLABLE_SAMPLES / support.count) ** (1 / dimension)
    count = 1 if profile.has_bounds else int(np.clip(each, 1, (64, 12, 5)[dimension - 1]))
    inside = lattice((np.arange(count) + 0.4142) / count, dimension)
    return np.vstack([1e-5 + (1 - 2e-5) * corners, inside])


def _sample(support: Support, elements: np.ndarray, profile: Profile, s: np.ndarray) -> np.ndarray:
    """The values at `s`; for a callable also at the points where assembly will read it."""
    return profile.values(support.points(s, elements, with_quadrature=not profile.has_bounds)).T
