"""Finding the table in a sheet, and reading its rows."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from fcn_fem.errors import InputError, unknown
from fcn_fem.fitting.cells import as_numbers, is_missing, readings
from fcn_fem.fitting.header import Header, is_header, names_the_time, read_header
from fcn_fem.fitting.sheets import Row, Sheet

FAULT = re.compile(r"#[^\s!?]+[!?]")  # of a spreadsheet, such as #DIV/0!
SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median):?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Columns of equal length, with NaN for what is missing. `rows` are the rows' numbers."""

    rows: np.ndarray
    times: np.ndarray
    values: dict[str, np.ndarray]
    deviations: dict[str, np.ndarray]
    units: dict[str, str]
    notes: list[str]


def read_table(sheets: list[Sheet], observables: Collection[str]) -> Table:
    sheet, start = _locate(sheets, observables)
    (number, titles), *below = sheet.rows[start:]
    try:
        header = read_header(titles, observables)
    except InputError as error:
        raise InputError(f"row {number}: {error}" if number > 0 else str(error)) from None
    notes = [f"The column {title!r} names no observable, and is unused." for title in header.unused]
    rows = _data_rows(sheet, titles, below, header, notes)

    positions = [header.time, *header.values.values(), *header.deviations.values()]
    columns = as_numbers({titles[i]: [(n, cells[i]) for n, cells in rows] for i in positions})
    return Table(
        np.array([n for n, _ in rows], dtype=int),
        columns[titles[header.time]],
        {name: columns[titles[i]] for name, i in header.values.items()},
        {name: columns[titles[i]] for name, i in header.deviations.items()},
        {name: unit for name, unit in header.units.items() if unit},
        notes,
    )


def _locate(sheets: list[Sheet], observables: Collection[str]) -> tuple[Sheet, int]:
    found = []
    for sheet in sheets:
        starts = (i for i, (_, cells) in enumerate(sheet.rows) if is_header(cells, observables))
        if (start := next(starts, None)) is not None:
            found.append((sheet, start))
    if len(names := [repr(sheet.name) for sheet, _ in found if sheet.name]) > 1:
        raise InputError(f"the sheets {' and '.join(names)} each hold a table; keep one")
    if found:
        return found[0]

    rows = [row for sheet in sheets for row in sheet.rows]
    for number, cells in rows:
        others = [cell for cell in cells if cell != "" and not names_the_time([cell])]
        if others and names_the_time(cells):
            place = f"row {number}: " if number > 0 else ""
            raise InputError(f"{place}{unknown('column', others[0], observables)}")
    start_of_it = next((", ".join(map(str, cells)) for _, cells in rows if cells), "")
    raise InputError(
        f"expected a header with the column t and any of {', '.join(observables)}; "
        + (f"the table starts with {start_of_it!r:.80}" if start_of_it else "the table is empty")
    )


def _data_rows(
    sheet: Sheet, titles: list, below: list[Row], header: Header, notes: list[str]
) -> list[Row]:
    """The rows that should hold numbers, each as long as the header."""
    rows: list[Row] = []
    for number, given in below:
        first = next((str(cell) for cell in given if str(cell)), "#")
        is_comment = first.startswith("#") and not (is_missing(first) or FAULT.fullmatch(first))
        if is_comment or list(map(str, given)) == titles:
            continue
        if sheet.delimiter and any(re.search(rf"\n[\d.,]+[{sheet.delimiter}]", c) for c in given):
            raise InputError(f"row {number}: a quotation mark is not closed")
        cells = given + [""] * (len(titles) - len(given))
        time, values = cells[header.time], [cells[i] for i in header.values.values()]
        if not _is_number(time) and all(map(is_missing, values)):  # a remark
            continue
        if not any(re.match(r"[-+.,<>]?\d", str(cell)) for cell in (time, *values)):
            if not rows:  # the units may have a row of their own
                for name, i in {"t": header.time, **header.values}.items():
                    header.units[name] = header.units[name] or str(cells[i]).strip("()[]")
            continue
        if SUMMARY.fullmatch(first):
            notes.append(f"Row {number}, {first!r}, is a summary, and is unused.")
            continue
        _check_width(sheet, number, given, len(titles))
        rows.append((number, cells))
    return rows


def _is_number(cell: object) -> bool:
    return bool(readings(cell)) and not is_missing(cell)


def _check_width(sheet: Sheet, number: int, cells: list, width: int) -> None:
    spills = sheet.delimiter and any(map(_is_number, cells[width:]))
    if spills or (sheet.delimiter == " " and len(cells) < width):
        cause = {
            ",": "; decimal commas need semicolons or tabs between the cells",
            " ": "; write NA for a missing value",
        }.get(sheet.delimiter or "", "")
        raise InputError(f"row {number}: got {len(cells)} cells, expected {width}{cause}")
