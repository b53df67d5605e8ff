"""The table of observables, and that of their errors."""

import csv
import io
import os
import re
import zlib
from array import array
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from fcn_fem.io.files import Target, save, writing

FORMULA_SIGNS = ("=", "+", "-", "@")  # a spreadsheet runs a cell that starts with one
CUT_ROW = re.compile(rb"[-+.,\deinfa]*\0*")  # what a kill or a power cut leaves of the last row


class SeriesFile:
    """Follows a record's `times`, and its `columns` by name. For one rank."""

    def __init__(self, path: Path, times: Sequence[float], columns: Mapping[str, Any]) -> None:
        self.path, self.times, self.columns = path, times, columns
        self._rows: int | None = None
        self._written: tuple[int, int, int] | None = None  # the size, time and checksum
        self._target = Target(path, self._is_ours)

    def remove(self) -> None:
        self._rows = None
        self._target.remove()

    def rewrite(self) -> None:
        """Replace the file with the record as it stands."""
        self._rows = None
        content = _header(self.columns) + _lines(self._columns(0))
        save({self._target: content})
        self._note(len(content), zlib.crc32(content))

    def flush(self) -> None:
        """Add the new rows."""
        if self._rows is None or self._written is None or self._rows >= len(self.times):
            return
        if not os.path.lexists(self.path):
            return self.rewrite()
        (size, _, checksum), lines = self._written, _lines(self._columns(self._rows))
        with writing(self.path):
            self._target.check()
            try:
                with open(self.path, "ab") as file:
                    file.write(lines)
            except OSError:
                with suppress(OSError):  # half a number would pass for a whole one
                    os.truncate(self.path, size)
                raise
        self._note(size + len(lines), zlib.crc32(lines, checksum))

    def _note(self, size: int, checksum: int) -> None:
        with writing(self.path):
            self._written = size, self.path.stat().st_mtime_ns, checksum
        self._rows = len(self.times)

    def _is_ours(self, path: Path) -> bool:
        if self._written is None:
            return follows_record(path, self.columns, self._columns(0))
        status, (size, time, checksum) = path.stat(), self._written
        is_untouched = (status.st_size, status.st_mtime_ns) == (size, time)
        return is_untouched or zlib.crc32(path.read_bytes()) == checksum

    def _columns(self, first: int) -> list[Any]:
        rows = slice(first, len(self.times))
        return [column[rows] for column in (self.times, *self.columns.values())]


def series_times(path: Path) -> list[float]:
    """The times in the file. Empty unless each row is spelled as `SeriesFile` spells it."""
    content = path.read_bytes()
    whole, _, rest = content.rpartition(b"\n")
    names, *rows = csv.reader(io.StringIO(whole.decode(), newline=""))
    columns = [array("d", map(float, column)) for column in zip(*rows, strict=True)]
    is_exact = whole + b"\n" == _header(names[1:]) + _lines(columns) and CUT_ROW.fullmatch(rest)
    return columns[0].tolist() if is_exact and len(columns) == len(names) else []


def follows_record(path: Path, names: Iterable[str], columns: Sequence[Any]) -> bool:
    """Whether the file and the record agree, as far as both go."""
    content, recorded = path.read_bytes(), _header(names) + _lines(columns)
    return content.startswith(recorded) or recorded.startswith(content.rstrip(b"\0"))


def _header(names: Iterable[str]) -> bytes:
    header = io.StringIO()
    csv.writer(header).writerow(
        "'" + name if name.lstrip().startswith(FORMULA_SIGNS) else name for name in ("t", *names)
    )
    return header.getvalue().removesuffix("\r\n").encode(errors="replace") + b"\n"


def _lines(columns: Sequence[Any]) -> bytes:
    texts = zip(*(map(repr, column.tolist()) for column in columns), strict=True)
    return "".join([",".join(row) + "\n" for row in texts]).encode()
