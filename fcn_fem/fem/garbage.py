"""Freeing the PETSc objects of earlier runs, which under MPI the ranks must do together.

petsc4py parks a dropped object on its communicator until `garbage_cleanup` is called on that one.
Each mesh has its own, so the objects of a dropped mesh would stay for good: their memory, and the
communicators of their factorisations, of which MPICH has only 2,048.
"""

import gc
import weakref
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

RUNS_PER_COLLECTION = 16  # of Python's cycles, which takes about as long as a small run
SAME_RANKS = MPI.IDENT, MPI.CONGRUENT
_used: list[tuple["weakref.ref[Any]", Any]] = []  # each mesh, and PETSc's own copy of its comm
_runs = 0


def free_garbage(mesh: Any) -> None:
    """For `mesh`, and all earlier meshes on the same ranks. Collective."""
    global _runs
    if mesh.comm.size == 1:
        return
    if (_runs := _runs + 1) % RUNS_PER_COLLECTION == 0:
        gc.collect()
    if not any(known() is mesh for known, _ in _used):
        _used.append((weakref.ref(mesh), PETSc.Comm(mesh.comm).duplicate()))
    alike = [e for e in _used if mesh.comm.Compare(e[1].tompi4py()) in SAME_RANKS]
    alive = mesh.comm.allreduce(np.array([known() is not None for known, _ in alike], dtype=int))
    for entry, holders in zip(alike, alive, strict=True):
        PETSc.garbage_cleanup(entry[1])
        if not holders:
            _used[:] = [other for other in _used if other is not entry]
            entry[1].destroy()
