"""The parts of a problem that depend on its mesh in ways that a higher degree does not show."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import basix
import numpy as np

from fcn_fem.errors import holding_warnings
from fcn_fem.fem.projection import EXTRA_DEGREE
from fcn_fem.fem.scalar import space_of
from fcn_fem.fem.subgrid.defects import Defect, defects
from fcn_fem.fem.subgrid.resolution import Resolution
from fcn_fem.mesh.groups import Group
from fcn_fem.model.conditions import Dirichlet
from fcn_fem.model.model import Model
from fcn_fem.model.problem import Problem
from fcn_fem.model.regions import REST
from fcn_fem.observables.flux import Flux
from fcn_fem.observables.values import Maximum, Minimum, Total
from fcn_fem.parallel import largest, summed
from fcn_fem.solver.record import Measure
from fcn_fem.solver.run import Run
from fcn_fem.solver.step import SolvedStep

ALIKE = 0.9  # the cosine between the normals of facets that continue each other
NEAR_THE_TOP = 1e-3  # of the range of u: the nodes beside which the extreme may lie
LATTICE = {1: 128, 2: 8, 3: 4}  # parts of a cell's edge, for each degree


def data_defects(problem: Problem, observe: Mapping[str, Any], end: float) -> list[Defect]:
    """Of all data that are integrated. Collective."""
    resolution, reader = Resolution(space_of(problem._model), end), problem._model.reader
    data = [datum for model in problem._models for datum in _integrated(model)]
    for name, entry in observe.items():
        if isinstance(entry, Total):
            data.append((reader.scalar(f"the weight of {name}", entry.weight), None, "load"))
    with holding_warnings([]):
        return [defect for arguments in data for defect in defects(resolution, *arguments)]


def _integrated(model: Model) -> list[tuple[Any, ...]]:
    """The arguments of `defects` for each datum."""
    diagonal = model.diffusivity.entries[:: model.sampler.dimension + 1]
    coefficients = [model.capacity, model.kappa, model.velocity, *model.weights]
    coefficients += model.law_coefficients
    data: list[tuple[Any, ...]] = [(field, None, "coefficient") for field in coefficients]
    data += [(field, None, "diffusivity") for field in diagonal or [model.diffusivity]]
    data += [(model.source, None, "load"), (model.initial, None, "load", EXTRA_DEGREE)]
    for part in model.boundary.parts:
        is_load = not isinstance(part.condition, Dirichlet)
        for name, field in part.data.items():
            data.append(
                (field, part.facets, "load" if is_load and name != "transfer" else "coefficient")
            )
    for law in model.laws.inflows:
        data += [(field, law.facets, "coefficient") for field in model.laws.coefficients(law)]
    return [*data, (model.initial_rate, None, "load")]


def tested_boundaries(problem: Problem, observe: Mapping[str, Any]) -> list[Group]:
    """A group for each test of position, named by it, so that finer meshes have the same part.

    Testing anew would lose the nodes that come to lie on a chord of a curved wall, and gain the
    slivers within a tolerance. Collective.
    """
    boundary = problem._model.boundary
    keys = [part.key for model in problem._models for part in model.boundary.parts]
    keys += [entry.boundary for entry in observe.values() if isinstance(entry, Flux)]
    known = {REST, *(group.label for group in problem.domain.boundaries)}
    tests = [key for key in dict.fromkeys(keys) if isinstance(key, str) and key not in known]
    tests = [key for key in tests if any(sign in key for sign in "<>=")]
    return [Group(key, None, np.flatnonzero(boundary.select("flux", key))) for key in tests]


def cut_boundaries(problem: Problem, groups: list[Group], share: float) -> Iterator[str]:
    """A sentence for each test that holds on that `share` more than its facets. Collective."""
    model, comm = problem._model, problem.domain.comm
    for group in groups if problem.domain.dimension > 1 else ():
        test = model.reader.formula("boundary", group.label)
        own = list(model.sampler.on_facets(group.entities, 0))
        rows = [np.empty((0, model.sampler.dimension))]
        rows += [block.normal.reshape(len(block.normal), -1).T for block in own]
        normals = np.unique(np.vstack(comm.allgather(np.vstack(rows).round(1))), axis=0)
        others = np.setdiff1d(np.flatnonzero(model.boundary.exterior), group.entities)
        area, more = sum(block.weights.sum() for block in own), 0.0
        for block in model.sampler.on_facets(others, 60 if model.sampler.dimension == 2 else 20):
            holds = test(**dict(zip("xyz", [*block.x, 0 * block.x[0]], strict=False))) == 1
            goes_on = np.tensordot(normals, block.normal[..., :1], 1).max(axis=0) > ALIKE
            more += (block.weights * (holds & goes_on)).sum()
        area, more = summed(comm, np.array([area, more], dtype=float))
        if more > share * area:
            yield (
                f"accuracy: the edge of {group.name!r} falls inside facets of the given mesh. It "
                f"covers {area:.4g} where the test holds on about {area + more:.3g}, and the "
                "errors leave that out. Put nodes on its edge, or write the test into the data"
            )


@dataclasses.dataclass(frozen=True)
class Extreme:
    """The `Maximum` of `sign`·u, times that sign, with the values between the nodes.

    A vertex is a node of every degree, so two nodal extremes there would hide the same error.
    """

    region: Any
    sign: int
    species: str | None = None

    def bind(self, run: Run) -> Measure:
        system: Any = run.system
        space, own = (
            system.parts[0].space,
            slice(system.place_of(self.species), None, len(system.parts)),
        )
        sampler, domain = space.sampler, run.problem.domain
        cells = np.arange(sampler.cell_count) if self.region is None else domain.cells(self.region)
        dofs = sampler.dofs[cells[cells < sampler.cell_count]]
        parts = LATTICE[space.dimension] * space.degree
        points = basix.create_lattice(sampler.cell_type, parts, basix.LatticeType.equispaced, True)
        table = sampler.element.tabulate(0, points)[0, ..., 0].T

        def measure(step: SolvedStep) -> float:
            nodal = self.sign * step.values()[own][dofs]
            top, bottom = largest(space.comm, nodal), -largest(space.comm, -nodal)
            near = nodal[nodal.max(axis=1) >= top - NEAR_THE_TOP * (top - bottom)]
            tops = [
                np.max(rows @ table, initial=top)
                for rows in np.split(near, range(512, len(near), 512))
            ]
            return self.sign * largest(space.comm, np.array(tops))

        return measure


def between_nodes(observe: Mapping[str, Any]) -> dict[str, Any]:
    signs = {Maximum: 1, Minimum: -1}
    return {
        name: Extreme(e.region, signs[type(e)], e.species)
        if type(e) in signs and e.of is None
        else e
        for name, e in observe.items()
    }
