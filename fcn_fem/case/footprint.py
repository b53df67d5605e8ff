"""The memory that a case needs, known before its mesh is made."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

from fcn_fem.case.keys import equations
from fcn_fem.case.memory import terms_from
from fcn_fem.errors import InputError, count
from fcn_fem.fem.footprint import amount, available, bytes_per_cell
from fcn_fem.studies.arguments import is_uniform, kernels_by_region
from fcn_fem.time.exponentials import blocks_of

MEBIBYTE = 2**20
MOST_CELLS = 10**100  # that the arithmetic takes
LIBRARIES = 150 * MEBIBYTE  # on each rank
BYTES_PER_STEP = 100
VECTORS_PER_RATE = 60  # each further tempering rate has modes of its own, copied at each fold


@dataclass(frozen=True)
class Job:
    """The case in `table` on so many `cells`, with `stretch` times its steps."""

    table: dict[str, Any]
    dimension: int
    is_simplex: bool
    cells: int
    stretch: int = 1

    @classmethod
    def on(cls, domain: Any, table: dict[str, Any]) -> "Job":
        topology, dimension = domain.mesh.topology, domain.dimension
        is_simplex = topology.cell_name() not in ("quadrilateral", "hexahedron")
        return cls(table, dimension, is_simplex, topology.index_map(dimension).size_global)

    def refined(self, times: int) -> "Job":
        return replace(self, cells=self.cells << self.dimension * min(times, 64))

    def bytes(self, beside: Iterable["Job"] = ()) -> float:
        """The peak on all ranks together, with other jobs `beside` it in the same processes."""
        return MPI.COMM_WORLD.size * LIBRARIES + sum(job._own_bytes() for job in (self, *beside))

    def require_room(
        self, advice: str = "use a coarser mesh", beside: Iterable["Job"] = ()
    ) -> None:
        """Collective."""
        if (needed := self.bytes(beside)) > (room := available()):
            if not self._is_fast:
                advice += ", or leave out fast = false, which keeps a vector for every step"
            raise InputError(
                f"the job cannot fit in memory: with {min(self.cells, MOST_CELLS):.3g} cells it "
                f"needs about {amount(needed)}, and there are {amount(room)}; {advice}"
            )

    @property
    def _is_fast(self) -> bool:
        return self.table.get("solver", {}).get("fast", True)

    def _own_bytes(self) -> float:
        time, dimension, cells = self.table["time"], self.dimension, min(self.cells, MOST_CELLS)
        degree = min(count("degree", self.table["model"].get("degree", 1)), 3)
        steps = self.stretch * time.get("steps", len(time.get("levels", ())))
        kernels, modes = _beyond_one_kernel(self.table)
        species = len(self.table.get("species", ())) or 1
        vectors = modes if self._is_fast else steps
        return (
            cells * bytes_per_cell(dimension, self.is_simplex, degree, kernels, vectors, species)
            + BYTES_PER_STEP * steps * MPI.COMM_WORLD.size
        )


def _beyond_one_kernel(table: dict[str, Any]) -> tuple[int, int]:
    """How many more kernels and history vectors the memory has than an `alpha`, at most."""
    kernels, own, shared = [], 0, 0
    for term in (term for _, equation in equations(table) for term in terms_from(equation)):
        with suppress(InputError):  # the problem reports it, with its key
            kernels += (found := kernels_by_region(term, table.get("parameters", {})))
            if len(found) == 1 and is_uniform(term.weight):
                shared = 1  # all such terms are summed into one kernel
            else:
                own += len(found)
    powers = [block.has_powers for block in blocks_of(kernels)]
    return max(own + shared - 1, 0), VECTORS_PER_RATE * max(sum(powers) - 1, 0) + 2 * powers.count(
        False
    )
