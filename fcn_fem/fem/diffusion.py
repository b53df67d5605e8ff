"""The system of a `Problem`."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from fcn_fem.fem.affine import AffineOperator, Scaled
from fcn_fem.fem.assembly import Assembler
from fcn_fem.fem.fingerprint import Fingerprint, memory_settings, mesh_settings
from fcn_fem.fem.flow import check_flow
from fcn_fem.fem.forcing import Datum, Forcing
from fcn_fem.fem.projection import project
from fcn_fem.fem.reaction import Reaction
from fcn_fem.fem.scalar import ScalarSpace, space_of
from fcn_fem.fem.subgrid.resolution import Resolution
from fcn_fem.fem.system import Growth, GrowthTerm, Start, StartSolver, System
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.conditions import Dirichlet, Neumann, Part, Robin
from fcn_fem.model.data import DataReader
from fcn_fem.model.fields import Field, Shape, Uniform
from fcn_fem.model.model import Model
from fcn_fem.parallel import largest, together


class DiffusionSystem(System):
    """A model, assembled. Its data are checked up to the time `end`.

    `initial` and the `exchanges` of the Neumann and Robin parts are the model's, but fit for
    quadrature where they are narrower than a cell.
    """

    space: ScalarSpace

    def __init__(self, model: Model, end: float) -> None:
        super().__init__(space := space_of(model), end)
        self.model, self.calls_back = model, model.calls_back
        self.blocks = list(space.sampler.in_cells(space.quadrature_degree))
        self.watches = model.watch_signs(self.blocks)
        self.resolution = resolution = Resolution(space, end)
        self.initial = resolution.start(model.initial)
        self.assembler = assembler = Assembler(model, space, self.blocks)
        self.masses = [AffineOperator() for _ in model.memory]
        for mass, capacity in zip(self.masses, model.capacities, strict=True):
            self._add(mass, capacity, assembler.mass)
        # The reference mass is the capacity's alone, unless there is one kernel.
        self.mass, self.density = self.masses[0], model.capacities[0]
        if len(self.masses) > 1:
            self.mass, self.density = AffineOperator(), model.capacity
            self._add(self.mass, model.capacity, assembler.mass)
        self._add(self.stiffness, model.diffusivity, assembler.diffusion)
        self._add(self.stiffness, model.velocity, assembler.convection)
        self._add(self.stiffness, model.kappa, assembler.mass, -1)
        self._add(self.load, resolution.load(model.source), assembler.load)
        open_parts = model.boundary.of_kind(Neumann) + model.boundary.of_kind(Robin)
        self.exchanges = {part: exchange(part, resolution) for part in open_parts}
        for part, (transfer, inflow) in self.exchanges.items():
            on_part = space.on_facets(part.facets)
            self.stiffness.add(transfer, partial(assembler.facet_mass, on_part))
            self.load.add(inflow, partial(assembler.facet_load, on_part))
        self._fix(model.boundary.of_kind(Dirichlet))
        if model.reaction.pieces:
            self.nonlinearity = Reaction(model.reaction, space, self.blocks, assembler.stream)
        self.is_symmetric = model.velocity.is_zero
        self.is_closed = (
            self.is_symmetric
            and model.kappa.is_zero
            and all(isinstance(part.condition, Neumann) for part in model.boundary.parts)
        )
        self.memory = self._memory([kernel for kernel, _ in model.memory])
        self.forcing = Forcing(
            space.sampler, _data(model), model.calls_back, space.quadrature_degree
        )
        resolution.check(model)
        check_flow(model, space, end)

    def _add(self, operator: AffineOperator, field: Field, assemble: Any, sign: int = 1) -> None:
        # Test functions that move take the separation of every term with them.
        stream = self.assembler.stream
        moves = stream is not None and not stream.is_steady
        operator.add(field.unseparated() if moves else field, assemble, sign)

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

    @property
    def reader(self) -> DataReader:
        return self.model.reader

    @property
    def parameters(self) -> Any:
        return self.reader.parameters

    def start(self, solver: StartSolver) -> Start:
        return project(self, self.model.settings["projection"], solver)

    def check(self, t: float) -> None:
        for watch in self.watches:
            watch.check(t)

    def show_time(self, t: float) -> None:
        """A `Problem` has no clock."""

    def growth(self) -> Growth:
        """kappa / capacity bounds it."""
        model, kappa = self.model, self.model.kappa
        if not kappa.is_zero and (kappa.nonseparable or not self.density.is_steady):
            return Growth(at=lambda t: self._range(kappa, t)[1])
        terms = tuple(GrowthTerm(factor, *self._range(shape, 0.0)) for factor, shape in kappa.terms)
        transfers = [part.data["transfer"] for part in model.boundary.of_kind(Robin)]
        others = model.diffusivity, model.velocity, *transfers
        return Growth(terms, is_all=all(field.is_steady for field in others))

    def _range(self, shape: Shape, t: float) -> tuple[float, float]:
        """The least and the largest of `shape` over the density of the reference mass."""
        density, comm = self.density, self.space.comm
        shapes = [shape, *density.nonseparable, *(part for _, part in density.terms)]
        blocks = self.blocks[: 1 if all(isinstance(s, Uniform) for s in shapes) else None]
        with together(comm):
            ratios = [np.asarray(shape(block, t) / density(block, t)) for block in blocks]
        low, high = (np.array([(sign * r).max() for r in ratios]) for sign in (-1, 1))
        return -largest(comm, low), largest(comm, high)

    def row_sums(self) -> AffineOperator:
        """Diffusion and convection add nothing to them."""
        sums, assembler = AffineOperator(), self.assembler
        self._add(sums, self.model.kappa, assembler.load, -1)
        for part in self.model.boundary.of_kind(Robin):
            on_part = self.space.on_facets(part.facets)
            sums.add(part.data["transfer"], partial(assembler.facet_load, on_part))
        return sums

    def settings(self) -> dict[str, dict[str, Any]]:
        model, regions = self.model, self.reader.domain.regions
        kinds = {f"boundary {p.key!r}": type(p.condition).__name__ for p in model.boundary.parts}
        return {
            "mesh": mesh_settings(self.space.mesh)
            | {"regions": sorted(str(g.label) for g in regions)},
            "model": memory_settings(self.memory) | model.settings | kinds,
            "parameters": model.parameters,
        }

    def fingerprint(self, levels: np.ndarray, end: float) -> dict[str, dict[str, list[Any]]]:
        return self._fingerprint.take(levels, end)

    @cached_property
    def _fingerprint(self) -> Fingerprint:
        return Fingerprint(self.model, self.space)


def _data(model: Model) -> list[Datum]:
    """All that acts after the start."""
    inside = model.capacity, model.kappa, model.source, *model.reaction.coefficients
    data = [Datum(field) for field in inside]
    data += [Datum(field, "flux") for field in (model.diffusivity, model.velocity)]
    for part in model.boundary.parts:
        role = "value" if isinstance(part.condition, Dirichlet) else "flux"
        data += [Datum(field, role, part.facets) for field in part.data.values()]
    return data


def exchange(part: Part, resolution: Resolution) -> tuple[Field, Field]:
    """The a and b of an outward flux a·u − b, for a Neumann or Robin part."""
    if isinstance(part.condition, Neumann):
        return Field("transfer"), resolution.load(part.data["inflow"], part.facets)
    transfer = part.data["transfer"]
    return transfer, transfer.times(resolution.load(part.data["ambient"], part.facets))
