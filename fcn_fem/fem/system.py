"""The model, assembled: M(t) D^α u + K(t) u = F(t) + R(u, t), with u given at the fixed nodes."""

from functools import partial

import numpy as np

from fcn_fem.fem.affine import AffineOperator, Scaled
from fcn_fem.fem.assembly import Assembler
from fcn_fem.fem.flow import check_flow
from fcn_fem.fem.reaction import Reaction
from fcn_fem.fem.space import diagonal
from fcn_fem.fem.subgrid.resolution import Resolution
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.conditions import Dirichlet, Neumann, Part, Robin
from fcn_fem.model.fields import Field, Shape
from fcn_fem.model.model import Model
from fcn_fem.model.positivity import Positivity


def facet_blocks(model: Model, facets: np.ndarray) -> list[QuadratureBlock]:
    """The quadrature on a mask of facets."""
    space = model.space
    return list(space.sampler.on_facets(np.flatnonzero(facets), space.quadrature_degree))


def watch_signs(model: Model, blocks: list[QuadratureBlock]) -> list[Positivity]:
    """Check the steady coefficients that must be positive, and return watches on the others."""
    comm = model.space.comm
    watches = [Positivity(comm, field, blocks) for field in (model.capacity, model.diffusivity)]
    for part in model.boundary.of_kind(Robin):
        on_part = facet_blocks(model, part.facets)
        watches.append(Positivity(comm, part.data["transfer"], on_part, or_zero=True))
    for watch in watches:
        if watch.field.is_steady:
            watch.check(0.0)
    return [watch for watch in watches if not watch.field.is_steady]


class System:
    """The expansions `mass`, `stiffness`, `load` and `values`, and `reaction`. Collective.

    The matrices keep the rows of the `fixed` nodes, because the flux is read from them. The data
    are checked up to the time `end`. `initial` and the `exchanges` of the Neumann and Robin parts
    are the model's, but fit for quadrature where they are narrower than a cell.
    """

    def __init__(self, model: Model, end: float) -> None:
        self.model = model
        self.space = space = model.space
        self.blocks = list(space.sampler.in_cells(space.quadrature_degree))
        self.watches = watch_signs(model, self.blocks)
        self.resolution = resolution = Resolution(space, end)
        self.initial = resolution.start(model.initial)
        self.assembler = assembler = Assembler(model, self.blocks)
        self.mass, self.stiffness, self.load, self.values = (AffineOperator() for _ in range(4))
        # Test functions that move take the separation of every term with them.
        moves = assembler.stream is not None and not assembler.stream.is_steady
        for expansion, field, assemble, sign in [
            (self.mass, model.capacity, assembler.mass, 1),
            (self.stiffness, model.diffusivity, assembler.diffusion, 1),
            (self.stiffness, model.velocity, assembler.convection, 1),
            (self.stiffness, model.kappa, assembler.mass, -1),
            (self.load, resolution.load(model.source), assembler.load, 1),
        ]:
            expansion.add(field.unseparated() if moves else field, assemble, sign)
        open_parts = model.boundary.of_kind(Neumann) + model.boundary.of_kind(Robin)
        self.exchanges = {part: exchange(part, resolution) for part in open_parts}
        for part, (transfer, inflow) in self.exchanges.items():
            on_part = facet_blocks(model, part.facets)
            self.stiffness.add(transfer, partial(assembler.facet_mass, on_part))
            self.load.add(inflow, partial(assembler.facet_load, on_part))
        self._fix(model.boundary.of_kind(Dirichlet))
        self.reaction = None
        if model.reaction.pieces:
            self.reaction = Reaction(model.reaction, space, self.blocks, assembler.stream)
        self.is_symmetric = model.velocity.is_zero
        # Then the columns of K sum to zero, and the solvers hold the total exactly.
        self.is_closed = (
            self.is_symmetric
            and model.kappa.is_zero
            and all(isinstance(part.condition, Neumann) for part in model.boundary.parts)
        )
        resolution.check(model)
        check_flow(model, end)

    def _fix(self, parts: list[Part]) -> None:
        """Where parts with different values meet, a node takes the mean over its facets."""
        space = self.space
        nodes = [list(space.sampler.at_dofs(np.flatnonzero(part.facets))) for part in parts]
        visits = space.nodal_sum(lambda block: 1.0, [pair for pairs in nodes for pair in pairs])
        self.fixed = np.flatnonzero(visits)
        self.fixed_with_ghosts = np.flatnonzero(space.with_ghosts(visits))

        def values(
            pairs: list[tuple[QuadratureBlock, np.ndarray]], shape: Shape, t: float
        ) -> Scaled:
            sums = space.nodal_sum(lambda block: shape(block, t), pairs)
            return [(1.0, space.with_ghosts(sums / np.maximum(visits, 1)))]

        for part, pairs in zip(parts, nodes, strict=True):
            self.values.add(part.data["value"], partial(values, pairs))

    def vector(self, parts: Scaled, size: int) -> np.ndarray:
        return sum((scale * array for scale, array in parts), np.zeros(size))

    def typical_times(self, end: float) -> list[float]:
        """Times at which to judge M and K before a run. A callable is not asked ahead."""
        parts = self.mass, self.stiffness
        if self.model.calls_back and any(part.nonseparable for part in parts):
            return [1e-9 * end]
        shares = [0.618] if all(part.is_steady for part in parts) else [0.013, 0.618, 0.987]
        return [share * end for share in shares]

    def diagonals(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The owned diagonal entries of M and of K."""
        mass, stiffness = (
            self.vector([(c, diagonal(part)) for c, part in terms.at(t)], self.space.owned)
            for terms in (self.mass, self.stiffness)
        )
        return mass, stiffness

    def apply(self, parts: Scaled, u: np.ndarray) -> np.ndarray:
        """The owned entries of a sum of matrices times `u`."""
        products = [(scale, self.space.product(matrix, u)) for scale, matrix in parts]
        return self.vector(products, self.space.owned)


def exchange(part: Part, resolution: Resolution) -> tuple[Field, Field]:
    """The a and b of an outward flux a·u − b, for a Neumann or Robin part."""
    if isinstance(part.condition, Neumann):
        return Field("transfer"), resolution.load(part.data["inflow"], part.facets)
    transfer = part.data["transfer"]
    return transfer, transfer.times(resolution.load(part.data["ambient"], part.facets))
