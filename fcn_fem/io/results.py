"""A folder of results that people can open, and that a killed run can go on from."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from fcn_fem.errors import InputError, finite, noting_warnings
from fcn_fem.io.checkpoint.archive import AFRESH, Archive
from fcn_fem.io.earlier_run import EarlierRun
from fcn_fem.io.fields import MESH
from fcn_fem.io.files import (
    CHECKPOINT,
    ERRORS,
    REFINED_MESH,
    REFINEMENT,
    FileInTheWay,
    Target,
    locked,
)
from fcn_fem.io.recorder import Recorder
from fcn_fem.io.refinement import Refinement
from fcn_fem.io.schedule import checked_times
from fcn_fem.io.synchronisation import Interrupted, Synchroniser
from fcn_fem.parallel import on_root
from fcn_fem.solver.record import Record
from fcn_fem.solver.run import Run
from fcn_fem.solver.solution import Solution
from fcn_fem.solver.step import SolvedStep

__all__ = ["Interrupted", "Results"]


class Results:
    """Writes a run into `folder`. Give it to `solve` as `output`.

    Fields are saved at exactly `times`; by default at the start and the end. A checkpoint is
    written every `checkpoint_seconds`, at the end, and on SIGTERM or Ctrl-C, which then raise
    `Interrupted`. Earlier results are an error, unless `resume` goes on from them or `overwrite`
    replaces them. Only `overwrite` replaces a file that no run wrote. `case` is stored in
    run.json, and so are any texts added to `warnings`.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        times: Iterable[float] | None = None,
        *,
        checkpoint_seconds: float = 600.0,
        resume: bool = False,
        overwrite: bool = False,
        case: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(folder, str | os.PathLike) or folder == "":
            raise InputError(f"folder: got {folder!r}, expected a path")
        if checkpoint_seconds != math.inf and finite("checkpoint_seconds", checkpoint_seconds) < 0:
            raise InputError(f"checkpoint_seconds: got {checkpoint_seconds}, expected 0 or more")
        for name, flag in {"resume": resume, "overwrite": overwrite}.items():
            if flag not in (True, False):
                raise InputError(f"{name}: got {flag!r}, expected true or false")
        if resume and overwrite:
            raise InputError("got both resume and overwrite, expected one of them at most")
        if not isinstance(case, Mapping | None):
            raise InputError(f"case: got {case!r:.80}, expected a dict")
        self.folder, self.times = Path(folder), None if times is None else checked_times(times)
        self.checkpoint_seconds, self.case = float(checkpoint_seconds), case
        self.resume, self.overwrite = resume, overwrite
        self.stops = self.times or ()
        self.warnings: list[str] = []
        self._refinement: Refinement | None = None

    @contextmanager
    def _refining(self, record: Record) -> Iterator[Refinement]:
        """Hold the folder through a search for accuracy, and the run that ends it. Collective."""
        with ExitStack() as held:
            resumes = self._hold(held, record.run, [ERRORS, REFINEMENT, REFINED_MESH])
            folder = self.folder.absolute()
            self._refinement = Refinement(folder, record, self._synchroniser, self.case, resumes)
            del record  # its run is on the first mesh
            try:
                yield self._refinement
            finally:
                self._refinement = None

    def open(self, run: Run, record: Record) -> None:
        times = (0.0, run.control.end) if self.times is None else self.times
        with ExitStack() as held, run.statistics.timing("output"):
            if (refinement := self._refinement) is None:
                resumes = self._hold(held, run, [ERRORS] * record.has_errors)
            else:
                resumes = on_root(run.space.comm, (refinement.folder / CHECKPOINT).is_file)
                times = (*times, *refinement.field_times)
                self._synchroniser.statistics = run.statistics
            self._recorder = Recorder(self.folder.absolute(), run, record, times, self.case)
            self._recorder.warnings += [*self.warnings, *run.warnings]
            self._recorder.entries = {"accuracy": refinement.entries} if refinement else {}
            held.enter_context(noting_warnings(self._recorder.warnings))
            self._recorder.begin(resumes)
            self._held = held.pop_all()

    def _hold(self, held: ExitStack, run: Run, planned: list[str]) -> bool:
        """Claim the folder for the usual files and those `planned`, and catch the signals."""
        self._synchroniser = Synchroniser(run.space.comm, run.statistics, self.checkpoint_seconds)
        resumes = on_root(run.space.comm, lambda: self._claim(held, planned))
        held.enter_context(self._synchroniser.catching_signals())
        return resumes

    def _claim(self, held: ExitStack, planned: list[str]) -> bool:
        """Lock the folder, and clear it unless there is a run to go on from."""
        held.enter_context(locked(self.folder))
        checkpoint, name = self.folder / CHECKPOINT, repr(str(self.folder))
        if resumes := self.resume and checkpoint.is_file():
            Archive(checkpoint).close()  # first, because it vouches for the other files
        earlier = EarlierRun(self.folder, self.overwrite, planned)
        if self.resume and not resumes and earlier.report.get("status") == "finished":
            raise InputError(
                f"resume: {name} holds a finished run, but its {CHECKPOINT} is gone; "
                "use another folder, or start afresh with overwrite"
            )
        if self.resume:
            resumes = self._has_search(earlier, REFINEMENT in planned, resumes) or resumes
        for target in earlier.targets:
            target.check_ahead()
        if self.times != ():
            Target(self.folder / MESH, overwrite=True).check_ahead()  # can its folder be written?
        if (found := earlier.files) and not (self.resume or self.overwrite):
            raise InputError(
                f"folder: {name} holds earlier results, such as {found[0].path.name}; go on from "
                "them with --resume, replace them with --overwrite (in Python, resume=True or "
                "overwrite=True), or use another folder"
            )
        earlier.remove_drafts()
        for target in () if resumes else found:
            target.remove()
        return resumes

    def _has_search(self, earlier: EarlierRun, refines: bool, has_checkpoint: bool) -> bool:
        """Whether a search for accuracy was saved. It must be if, and only if, one is asked for."""
        path, name = self.folder / REFINEMENT, repr(str(self.folder))
        if found := any(target.path == path for target in earlier.files):
            Archive(path).close()
        if found and not refines:
            raise InputError(
                f"resume: the run in {name} was given accuracy; give it again, {AFRESH}"
            )
        if refines and has_checkpoint and not found:
            raise InputError(
                f"resume: the run in {name} was not given accuracy, or its {REFINEMENT} is gone; "
                f"leave accuracy out, use another folder, {AFRESH}"
            )
        return found

    def write(self, step: SolvedStep) -> None:
        try:
            self._write(step)
        except FileInTheWay as error:
            if step.n > 0 and self._recorder.can_save:
                with suppress(FileInTheWay):
                    self._recorder.save()
            raise _stopped(error) from None

    def _write(self, step: SolvedStep) -> None:
        recorder, synchroniser = self._recorder, self._synchroniser
        recorder.add(step)
        if not synchroniser.is_due():
            return
        due = synchroniser.synchronise()
        if (due.signal or due.checkpoint) and recorder.can_save:
            recorder.save()
            synchroniser.note(checkpoint=True)
            if due.signal:
                raise _interrupted(due.signal, step.t, self.folder)
        elif due.flush:
            recorder.flush()
            synchroniser.note(checkpoint=False)

    def close(self, solution: Solution | None, error: BaseException | None) -> None:
        with self._held:
            try:
                self._recorder.finish(solution, error)
            except FileInTheWay as refusal:
                raise _stopped(refusal) from None
            # A signal during the last steps must still stop the caller's loop over runs.
            if (
                solution is not None
                and error is None
                and (number := self._synchroniser.synchronise().signal)
            ):
                raise _interrupted(number, solution.times[-1], self.folder)


def _stopped(error: FileInTheWay) -> FileInTheWay:
    return FileInTheWay(f"{error}. It came during the run; once it is moved, resume goes on")


def _interrupted(number: int, t: float, folder: Path) -> Interrupted:
    return Interrupted(
        number, f"at t = {t:g}; resume goes on from the checkpoint in {str(folder)!r}"
    )
