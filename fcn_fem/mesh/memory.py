"""Refusing a mesh that cannot fit, before any of it is made."""

import math
import os
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from fcn_fem.errors import InputError

# A little below the peak while DOLFINx builds straight cells and their facets.
BYTES_PER_CELL = {
    "interval": 130,
    "triangle": 200,
    "quadrilateral": 280,
    "tetrahedron": 280,
    "hexahedron": 550,
}
MOST_CELLS_A_RANK = 2**31 // 8  # DOLFINx indexes the vertices of a rank's cells with 32 bits
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """The bytes that this machine, or its container, has in all."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_room(comm: MPI.Comm, request: str, shape: str, cells: int) -> None:
    """Raise unless the machines of `comm` can hold so many cells. Collective."""
    machines = dict(comm.allgather((MPI.Get_processor_name(), machine_memory())))
    own_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if own_limit == resource.RLIM_INFINITY:
        own_limit = machine_memory()
    available = min(sum(machines.values()), comm.allreduce(own_limit))
    most = min(available // BYTES_PER_CELL[shape], comm.size * MOST_CELLS_A_RANK)
    if cells > most:
        amount = f"{cells:.3g}" if cells < 10**18 else f"over 1e+{math.floor(math.log10(cells))}"
        raise InputError(
            f"{request} makes {amount} cells, which cannot fit in memory: "
            f"{available / 2**30:.3g} GiB on {comm.size} rank(s) hold about {most:.2g}"
        )
