"""Numbers to record at every level. Each gives the same value on every rank."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcn_fem.fem.probe import probe_weights
from fcn_fem.fem.projection import accurate_degree
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.fields import Field, checked
from fcn_fem.parallel import largest, together
from fcn_fem.solver.coordinates import Functional
from fcn_fem.solver.record import Measure
from fcn_fem.solver.run import Run
from fcn_fem.solver.step import SolvedStep

Region = str | int | None


def _cells(run: Run, region: Region) -> np.ndarray | None:
    return None if region is None else run.system.reader.domain.cells(region)


def _integral(
    run: Run, blocks: list[QuadratureBlock], integrand: Callable[[QuadratureBlock], Any]
) -> float:
    with together(run.space.comm):
        local = sum(float(np.sum(integrand(block) * block.weights)) for block in blocks)
    return run.space.comm.allreduce(local)


def _total(run: Run, region: Region, weight: Any) -> tuple[Measure, float]:
    """The measure of ∫ weight·u, and ∫ weight at the start."""
    space, system = run.space, run.system
    field = system.resolution.load(system.reader.scalar("weight", weight))
    blocks, cells = system.blocks, _cells(run, region)
    if cells is not None:
        blocks = list(space.sampler.in_cells(space.quadrature_degree, cells))

    def functional(t: float) -> Functional:
        field.update(t)
        return Functional(space.load(blocks, lambda block: (field(block, t), None)))

    first, given = functional(0.0), None
    if run.start.lost is not None:
        finer = list(space.sampler.in_cells(accurate_degree(space), cells))
        given = _integral(run, finer, lambda block: field(block, 0.0) * system.initial(block, 0.0))

    def measure(step: SolvedStep) -> float:
        if step.n == 0 and given is not None:
            return given
        return step.weighted_sum(first if field.is_steady else functional(step.t))

    return measure, space.comm.allreduce(first.weights.sum())


@dataclass(frozen=True)
class Total:
    """∫ weight·u over the body or a `region`. With the capacity as `weight`, the stored amount.

    If the start disagrees with the boundary values, level 0 reports the amount that was given.
    """

    region: Region = None
    weight: Any = 1.0

    def bind(self, run: Run) -> Measure:
        return _total(run, self.region, self.weight)[0]


@dataclass(frozen=True)
class Mean:
    """The total over the size of the body or `region`."""

    region: Region = None

    def bind(self, run: Run) -> Measure:
        total, size = _total(run, self.region, 1.0)
        return lambda step: total(step) / size


def _extreme(run: Run, region: Region, sign: int) -> Measure:
    cells = _cells(run, region)
    nodes = slice(None) if cells is None else np.unique(run.space.sampler.dofs[cells])
    return lambda step: sign * largest(run.space.comm, sign * step.values()[nodes])


@dataclass(frozen=True)
class Minimum:
    """The least nodal value in the body or `region`."""

    region: Region = None

    def bind(self, run: Run) -> Measure:
        return _extreme(run, self.region, -1)


@dataclass(frozen=True)
class Maximum:
    """The largest nodal value in the body or `region`."""

    region: Region = None

    def bind(self, run: Run) -> Measure:
        return _extreme(run, self.region, 1)


def _distance(run: Run, region: Region, exact: Field, degree: int) -> Measure:
    blocks = list(run.space.sampler.in_cells(degree, _cells(run, region)))
    with together(run.space.comm):
        shapes = {block: [shape(block, 0.0) for _, shape in exact.terms] for block in blocks}

    def measure(step: SolvedStep) -> float:
        u, factors = step.values(), [float(factor(t=step.t)) for factor, _ in exact.terms]

        def square(block: QuadratureBlock) -> np.ndarray:
            gap = block.values(u)
            for factor, values in zip(factors, shapes[block], strict=True):
                gap -= factor * values
            for shape in exact.nonseparable:
                gap -= shape(block, step.t)
            # Many exact solutions are given in a form that is undefined at t = 0 alone.
            return gap * gap if step.n == 0 else checked(exact.name, gap * gap, block)

        return math.sqrt(_integral(run, blocks, square))

    return measure


@dataclass(frozen=True)
class Norm:
    """The L2 norm over the body or `region`."""

    region: Region = None

    def bind(self, run: Run) -> Measure:
        if self.region is None:
            return SolvedStep.norm
        return _distance(run, self.region, Field("u"), run.space.quadrature_degree)


@dataclass(frozen=True)
class Error:
    """The L2 distance from `exact`, which is data like a source, over the body or `region`."""

    exact: Any
    region: Region = None

    def bind(self, run: Run) -> Measure:
        exact = run.system.reader.scalar("exact", self.exact)
        return _distance(run, self.region, exact, accurate_degree(run.space))


@dataclass(frozen=True)
class Probe:
    """The value at `point`."""

    point: Sequence[float] | float

    def bind(self, run: Run) -> Measure:
        functional = Functional(probe_weights(run.space, self.point))
        return lambda step: step.weighted_sum(functional)
