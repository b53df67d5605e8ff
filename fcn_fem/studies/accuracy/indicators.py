"""Where in the mesh the error of an observable comes from, by dual-weighted residuals.

Let e be the solution of a higher degree less that of the lower, and r = Σ M_j (k_j ∗ e′) + K e the
residual that the lower one leaves. An observable J at the time t looks back over about t, so its
dual solution z is taken from one steady solve with A = Σ rate_j(t)·M_j + K:

    Aᵀ z = J′,    J(e) ≈ r·(z − I z) + r·I z + (J′ − Aᵀ z)·e

I interpolates in the lower degree. The second term vanishes unless the two spaces integrate or
stabilise differently, as at a jump within a cell. The third holds the error of boundary values.
Each term is summed cell by cell (the algebraic form of Braack and Ern).
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import basix
import numpy as np

from fcn_fem.fem.affine import total
from fcn_fem.fem.diffusion import ProblemSystem
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.mesh.shapes import CUBE
from fcn_fem.parallel import summed
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.record import Gradient
from fcn_fem.solver.run import Run
from fcn_fem.solver.step import SolvedStep
from fcn_fem.time.control import StepFailure
from fcn_fem.time.grids import offset_time

REDUCTION = 1e-7  # of the dual solve: enough that the rank count does not change the marked cells
EXPLAINED = 3.0  # the factor within which the present residual must account for the error


class Indicators:
    """Compares two runs on one mesh, at the same levels. The first pair is level 0. Collective."""

    def __init__(self, low: Run, high: Run, pairs: Sequence[tuple[SolvedStep, SolvedStep]]) -> None:
        assert isinstance(low.system, ProblemSystem) and isinstance(high.system, ProblemSystem)
        self.low, self.high = (system.parts[0].space for system in (low.system, high.system))
        self.run, self.system, self._count = high, high.system, len(high.system.parts)
        self.pairs, self.times = pairs, np.array([step.t for step, _ in pairs])
        self._up, self._down = (
            a.sampler.element.tabulate(0, b.sampler.element.points)[0, :, :, 0]
            for a, b in ((self.low, self.high), (self.high, self.low))
        )
        self._cells = slice(self.low.sampler.cell_count)
        self._shares = {
            space: 1 / space.with_ghosts(self._assembled(space, 1.0))
            for space in (self.low, self.high)
        }
        self._start = self._difference(*pairs[0], lambda step: step.level.u)
        self._residuals: dict[int, np.ndarray] = {}
        self._fixed = low.system.fixed_with_ghosts
        self._linear = LinearSolver(self.system, high.statistics)

    def of(self, index: int, gradient: Gradient | None, error: float) -> np.ndarray:
        """The sizes of the parts of an `error`, at the pair of that `index`, by owned cell.

        Quadrilaterals and hexahedra have a column for each axis. Without a `gradient` the solution
        stands in for the dual one, which gives the error in energy.
        """
        system, (low, high) = self.system, self.pairs[index]
        t = offset_time(high.previous[-1].t, high.t, high.level.offset)
        rates = system.memory.rates(high.t)
        dual, left = high.values(), np.zeros(system.space.owned)
        if gradient is not None:
            dual, left = self._dual(gradient, rates, t, high) or (dual, left)
        gap = self._difference(low, high, lambda step: step.level.u)
        coarse = self._interpolated(dual, self.high, self.low, self._down)
        weights = dual - self._interpolated(coarse, self.low, self.high, self._up)

        def parts(residual: np.ndarray) -> np.ndarray:
            return self._by_cell(self.high, residual * weights) + unbalanced(residual)

        def unbalanced(residual: np.ndarray) -> np.ndarray:
            shared = (own * self._shares[self.high] for own in self._species(residual))
            local = (own[self.high.sampler.dofs[self._cells]] @ self._up for own in shared)
            sums = _joined(self.low.with_ghosts(self._assembled(self.low, own)) for own in local)
            sums[self._fixed] = 0
            return self._by_cell(self.low, sums * coarse)

        present = parts(self._residual(index))
        present += self._by_cell(self.high, system.space.with_ghosts(left) * gap)
        # The start's error counts in full, whatever the kernels still remember of it.
        present += unbalanced(self._stored(rates - self._kernels_at(t), t))
        sizes, (whole, size) = np.abs(present), self._sums(present, np.abs(present))
        if gradient is None or not 1 / EXPLAINED < whole / (error or math.inf) < EXPLAINED:
            # The error was made earlier, as by a front that has passed.
            lasted = np.diff(self.times[: index + 1]) / high.t
            past = lasted @ np.abs([parts(self._residual(j)) for j in range(1, index + 1)])
            sizes = sizes / (size or 1.0) + past / (self._sums(past)[0] or 1.0)
            size = 0.0
        # Parts that cancel on this mesh need not on the next.
        wanted = min(max(size, abs(error)), EXPLAINED * abs(error))
        return self._by_axis(gap, weights) * (sizes * wanted / (self._sums(sizes)[0] or 1))[:, None]

    def _dual(
        self, gradient: Gradient, rates: np.ndarray, t: float, step: SolvedStep
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """z, and J′ − Aᵀ z at the fixed nodes.

        The laws are left out, as they may be indefinite, unless they diffuse or couple species.
        """
        system, (weights, lift) = self.system, gradient
        definite = 2 * self.run.solver.guard.bound(t) / float(system.memory.rate(step.t))
        storage, stiffness = system.storage(max(1.0, definite) * rates, t), system.stiffness.at(t)
        is_symmetric = system.is_symmetric
        if self._count > 1 or system.parts[0].model.laws.diffusivity:
            stiffness, is_symmetric = system.linearised(step.values(), t), False
        if not is_symmetric:
            storage, stiffness = (
                [(1.0, total(part).copy().transpose())] for part in (storage, stiffness)
            )
        matrix, dual = [*storage, *stiffness], np.zeros(system.space.size) + lift
        try:
            self._linear.prepare(storage, stiffness)
            dual += self._linear.solve(weights - system.apply(matrix, dual), REDUCTION)
        except StepFailure:
            return None
        left = np.zeros(system.space.owned)
        left[system.fixed] = (weights - system.apply(matrix, dual))[system.fixed]
        return dual, left

    def _residual(self, index: int) -> np.ndarray:
        """r at t_(n−θ), as if both runs had one start."""
        if index not in self._residuals:
            system, (low, high) = self.system, self.pairs[index]
            t = offset_time(high.previous[-1].t, high.t, high.level.offset)
            gap = self._difference(low, high, _weighted_level)
            residual = system.apply(system.stiffness.at(t), gap)
            for j, mass in enumerate(system.masses):
                change = self._difference(low, high, partial(_derivative, j))
                residual += system.apply(mass.at(t), change)
            if reaction := system.nonlinearity:
                u = high.coordinates.expand(_weighted_level(high))
                residual -= reaction.load(u, t) - reaction.load(u - gap, t)
            residual[system.fixed] = 0
            stored = self._stored(self._kernels_at(t), t)
            self._residuals[index] = system.space.with_ghosts(residual) + stored
        return self._residuals[index]

    def _kernels_at(self, t: float) -> np.ndarray:
        return np.array([kernel.at(t) for kernel in self.system.memory.kernels])

    def _stored(self, weights: np.ndarray, t: float) -> np.ndarray:
        """Σ weights_j M_j e(0), at the free nodes."""
        load = self.system.apply(self.system.storage(weights, t), self._start)
        return self.system.space.with_ghosts(self.system.restrict(load))

    def _difference(
        self, low: SolvedStep, high: SolvedStep, vector: Callable[[SolvedStep], np.ndarray]
    ) -> np.ndarray:
        coarse, fine = (step.coordinates.expand(vector(step)) for step in (low, high))
        return fine - self._interpolated(coarse, self.low, self.high, self._up)

    def _species(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self._count).T

    def _interpolated(
        self, values: np.ndarray, source: ScalarSpace, target: ScalarSpace, table: np.ndarray
    ) -> np.ndarray:
        result = np.empty((self._count, target.size))
        result[:, target.sampler.dofs] = self._species(values)[:, source.sampler.dofs] @ table.T
        return _joined(result)

    def _assembled(self, space: ScalarSpace, local: float | np.ndarray) -> np.ndarray:
        dofs = space.sampler.dofs[self._cells]
        entries = np.broadcast_to(local, dofs.shape).ravel()
        return space.accumulated(np.bincount(dofs.ravel(), entries, space.size).astype(float))

    def _by_cell(self, space: ScalarSpace, nodal: np.ndarray) -> np.ndarray:
        """Each node's value is shared equally between its cells."""
        return (self._species(nodal).sum(axis=0) * self._shares[space])[
            space.sampler.dofs[self._cells]
        ].sum(axis=1)

    def _sums(self, *parts: np.ndarray) -> np.ndarray:
        return summed(self.low.comm, np.array([np.sum(part) for part in parts]))

    def _by_axis(self, gap: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each axis's share of a cell's error, by the derivatives that the lower degree lacks."""
        sampler, order = self.high.sampler, self.low.degree + 1
        dofs, dimension = sampler.dofs[self._cells], sampler.dimension
        if dimension == 1 or sampler.cell_type.name not in CUBE.values():
            return np.ones((len(dofs), 1))
        table = sampler.element.tabulate(order, basix.make_quadrature(sampler.cell_type, 3)[0])
        along = table[[basix.index(*axis) for axis in order * np.eye(dimension, dtype=int)], ..., 0]
        sizes = np.full((len(dofs), dimension), 1e-300)
        for pair in zip(self._species(gap), self._species(weights), strict=True):
            own, dual = (np.linalg.norm(along @ v[dofs].T, axis=1).T for v in pair)
            sizes += own * (dual + 0.1 * dual.sum(axis=1, keepdims=True))
        return sizes / sizes.sum(axis=1, keepdims=True)


def _joined(species: Iterable[np.ndarray]) -> np.ndarray:
    return np.column_stack([*species]).ravel()


def _derivative(j: int, step: SolvedStep) -> Any:
    return step.level.derivatives[j]


def _weighted_level(step: SolvedStep) -> np.ndarray:
    return step.level.u + step.level.offset * (step.previous[-1].u - step.level.u)
