"""The starting vector: the Ritz projection, the L2 projection or the interpolant of the data."""

from collections.abc import Callable
from dataclasses import dataclass

import basix
import numpy as np

from fcn_fem.errors import InputError, warn
from fcn_fem.fem.affine import Scaled
from fcn_fem.fem.space import Space
from fcn_fem.fem.subgrid.resolution import NARROW
from fcn_fem.fem.system import System
from fcn_fem.mesh.quadrature import QuadratureBlock, Rule, tabulate
from fcn_fem.model.conditions import Dirichlet
from fcn_fem.model.fields import Field
from fcn_fem.parallel import largest, together

PROJECTIONS = ("auto", "ritz", "l2", "interpolate")
MISMATCH = 1e-6  # of the data's size; mesh files often keep no more digits
Solve = Callable[[Scaled, np.ndarray, str], np.ndarray]  # with zeros at the fixed nodes


@dataclass(frozen=True)
class Start:
    """The vector `u` at level 0, and the `projection` that made it.

    Data that disagree with the boundary values lose a layer at once. `lost` is that layer's load
    at the fixed nodes, which totals and fluxes count in to stay second order; else None.
    """

    u: np.ndarray
    projection: str
    is_rough: bool
    lost: np.ndarray | None


def project(system: System, projection: str, solve: Solve) -> Start:
    """Collective."""
    space, data, fixed = system.space, system.initial, system.fixed
    nodal, is_finite = _interpolant(space, data)
    given = system.vector(system.values.at(0.0), space.size)
    size = largest(space.comm, np.abs(np.concatenate([nodal, given])))
    gap = largest(space.comm, np.abs(nodal[fixed] - given[fixed]))
    disagrees = gap > MISMATCH * size
    continuous = is_finite and (
        data.continuous or (data.continuous is None and _joins(space, data))
    )
    is_rough = disagrees or not continuous
    narrow = system.resolution.narrow_start
    if projection == "auto":
        # Ritz dips below zero far from the data, which undoes lumping and can seed a reaction.
        keeps_signs = system.model.lumped or system.reaction is not None
        projection = "l2" if is_rough else "interpolate" if keeps_signs else "ritz"
    elif projection != "l2" and not is_finite:
        raise InputError("initial: it is not finite at every node, so it needs projection='l2'")
    elif projection != "l2" and narrow:
        warn(f"initial: {NARROW} near {narrow}, whose amount projection={projection!r} does not "
             "keep; projection='l2' does")  # fmt: skip
    elif projection == "ritz" and is_rough:
        warn("the Ritz projection of a start that jumps, or misses the boundary values, can be "
             "far from it; projection='l2' is safe")  # fmt: skip
    if narrow and projection == "l2":
        nodal[:] = 0  # a spike at a node would be a first guess that costs the solve its digits
    nodal[fixed] = given[fixed]
    u = space.with_ghosts(nodal)
    if projection == "ritz" and not data.is_zero:
        matrix, load = _ritz_equations(system)
        u = u + solve(matrix, load - system.apply(matrix, u), "ritz")
    if projection != "l2" and not disagrees:
        return Start(u, projection, is_rough, None)

    capacity = _starting_capacity(system)
    matrix = system.assembler.plain_mass(capacity, 0.0)
    blocks = space.sampler.in_cells(accurate_degree(space))
    load = space.load(blocks, lambda block: (capacity(block, 0.0) * data(block, 0.0), None))
    if projection == "l2":
        u = u + solve(matrix, load - system.apply(matrix, u), "l2")
    lost = np.zeros(space.owned)
    lost[fixed] = (load - system.apply(matrix, u))[fixed]
    loses = projection == "l2" and (disagrees or narrow)
    return Start(u, projection, is_rough, lost if loses else None)


def accurate_degree(space: Space) -> int:
    """The degree of a quadrature whose error is well below the elements' own."""
    return space.quadrature_degree + 3


def _starting_capacity(system: System) -> Callable[[QuadratureBlock, float], np.ndarray]:
    """The weight of the L2 projection, which makes it keep the stored amount."""
    capacity = system.model.capacity
    for watch in system.watches:
        if watch.field is capacity:
            watch.check(0.0)
    return capacity.terms[0][1] if capacity.is_steady else capacity


def _interpolant(space: Space, data: Field) -> tuple[np.ndarray, bool]:
    """The owned nodal values, zero where they are not finite, and whether all are."""
    if data.is_zero:
        return np.zeros(space.owned), True
    sums = space.nodal_sum(lambda block: data.unchecked(block, 0.0), space.sampler.at_dofs())
    cells = space.sampler.dofs[: space.sampler.cell_count]
    visits = space.accumulated(np.bincount(cells.ravel(), minlength=space.size).astype(float))
    wrong = ~np.isfinite(sums)
    return np.where(wrong, 0.0, sums / visits), not space.comm.allreduce(int(wrong.sum()))


def _joins(space: Space, data: Field) -> bool:
    """Whether a callable looks continuous: bisecting its steepest edges must flatten them."""
    sampler = space.sampler
    corners, edges = basix.geometry(sampler.cell_type), basix.topology(sampler.cell_type)[1]
    first, second = np.transpose(edges)
    with together(space.comm):
        values = [data(block, 0.0) for block in sampler.at(corners)]
    at_corners = np.vstack([np.empty((0, len(corners))), *values])
    rises = np.abs(at_corners[:, first] - at_corners[:, second])
    steepest = largest(space.comm, rises)
    jumps = [0.0]
    with together(space.comm):
        for edge, (a, b) in enumerate(edges):
            for block in sampler.at(
                corners[[a, b]], np.flatnonzero(rises[:, edge] > steepest / 50)
            ):
                jumps.append(_jump_left(data, block))
    size = largest(space.comm, np.abs(at_corners))
    return largest(space.comm, np.array(jumps)) <= max(steepest / 60, 1e-12 * size)


def _jump_left(data: Field, block: QuadratureBlock) -> float:
    """The largest rise between each pair of points after halving towards it eight times."""
    values = data(block, 0.0)
    for _ in range(8):
        ends, block.x = block.x, block.x.mean(axis=2, keepdims=True).repeat(2, axis=2)
        middle = data.unchecked(block, 0.0)
        rises = np.abs(values - middle)
        kept = (rises[:, :1] >= rises[:, 1:]) == [True, False]
        block.x, values = np.where(kept, ends, block.x), np.where(kept, values, middle)
    return float(np.nan_to_num(np.abs(np.diff(values)), nan=np.inf).max())


def _ritz_equations(system: System) -> tuple[Scaled, np.ndarray]:
    """The gradient of the data is that of its interpolant one degree higher, cell by cell."""
    space, data, boundary = system.space, system.model.initial, system.model.boundary
    sampler = space.sampler
    finer = basix.create_element(
        basix.ElementFamily.P, sampler.cell_type, space.degree + 1, basix.LagrangeVariant.gll_warped
    )
    nodes = Rule(sampler, finer.points, np.zeros(finer.dim))
    degree = space.quadrature_degree - sampler.is_affine
    slopes = tabulate(finer, sampler.quadrature(degree).points)[1:]

    def gradient(block: QuadratureBlock) -> tuple[None, np.ndarray]:
        at_nodes = QuadratureBlock(sampler, nodes, block.cells)
        along = np.broadcast_to(data(at_nodes, 0.0), at_nodes.shape) @ slopes.swapaxes(1, 2)
        return None, (block.inverse_jacobian * along[:, None]).sum(axis=0)

    load = space.load(sampler.in_cells(degree), gradient)
    matrix: Scaled = [(1.0, space.matrices.unit("diffusion"))]
    free = boundary.exterior & ~boundary.axis & ~boundary.covered_by(Dirichlet)
    if space.comm.allreduce(int(free.sum())):  # gradients alone may leave a constant open
        shift = space.diameter**-2
        matrix.append((shift, space.matrices.unit("mass")))
        load += shift * space.load(system.blocks, lambda block: (data(block, 0.0), None))
    return matrix, load
