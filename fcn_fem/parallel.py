"""Keeping ranks together: shared errors, work on one rank, one BLAS thread each."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from fcn_fem.errors import AccuracyWarning

T = TypeVar("T")
THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. Collective; the block must not be."""
    if comm.size == 1:
        yield
        return
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    raise failure if comm.rank == first and failure is not None else shared


def _portable(error: Exception | None) -> Exception:
    """The error, or a stand-in if its class may not survive the trip to another rank."""
    if type(error).__module__.split(".")[0] in ("fcn_fem", "builtins"):
        assert error is not None
        return error
    return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give every rank its result or its error. Collective."""
    with together(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)


def summed(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The sum of a float array over the ranks, in one reduction. Collective."""
    if comm.size == 1:
        return values
    total = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest entry on any rank, or -inf if there is none. Collective."""
    own = float(np.max(values, initial=-np.inf))
    return own if comm.size == 1 else comm.allreduce(own, op=MPI.MAX)


def anywhere(comm: MPI.Comm, mask: np.ndarray) -> bool:
    """Whether any entry is true on any rank. Collective."""
    return comm.allreduce(bool(np.any(mask)), op=MPI.LOR)


def share_the_machine() -> None:
    """Under MPI, use one BLAS thread a rank unless the user chose, and warn from one rank."""
    if MPI.COMM_WORLD.size == 1:
        return
    if MPI.COMM_WORLD.rank > 0:
        warnings.filterwarnings("ignore", category=AccuracyWarning, append=True)
    if not any(name in os.environ for name in THREAD_SETTINGS):
        import threadpoolctl

        threadpoolctl.threadpool_limits(1)
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for SciPy's own copy, which loads later
