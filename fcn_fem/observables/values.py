"""Integrals, extremes and point values of u, or of an expression in the u of a form."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.fem.diffusion import ProblemSystem
from fcn_fem.fem.projection import EXTRA_DEGREE
from fcn_fem.fem.quantity import Blocks, Quantity
from fcn_fem.fem.subgrid.resolution import Resolution
from fcn_fem.model.fields import Field, checked
from fcn_fem.observables.arguments import (
    Region,
    cells_of,
    data_by_component,
    quantity_of,
    scalar_data,
    scalar_of,
)
from fcn_fem.parallel import anywhere, largest, together
from fcn_fem.solver.coordinates import Functional
from fcn_fem.solver.record import Differentiable, Gradient, Measure
from fcn_fem.solver.run import Run
from fcn_fem.solver.step import SolvedStep


def _integral(run: Run, blocks: Blocks, integrands: Iterable[Any]) -> float:
    """From the values in each block, which are computed as they are drawn. Collective."""
    with together(run.space.comm):
        pairs = zip(blocks, integrands, strict=True)
        local = sum(float(np.sum(values * block.weights)) for block, values in pairs)
    return run.space.comm.allreduce(local)


def _weighted_cells(
    run: Run, quantity: Quantity, cells: np.ndarray | None, given: Any
) -> tuple[Field, Blocks]:
    """A quadrature, and the weight made fit for it where that is narrower than a cell."""
    system, weight = run.system, scalar_data(run.system, "weight", given)
    if isinstance(system, ProblemSystem):
        blocks = system.parts[0].blocks if cells is None else quantity.in_cells(cells)
        return system.parts[0].resolution.load(weight), blocks
    if not isinstance(given, int | float) and (space := quantity.lagrange_space):
        weight = Resolution(space, system.end).load(weight)
    return weight, quantity.in_cells(cells)


def _total(run: Run, what: "Total | Mean", given: Any) -> tuple[Measure, Blocks]:
    """The measure of ∫ weight·quantity, and its quadrature."""
    system, quantity = run.system, scalar_of(run.system, what.of, what.species)
    cells = cells_of(system, what.region)
    weight, blocks = _weighted_cells(run, quantity, cells, given)
    if not quantity.is_linear:
        sampled = quantity.sampled(blocks)

        def afresh(step: SolvedStep) -> float:
            weight.update(step.t)
            pairs = zip(blocks, sampled(step.values()), strict=True)
            return _integral(run, blocks, (weight(block, step.t) * u for block, u in pairs))

        return afresh, blocks

    weights = quantity.integral_weights(blocks)

    def functional(t: float) -> Functional:
        weight.update(t)
        return Functional(_finite(run, weights(lambda block: weight(block, t))))

    first, amount = functional(0.0), None
    if isinstance(system, ProblemSystem):
        s = system.place_of(what.species)
        if system.starts[s].lost is not None:
            finer, initial = quantity.in_cells(cells, EXTRA_DEGREE), system.parts[s].initial
            amount = _integral(run, finer, (weight(b, 0.0) * initial(b, 0.0) for b in finer))

    def measure(step: SolvedStep) -> float:
        if step.n == 0 and amount is not None:
            return amount
        return step.weighted_sum(first if weight.is_steady else functional(step.t))

    return Differentiable(measure, lambda step: Gradient(functional(step.t).weights)), blocks


def _finite(run: Run, weights: np.ndarray) -> np.ndarray:
    if not isinstance(run.system, ProblemSystem) and anywhere(
        run.space.comm, ~np.isfinite(weights)
    ):
        raise InputError("of: its coefficients are not finite where it is observed")
    return weights


@dataclass(frozen=True)
class Total:
    """∫ weight·u. With the capacity as its weight, it is the amount stored.

    If the start of a `Problem` disagrees with the boundary values, level 0 reports the amount that
    was given.

    Parameters
    ----------
    region
        A name or a number. By default, the whole body.
    weight
        Data like a source. For a `FormProblem`, UFL may hold its `time`.
    of
        For a `FormProblem`, a scalar UFL expression in u to take in its place, such as `u[0]`.
    species
        For a `Problem` with several, the name of one.
    """

    region: Region = None
    weight: Any = 1.0
    of: Any = field(default=None, kw_only=True, metadata={"case": False})
    species: str | None = field(default=None, kw_only=True)

    def bind(self, run: Run) -> Measure:
        return _total(run, self, self.weight)[0]


@dataclass(frozen=True)
class Mean:
    """The total over the size of the body or region.

    Parameters
    ----------
    region
        A name or a number. By default, the whole body.
    of
        For a `FormProblem`, a scalar UFL expression in u to take in its place, such as `u[0]`.
    species
        For a `Problem` with several, the name of one.
    """

    region: Region = None
    of: Any = field(default=None, kw_only=True, metadata={"case": False})
    species: str | None = field(default=None, kw_only=True)

    def bind(self, run: Run) -> Measure:
        total, blocks = _total(run, self, 1.0)
        size = _integral(run, blocks, [1.0] * len(blocks))
        if not isinstance(total, Differentiable):
            return lambda step: total(step) / size
        return Differentiable(
            lambda step: total(step) / size,
            lambda step: Gradient(total.gradient(step).weights / size),
        )


def _extreme(run: Run, what: "Minimum | Maximum", sign: int) -> Measure:
    quantity, comm = scalar_of(run.system, what.of, what.species), run.space.comm
    nodal = quantity.nodal(cells_of(run.system, what.region))
    if what.of is None:
        return lambda step: sign * largest(comm, sign * nodal(step.values()))

    def measure(step: SolvedStep) -> float:
        # An expression may be NaN, which MPI's maximum would keep or drop by the order of ranks.
        local = np.max(sign * nodal(step.values()), initial=-np.inf)
        return sign * np.max(comm.allgather(local))

    return measure


@dataclass(frozen=True)
class Minimum:
    """The least nodal value.

    Parameters
    ----------
    region
        A name or a number. By default, the whole body.
    of
        For a `FormProblem`, a scalar UFL expression in u to take in its place, such as `u[0]`.
    species
        For a `Problem` with several, the name of one.
    """

    region: Region = None
    of: Any = field(default=None, kw_only=True, metadata={"case": False})
    species: str | None = field(default=None, kw_only=True)
    _shown_sign = -1

    def bind(self, run: Run) -> Measure:
        return _extreme(run, self, -1)


@dataclass(frozen=True)
class Maximum:
    """The largest nodal value.

    Parameters
    ----------
    region
        A name or a number. By default, the whole body.
    of
        For a `FormProblem`, a scalar UFL expression in u to take in its place, such as `u[0]`.
    species
        For a `Problem` with several, the name of one.
    """

    region: Region = None
    of: Any = field(default=None, kw_only=True, metadata={"case": False})
    species: str | None = field(default=None, kw_only=True)
    _shown_sign = 1

    def bind(self, run: Run) -> Measure:
        return _extreme(run, self, 1)


def _distance(run: Run, quantity: Quantity, blocks: Blocks, exact: list[Field]) -> Measure:
    """The L2 norm of the quantity less `exact`, which has a field for each component or none."""
    sampled = quantity.sampled(blocks)
    terms = [(i, *term) for i, part in enumerate(exact) for term in part.terms]
    moving = [(i, shape) for i, part in enumerate(exact) for shape in part.nonseparable]
    with together(run.space.comm):
        shapes = {block: [shape(block, 0.0) for _, _, shape in terms] for block in blocks}

    def measure(step: SolvedStep) -> float:
        factors = [(i, float(factor(t=step.t))) for i, factor, _ in terms]

        def square(block: Any, gap: np.ndarray) -> np.ndarray:
            for (i, factor), values in zip(factors, shapes[block], strict=True):
                gap[i] -= factor * values
            for i, shape in moving:
                gap[i] -= shape(block, step.t)
            # Many exact solutions are given in a form that is undefined at t = 0 alone.
            return checked("exact", gap * gap, block) if step.n and exact else gap * gap

        return math.sqrt(_integral(run, blocks, map(square, blocks, sampled(step.values()))))

    return measure


@dataclass(frozen=True)
class Norm:
    """The L2 norm, of all components together.

    Parameters
    ----------
    region
        A name or a number. By default, the whole body.
    of
        For a `FormProblem`, a UFL expression in u of any shape to take in its place.
    species
        For a `Problem` with several, the name of one.
    """

    region: Region = None
    of: Any = field(default=None, kw_only=True, metadata={"case": False})
    species: str | None = field(default=None, kw_only=True)

    def bind(self, run: Run) -> Measure:
        if self.region is None and self.of is None and self.species is None:
            return SolvedStep.norm
        quantity = quantity_of(run.system, self.of, self.species)
        return _distance(run, quantity, quantity.in_cells(cells_of(run.system, self.region)), [])


@dataclass(frozen=True)
class Error:
    """The L2 distance from an exact solution, of all components together.

    Parameters
    ----------
    exact
        Data like a source. For a vector or a mixed u, a list of such data or a UFL expression. For
        a `FormProblem`, UFL may hold its `time`.
    region
        A name or a number. By default, the whole body.
    of
        For a `FormProblem`, a UFL expression in u of any shape to take in its place.
    species
        For a `Problem` with several, the name of one.
    """

    exact: Any
    region: Region = None
    of: Any = field(default=None, kw_only=True, metadata={"case": False})
    species: str | None = field(default=None, kw_only=True)

    def bind(self, run: Run) -> Measure:
        quantity = quantity_of(run.system, self.of, self.species)
        exact = data_by_component(run.system, "exact", self.exact, quantity.shape)
        blocks = quantity.in_cells(cells_of(run.system, self.region), EXTRA_DEGREE)
        return _distance(run, quantity, blocks, exact)


@dataclass(frozen=True)
class Probe:
    """The value at a point. Where it jumps, the mean over the cells that meet there.

    Parameters
    ----------
    point
        Its coordinates. In 1D, a number will do.
    of
        For a `FormProblem`, a scalar UFL expression in u to take in its place, such as `u[0]`.
    species
        For a `Problem` with several, the name of one.
    """

    point: Sequence[float] | float
    of: Any = field(default=None, kw_only=True, metadata={"case": False})
    species: str | None = field(default=None, kw_only=True)

    def bind(self, run: Run) -> Measure:
        quantity = scalar_of(run.system, self.of, self.species)
        if not quantity.is_linear:
            value = quantity.at_point(self.point)
            return lambda step: value(step.values())
        functional = Functional(_finite(run, quantity.point_weights(self.point)))
        return Differentiable(
            lambda step: step.weighted_sum(functional), lambda step: Gradient(functional.weights)
        )
