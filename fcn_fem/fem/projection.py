"""The starting vector: the Ritz projection, the L2 projection or the interpolant of the data."""

from typing import TYPE_CHECKING

import basix
import numpy as np

from fcn_fem.errors import InputError, warn
from fcn_fem.fem.affine import Scaled
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.fem.subgrid.resolution import NARROW
from fcn_fem.fem.system import Start, StartSolver, weighted
from fcn_fem.mesh.quadrature import QuadratureBlock, Rule, tabulate
from fcn_fem.model.conditions import Dirichlet
from fcn_fem.model.fields import Field, Shape
from fcn_fem.parallel import largest, together

if TYPE_CHECKING:
    from fcn_fem.fem.diffusion import DiffusionSystem

EXTRA_DEGREE = 3  # of a quadrature whose error is well below the elements' own
MISMATCH = 1e-6  # of the data's size; mesh files often keep no more digits


def project(system: "DiffusionSystem", projection: str, solver: StartSolver) -> Start:
    """Level 0, by the `projection` asked for, or by the one that suits the data. Collective."""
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
        keeps_signs = system.model.lumped or system.model.is_species or system.model.laws
        projection = "l2" if is_rough else "interpolate" if keeps_signs else "ritz"
    elif projection != "l2" and not is_finite:
        raise InputError("initial: it is not finite at every node, so it needs projection='l2'")
    elif projection != "l2" and narrow:
        warn(f"initial: {NARROW} near {narrow}, whose amount projection={projection!r} does not "
             "keep; projection='l2' does")  # fmt: skip
    elif projection == "ritz" and is_rough:
        warn("the Ritz projection of a start that jumps, or misses the boundary values, can be "
             "far from it; projection='l2' is safe")  # fmt: skip
    as_given = space.with_ghosts(nodal).copy()
    if narrow and projection == "l2":
        nodal[:] = 0  # a spike at a node would be a first guess that costs the solve its digits
    nodal[fixed] = given[fixed]
    u = space.with_ghosts(nodal)
    if projection == "ritz" and not data.is_zero:
        matrix, load = _ritz_equations(system)
        u = u + solver.solve(matrix, load - system.apply(matrix, u), "ritz")
    lost, rate = None, _initial_rate(system, solver) if system.memory.waves else None
    if projection == "l2":
        u, lost = _l2_projection(system, u, solver)
        lost = lost if is_rough or narrow or len(lost) > 1 else None
    return Start(u, projection, is_rough, lost, rate, as_given)


def _initial_rate(system: "DiffusionSystem", solver: StartSolver) -> np.ndarray:
    """The L2 projection of u′(0), which is 0 where the boundary values stand still."""
    space, data = system.space, system.resolution.load(system.model.initial_rate)
    guess = _interpolant(space, data)[0] * (data is system.model.initial_rate)
    guess[system.fixed] *= not system.values.is_steady
    rate, capacity = space.with_ghosts(guess), system.model.capacity
    if data.is_zero:
        return rate
    mass = system.assembler.plain_mass(capacity, 0.0)
    load = space.load(system.blocks, lambda b: (capacity(b, 0.0) * data(b, 0.0), None))
    return rate + solver.solve(mass, load - system.apply(mass, rate), "l2")


def _l2_projection(
    system: "DiffusionSystem", guess: np.ndarray, solver: StartSolver
) -> tuple[np.ndarray, np.ndarray]:
    """The u with (c·u, v) = (c·u0, v) for all v, and what that leaves over at the fixed nodes.

    The weight c is the capacity of the kernels that act first, so the stored amount is kept.
    """
    space, kernels = system.space, system.memory.kernels
    for watch in system.watches:
        if watch.field is system.model.capacity:
            watch.check(0.0)
    capacities = [c.terms[0][1] if c.is_steady else c for c in system.model.capacities]
    masses = [system.assembler.plain_mass(capacity, 0.0) for capacity in capacities]
    loads = [_stored(system, capacity) for capacity in capacities]

    def left_over(u: np.ndarray) -> np.ndarray:
        return np.array(loads) - [system.apply(mass, u) for mass in masses]

    weights = system.instant_weights() if len(kernels) > 1 else np.ones(1)
    u = guess + solver.solve(weighted(weights, masses), weights @ left_over(guess), "l2")
    left, lost = left_over(u), np.zeros((len(kernels), space.owned))
    lost[:, system.fixed] = left[:, system.fixed]
    for kernel, load in zip(kernels, left, strict=True) if len(kernels) > 1 else ():
        system.remember_jump(kernel, load)
    return u, lost


def _stored(system: "DiffusionSystem", capacity: Shape) -> np.ndarray:
    space, data = system.space, system.initial
    blocks = space.sampler.in_cells(space.quadrature_degree + EXTRA_DEGREE)
    return space.load(blocks, lambda block: (capacity(block, 0.0) * data(block, 0.0), None))


def _interpolant(space: ScalarSpace, data: Field) -> tuple[np.ndarray, bool]:
    """The owned nodal values, zero where they are not finite, and whether all are."""
    if data.is_zero:
        return np.zeros(space.owned), True
    sums = space.nodal_sum(lambda block: data.unchecked(block, 0.0), space.sampler.at_dofs())
    cells = space.sampler.dofs[: space.sampler.cell_count]
    visits = space.accumulated(np.bincount(cells.ravel(), minlength=space.size).astype(float))
    wrong = ~np.isfinite(sums)
    return np.where(wrong, 0.0, sums / visits), not space.comm.allreduce(int(wrong.sum()))


def _joins(space: ScalarSpace, data: Field) -> bool:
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


def _ritz_equations(system: "DiffusionSystem") -> tuple[Scaled, np.ndarray]:
    """(∇R_h u0, ∇v) = (∇u0, ∇v) for all v: the paper's start.

    The gradient of the data is that of its interpolant one degree higher, cell by cell.
    """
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
