"""The cells or facets on which a datum acts, each as the image of a unit cube."""

import itertools
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import basix
import numpy as np

from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.mesh.quadrature import QuadratureBlock, Rule, tabulate
from fcn_fem.parallel import largest

SAMPLED_ELEMENTS = 1000
BULGE = 0.15  # of its size: how far a curved element may reach beyond its nodes


class Support:
    """The owned cells in the mask `cells`, or their facets in the mask `facets`. Collective.

    Element e is facet `sides[e]` of cell `cells[e]`, or that cell itself if the side is −1. A
    simplex is a collapsed cube (Duffy's map): p_j = s_j (1 − s_0) ⋯ (1 − s_(j−1)).
    """

    def __init__(
        self, space: ScalarSpace, cells: np.ndarray | None, facets: np.ndarray | None, degree: int
    ) -> None:
        self.space, self.sampler, self.comm = space, space.sampler, space.comm
        sampler, self.degree = space.sampler, degree
        self.dimension = space.dimension - (facets is not None)
        self.is_simplex = sampler.cell_type.name not in ("quadrilateral", "hexahedron")
        self._any_side = -1 if facets is None else 0
        self.is_curved = sampler.shape.degree > 1
        if facets is None:
            self.cells = np.arange(sampler.cell_count)
            self.sides = np.full(sampler.cell_count, -1)
        else:
            self.cells, self.sides = sampler.cells_and_sides(np.flatnonzero(facets))
        if cells is not None:
            self.cells, self.sides = self.cells[cells[self.cells]], self.sides[cells[self.cells]]

    def nodes(self, elements: Any) -> np.ndarray:
        """The coordinates of the mesh's nodes, with the axes (coordinate, element, node)."""
        rows = self._closure(self.sampler.shape, self.sampler.nodes, elements)
        return self.sampler.coordinates.take(rows, axis=1)

    def first_nodes(self) -> np.ndarray:
        """The coordinates of one node of each element."""
        rows = self._closure(self.sampler.shape, self.sampler.nodes, slice(None))
        return self.sampler.coordinates.take(rows[:, 0], axis=1)

    def vertices(self, elements: np.ndarray) -> np.ndarray:
        """The elements' degrees of freedom in the space of degree 1. Collective."""
        linear = self.space.linear.sampler
        return self._closure(linear.element, linear.dofs, elements)

    def box(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners of a box around the last axis of `points`, less what rounding adds to it."""
        low, high = (reduce(pick, np.moveaxis(points, -1, 0)) for pick in (np.minimum, np.maximum))
        rounding = np.minimum(2e-15 * np.maximum(np.abs(low), np.abs(high)), (high - low) / 2)
        growth = BULGE * (high - low) - rounding if self.is_curved else -rounding
        return low - growth, high + growth

    @cached_property
    def outline(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Along each axis, the least and greatest coordinate and the longest element's extent."""
        rows = self._closure(self.sampler.shape, self.sampler.nodes, slice(None))
        found = np.full((3, self.space.dimension), -np.inf)
        for start in range(0, len(rows), 8192):
            points = self.sampler.coordinates.take(rows[start : start + 8192].T, axis=1)
            low, high = points.min(axis=1), points.max(axis=1)
            found = np.maximum(
                found, [-low.min(axis=1), high.max(axis=1), (high - low).max(axis=1)]
            )
        below, above, extent = np.max(self.comm.allgather(found), axis=0)
        return -below, above, extent

    @cached_property
    def count(self) -> int:
        """The number of elements on all ranks."""
        return self.comm.allreduce(len(self.cells))

    @cached_property
    def samples(self) -> np.ndarray:
        """A point in each of about a thousand elements, which are the same on any rank count."""
        numbers = np.asarray(self.space.mesh.topology.original_cell_index)[self.cells]
        scrambled = numbers.astype(np.uint32) * np.uint32(2654435761)  # 2³² over the golden ratio
        chosen = np.flatnonzero(scrambled <= 2**32 * SAMPLED_ELEMENTS / max(self.count, 1))
        return self.points(np.array([[0.3819, 0.4142, 0.5773][: self.dimension]]), chosen)

    def reference(self, s: np.ndarray, side: int) -> np.ndarray:
        """The points of the reference cell for the rows `s` of the unit cube."""
        if self.is_simplex:
            s = s * np.cumprod(np.hstack([np.ones((len(s), 1)), 1 - s[:, :-1]]), axis=1)
        if side < 0:
            return s
        cell_type = self.sampler.cell_type
        corners = basix.geometry(cell_type)[basix.topology(cell_type)[-2][side]]
        return corners[0] + s @ (corners[1 : self.dimension + 1] - corners[0])

    def points(
        self, s: np.ndarray, elements: np.ndarray, with_quadrature: bool = False
    ) -> np.ndarray:
        """The images of the rows `s`, with the axes (coordinate, element, point)."""
        nodes, shape, x = self.nodes(elements), self.sampler.shape, None
        # A rank with no element still needs the right shape.
        for side, which in self.by_side(elements) or [(self._any_side, elements)]:
            table = tabulate(shape, self.reference(s, side))[0]
            if with_quadrature:
                table = np.vstack([table, self._rule(side).shape[0]])
            table = table if side < 0 else table[:, shape.entity_closure_dofs[-2][side]]
            x = np.empty((*nodes.shape[:2], len(table))) if x is None else x
            # From differences, so that a facet in the plane x = 1 has x = 1 exactly.
            some = nodes.take(which, axis=1)
            x[:, which] = some[..., :1] + (some - some[..., :1]) @ table.T
        assert x is not None
        return x

    def quadrature(self, elements: np.ndarray) -> Iterator[tuple[np.ndarray, QuadratureBlock]]:
        """The rule of the support's `degree`, each block with its positions in `elements`."""
        for side, which in self.by_side(elements):
            yield (
                which,
                QuadratureBlock(self.sampler, self._rule(side), self.cells[elements[which]]),
            )

    def jacobians(self, s: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """The ratio of Cartesian measure to that of the reference simplex or cube, at `s`."""
        found = np.empty((len(elements), len(s)))
        for which, standard in self.quadrature(elements):
            old, side = standard.rule, standard.rule.side
            scale = old.weights.sum() * (1, 1, 2, 6)[self.dimension * self.is_simplex]
            rule = Rule(self.sampler, self.reference(s, side), np.full(len(s), scale), side)
            block = QuadratureBlock(self.sampler, rule, standard.cells)
            found[which] = block.weights / self.sampler.radial_weight(block.x)
        return found

    def by_side(self, elements: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Each side that occurs, with its positions in `elements`."""
        sides = self.sides[elements]
        return [(side, np.flatnonzero(sides == side)) for side in range(-1, 6) if side in sides]

    def any(self, mask: np.ndarray) -> bool:
        """Whether `mask` holds anywhere on any rank."""
        return largest(self.comm, mask.any(keepdims=True).astype(float)) > 0

    def _rule(self, side: int) -> Rule:
        return self.sampler.quadrature(self.degree, side)

    def _closure(self, element: Any, rows: np.ndarray, elements: Any) -> np.ndarray:
        cells = self.cells[elements]
        if self.dimension == self.space.dimension:
            return rows.take(cells, axis=0)
        local = np.array(element.entity_closure_dofs[-2])
        return rows[cells[:, None], local[self.sides[elements]]]


def lattice(nodes: Any, dimension: int) -> np.ndarray:
    """The points with each coordinate among `nodes`, as rows, the last coordinate fastest."""
    return np.array(list(itertools.product(nodes, repeat=dimension)), dtype=float)
