"""A problem on one mesh and degree, and the finer ones that can be made of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fcn_fem.errors import holding_warnings
from fcn_fem.fem.footprint import amount, available, bytes_per_cell
from fcn_fem.mesh import Domain
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.shapes import SIMPLEX
from fcn_fem.mesh.transfer import collect, spread
from fcn_fem.mesh.whole import WholeMesh
from fcn_fem.model.problem import Problem, with_degree
from fcn_fem.model.transfer import carried
from fcn_fem.studies.accuracy.sharp_data import tested_boundaries

MEMORY_SHARE = 0.7


class NoRoom(Exception):
    """Says which limit stands in the way."""


def memory_limit(comm: Any) -> float:
    """The bytes that a run and its check may take together. Collective."""
    return MEMORY_SHARE * available(comm)


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A `problem` with its observables, whose data may be tied to its mesh. All is collective."""

    problem: Problem
    observe: Mapping[str, Any]

    @property
    def domain(self) -> Domain:
        return self.problem.domain

    @property
    def cells(self) -> int:
        return self.domain.mesh.topology.index_map(self.domain.dimension).size_global

    @property
    def is_simplex(self) -> bool:
        return self.domain.mesh.topology.cell_name() == SIMPLEX[self.domain.dimension]

    @cached_property
    def whole(self) -> WholeMesh | None:
        """On rank 0."""
        return collect(
            self.domain.mesh, self.domain.regions, [*self.domain.boundaries, *self.tests]
        )

    @cached_property
    def tests(self) -> list[Group]:
        """The boundaries that are still named by a test of position."""
        return tested_boundaries(self.problem, self.observe)

    def gathered(self, by_cell: np.ndarray) -> np.ndarray:
        """From rows for the owned cells, those for the cells of `whole`, on rank 0."""
        numbers = np.array(self.domain.mesh.topology.original_cell_index[: len(by_cell)])
        pieces = self.domain.comm.gather((numbers, by_cell)) or [(numbers, by_cell)]
        numbers, rows = map(np.concatenate, zip(*pieces, strict=True))
        return rows[np.argsort(numbers, kind="stable")]

    def check_degree(self, degree: int) -> int:
        """That of the run which measures the error of elements of `degree`.

        In 1D the error's leading term vanishes at some points of each cell, and two more are cheap.
        """
        return degree + (2 if self.domain.dimension == 1 else 1)

    def bytes(self, degree: int) -> float:
        """What a run of that degree and its check take side by side."""
        models, shape = self.problem._models, (self.domain.dimension, self.is_simplex)
        kernels = len({kernel for model in models for kernel, _ in model.memory}) - 1
        both = degree, self.check_degree(degree)
        return self.cells * sum(
            bytes_per_cell(*shape, p, kernels, species=len(models)) for p in both
        )

    def higher(self, room: float) -> "Discretisation":
        """The one that measures this one's error, if both fit in that many bytes."""
        if (needed := self.bytes(self.problem.degree)) > room:
            raise NoRoom(f"it needs about {amount(needed)}, and the limit is {amount(room)}")
        return self.raised(self.check_degree(self.problem.degree))

    def raised(self, degree: int) -> "Discretisation":
        if degree == self.problem.degree:
            return self
        with holding_warnings([]):
            return Discretisation(with_degree(self.problem, degree), self.observe)

    def on(self, whole: WholeMesh | None, degree: int) -> "Discretisation":
        """On a refinement of the mesh, which rank 0 holds."""
        domain = Domain._from_parts(spread(self.domain.comm, whole, self.domain._has_ghost_cells()))
        arguments = {k: v for k, v in self.problem._arguments.items() if k != "domain"}
        arguments, observe = carried((arguments, dict(self.observe)), self.domain, domain)
        with holding_warnings([]):
            problem = with_degree(self.problem, degree, arguments | {"domain": domain})
        return Discretisation(problem, observe)
