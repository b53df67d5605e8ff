"""The memory that a case needs, known before its mesh is made."""

import math
import resource
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

from fcn_fem.errors import InputError
from fcn_fem.space.meshes.memory import machine_memory

MEBIBYTE = 2**20
LIBRARIES = 200 * MEBIBYTE  # on each rank
BYTES_PER_CELL = {1: 200, 2: 300, 3: 450}
BYTES_PER_ENTRY = 60  # of a sparse matrix, in all the matrices and the preconditioner
VECTORS = 100  # the history or the basis, and work space
BYTES_PER_STEP = 100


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

    @property
    def bytes(self) -> float:
        """The peak on all ranks together."""
        time, dimension = self.table["time"], self.dimension
        degree = min(self.table["model"].get("degree", 1), 3)
        cells = float(min(self.cells, 10**100))
        unknowns = cells * degree**dimension / (math.factorial(dimension) if self.is_simplex else 1)
        steps = self.stretch * time.get("steps", len(time.get("levels", ())))
        vectors = VECTORS if self.table.get("solver", {}).get("fast", True) else VECTORS + steps
        per_unknown = BYTES_PER_ENTRY * (degree + 2) ** dimension + 8 * vectors
        return (
            MPI.COMM_WORLD.size * (LIBRARIES + BYTES_PER_STEP * steps)
            + BYTES_PER_CELL[dimension] * cells
            + per_unknown * unknowns
        )

    def require_room(self, advice: str = "use a coarser mesh") -> None:
        """Collective."""
        if self.bytes > (room := available()):
            raise InputError(
                f"the job cannot fit in memory: {float(min(self.cells, 10**100)):.3g} cells need "
                f"about {amount(self.bytes)}, and there are {amount(room)}; {advice}"
            )


def available() -> int:
    """The bytes that the machines of all ranks have, or that their processes may. Collective."""
    comm, limit = MPI.COMM_WORLD, resource.getrlimit(resource.RLIMIT_AS)[0]
    machines = dict(comm.allgather((MPI.Get_processor_name(), machine_memory())))
    own = machine_memory() if limit == resource.RLIM_INFINITY else limit
    return min(sum(machines.values()), comm.allreduce(own))


def amount(size: float) -> str:
    return f"{size / MEBIBYTE:.0f} MiB" if size < 1000 * MEBIBYTE else f"{size / 2**30:.3g} GiB"
