"""The memory that a run on a mesh takes, and the memory that there is."""

import math
import resource

from mpi4py import MPI

from fcn_fem.mesh.memory import machine_memory

# Fitted to the peaks of runs in 1 to 3 dimensions, with elements of degree 1 to 3.
BYTES_PER_CELL = 120
BYTES_PER_PAIR = 34  # of nodes in a cell: the matrices, their assembly and the preconditioner
VECTORS = 100  # the history or the basis, and work space
VECTORS_PER_KERNEL = 20  # a row in each level that is held, and products with its mass matrix
BYTES_PER_KERNEL_PAIR = 9  # that matrix


def bytes_per_cell(
    dimension: int,
    is_simplex: bool,
    degree: int,
    more_kernels: int = 0,
    more_vectors: float = 0,
    species: int = 1,
) -> float:
    """At the peak of a run, with that many kernels beyond the first, and further vectors.

    Each of several `species` has matrices of its own too, and counts as coupled to one other.
    """
    nodes, unknowns = (degree + 1) ** dimension, float(degree**dimension)
    if is_simplex:
        nodes = math.comb(degree + dimension, dimension)
        unknowns /= math.factorial(dimension)
    vectors = VECTORS + VECTORS_PER_KERNEL * more_kernels + more_vectors
    per_pair: float = BYTES_PER_PAIR + BYTES_PER_KERNEL_PAIR * more_kernels
    per_pair *= 1 if species == 1 else 2.5 * species
    return BYTES_PER_CELL + per_pair * nodes**2 + 8 * vectors * unknowns * species


def available(comm: MPI.Comm = MPI.COMM_WORLD) -> int:
    """The bytes that the machines of all ranks have, or that their processes may. Collective."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    machines = dict(comm.allgather((MPI.Get_processor_name(), machine_memory())))
    own = machine_memory() if limit == resource.RLIM_INFINITY else limit
    return min(sum(machines.values()), comm.allreduce(own))


def amount(size: float) -> str:
    return f"{size / 2**20:.0f} MiB" if size < 1000 * 2**20 else f"{size / 2**30:.3g} GiB"
