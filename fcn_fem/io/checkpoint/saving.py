"""Saving a run with its history, and going on from it on any number of ranks."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.fem.cellwise import CellNumbering
from fcn_fem.fem.nodes import Nodes
from fcn_fem.fem.places import Numbering
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.io.checkpoint.archive import AFRESH, Archive, write_archive
from fcn_fem.io.checkpoint.identity import changed_data, changes, identity, observed_expressions
from fcn_fem.parallel import on_root, together
from fcn_fem.solver.record import Record
from fcn_fem.solver.run import Run
from fcn_fem.solver.statistics import Statistics

NOT_RESTORED = ("unknowns", "step_limit", "seconds")
SPACE_TIME = "film"  # the member that holds the thinned space-time map


class Checkpoint:
    """The file at `path`, for one run. All methods are collective."""

    def __init__(self, path: Path, run: Run, record: Record, numbering: Numbering) -> None:
        self.path, self.run, self.record, self.numbering = path, run, record, numbering
        self.comm = run.space.comm

    def model(self, levels: np.ndarray) -> dict[str, Any]:
        """What `refuse_changes` compares, with the data as they are at these levels."""
        run, record = self.run, self.record
        return {
            "end": run.control.end,
            "identity": identity(run, record),
            "data": run.system.fingerprint(levels, run.control.end),
            "observed": observed_expressions(run, record),
        }

    def save(self, notes: dict[str, Any], space_time: np.ndarray) -> None:
        """Between two steps. `restore` gives the writer its `notes` and `space_time` back."""
        run, record, control = self.run, self.record, self.run.control
        header = self.model(np.array(control.times)) | {
            "state": run.state(),
            "statistics": asdict(run.statistics),
            "notes": notes,
        }

        def arrays() -> Iterator[tuple[str, np.ndarray]]:
            yield from control.arrays().items()
            yield from {"places": self.numbering.places, "record": record.state()}.items()
            yield from {SPACE_TIME: space_time, "errors": record.error_state()}.items()
            for i, vector in enumerate(run.vectors()):
                yield f"vector_{i}", self.numbering.gather(vector)

        stream = arrays()
        with together(self.comm):
            try:
                if self.comm.rank == 0:
                    write_archive(self.path, header, stream)
            finally:
                for _ in stream:  # every rank joins every gather, even if the disk has failed
                    pass

    def restore(self, stops: Sequence[float]) -> tuple[dict[str, Any], np.ndarray]:
        """Put the run and its record where the saved ones were. No file is changed."""
        run, comm = self.run, self.comm
        with ExitStack() as closing:
            with together(comm):
                archive = Archive(self.path) if comm.rank == 0 else None
                closing.callback(archive.close if archive else lambda: None)

            def from_root(name: str) -> np.ndarray:
                with together(comm):
                    return archive.array(name) if archive else np.empty(0)

            header: Any = on_root(comm, lambda: archive.header if archive else {})
            taken = np.array(header["state"]["control"]["times"])
            self.refuse_changes(header, from_root("places"), taken)
            rows, space_time = (comm.bcast(from_root(name)) for name in ("record", SPACE_TIME))
            has_errors = on_root(comm, lambda: archive and archive.has("errors"))
            errors = comm.bcast(from_root("errors")) if has_errors else None
            grids = {name: comm.bcast(from_root(name)) for name in run.control.arrays()}
            count = sum(trajectory["vectors"] for trajectory in header["state"]["trajectories"])
            vectors = np.empty((count, run.space.size))
            for i, vector in enumerate(vectors):
                vector[:] = self.numbering.scatter(from_root(f"vector_{i}"))
        earlier = [t for _, t in header["notes"]["fields"]]
        try:
            run.restore(header["state"], vectors, grids, [*stops, *earlier])
        except InputError as error:
            raise InputError(f"resume: {error}, {AFRESH}") from None
        self.record.restore(rows, errors)
        _carry_over(header["statistics"], run.statistics)
        if run.control.end > header["end"]:
            run.statistics.attempts = 1  # a longer run may need repeats of its own
        return header["notes"], space_time

    def refuse_changes(self, header: Any, places: np.ndarray, taken: np.ndarray) -> None:
        def refuse(what: str, found: list[str]) -> None:
            if found:
                raise InputError(
                    f"resume: {what} changed since {str(self.path)!r} was written: "
                    f"{'; '.join(found)}. Undo that, or use another folder, {AFRESH}"
                )

        saved, present = header["identity"], identity(self.run, self.record)
        if (was_form := "element" in saved["model"]) != ("element" in present["model"]):
            refuse("the model has", [f"it was a {'FormProblem' if was_form else 'Problem'}"])
        if (before := saved["model"].get("species")) != (now := present["model"].get("species")):
            refuse("the model has", changes({"species": before}, {"species": now}))
        refuse("the mesh has", changes(saved["mesh"], present["mesh"]))
        # A parameter that only one run has matters only if it shows in the data.
        shared = saved["parameters"].keys() & present["parameters"].keys()
        both = [{f"parameter {k}": side["parameters"][k] for k in sorted(shared)} | side["model"]
                for side in (saved, present)]  # fmt: skip
        refuse("the model has", changes(*both))
        refuse(
            "the mesh has", [] if self.numbering.align(places) else ["its nodes or cells differ"]
        )
        data = changed_data(header["data"], self.run.system.fingerprint(taken, header["end"]))
        refuse("the model has", [f"{name} differs" for name in data])
        before, now = saved["observables"], present["observables"]
        moved = [] if list(before) == list(now) else [f"their order was {', '.join(before)}"]
        refuse("the observables have", changes(before, now) or moved)
        others = changed_data(
            header.get("observed", {}), observed_expressions(self.run, self.record)
        )
        refuse("the observables have", [f"the of= of {name} differs" for name in others])


def numbering_of(run: Run) -> Numbering:
    """For a checkpoint that has no field files to share one with."""
    return Nodes(run.space) if isinstance(run.space, ScalarSpace) else CellNumbering(run.space)


def _carry_over(saved: dict[str, Any], statistics: Statistics) -> None:
    for name in saved.keys() & asdict(statistics).keys() - set(NOT_RESTORED):
        setattr(statistics, name, saved[name])
    for phase, seconds in saved["seconds"].items():
        statistics.seconds[phase] = statistics.seconds.get(phase, 0.0) + seconds
