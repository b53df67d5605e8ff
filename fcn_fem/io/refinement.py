"""What a folder of results keeps of the search for `accuracy`, so that a killed one can go on.

A search that has ended belongs to the checkpoint beside it, if there is one. So the earlier run is
dropped before a new outcome is saved, and no sooner.
"""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.errors import InputError, SolverError, warn
from fcn_fem.io.checkpoint.archive import AFRESH, Archive, write_archive
from fcn_fem.io.checkpoint.saving import Checkpoint, numbering_of
from fcn_fem.io.earlier_run import EarlierRun
from fcn_fem.io.files import CHECKPOINT, REFINED_MESH, REFINEMENT, REPORT, Target, save
from fcn_fem.io.report import write_report
from fcn_fem.io.synchronisation import Interrupted, Synchroniser
from fcn_fem.mesh.formats.gmsh_writing import as_gmsh, is_written_by_us
from fcn_fem.mesh.whole import WholeMesh, as_arrays, from_arrays
from fcn_fem.parallel import on_root, together
from fcn_fem.solver.record import Record
from fcn_fem.time.grids import SAME_TIME

SAMPLES = np.linspace(0, 1, 65)  # of the end: the times at which the data are compared


class Saved(NamedTuple):
    """A search for the `request`, on the mesh that rank 0 holds. A form has no mesh or degree.

    `state` holds plain values and arrays, under "search" until that has an "outcome".
    """

    request: dict[str, Any]
    whole: WholeMesh | None
    degree: Any
    state: dict[str, Any]


class Refinement:
    """For the problem as it was given, whose `record` is empty. All methods are collective.

    `saved` is the search to go on from, and `field_times` are those of the earlier run's fields.
    """

    def __init__(
        self, folder: Path, record: Record, synchroniser: Synchroniser, case: Any, resumes: bool
    ) -> None:
        self.folder, self._synchroniser, self._case = folder, synchroniser, case
        run = record.run
        self.comm, self._end, self._statistics = run.space.comm, run.control.end, run.statistics
        checkpoint = Checkpoint(folder / REFINEMENT, run, record, numbering_of(run))
        self.saved: Saved | None = None
        self.field_times: list[float] = []
        self.entries: dict[str, Any] = {}  # for the report
        if resumes:
            self._read(checkpoint)
        self._model, self._places = (
            checkpoint.model(self._end * SAMPLES),
            checkpoint.numbering.places,
        )

    def _read(self, checkpoint: Checkpoint) -> None:
        mesh, places, whole = None, np.empty(0), None
        with together(self.comm):
            if self.comm.rank == 0:
                with closing(Archive(checkpoint.path)) as archive, archive.reading():
                    header = _unpacked(archive.header, archive)
                    places, mesh = header.pop("places"), header.pop("mesh")
                    whole = mesh and from_arrays(*mesh)
                    header["field_times"] += self._earlier_fields()
        header = self.comm.bcast(header if self.comm.rank == 0 else None)
        checkpoint.refuse_changes(header, places, header["end"] * SAMPLES)
        self.field_times = sorted(set(header["field_times"]))
        if (last := max(self.field_times, default=0)) > self._end * (1 + SAME_TIME):
            raise InputError(
                f"resume: the saved run has a field at t = {last:g}, beyond the end, "
                f"{self._end:g}; give a later end, {AFRESH}"
            )
        self.saved = Saved(header["request"], whole, header["degree"], header["state"])

    def _earlier_fields(self) -> list[float]:
        if not (self.folder / CHECKPOINT).is_file():
            return []
        with closing(Archive(self.folder / CHECKPOINT)) as archive:
            return [t for _, t in archive.header["notes"]["fields"]]

    def save(self, saved: Saved) -> None:
        def write() -> None:
            header: dict[str, Any] = (
                saved._asdict() | self._model | {"field_times": self.field_times}
            )
            whole, arrays = header.pop("whole"), dict[str, np.ndarray]()
            header |= {"places": self._places, "mesh": whole and as_arrays(whole)}
            write_archive(self.folder / REFINEMENT, _packed(header, arrays), iter(arrays.items()))

        on_root(self.comm, write)
        if "outcome" not in saved.state:
            self.report("running")
            return
        self.entries = {"asked": saved.request["accuracy"]}
        if saved.degree is not None:
            self.entries |= {"degree": saved.degree, "mesh": self._save_mesh(saved.whole)}

    def _save_mesh(self, whole: Any) -> str | None:
        try:
            content = as_gmsh(whole) if self.comm.rank == 0 else b""
            refusal = None
        except InputError as error:
            content, refusal = b"", str(error)
        if refusal := self.comm.bcast(refusal):
            warn(f"Results: there is no {REFINED_MESH}, but solution.problem has it: {refusal}")
            return None
        target = Target(self.folder / REFINED_MESH, is_written_by_us)
        on_root(self.comm, lambda: save({target: content}, SolverError))
        return REFINED_MESH

    def drop_earlier_run(self) -> None:
        def drop() -> None:
            for target in EarlierRun(self.folder, False).files:
                if target.path.name != REFINEMENT:
                    target.remove()

        on_root(self.comm, drop)

    def watch(self) -> None:
        """Between two steps of the search."""
        if number := self._synchroniser.synchronise().signal:
            stop = Interrupted(
                number, f"while refining; resume goes on from the last mesh in {str(self.folder)!r}"
            )
            self.report("interrupted", str(stop))
            raise stop

    def report(self, status: str, error: str | None = None) -> None:
        """The report of an earlier run stays as long as its other files do."""

        def write() -> None:
            if not (self.folder / CHECKPOINT).is_file():
                path, ranks = self.folder / REPORT, self.comm.size
                entries = {"time": None, "error": error, "warnings": [], "case": self._case}
                write_report(path, status, self._end, self._statistics, ranks, **entries)

        on_root(self.comm, write)


def _packed(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """With each array moved to `arrays`, and its name in its place."""
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return {"npy": [name]}
    if isinstance(value, Mapping):
        return {key: _packed(entry, arrays) for key, entry in value.items()}
    return [_packed(entry, arrays) for entry in value] if isinstance(value, list | tuple) else value


def _unpacked(value: Any, archive: Archive) -> Any:
    match value:
        case {"npy": [str(name)]}:
            return archive.array(name)
        case dict():
            return {key: _unpacked(entry, archive) for key, entry in value.items()}
        case list():
            return [_unpacked(entry, archive) for entry in value]
    return value
