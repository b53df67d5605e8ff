"""Whether the cells are too wide for a layer of the solution.

A time τ after a jump of the data, the change lies in a layer of width w = √(D / (capacity·r)),
where r is τ^(−α) plus any rate of decay. Three tests follow each other, the cheapest first:

1. Can any cell be too wide? The diagonals tell, since K_ii / (r M_ii) is a multiple of (w/h)².
2. Is there a layer in those cells? Then much of the change in u is at the scale of the mesh.
3. How wide are they across it? That gives h/w, and `layer_error` the error.
"""

import math
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.fem.affine import Scaled
from fcn_fem.fem.diffusion import ProblemSystem
from fcn_fem.fem.space import diagonal
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.conditions import Robin
from fcn_fem.parallel import anywhere, largest, summed, together
from fcn_fem.solver.step import SolvedStep

TOLERATED = 0.11  # the error in a layer's content
TAIL = 3.0  # times that is the error in what a layer carries through one cell and out of the body
ROUGH_SHARE = 0.25  # of the change, at the scale of the mesh
ROUGH_AT_A_FLUX = 0.09  # the same by the largest values, beside an observed flux
VISIBLE = 0.02  # of the range of u, by which a node must stand out from its neighbours
JUMP = 0.2  # of the range of the start: its scatter around a node that is on a jump
NOISE = 1e-6  # of the size of u: a smaller range may be the solver's error
FROZEN = 1e-4  # of the range of u: a basis may not hold the shape of a smaller change
DIAGONAL_RATIOS = {1: 3.0, 2: 17.5, 3: 62.0}  # the largest h² K_ii / (D M_ii) in 1D, by degree
STRETCH = 3.0  # the margin on those, for cells that are longest across the layer
SAMPLED_CELLS = 48  # that stand for a layer of many
OPENING = "mesh: too coarse"


def layer_error(cells: Any, degree: int, lumped: bool = False) -> Any:
    """The relative excess of ∫ u_h for u − w²u″ = 0, u(0) = 1, on cells of h = `cells`·w.

    With y = h/2w, an element condenses to the convergents T_p and T_(p+1) of
    tanh y = y/(1 + y²/(3 + y²/(5 + …))), and the excess is √(T_odd / T_even) − 1.
    That is √(1 + y²/3) − 1 at degree 1, and lumping makes it √(1 + y²) − 1.
    """
    square = np.square(cells) / 4
    if lumped:
        return np.sqrt(1 + square) - 1

    def convergent(terms: int) -> Any:
        fraction = 2 * terms - 1
        for odd in range(2 * terms - 3, 0, -2):
            fraction = odd + square / fraction
        return fraction

    return (convergent(degree + 1) / convergent(degree)) ** ((-1) ** (degree + 1) / 2) - 1


@cache
def _widest_cells(degree: int, lumped: bool) -> float:
    """The h/w at which the `layer_error` is `TOLERATED`."""
    cells = np.geomspace(0.5, 50, 64)
    return float(np.interp(TOLERATED, layer_error(cells, degree, lumped), cells))


class Origin(NamedTuple):
    """The time `t` at which a layer may have begun, and the last level `before`, if it is known."""

    t: float
    before: SolvedStep | None = None


class Layers:
    """Judges layers with the coefficients of time `t`. Arrays are over the owned nodes.

    All is collective.
    """

    def __init__(
        self, whole: ProblemSystem, s: int, t: float, flux_facets: list[np.ndarray]
    ) -> None:
        """For species number `s`."""
        self.system = system = whole.parts[s]
        self.start, self.t, self.flux_facets = whole.starts[s], t, flux_facets
        self._own = slice(s, len(whole.parts) * system.space.owned, len(whole.parts))
        self.space, self.model, self.comm = system.space, system.model, system.space.comm
        self.stiffness = system.stiffness.at(t)
        if self.model.laws.diffusivity:
            self.stiffness += system.assembler.diffusion(system.typical_diffusivity, t)
        masses = np.abs([system.diagonal(mass, t) for mass in system.masses])
        self.mass = masses[0] if len(masses) == 1 else np.abs(system.diagonal(system.mass, t))
        self.shares = masses / self.mass  # of each kernel
        self.decay = self._decay()
        # The rate at which a node follows its neighbours.
        self.exchange = np.abs(self._diagonal(self.stiffness) / self.mass - self.decay)
        self.is_free = np.ones(self.space.owned, dtype=bool)
        self.is_free[system.fixed] = False
        self.widest = _widest_cells(self.space.degree, self.model.lumped)
        # The leading error in the amount released by t^α, over that of the steady layer.
        half = system.memory.highest_order / 2
        self.transient = math.gamma(1 + half) / math.gamma(1 - half)

    def _diagonal(self, parts: Scaled) -> np.ndarray:
        return self.system.vector([(c, diagonal(part)) for c, part in parts], self.space.owned)

    def _decay(self) -> np.ndarray:
        """−kappa / capacity, as the ratio of the diagonals that they make."""
        kappa, local = self.model.kappa, np.zeros(self.space.size)
        if kappa.is_zero:
            return local[: self.space.owned]
        with together(self.comm):
            for block in self.system.blocks:
                basis = block.rule.basis[0] ** (1 if self.model.lumped else 2)
                entries = (kappa(block, self.t) * block.weights) @ basis
                local -= np.bincount(block.dofs.ravel(), entries.ravel(), len(local))
        return self.space.accumulated(local) / self.mass

    def _error(self, cells: Any) -> Any:
        return layer_error(cells, self.space.degree, self.model.lumped)

    def _rates(self, age: float) -> tuple[np.ndarray, np.ndarray]:
        """The memory's r for a layer of that age, and the r that gives its `layer_error`."""
        memory = self.system.memory.rates(age) @ self.shares
        return memory, self.transient * memory + self.decay.clip(0)

    def suspects(self, age: float) -> np.ndarray | None:
        """The nodes whose cells may be too wide for a layer of that age, if there are any."""
        d = self.space.dimension
        ratio = STRETCH * DIAGONAL_RATIOS[self.space.degree] * d * (d + 2) / 3
        suspect = ratio * self._rates(age)[1] > self.widest**2 * self.exchange
        suspect &= self.exchange > 1e-12 * np.abs(self.decay)  # what is immobile has no layer
        return suspect if anywhere(self.comm, suspect) else None

    def complaint(self, step: SolvedStep, origin: Origin) -> str | None:
        """What to tell the user if a layer that began at `origin` is too thin at `step`."""
        if (suspect := self.suspects(step.t - origin.t)) is None:
            return None
        space, decay = self.space, self.decay.clip(0)
        memory, rate = self._rates(step.t - origin.t)
        # A coating one cell thick shows only at its fixed nodes, which pass the suspicion on.
        outermost = self._roughness(1.0 * (suspect & ~self.is_free)) > NOISE
        suspect = self.is_free & (suspect | outermost)

        u, before = step.values()[self._own], origin.before
        change = u - (self.start.u[: len(u)] if before is None else before.values()[self._own])
        least = VISIBLE * self._range(u)
        has_jumps = origin.t == 0 and self.start.is_rough
        if has_jumps and largest(self.comm, np.abs(change)) < FROZEN * self._range(u):
            change = self.is_free * self._roughness(u) * self.exchange / memory  # by one Euler step
        stored, decayed = memory * change, self.decay * u
        # A layer g that spans several cells has |K g| ≈ r M |g|, and a thinner one ≈ K_ii |g|.
        rough = self._roughness(stored + decayed) * np.maximum(1, self.exchange / (memory + decay))
        whole = np.maximum(np.abs(stored), np.abs(decayed)) * self.is_free
        suspect &= rough > least * self.exchange
        if self._dominated(rough * suspect, whole) is None:
            return None
        suspect &= np.maximum(self._roughness(u), self._roughness(change)) > least
        if self._dominated(rough * suspect, whole) is None:
            return None

        whole = np.maximum(whole, rough * suspect)  # or a few odd cells would speak for a layer
        counts = self._sample(self.mass * rough * suspect)
        suspect = counts > 0
        size, diffusivity, capacity, scatter = self._across(space.with_ghosts(u), suspect)
        errors = self._error(size * np.sqrt(rate * capacity / diffusivity))
        if has_jumps:
            errors *= np.where(outermost & (scatter > JUMP * self._range(self.start.u)), TAIL, 1)
        # A surface resistance in series with the layer's own hides the error in that.
        resistance = np.sqrt(rate * capacity * diffusivity) * self._surface_resistance()
        suspect &= errors / (1 + (1 + errors) * resistance) > TOLERATED
        if (part := self._dominated(rough * suspect, whole, counts)) is None:
            return None
        weights = rough * (suspect & part)
        width = np.sqrt(diffusivity / (capacity * (memory + decay)))
        return self._message(step.t, origin.t, weights, width, size)

    @cached_property
    def _laplacian(self) -> tuple[Scaled, np.ndarray, np.ndarray]:
        """A diffusion matrix, with its row sums and its diagonal. K serves, but for kappa."""
        parts = self.stiffness
        if not self.model.kappa.is_zero:
            parts = [(1.0, self.space.matrices.unit("diffusion"))]
        return parts, self.system.apply(parts, np.ones(self.space.owned)), self._diagonal(parts)

    def _roughness(self, values: np.ndarray) -> np.ndarray:
        """|Σ_j K_ij (v_j − v_i)| / K_ii: how far each value is from its neighbours' mean."""
        parts, sums, own = self._laplacian
        return np.abs((self.system.apply(parts, values) - sums * values) / np.where(own, own, 1))

    def _range(self, u: np.ndarray) -> float:
        low, high = (sign * largest(self.comm, sign * u) for sign in (-1, 1))
        return max(high - low, NOISE * max(-low, high))

    @cached_property
    def _beside_fluxes(self) -> list[np.ndarray]:
        """For each observed flux, the nodes of the cells that it passes through."""
        sides = (self.space.sampler.cells_and_sides(np.flatnonzero(f)) for f in self.flux_facets)
        return [self._nodes_of(cells) for cells, _ in sides]

    def _nodes_of(self, cells: np.ndarray) -> np.ndarray:
        visits = np.bincount(self.space.sampler.dofs[cells].ravel(), minlength=self.space.size)
        return self.space.accumulated(1.0 * visits) > 0

    def _cells_around(self, nodes: np.ndarray) -> np.ndarray:
        dofs = self.space.sampler.dofs[: self.space.sampler.cell_count]
        marked = self.space.with_ghosts(1.0 * nodes) > 0
        return np.unique(np.flatnonzero(marked.take(dofs.ravel())) // dofs.shape[1])

    def _sample(self, weights: np.ndarray) -> np.ndarray:
        """For how many nodes each one stands, in a sample with the same sum of `weights`.

        It has the heaviest, and those of some cells that any number of ranks picks alike.
        """
        space, topology = self.space, self.space.mesh.topology
        count, total = summed(self.comm, np.array([np.count_nonzero(weights), weights.sum()]))
        cells = count * topology.index_map(space.dimension).size_global / space.unknowns
        if cells < 8 * SAMPLED_CELLS:
            return 1.0 * (weights > 0)
        numbers = np.asarray(topology.original_cell_index[: space.sampler.cell_count], np.uint32)
        scrambled = numbers * np.uint32(2654435769)  # by the golden ratio, modulo 2³²
        is_heavy = weights > total / (3.7 * SAMPLED_CELLS)  # no round share, which nodes may tie at
        picked = self._nodes_of(np.flatnonzero(scrambled < int(2**32 * SAMPLED_CELLS / cells)))
        picked &= (weights > 0) & ~is_heavy
        light, kept = summed(self.comm, np.array([~is_heavy, picked]) @ weights)
        return is_heavy + picked * (light / kept if kept else 0.0)

    def _dominated(
        self, rough: np.ndarray, whole: np.ndarray, counts: Any = 1
    ) -> np.ndarray | None:
        """The nodes of the body, or of a flux, if `rough` is much of `whole` there."""
        part, total = summed(self.comm, np.array([counts * rough, whole]) @ self.mass)
        if part > ROUGH_SHARE * total:
            return self.is_free
        for nodes in self._beside_fluxes if part > 0 else ():
            part, total = (largest(self.comm, row * nodes) for row in (rough, whole))
            if part > ROUGH_AT_A_FLUX * total:
                return nodes
        return None

    def _across(self, u: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Rows of the cells' size, D and the capacity along ∇u, and of the start's scatter.

        They are means over the cells around each of the `nodes`, the first three weighted by
        |∇u|². That of D is harmonic, so that a layer is judged on its slow side.
        """
        space, sampler = self.space, self.space.sampler
        u, local = u / self._range(u), np.zeros((7, space.size))
        with together(self.comm):
            for block in sampler.in_cells(space.quadrature_degree, self._cells_around(nodes)):
                dofs, each = block.dofs.ravel(), block.dofs.shape[1]
                for row, values in zip(local, self._cell_terms(block, u), strict=True):
                    row += np.bincount(dofs, np.repeat(values, each), space.size)
        sums = np.array([space.accumulated(row) for row in local])
        sums[:, ~(nodes & (sums[0] > 0))] = 1
        (square, resistivity, capacity), (mean, second) = sums[1:4] / sums[0], sums[5:] / sums[4]
        scatter = np.sqrt(np.abs(second - mean**2))
        return np.array([np.sqrt(square), 1 / resistivity, capacity, scatter])

    def _cell_terms(self, block: QuadratureBlock, u: np.ndarray) -> list[np.ndarray]:
        """|∇u|² times 1, size², 1/D and the capacity; then 1, the start and its square.

        A flow along ∇u spreads a layer as a diffusivity of speed × size does.
        """
        model, weights = self.model, block.rule.weights / block.rule.weights.sum()

        def mean(values: Any) -> Any:
            return values if np.ndim(values) == 0 else values.mean(axis=-1)

        along = (u[block.dofs] @ (weights @ block.rule.basis[1:]).T).T  # in the reference cell
        gradient = (mean(block.inverse_jacobian) * along[:, None]).sum(axis=0)
        rise = np.linalg.norm(along, axis=0)
        if block.sampler.cell_type.name in ("triangle", "tetrahedron"):
            rise = along.max(axis=0).clip(0) - along.min(axis=0).clip(None, 0)
        square, spread = (
            (gradient**2).sum(axis=0),
            mean(self.system.typical_diffusivity(block, self.t)),
        )
        if np.ndim(spread) == 3:
            spread = np.einsum("ic,ijc,jc->c", gradient, spread, gradient)
        else:
            spread = spread * square
        if not model.velocity.is_zero:
            spread += rise * np.abs((mean(model.velocity(block, self.t)) * gradient).sum(axis=0))
        resistivity = np.divide(square, spread, out=np.zeros_like(square), where=spread > 0)
        capacity, ones = mean(self.system.density(block, self.t)), np.ones_like(square)
        start = ones * np.nan_to_num(mean(model.initial.unchecked(block, 0.0)), posinf=0, neginf=0)
        return [square, rise**2, resistivity * square, capacity * square, ones, start, start**2]

    def _surface_resistance(self) -> np.ndarray:
        """1 / transfer at the nodes beside a Robin boundary, and 0 elsewhere."""
        space, resistance = self.space, np.zeros(self.space.owned)
        for part in self.model.boundary.of_kind(Robin):
            blocks, transfer = space.on_facets(part.facets), part.data["transfer"]

            def mean(block: QuadratureBlock, transfer: Any = transfer) -> np.ndarray:
                return np.broadcast_to(transfer(block, self.t), block.shape).mean(1, keepdims=True)

            nodes = [(block, block.dofs) for block in blocks]
            sums, visits = space.nodal_sum(mean, nodes), space.nodal_sum(lambda block: 1.0, nodes)
            np.divide(visits, sums, out=resistance, where=sums > 0)
        return resistance

    def _message(
        self, t: float, origin: float, weights: np.ndarray, widths: np.ndarray, sizes: np.ndarray
    ) -> str:
        """About the node with the largest weight."""
        space, sampler = self.space, self.space.sampler
        chosen = weights >= 0.9990234 * largest(self.comm, weights)  # rounding must not choose
        points = np.zeros((space.dimension, space.size))
        cells = self._cells_around(chosen)
        for block in sampler.at(sampler.element.points, cells):
            points[:, block.dofs] = block.x
        visits = np.bincount(sampler.dofs[cells].ravel(), minlength=space.size) > 0
        points = np.array([space.accumulated(row) for row in (*points, 1.0 * visits)])
        points = points[:-1] / points[-1].clip(1)
        order = np.where(chosen, np.sqrt([7, 3, 2])[: space.dimension] @ points, np.inf)
        chosen = order == -largest(self.comm, -order)
        width, size = (largest(self.comm, row[chosen]) * (1 + 1e-6) for row in (widths, sizes))
        name = self._name(cells[(space.with_ghosts(1.0 * chosen) > 0)[sampler.dofs[cells]].any(1)])
        since = f", {t - origin:.2g} after the data jump" if origin else ""
        higher = ", or a higher degree" if space.degree < 3 and not self.model.lumped else ""
        return (
            f"{OPENING} for t = {t:g}{since}: near {space.place_of_largest(chosen * 1.0, points)}"
            f"{name}, {self.model.name} has a layer about {width:.2g} wide in cells of {size:.2g}, "
            "so amounts, fluxes and values there may be off by 10% or far more. Give "
            f"accuracy=1e-2 ([accuracy] in a case file), or use a finer mesh there{higher}"
        )

    def _name(self, cells: np.ndarray) -> str:
        """The first boundary that the `cells` touch, or else their first region."""
        domain, d = self.model.reader.domain, self.space.dimension
        links = domain.mesh.topology.connectivity(d, d - 1)
        facets = links.array.reshape(-1, links.offsets[1] if links.num_nodes else 1)[cells]
        for words, groups, entities in (
            ("by the boundary", domain.boundaries, facets),
            ("in the region", domain.regions, cells),
        ):
            for group in groups:
                if anywhere(self.comm, np.isin(group.entities, entities)):
                    return f", {words} {group.label!r}"
        return ""
