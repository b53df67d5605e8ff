"""The files that an earlier run left in a folder, known by their content and by each other."""

import math
import os
import re
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from fcn_fem.errors import InputError
from fcn_fem.io.checkpoint.archive import Archive, is_checkpoint
from fcn_fem.io.fields import DATA_NAME, Layout, data_files, indexed_layouts, is_data_file, is_index
from fcn_fem.io.files import (
    CHECKPOINT,
    DATA,
    ERRORS,
    INDEX,
    OVERVIEW,
    REFINED_MESH,
    REFINEMENT,
    REPORT,
    SERIES,
    Target,
    holds,
    remove_drafts,
)
from fcn_fem.io.pictures import OVERVIEW_PICTURE
from fcn_fem.io.report import is_report, read_report
from fcn_fem.io.series import follows_record, series_times
from fcn_fem.mesh.formats.gmsh_writing import is_written_by_us

ALWAYS, OPTIONAL = (REPORT, CHECKPOINT, SERIES, INDEX, OVERVIEW), (ERRORS, REFINEMENT, REFINED_MESH)
NAMES = re.compile("|".join(map(re.escape, ALWAYS + OPTIONAL)))


class EarlierRun:
    """For one rank, which holds the lock.

    The checkpoint, the report and the index say what they are. A table or an HDF5 file does not,
    so it counts as the run's only if it agrees with them. Of the `OPTIONAL` files, a stranger's is
    left alone unless the new run has `planned` one. So is any mesh, which may be that run's input.
    """

    def __init__(self, folder: Path, overwrite: bool, planned: Collection[str] = ()) -> None:
        self.folder, self.report = folder, read_report(folder / REPORT)
        self._header: dict[str, Any] = {}
        if (folder / CHECKPOINT).is_file():
            with suppress(InputError), closing(Archive(folder / CHECKPOINT)) as archive:
                self._header = archive.header
        witnesses = [entries for entries in (self._header, self.report) if entries]
        layouts = indexed_layouts(folder / INDEX).union(*map(_layouts, witnesses))
        is_data = partial(is_data_file, layouts=layouts)
        # In the order of removal. At no moment is a file without its witness, a finished report
        # without its checkpoint, or a checkpoint without its fields.
        tests: dict[Path, Callable[[Path], bool]] = {
            folder / OVERVIEW: lambda path: bool(witnesses) and OVERVIEW_PICTURE.is_in(path),
            folder / ERRORS: partial(self._is_series, member="errors"),
            folder / SERIES: self._is_series,
            folder / REPORT: is_report,
            folder / CHECKPOINT: is_checkpoint,
            **dict.fromkeys(data_files(folder), is_data),
            folder / INDEX: is_index,
            folder / REFINED_MESH: is_written_by_us,
            folder / REFINEMENT: is_checkpoint,
        }
        self.targets = [
            Target(path, test, overwrite)
            for path, test in tests.items()
            if path.name not in set(OPTIONAL) - set(planned)
            or (path.name != REFINED_MESH and holds(test, path))
        ]

    @property
    def files(self) -> list[Target]:
        return [target for target in self.targets if os.path.lexists(target.path)]

    def remove_drafts(self) -> None:
        remove_drafts(self.folder, NAMES)
        remove_drafts(self.folder / DATA, DATA_NAME)

    def _is_series(self, path: Path, member: str = "record") -> bool:
        times, reached = series_times(path), self.report.get("time", math.nan)
        if not times or (self.report.get("status") == "finished" and times[-1] > reached):
            return False
        if not self._header:
            return reached in times
        with closing(Archive(self.folder / CHECKPOINT)) as archive:
            (levels, *_), names = archive.array("record"), self._header["identity"]["observables"]
            rows = archive.array(member)
        return follows_record(path, names, [levels, *rows[len(rows) - len(names) :]])


def _layouts(witness: dict[str, Any]) -> set[Layout]:
    """That of the fields, by a checkpoint's header or a report. Without one, u is at the nodes."""
    with suppress(LookupError, TypeError, AttributeError):
        notes = witness.get("notes", witness)
        if "layout" not in notes:
            return {Layout(witness["statistics"]["unknowns"])}
        return {Layout.from_plain(notes["layout"])} if notes["layout"] else set()
    return set()
