"""The system of a `Problem`."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from fcn_fem.errors import InputError, unknown
from fcn_fem.fem.affine import AffineOperator, Scaled
from fcn_fem.fem.assembly import Assembler
from fcn_fem.fem.bounds import Bounds, Ranges, data_range
from fcn_fem.fem.fingerprint import Fingerprint, memory_settings, mesh_settings
from fcn_fem.fem.flow import check_flow
from fcn_fem.fem.forcing import Datum, Forcing
from fcn_fem.fem.nonlinear.singular import FAR
from fcn_fem.fem.nonlinear.terms import LawTerms
from fcn_fem.fem.projection import project
from fcn_fem.fem.scalar import ScalarSpace, space_of
from fcn_fem.fem.subgrid.resolution import Resolution
from fcn_fem.fem.system import Growth, GrowthTerm, Start, StartSolver, System
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.conditions import Dirichlet, Neumann, Part, Robin
from fcn_fem.model.data import DataReader
from fcn_fem.model.expressions.calculus import substituted
from fcn_fem.model.expressions.tree import ONE, apply, number
from fcn_fem.model.fields import Field, Shape, Uniform
from fcn_fem.model.laws import field_of
from fcn_fem.model.model import Model
from fcn_fem.parallel import largest, together


class ProblemSystem(System):
    """That of a `Problem`. `parts` has the linear terms of each species, or else itself alone.

    `starts` are those of the parts, once `start` has been called.
    """

    parts: list["DiffusionSystem"]
    starts: list[Start]

    @cached_property
    def bounds(self) -> Bounds:
        """Those of the exact solution. Collective."""
        return Bounds(self.parts)

    @property
    def kept_bounds(self) -> Bounds | None:
        return self.bounds if self.parts[0].model.lumped and self.bounds.are_any else None

    @property
    def parameters(self) -> Any:
        return self.reader.parameters

    def show_time(self, t: float) -> None:
        """A `Problem` has no clock."""

    def place_of(self, species: str | None) -> int:
        """That of a species among the `parts`. Its name may be left out if it is the only one."""
        names = [part.model.name for part in self.parts]
        if species is None and len(names) > 1:
            raise InputError(
                f"there are several species; name one of {', '.join(names)}, as in "
                f'species = "{names[0]}"'
            )
        if species is not None and species not in names:
            raise unknown("species", species, names)
        return 0 if species is None else names.index(species)

    def spread(self, s: int, scalar: np.ndarray) -> np.ndarray:
        """The vector with these entries for species `s`, and 0 for the others."""
        whole = np.zeros(len(self.parts) * len(scalar))
        whole[s :: len(self.parts)] = scalar
        return whole


class DiffusionSystem(ProblemSystem):
    """A model, assembled. Its data are checked up to the time `end`.

    `initial`, `source` and the `exchanges` of the Neumann and Robin parts are the model's, but fit
    for quadrature where they are narrower than a cell. The laws of a species are left to the
    system of them all.
    """

    space: ScalarSpace

    def __init__(self, model: Model, end: float) -> None:
        super().__init__(space := space_of(model), end)
        self.model, self.calls_back = model, model.calls_back
        self.blocks = list(space.sampler.in_cells(space.quadrature_degree))
        self.watches = model.watch_signs(self.blocks)
        self.resolution = resolution = Resolution(space, end)
        self.initial = resolution.start(model.initial)
        self.source = resolution.load(model.source)
        self.assembler = assembler = Assembler(model, space, self.blocks, self.typical_diffusivity)
        self.masses = [AffineOperator() for _ in model.memory]
        for mass, capacity in zip(self.masses, model.capacities, strict=True):
            self.add(mass, capacity, assembler.mass)
        # The reference mass is the capacity's alone, unless there is one kernel.
        self.mass, self.density = self.masses[0], model.capacities[0]
        if len(self.masses) > 1:
            self.mass, self.density = AffineOperator(), model.capacity
            self.add(self.mass, model.capacity, assembler.mass)
        self.add(self.stiffness, model.diffusivity, assembler.diffusion)
        self.add(self.stiffness, model.velocity, assembler.convection)
        self.add(self.stiffness, model.kappa, assembler.mass, -1)
        self.add(self.load, self.source, assembler.load)
        open_parts = model.boundary.of_kind(Neumann) + model.boundary.of_kind(Robin)
        self.exchanges = {part: exchange(part, resolution) for part in open_parts}
        for part, (transfer, inflow) in self.exchanges.items():
            on_part = space.on_facets(part.facets)
            self.stiffness.add(transfer, partial(assembler.facet_mass, on_part))
            self.load.add(inflow, partial(assembler.facet_load, on_part))
        self._fix(model.boundary.of_kind(Dirichlet))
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
        if model.laws and not model.is_species:
            self.nonlinearity = LawTerms(self)

    @property
    def parts(self) -> list["DiffusionSystem"]:  # type: ignore[override]
        return [self]

    @cached_property
    def ranges(self) -> Ranges:
        return Ranges(self)

    @cached_property
    def typical_diffusivity(self) -> Field:
        """The model's, or the most that its law gives at the ends of the data's range. Collective.

        Other species count as 0 there, and a matrix as its mean diagonal entry.
        """
        laws = self.model.laws
        if not (diagonal := laws.diffusivity[:: self.space.dimension + 1]):
            return self.model.diffusivity
        states = [
            {name: number(end * (name == laws.own and abs(end) < FAR)) for name in laws.species}
            for end in data_range(self)
        ]
        total = apply("+", *diagonal)
        ends = [field_of("diffusivity", substituted(total, state), laws.inputs) for state in states]

        def shape(block: QuadratureBlock, t: float) -> Any:
            values = (np.nan_to_num(end.unchecked(block, t), posinf=0).clip(0) for end in ends)
            return np.maximum(*values) / len(diagonal) + np.zeros(block.shape)

        if all(end.is_steady for end in ends):
            return Field("diffusivity", ((ONE, shape),))
        return Field("diffusivity", nonseparable=(shape,))

    def add(self, operator: AffineOperator, field: Field, assemble: Any, sign: int = 1) -> None:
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

    def start(self, solver: StartSolver) -> Start:
        self.starts = [project(self, self.model.settings["projection"], solver)]
        return self.starts[0]

    def check(self, t: float) -> None:
        for watch in self.watches:
            watch.check(t)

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
        self.add(sums, self.model.kappa, assembler.load, -1)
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
    inside = model.capacity, model.kappa, model.source, *model.law_coefficients
    data = [Datum(field) for field in inside]
    data += [Datum(field, "flux") for field in (model.diffusivity, model.velocity)]
    for part in model.boundary.parts:
        role = "value" if isinstance(part.condition, Dirichlet) else "flux"
        data += [Datum(field, role, part.facets) for field in part.data.values()]
    for law in model.laws.inflows:
        data += [Datum(field, "flux", law.facets) for field in model.laws.coefficients(law)]
    return data


def exchange(part: Part, resolution: Resolution) -> tuple[Field, Field]:
    """The a and b of an outward flux a·u − b, for a Neumann or Robin part."""
    if isinstance(part.condition, Neumann):
        return Field("transfer"), resolution.load(part.data["inflow"], part.facets)
    transfer = part.data["transfer"]
    return transfer, transfer.times(resolution.load(part.data["ambient"], part.facets))
