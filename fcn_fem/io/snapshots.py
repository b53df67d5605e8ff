"""The fields of a small run, as one array."""

import math
from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from fcn_fem.errors import InputError, warn
from fcn_fem.fem.species import SpeciesSpace
from fcn_fem.io.drawing import drawing_of, undrawable
from fcn_fem.io.schedule import Schedule, checked_times
from fcn_fem.mesh.memory import machine_memory
from fcn_fem.solver.record import Record
from fcn_fem.solver.run import Run
from fcn_fem.solver.solution import Solution
from fcn_fem.solver.step import SolvedStep

MEMORY_SHARE = 0.5  # of a machine, that the arrays of all its ranks may take


class Snapshots:
    """Keeps the field at `times`, or at every level. Give it to `solve` as `output`.

    Afterwards `values[i, j]` is the solution at `times[i]` and `points[j]`. The points are the
    nodes, sorted by x, then y, then z. Every rank has all three arrays.

    With species, `values[i, j]` lists them in their order, and `fields[name][i, j]` is one of them.
    For a form, `values[i, j]` has the shape of u. Where u can jump, each cell has nodes of its own,
    so a point comes once for each cell that meets there.

    Parameters
    ----------
    times
        The run lands on each. By default, every level is kept.
    """

    def __init__(self, times: Iterable[float] | None = None) -> None:
        self._wanted = None if times is None else checked_times(times)
        self.stops = self._wanted or ()
        self.times, self.points, self.values = np.empty(0), np.empty((0, 0)), np.empty((0, 0))
        self.fields: dict[str, np.ndarray] = {}

    def open(self, run: Run, record: Record) -> None:
        if (reason := undrawable(run.system)) or not (drawing := drawing_of(run.system)):
            raise InputError(f"Snapshots: {reason}; keep step.u from fcn.march instead")
        self._drawing, self._shape = drawing, tuple(run.space.functions.value_shape)
        self._names = run.space.names if isinstance(run.space, SpeciesSpace) else ()
        self._space = space = drawing.nodes.space
        machines = space.comm.allgather(MPI.Get_processor_name())
        copies = machines.count(MPI.Get_processor_name()) + 1  # one more while they are collected
        entries = space.unknowns * math.prod(self._shape)
        room = int(MEMORY_SHARE * machine_memory() / (8 * copies * entries))
        self._most = space.comm.allreduce(room, op=MPI.MIN)
        self._require_room(len(run.control.planned if self._wanted is None else self._wanted))
        self._begin()

    def _begin(self) -> None:
        self._rows: dict[float, np.ndarray] = {}
        self._schedule = Schedule(self.stops)

    def _require_room(self, rows: int) -> None:
        if rows > self._most:
            raise InputError(
                f"Snapshots: {rows} fields of {self._space.unknowns} points cannot fit in memory, "
                f"which holds {self._most}; name fewer times, or write files with fcn.Results"
            )

    def write(self, step: SolvedStep) -> None:
        if step.n == 0:
            self._begin()
        elif self._wanted is None and not self._rows:
            warn(f"Snapshots: the run was resumed, so the fields begin at t = {step.t:g}")
        if self._wanted is None or self._schedule.reaches(step.t):
            self._require_room(len(self._rows) + 1)
            self._rows[step.t] = self._drawing.table(step.values()).copy()

    def close(self, solution: Solution | None, error: BaseException | None) -> None:
        rows, self._rows, space = self._rows, {}, self._space
        if solution is None:
            return
        nodes = self._drawing.nodes
        self.times, self.points = np.array(list(rows)), space.comm.bcast(nodes.points.copy())
        self.values = np.empty((len(rows), space.unknowns, *self._shape))
        for row, owned in zip(self.values, rows.values(), strict=True):
            whole = self._drawing.gather(owned)
            row[: len(whole)] = whole.reshape(len(whole), *self._shape)
            space.comm.Bcast(row)
        self.fields = {name: self.values[..., s] for s, name in enumerate(self._names)} or {
            "u": self.values
        }
