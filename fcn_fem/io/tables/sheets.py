"""A file, or columns in memory, as numbered rows of cells."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from fcn_fem.errors import InputError
from fcn_fem.io.tables.cells import PerCent
from fcn_fem.text import read_bytes, read_text

# Commas come late, because a file with another delimiter may hold them in its numbers.
DELIMITERS = "\t;|,"
WORD = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?')  # with any unit that follows it
ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
LITERAL = re.compile(r'"[^"]*"|\\.|[_*].|\[[^]]*]')  # the parts of a number format that only print

Row = tuple[int, list[Any]]


@dataclass(frozen=True)
class Sheet:
    """One way to see a table: a worksheet, or text that is split at one `delimiter`."""

    rows: list[Row]
    name: str = ""
    delimiter: str | None = None


def cell_at(cells: Sequence[Any], position: int) -> Any:
    return cells[position] if position < len(cells) else ""


def sheets_in_file(path: str) -> list[Sheet]:
    content = read_bytes(path, "data file")
    if content.startswith(ZIP):
        return list(_worksheets(path, content))
    if content.startswith(OLD_EXCEL):
        raise InputError(f"data file {path!r} is an .xls or locked workbook; save it as .xlsx")
    text = read_text(path, "data file").rstrip("\x1a")
    words = [[word.strip('"') for word in WORD.findall(line)] for line in text.split("\n")]
    spaced = Sheet([(n, _tidy(row)) for n, row in enumerate(words, 1)], delimiter=" ")
    return [*(_split(path, text, delimiter) for delimiter in DELIMITERS), spaced]


def sheet_of_columns(data: Any) -> Sheet:
    """Rows count from 0, as the columns' own indices do."""
    try:
        columns = {name: list(column) for name, column in data.items()}
    except (AttributeError, TypeError):
        raise InputError(f"data: got {data!r:.80}, expected a path or {{name: column}}") from None
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"data: got columns of the lengths {lengths}, expected one length")
    rows = [columns, *zip(*columns.values(), strict=True)]
    return Sheet([(n, _tidy(row)) for n, row in enumerate(rows, -1)])


def _split(path: str, text: str, delimiter: str) -> Sheet:
    # A quote that is left open in a comment would swallow the rows below it.
    lines = [line.replace('"', "") if line.startswith("#") else line for line in io.StringIO(text)]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, first = [], 1
    try:
        for row in reader:
            rows.append((first, _tidy(row)))
            first = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"data file {path!r}: row {first}: {error}") from None
    return Sheet(rows, delimiter=delimiter)


def _worksheets(path: str, content: bytes) -> Iterator[Sheet]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            computed = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
            typed = openpyxl.load_workbook(io.BytesIO(content))
    except Exception as error:  # openpyxl lets through whatever zipfile and the XML parser raise
        raise InputError(
            f"data file {path!r} is not a readable workbook ({error}); save it as .xlsx or CSV"
        ) from None
    for sheet in computed.worksheets:
        rows = []
        for n, cells in enumerate(sheet.iter_rows(), 1):
            # A formula that was never calculated must not pass for an empty cell.
            values = [
                typed[sheet.title][cell.coordinate].value
                if cell.value is None and cell.data_type == "n"
                else _as_shown(cell)
                for cell in cells
            ]
            rows.append((n, _tidy(values)))
        yield Sheet(rows, name=sheet.title)


def _as_shown(cell: Any) -> Any:
    """The value, and whether its number format adds a per cent sign."""
    if type(cell.value) not in (int, float) or "%" not in cell.number_format:
        return cell.value
    is_scaled = "%" in LITERAL.sub("", cell.number_format)
    return PerCent(float(Decimal(repr(cell.value)).scaleb(2 if is_scaled else 0)), is_scaled)


def _tidy(row: Any) -> list[Any]:
    """The cells without padding or invisible marks, and without the empty ones at the end."""
    cells = [_visible(c) if isinstance(c, str) else "" if c is None else c for c in row]
    while cells and isinstance(cells[-1], str) and not cells[-1]:
        cells.pop()
    return cells


def _visible(text: str) -> str:
    return "".join(c for c in text if unicodedata.category(c) != "Cf").strip()
