"""Checking that the term velocity·∇u moves mass, and neither makes nor loses it.

With v the velocity, ∫ v·∇u = ∮ u v·n − ∫ u ∇·v. So the stored amount balances the fluxes only if
∇·v = 0, and a boundary without diffusive flux is closed only if no flow enters through it.
"""

import itertools
import math

import numpy as np

from fcn_fem.errors import warn
from fcn_fem.fem.instants import at_telling_times
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.conditions import Dirichlet
from fcn_fem.model.fields import Field
from fcn_fem.model.model import Model
from fcn_fem.parallel import summed, together

IMBALANCE = 0.01  # of the flow through a place: less than this passes for none
STEEPEST_WALL = 0.5  # the sine of the largest angle between a facet and the wall it stands for
# Multiples of its variation within a cell, which cover a Darcy flow from a pressure of degree 1.
COMPUTED_IN_CELLS, COMPUTED_ON_FACETS = 1.5, 3.0
DIVERGENCE = (
    "velocity: its divergence is not zero near {}, so velocity·∇u makes or loses mass there, and "
    "the fluxes will not balance the total. Give a flow without divergence, whose normal part does "
    "not jump (a Darcy flow, or one from a stream function); or, where ∇·velocity is finite, give "
    "kappa = −∇·velocity"
)
INLET = (
    "velocity: the flow enters through an insulated boundary near {}. Only the diffusive flux is "
    "zero there, so the flow brings in mass at whatever value u has. Give that boundary "
    "Dirichlet(value), or Robin(inflow speed, value) for a total inflow of speed × value; with the "
    "value 0, nothing enters"
)


def check_flow(model: Model, space: ScalarSpace, end: float) -> None:
    """Warn of a divergence, and of an insulated inlet, at any time up to `end`. Collective."""
    if model.velocity.is_zero:
        return
    places: dict[str, str] = {}

    def look(t: float) -> None:
        flow = _Flow(model, space, t)
        for message, find in [(DIVERGENCE, flow.divergence), (INLET, flow.insulated_inlet)]:
            if message not in places and (place := find()):
                places[message] = place if model.velocity.is_steady else f"{place} at t = {t:.3g}"

    at_telling_times(space, model.velocity, end, look)
    for message, place in places.items():
        warn(message.format(place))


class _Flow:
    """The velocity v at time t, tested against the functions φ_i of degree 1. All is collective.

    What the mesh cannot resolve is forgiven. As in the Zienkiewicz–Zhu estimator, that is the
    distance of v from its nodal averages, which is large for a discrete flow or a jump in a cell.
    """

    def __init__(self, model: Model, space: ScalarSpace, t: float) -> None:
        self.model, self.t = model, t
        self.is_formula = all(leaf.formulas for _, leaf in model.velocity.leaves())
        self.space = space = space.linear
        self.cells = list(space.sampler.in_cells(space.quadrature_degree))
        boundary = model.boundary
        self.outer = self._on((boundary.exterior | boundary.covered_by(Dirichlet)) & ~boundary.axis)
        with together(space.comm):
            self.v = {block: self._velocity(block) for block in self.cells + self.outer}
        self.volume = space.load(self.cells, lambda block: (1.0, None))
        self.averages = self._averages(self.cells, self.v, self.volume)
        self.speed = space.load(self.cells, lambda p: (np.linalg.norm(self.v[p], axis=0), None))

    def divergence(self) -> str | None:
        """A place where r_i = ∮ φ_i v·n − ∫ v·∇φ_i, which is ∫ φ_i ∇·v, is not zero.

        This weak form sees jumps, and radial coordinates. A kappa of −∇·v restores the balance.
        """
        space, v, kappa = self.space, self.v, self.model.kappa
        made = space.load(self.outer, lambda block: (_normal(v[block], block), None))
        made -= space.load(self.cells, lambda block: (None, v[block]))
        place = self._imbalance(made)
        if place and not kappa.is_zero:
            made += space.load(self.cells, lambda block: (self._finite(kappa, block), None))
            return place if self._imbalance(made) else None
        return place

    def _imbalance(self, made: np.ndarray) -> str | None:
        """Sum `made` under hat functions ψ of half-widths H from the body's size to the cells'.

        The errors of single cells cancel in such sums. The flow through a hat is ∫ |v| ψ / H.
        """
        space, v = self.space, self.v
        speed, volume = summed(space.comm, np.array([self.speed.sum(), self.volume.sum()]))
        forgiven = IMBALANCE * (self.speed + 0.01 * speed / volume * self.volume)
        if not space.comm.allreduce(np.abs(made).sum()) > 1e-9 * speed / space.diameter:
            return None
        forgiven += space.load(self.cells, lambda p: (self._error(v[p], p), None))
        on_boundary = space.load(self.outer, lambda p: (self._error(v[p], p), None))
        nodes = space.functions.tabulate_dof_coordinates()[: space.owned, : space.dimension].T
        extent = space.high - space.low
        for level in range(20):
            width = extent.max() / 2**level
            counts = np.floor(extent / width * (1 + 1e-9)).astype(int) + 2
            if level > 1 and math.prod(counts) > 8 * space.unknowns:
                break
            hats, heights = _hats((nodes - space.low[:, None]) / width, counts)
            sums = [
                np.bincount(hats.ravel(), (heights * values).ravel(), math.prod(counts))
                for values in (made, forgiven / width + on_boundary)
            ]
            net, allowed = summed(space.comm, np.array(sums))
            # A hat that only grazes the body holds too few nodes for their errors to cancel.
            is_wrong = np.abs(net) > allowed + 1e-3 * allowed.max()
            if is_wrong.any():
                blame = (heights * is_wrong[hats]).sum(axis=0) * np.abs(made)
                return space.place_of_largest(blame, nodes)
        return None

    def insulated_inlet(self) -> str | None:
        """A place where ∫ v·n < 0 over an insulated facet, by more than the wall's facets tilt."""
        space, boundary = self.space, self.model.boundary
        insulated = boundary.exterior & ~boundary.axis
        for part in boundary.parts:
            exchange = part.data.get("inflow") or part.data.get("transfer")
            if exchange is None or not exchange.is_zero:
                insulated &= ~part.facets
        for law in self.model.laws.inflows:
            insulated &= ~np.asarray(law.facets)
        area = space.load(self.outer, lambda block: (1.0, None))
        normals = self._averages(self.outer, {block: block.normal for block in self.outer}, area)
        # The sine of the angle by which the normals around a vertex differ from their mean.
        tilt = np.sqrt(np.maximum(1 - (normals**2).sum(axis=0), 0))
        inflows, places = [np.zeros(0)], [np.zeros((space.dimension, 0))]
        with together(space.comm):
            for block in self._on(insulated):
                v = self._velocity(block)
                corners = block.dofs[:, block.rule.basis[0].any(axis=0)]
                slope = np.minimum(1.5 * tilt[corners].max(axis=1, keepdims=True), STEEPEST_WALL)
                forgiven = slope * np.linalg.norm(v, axis=0) + self._error(v, block)
                inflows.append(((-_normal(v, block) - forgiven) * block.weights).sum(axis=1))
                places.append(block.x.mean(axis=2))
        inflow = np.maximum(np.concatenate(inflows), 0)
        entering, speed = summed(space.comm, np.array([inflow.sum(), self.speed.sum()]))
        if entering > IMBALANCE * speed / space.diameter:
            return space.place_of_largest(inflow, np.hstack(places))
        return None

    def _on(self, facets: np.ndarray) -> list[QuadratureBlock]:
        space = self.space
        return list(space.sampler.on_facets(np.flatnonzero(facets), space.quadrature_degree))

    def _velocity(self, block: QuadratureBlock) -> np.ndarray:
        return np.array([self._finite(entry, block) for entry in self.model.velocity.entries])

    def _finite(self, field: Field, block: QuadratureBlock) -> np.ndarray:
        values = np.broadcast_to(field.unchecked(block, self.t), block.shape)
        return np.where(np.isfinite(values), values, 0.0)

    def _averages(
        self,
        blocks: list[QuadratureBlock],
        vectors: dict[QuadratureBlock, np.ndarray],
        sizes: np.ndarray,
    ) -> np.ndarray:
        """∫ vector φ_i / ∫ φ_i at every local node, where `sizes` are the ∫ φ_i."""
        space, sizes = self.space, np.where(sizes > 0, sizes, 1)

        def component(k: int) -> np.ndarray:
            return space.with_ghosts(space.load(blocks, lambda p: (vectors[p][k], None)) / sizes)

        return np.array([component(k) for k in range(space.dimension)])

    def _error(self, v: np.ndarray, block: QuadratureBlock) -> np.ndarray:
        """How far v may be off at the points: its length in cells, and its normal part on facets.

        What is no expression may be a computed flow, whose value belongs anywhere in its cell.
        """
        in_cells = block.rule.side < 0
        if self.is_formula:
            gaps = np.array([v - [block.values(component) for component in self.averages]])
        else:
            gaps = np.array([v - self.averages[:, nodes, None] for nodes in block.dofs.T])
            gaps *= COMPUTED_IN_CELLS if in_cells else COMPUTED_ON_FACETS
        if in_cells:
            return np.linalg.norm(gaps, axis=1).max(axis=0)
        return np.abs([_normal(gap, block) for gap in gaps]).max(axis=0)


def _normal(vector: np.ndarray, block: QuadratureBlock) -> np.ndarray:
    return (vector * block.normal).sum(axis=0)


def _hats(points: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and values of the hat functions of the integer lattice that cover each point."""
    below = np.clip(points.astype(int), 0, counts[:, None] - 2)
    corners = [below + np.array(c)[:, None] for c in itertools.product((0, 1), repeat=len(counts))]
    numbers = [np.ravel_multi_index(tuple(corner), tuple(counts)) for corner in corners]
    return np.array(numbers), np.array([(1 - np.abs(points - c)).prod(axis=0) for c in corners])
