"""Keeping the files of one run in step with each other.

The checkpoint decides what counts. It holds the whole series and lists the fields, which are on
the disk before it. So whatever a killed run wrote after it is dropped, and computed again.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fcn_fem.errors import SolverError, warn
from fcn_fem.fem.cellwise import CellNumbering
from fcn_fem.fem.places import Numbering
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.io.checkpoint.saving import Checkpoint
from fcn_fem.io.drawing import drawing_of, undrawable
from fcn_fem.io.fields import FieldFiles, Layout
from fcn_fem.io.files import CHECKPOINT, ERRORS, OVERVIEW, REPORT, SERIES, FileInTheWay
from fcn_fem.io.pictures import OVERVIEW_PICTURE, draw_overview
from fcn_fem.io.report import write_report
from fcn_fem.io.schedule import Schedule
from fcn_fem.io.series import SeriesFile
from fcn_fem.io.space_time import SpaceTimeSamples
from fcn_fem.io.subcells import subcells
from fcn_fem.parallel import on_root
from fcn_fem.plotting.slices import sheet
from fcn_fem.solver.record import Record
from fcn_fem.solver.run import Run
from fcn_fem.solver.solution import Solution
from fcn_fem.solver.step import SolvedStep


class Recorder:
    """Rank 0 writes every file. All methods are collective, unless they say otherwise."""

    def __init__(
        self, folder: Path, run: Run, record: Record, times: Sequence[float], case: Any
    ) -> None:
        self.folder, self.run, self.record, self.case = folder, run, record, case
        self.comm, self.drawing = run.space.comm, drawing_of(run.system)
        self.times = list(times) if self.drawing else []
        self._layout: dict[
            str, Any
        ] = {}  # by which a later run knows the field files of a form, or of species
        if self.drawing and isinstance(run.space, ScalarSpace):
            numbering: Numbering = self.drawing.nodes
        else:
            numbering = CellNumbering(run.space)
            self._layout = {"layout": self.drawing and self.drawing.layout.plain()}
        self.checkpoint = Checkpoint(folder / CHECKPOINT, run, record, numbering)
        self.tables = [SeriesFile(folder / SERIES, record.times, record.columns)]
        if record.has_errors:
            self.tables.append(SeriesFile(folder / ERRORS, record.times, record.errors))
        self.entries: dict[str, Any] = {}  # more for the report
        self.warnings: list[str] = []
        self._resumed_at: list[float] = []

    def begin(self, resume: bool) -> None:
        run = self.run
        notes, samples = self.checkpoint.restore(self.times) if resume else ({}, None)
        self.fields = self._field_files()
        self._begin_space_time(samples)
        if reason := undrawable(run.system):
            warn(f"Results: {reason}; all else is written, and solution.u has the last level")
        if resume:
            saved, level = dict(notes["fields"]), run.last_step()
            self.warnings[:0] = [text for text in notes["warnings"] if text not in self.warnings]
            run.warnings = [*self.warnings]  # so that the mesh is not doubted twice
            self._resumed_at = [*notes["resumed_at"], level.t]
            self._go_on_from(saved)
            self.times += saved.values()
            if self.schedule.reaches(level.t):
                self._save_field(level.n, level.t, level.values())

    def add(self, step: SolvedStep) -> None:
        """Communicates only at level 0 and at the times of fields."""
        if step.n == 0:
            self._begin_space_time()
        if self.space_time:
            self.space_time.add(step)
        if step.n == 0:
            # An earlier attempt's series must not outlive its checkpoint, nor that its fields.
            for table in self.tables:
                on_root(self.comm, table.remove)
            self._save_checkpoint({})
            self._go_on_from({})
        if self.schedule.reaches(step.t):
            self._save_field(step.n, step.t, step.values())

    def flush(self) -> None:
        on_root(self.comm, self._flush)

    @property
    def can_save(self) -> bool:
        """Not while a failed run hands out its last levels, which step control has not settled."""
        return self.run.handed_out <= self.run.control.settled

    def save(self) -> None:
        self._save_checkpoint(self.fields.saved)
        self.flush()

    def finish(self, solution: Solution | None, error: BaseException | None) -> None:
        """Collective only if there is a `solution`. A failure here does not hide `error`."""
        failure = error
        try:
            if solution is not None:
                try:
                    # A failed adaptive step leaves its two solutions at different times.
                    if error is None or not self.run.control.needs_companion:
                        self.save()
                finally:
                    self._draw(solution)
            if error is None:
                on_root(self.comm, lambda: self._report("finished"))
        except (SolverError, FileInTheWay) as problem:
            if error is None:
                failure = problem
                if isinstance(problem, SolverError):
                    problem.solution = solution
                raise
        finally:
            if failure is not None and self.comm.rank == 0:
                status = "interrupted" if isinstance(failure, KeyboardInterrupt) else "failed"
                for action in (self._flush, lambda: self._report(status, failure)):
                    with suppress(SolverError, FileInTheWay):
                        action()

    def _field_files(self) -> FieldFiles:
        shape = self.run.space.mesh.topology.cell_name()
        if self.drawing is None:
            return FieldFiles(self.folder, shape, Layout(0, ()), np.empty(0), np.empty(0))
        nodes = self.drawing.nodes
        return FieldFiles(self.folder, shape, self.drawing.layout, nodes.points, subcells(nodes))

    def _begin_space_time(self, earlier: np.ndarray | None = None) -> None:
        drawing, end = self.drawing, self.run.control.end
        self.space_time = SpaceTimeSamples(drawing, end, earlier) if drawing else None

    def _go_on_from(self, saved: dict[int, float]) -> None:
        def drop_the_rest() -> None:
            self._report("running")
            for table in self.tables:
                table.rewrite()
            self.fields.keep(saved)
            OVERVIEW_PICTURE.target(self.folder / OVERVIEW).remove()

        self.schedule = Schedule(self.times)
        self.schedule.skip(saved.values())
        on_root(self.comm, drop_the_rest)

    def _save_field(self, n: int, t: float, values: Any) -> None:
        if drawing := self.drawing:
            whole = drawing.gather(drawing.table(values))
            on_root(self.comm, lambda: self.fields.add(n, t, drawing.arrays(whole)))

    def _save_checkpoint(self, fields: dict[int, float]) -> None:
        notes = {"warnings": self.warnings, "resumed_at": self._resumed_at}
        samples = self.space_time.rows() if self.space_time else np.empty((0, 1))
        self.checkpoint.save(notes | {"fields": list(fields.items())} | self._layout, samples)

    def _flush(self) -> None:
        for table in self.tables:
            table.flush()
        self.fields.flush()

    def _draw(self, solution: Solution) -> None:
        drawing, samples, path = self.drawing, self.space_time, self.folder / OVERVIEW
        if drawing is None or samples is None:
            on_root(self.comm, lambda: draw_overview(path, solution, {}))
            return
        points, rows = drawing.nodes.points, samples.rows()
        values = drawing.gather(drawing.picture(drawing.table(solution.u.x.array)))

        def draw() -> None:
            if points.shape[1] == 1:
                maps = np.split(rows[:, 1:], len(drawing.labels), axis=1)
                fields: list[Any] = [(points[samples.columns, 0], rows[:, 0], u) for u in maps]
            else:
                fields = [sheet(points, self.fields.cells, u) for u in values.T]
            draw_overview(path, solution, dict(zip(drawing.labels, fields, strict=True)))

        on_root(self.comm, draw)

    def _report(self, status: str, error: BaseException | None = None) -> None:
        times = self.record.times
        write_report(
            self.folder / REPORT,
            status,
            self.run.control.end,
            self.run.statistics,
            self.comm.size,
            time=times[-1] if times else None,
            error=None if error is None else str(error) or type(error).__name__,
            warnings=self.warnings,
            field_times=list(self.fields.saved.values()),
            resumed_at=self._resumed_at,
            case=self.case,
            **self._layout | self.entries,
        )
