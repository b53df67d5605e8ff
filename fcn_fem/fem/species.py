"""The system of a `Problem` with species, put together from that of each."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fcn_fem.errors import naming_warnings
from fcn_fem.fem.affine import AffineOperator
from fcn_fem.fem.diffusion import DiffusionSystem, ProblemSystem
from fcn_fem.fem.forcing import Forcing
from fcn_fem.fem.nonlinear.terms import LawTerms
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.fem.space import Space
from fcn_fem.fem.system import Growth, Start, StartSolver
from fcn_fem.model.data import DataReader
from fcn_fem.model.expressions.calculus import constant_part, derivative, is_affine
from fcn_fem.model.laws import Law, field_of
from fcn_fem.model.model import Model
from fcn_fem.model.species import naming_species
from fcn_fem.time.kernels import Kernel


class SpeciesSpace(Space):
    """A copy of the `scalar` space for each of the `names`, with all of them in turn at each node.

    Matrices have entries for the `couplings` of a row's species to a column's, and within each.
    """

    def __init__(
        self, scalar: ScalarSpace, names: Sequence[str], couplings: Iterable[tuple[int, int]]
    ) -> None:
        self.scalar, self.names, count = scalar, tuple(names), len(names)
        functions = fem.functionspace(scalar.mesh, ("Lagrange", scalar.degree, (count,)))
        assert np.array_equal(functions.dofmap.list, scalar.functions.dofmap.list)
        super().__init__(functions)
        self.fields = [np.arange(self.size) % count == s for s in range(count)]
        pairs = sorted({*couplings, *((s, s) for s in range(count))})
        starts, columns, _ = scalar.gram.getValuesCSR()
        rows = count * np.repeat(np.arange(scalar.owned), np.diff(starts))
        keys = [(rows + i) * self.unknowns + count * columns.astype(np.int64) + j for i, j in pairs]
        ordered = np.sort(np.concatenate(keys), kind="stable")
        self._places = {
            p: np.searchsorted(ordered, key) for p, key in zip(pairs, keys, strict=True)
        }
        starts = np.searchsorted(ordered, self.unknowns * np.arange(self.owned + 1))
        self._pattern = (
            starts.astype(PETSc.IntType),
            (ordered % self.unknowns).astype(PETSc.IntType),
        )

    @cached_property
    def gram(self) -> Any:
        count, nodes = len(self.names), self.functions.dofmap.index_map
        values = np.zeros(len(self._pattern[1]))
        for s in range(count):
            values[self._places[s, s]] = self.scalar.gram.getValuesCSR()[2]
        sizes = ((self.owned, self.unknowns),) * 2
        matrix = PETSc.Mat().createAIJ(sizes, csr=(*self._pattern, values), comm=self.comm)
        numbers = nodes.local_to_global(np.arange(self.scalar.size, dtype=np.int32))
        numbers = (count * numbers[:, None] + np.arange(count)).astype(PETSc.IntType).ravel()
        local_to_global = PETSc.LGMap().create(numbers, comm=self.comm)
        matrix.setLGMap(local_to_global, local_to_global)
        return matrix

    def block(self, row: int, column: int, scalar: Any) -> Any:
        """The matrix with that of the scalar space in one block. Collective."""
        values, matrix = np.zeros(len(self._pattern[1])), self.zero()
        values[self._places[row, column]] = scalar.getValuesCSR()[2]
        matrix.setValuesCSR(*self._pattern, values)
        matrix.assemble()
        return matrix

    def fields_of(self, values: np.ndarray) -> dict[str, Any]:
        count = len(self.names)
        return {
            name: self.scalar.function(values[s::count], name) for s, name in enumerate(self.names)
        }


class SpeciesSystem(ProblemSystem):
    """Laws that are all linear become a part of K and F, so that the system suits a basis."""

    space: SpeciesSpace

    def __init__(self, models: Sequence[Model], end: float) -> None:
        self.parts, names = [], [model.name for model in models]
        for model in models:
            with naming_species(model.name), naming_warnings(f"species {model.name!r}: "):
                self.parts.append(DiffusionSystem(model, end))
        couplings = [
            (row, column)
            for row, model in enumerate(models)
            for column, name in enumerate(names)
            if any(name in law.formula.variables for law in model.laws)
        ]
        super().__init__(space := SpeciesSpace(self.parts[0].space, names, couplings), end)
        self.is_diffusive, self.calls_back = False, any(part.calls_back for part in self.parts)
        self._kernels: list[Kernel] = [
            *dict.fromkeys(k for p in self.parts for k in p.memory.kernels)
        ]
        self.masses = [AffineOperator() for _ in self._kernels]
        self.mass = self.masses[0] if len(self.masses) == 1 else AffineOperator()
        for s, part in enumerate(self.parts):
            own = partial(space.block, s, s)
            for kernel, mass in zip(part.memory.kernels, part.masses, strict=True):
                self.masses[self._kernels.index(kernel)].include(mass.mapped(own))
            if len(self.masses) > 1:
                self.mass.include(part.mass.mapped(own))
            self.stiffness.include(part.stiffness.mapped(own))
            self.values.include(part.values.mapped(partial(self.spread, s)))
        self.fixed = self._unknowns([part.fixed for part in self.parts])
        self.fixed_with_ghosts = self._unknowns([part.fixed_with_ghosts for part in self.parts])
        is_linear = all(is_affine(law.formula, names) for model in models for law in model.laws)
        if is_linear and not any(model.laws.diffusivity for model in models):
            for s, model in enumerate(models):
                for law in model.laws.gains:
                    self._add_linear(s, law)
        else:
            self.nonlinearity = LawTerms(self)
        # A basis needs many solves with one matrix, for which LU is best until its fill tells.
        self.suits_krylov = self.nonlinearity is not None or space.dimension == 3
        self.memory = self._memory(self._kernels)
        data = [datum for part in self.parts for datum in part.forcing.data]
        scalar = space.scalar
        self.forcing = Forcing(scalar.sampler, data, self.calls_back, scalar.quadrature_degree)

    def _unknowns(self, nodes: list[np.ndarray]) -> np.ndarray:
        return np.sort(np.concatenate([len(nodes) * own + s for s, own in enumerate(nodes)]))

    def _add_linear(self, row: int, law: Law) -> None:
        part, names = self.parts[row], self.space.names
        assembler, field = (
            part.assembler,
            partial(field_of, law.name, inputs=part.model.laws.inputs),
        )
        matrix: Any = assembler.mass
        load: Any = assembler.load
        if law.facets is not None:
            blocks = part.space.on_facets(law.facets)
            matrix, load = (
                partial(assembler.facet_mass, blocks),
                partial(assembler.facet_load, blocks),
            )
        for column, name in enumerate(names):
            part.add(coupling := AffineOperator(), field(derivative(law.formula, name)), matrix, -1)
            self.stiffness.include(coupling.mapped(partial(self.space.block, row, column)))
        given = part.resolution.load(field(constant_part(law.formula, names)), law.facets)
        part.add(part.load, given, load)

    @property
    def reader(self) -> DataReader:
        order, model = self.memory.single_order, self.parts[0].model
        known = ({} if order is None else {"alpha": order}) | model.parameters
        return DataReader(model.reader.domain, known)

    def start(self, solver: StartSolver) -> Start:
        starts = []
        for s, part in enumerate(self.parts):
            name = part.model.name
            with naming_species(name), naming_warnings(f"species {name!r}: "):
                starts.append(part.start(solver.of(part)))
            self.load.include(part.load.mapped(partial(self.spread, s)))
        self.starts, lost = starts, np.zeros((len(self._kernels), self.space.owned))
        for s, (part, start) in enumerate(zip(self.parts, starts, strict=True)):
            for kernel, row in zip(part.memory.kernels, () if start.lost is None else start.lost):  # noqa: B905
                lost[self._kernels.index(kernel)] += self.spread(s, row)

        def joined(vectors: Iterable[np.ndarray | None]) -> np.ndarray:
            parts = ((1.0, self.spread(s, v)) for s, v in enumerate(vectors) if v is not None)
            return self.vector([*parts], self.space.size)

        return Start(
            joined(start.u for start in starts),
            ", ".join(dict.fromkeys(start.projection for start in starts)),
            any(start.is_rough for start in starts),
            lost if any(start.lost is not None for start in starts) else None,
            joined(start.rate for start in starts) if self.memory.waves else None,
            joined(start.given for start in starts),
        )

    def growth(self) -> Growth:
        """Not known ahead. Each step is tested once it is solved."""
        return Growth()

    def row_sums(self) -> AffineOperator:
        sums = AffineOperator()
        for s, part in enumerate(self.parts):
            sums.include(part.row_sums().mapped(partial(self.spread, s)))
        return sums

    def check(self, t: float) -> None:
        for part in self.parts:
            if part.watches:
                with naming_species(part.model.name):
                    part.check(t)

    def settings(self) -> dict[str, dict[str, Any]]:
        own = {part.model.name: part.settings() for part in self.parts}
        model = {
            f"{key} of {name}": value for name in own for key, value in own[name]["model"].items()
        }
        return self.parts[0].settings() | {"model": {"species": [*own]} | model}

    def fingerprint(self, levels: np.ndarray, end: float) -> dict[str, dict[str, list[Any]]]:
        return {
            f"{key} of {part.model.name}": sums
            for part in self.parts
            for key, sums in part.fingerprint(levels, end).items()
        }
