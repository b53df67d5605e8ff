"""The flux through part of the boundary, from the residual, so that the discrete balance closes."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from fcn_fem.errors import InputError, NotFinite, choice
from fcn_fem.fem.affine import AffineOperator
from fcn_fem.fem.diffusion import ProblemSystem
from fcn_fem.fem.outflow import Outflow, Transfer
from fcn_fem.solver.coordinates import Coordinates, Functional
from fcn_fem.solver.loads import load_times
from fcn_fem.solver.record import Differentiable, Gradient, Measure
from fcn_fem.solver.run import Run
from fcn_fem.solver.step import SolvedStep
from fcn_fem.time.grids import offset_time
from fcn_fem.time.schemes import SCHEMES
from fcn_fem.time.trajectory import Level


@dataclass(frozen=True)
class Flux:
    """The outward flux (−D ∇u + velocity·u)·n through `boundary`, or through all of it.

    It balances the memory term, such as D^α ∫ capacity·u, and not the rate of change of the total:
    the amount released is the change in the `Total`. With `at="offset"` the values belong to
    `solution.offset_times`, where that balance is exact; by default they are carried to the
    levels, at second order. `species` names one of several.
    """

    boundary: str | int | None = None
    at: str = "level"
    species: str | None = field(default=None, kw_only=True)

    def bind(self, run: Run) -> Measure:
        at = choice("at", self.at, ["level", "offset"])
        flux = _FluxMeasure(run, self.boundary, at, self.species)
        return Differentiable(flux, flux.gradient, flux.facets)


def _apply(
    functionals: AffineOperator, t: float, coordinates: Coordinates, vector: np.ndarray
) -> float:
    return sum(scale * functional(coordinates, vector) for scale, functional in functionals.at(t))


def _exchanged(
    part: Transfer, coordinates: Coordinates, u: np.ndarray, t: float, times: Any
) -> float:
    """The flux that boundary data give outright."""
    return _apply(part.per_u, t, coordinates, u) - _sampled(part.inflow, times)


class _FluxMeasure:
    def __init__(self, run: Run, boundary: Any, at: str, species: str | None) -> None:
        self.run, self.at_levels = run, at == "level"
        system, space = run.system, run.space
        if not isinstance(system, ProblemSystem):
            raise InputError(
                "Flux needs a Problem, since a form does not say what its flux is; use a callable "
                "that assembles it from step.u"
            )
        spread = partial(system.spread, s := system.place_of(species))
        outflow = Outflow(system, s, boundary, system.typical_times())
        self.facets, self.gains = outflow.facets, outflow.gains
        self.shares = shares = spread(outflow.shares)
        self.has_fixed_part = space.dot(shares, shares) > 0

        def row_sum(matrix: Any) -> Functional:
            return Functional(space.product(matrix, shares, transpose=True))

        self.masses = [mass.mapped(row_sum) for mass in system.masses]
        self.stiffness = system.stiffness.mapped(row_sum)
        self.load = system.load.mapped(lambda load: space.dot(shares, load))
        self.direct, self.stiff = (
            Transfer(
                per_u.mapped(lambda weights: Functional(spread(weights))),
                inflow.mapped(lambda f: space.comm.allreduce(f.sum())),
            )
            for per_u, inflow in (outflow.direct, outflow.stiff)
        )
        self.lost = [] if run.start.lost is None else [space.dot(shares, r) for r in run.start.lost]
        self._recent: deque[tuple[Level, float]] = deque(maxlen=2)  # also the companion's

    def __call__(self, step: SolvedStep) -> float:
        coordinates, level = step.coordinates, step.level
        if step.n == 0:
            try:
                start = coordinates, level.u, 0.0, [(1.0, 0.0)]
                given = self._direct(*start) + _exchanged(self.stiff, *start)
                return given + self._steady(*start)
            except NotFinite:  # data like t^(−1/2), which no step evaluates at 0
                return math.nan
        *earlier, before = step.previous
        if not self.at_levels:
            u, t, times = self._weighted(before, level)
            return self._direct(coordinates, u, t, times) + self._residual(step, before, level)

        end = offset_time(before.t, level.t, 0.0)
        direct = self._direct(coordinates, level.u, end, [(1.0, end)])
        known = [value for other, value in self._recent if other is before]
        self._recent.append((level, flux := self._residual(step, before, level)))
        if not earlier or level.offset == 0:
            return direct + flux
        old = known[0] if known else self._residual(step, earlier[-1], before)
        then, now = _offset_time(earlier[-1], before), _offset_time(before, level)
        if now > 3 * then and flux * old > 0:  # in the initial layer a flux is a power of t
            return direct + flux * (flux / old) ** (math.log(level.t / now) / math.log(now / then))
        return direct + flux + (flux - old) * (level.t - now) / (now - then)

    def gradient(self, step: SolvedStep) -> Gradient:
        t = _offset_time(step.previous[-1], step.level)
        parts = [(c, f.weights) for part in (self.direct, self.stiff) for c, f in part.per_u.at(t)]
        return Gradient(self.run.system.vector(parts, self.run.space.owned), self.shares)

    def _direct(self, coordinates: Coordinates, u: np.ndarray, t: float, times: Any) -> float:
        flux = _exchanged(self.direct, coordinates, u, t, times)
        if not self.gains:
            return flux
        values, gained = coordinates.expand(u), np.zeros(self.run.space.size)
        for integral in self.gains:
            integral.add_load(values, t, gained)
        return flux - self.run.space.comm.allreduce(gained.sum())

    def _weighted(self, before: Level, level: Level) -> tuple[np.ndarray, float, Any]:
        times = load_times(before.t, level.t, level.offset, self.run.weighted_source)
        return level.u + level.offset * (before.u - level.u), _offset_time(before, level), times

    def _residual(self, step: SolvedStep, before: Level, level: Level) -> float:
        """What the equations of fixed and nearly fixed nodes leave over, at t_(n−θ)."""
        if not self.has_fixed_part and self.stiff.per_u.is_zero:
            return 0.0
        coordinates, (u, t, times) = step.coordinates, self._weighted(before, level)
        flux = _exchanged(self.stiff, coordinates, u, t, times)
        if not self.has_fixed_part:
            return flux
        pairs = zip(self.masses, level.derivatives, strict=True)
        stored = sum(_apply(mass, t, coordinates, derivative) for mass, derivative in pairs)
        lost = self._first_loss(step.first_times[: level.n], before, level)
        return flux + self._steady(coordinates, u, t, times) - stored + lost

    def _steady(self, coordinates: Coordinates, u: np.ndarray, t: float, times: Any) -> float:
        flux = _sampled(self.load, times) - _apply(self.stiffness, t, coordinates, u)
        if reaction := self.run.system.nonlinearity:
            flux += self.run.space.dot(self.shares, reaction.load(coordinates.expand(u), t))
        return flux

    def _first_loss(self, first_times: Sequence[float], before: Level, level: Level) -> float:
        """The derivative's memory of the layer that was lost within the first increment."""
        if not any(self.lost):
            return 0.0
        run = self.run
        levels = np.unique([*first_times, before.t, level.t])
        scheme = SCHEMES["l1"] if level.n <= run.statistics.damped_steps else run.scheme
        offsets = np.array([level.offset])
        if level.offset == 0 and run.scheme.offset is None:  # a damped step
            scheme = replace(scheme, quadratic_last=False)
        memory = run.system.memory
        weights = memory.rows(levels, len(levels) - 1, offsets, scheme)[0, :, 0]
        for j in memory.waves:  # which are stepped in two halves
            weights[j] = memory.kernels[j].at(_offset_time(before, level))
        return self.lost @ weights


def _offset_time(before: Level, level: Level) -> float:
    return offset_time(before.t, level.t, level.offset)


def _sampled(numbers: AffineOperator, times: list[tuple[float, float]]) -> float:
    return sum(weight * scale * value for weight, t in times for scale, value in numbers.at(t))
