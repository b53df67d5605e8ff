"""The table of observables."""

import csv
import io
import os
from contextlib import suppress
from pathlib import Path

from fcn_fem.output.folder import replacing, writing
from fcn_fem.solver.record import Record

FORMULA_SIGNS = ("=", "+", "-", "@")  # a spreadsheet runs a cell that starts with one


class SeriesFile:
    """Follows a record: `t`, then a column for each observable. For one rank."""

    def __init__(self, path: Path, record: Record) -> None:
        self.path, self.record = path, record
        self._rows: int | None = None

    def rewrite(self) -> None:
        """Replace the file with the record as it stands."""
        header, names = io.StringIO(), ["t", *self.record.columns]
        csv.writer(header).writerow(
            "'" + name if name.lstrip().startswith(FORMULA_SIGNS) else name for name in names
        )
        self._rows = None
        with replacing(self.path) as file:
            file.write(header.getvalue().removesuffix("\r\n").encode(errors="replace") + b"\n")
            file.write(self._lines(0))
        self._rows = len(self.record.times)

    def flush(self) -> None:
        """Add the new rows."""
        if self._rows is None or self._rows >= len(self.record.times):
            return
        with writing(self.path):
            size = self.path.stat().st_size
            try:
                with open(self.path, "ab") as file:
                    file.write(self._lines(self._rows))
            except OSError:
                with suppress(OSError):  # half a number would pass for a whole one
                    os.truncate(self.path, size)
                raise
        self._rows = len(self.record.times)

    def _lines(self, first: int) -> bytes:
        rows = slice(first, len(self.record.times))
        columns = [self.record.times, *self.record.columns.values()]
        texts = zip(*(map(repr, column[rows]) for column in columns), strict=True)
        return "".join([",".join(row) + "\n" for row in texts]).encode()
