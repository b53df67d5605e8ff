"""Finding the table in a file, and joining the numbers of its blocks."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fcn_fem.errors import InputError, unknown
from fcn_fem.io.tables.blocks import Block, find_blocks, has_header
from fcn_fem.io.tables.cells import Column, as_numbers, is_number
from fcn_fem.io.tables.header import Header, read_header, time_columns, titles_of
from fcn_fem.io.tables.per_cent import check_per_cent
from fcn_fem.io.tables.rows import data_rows
from fcn_fem.io.tables.sheets import Row, Sheet, cell_at
from fcn_fem.io.tables.units import are_same, is_per_cent, name_and_unit, time_unit_in


class Series(NamedTuple):
    """One observable, with NaN for what is missing. `rows` are the rows' numbers."""

    rows: np.ndarray
    times: np.ndarray
    values: np.ndarray
    deviations: np.ndarray


@dataclass(frozen=True)
class Table:
    series: dict[str, Series]
    units: dict[str, str]
    notes: list[str]


@dataclass(frozen=True)
class Part:
    """A block that has measurements, with its fitted columns by position."""

    block: Block
    header: Header
    columns: dict[int, Column]


def read_table(sheets: list[Sheet], observables: Collection[str]) -> Table:
    notes: list[str] = []
    sheets = [replace(sheet, rows=[row for row in sheet.rows if row[1]]) for sheet in sheets]
    sheet = _locate(sheets, observables, notes)
    parts: list[Part] = []
    for block in find_blocks(sheet.rows, observables, notes):
        if parts and not block.labels and block.titles == parts[-1].block.titles:
            block = replace(block, labels=parts[-1].block.labels)  # repeated in part
        if part := _read(block, sheet.delimiter, observables, notes):
            parts.append(part)
    _check_capital_t(parts)
    units = _shared_units(parts)
    numbers = iter(as_numbers([column for part in parts for column in part.columns.values()]))
    pieces: dict[str, list[list[Series]]] = {}
    for part in parts:
        for name, found in _series(part, {i: next(numbers) for i in part.columns}, notes).items():
            pieces.setdefault(name, []).append(found)
    series = {name: _joined(name, found, notes) for name, found in pieces.items()}
    return Table(series, units, list(dict.fromkeys(notes)))


def _locate(sheets: list[Sheet], observables: Collection[str], notes: list[str]) -> Sheet:
    found = (sheet for sheet in sheets if has_header(sheet.rows, observables))
    if (chosen := next(found, None)) is None:
        raise _no_header([row for sheet in sheets for row in sheet.rows], observables)
    if chosen.name and (names := [repr(sheet.name) for sheet in found]):
        listed = " and ".join([repr(chosen.name), *names])
        raise InputError(f"the sheets {listed} each hold a table; keep one")
    for sheet in sheets:
        cells = (cell for _, row in sheet.rows for cell in row)
        if sheet.name and sheet is not chosen and any(map(is_number, cells)):
            notes.append(f"The sheet {sheet.name!r} has no header for a fit, and is unused.")
    return chosen


def _no_header(rows: list[Row], observables: Collection[str]) -> InputError:
    for number, cells in rows:
        others = [cell for cell in cells if cell != "" and not time_columns(titles_of([cell]))]
        if others and time_columns(titles_of(cells)):
            return _in_row(number, unknown("column", others[0], observables))
    start = next((", ".join(map(str, cells)) for _, cells in rows), "")
    return InputError(
        f"expected a header with the column t and any of {', '.join(observables)}; "
        + (f"the table starts with {start!r:.80}" if start else "the table is empty")
    )


def _in_row(number: int, error: InputError) -> InputError:
    """The names of columns in memory are in no row."""
    return InputError(f"row {number}: {error}") if number > 0 else error


def _read(
    block: Block, delimiter: str | None, observables: Collection[str], notes: list[str]
) -> Part | None:
    if not block.rows:
        return None
    try:
        header = read_header(block.titles, [cells for _, cells in block.labels], observables)
    except InputError as error:
        raise _in_row(block.number, error) from None
    if not header.values:
        titles = ", ".join(filter(None, block.titles))
        notes.append(
            f"The table in row {block.number}, {titles!r:.60}, names no observable, and is unused."
        )
        return None
    notes += [
        f"The column {title!r} names no observable, and is unused."
        for title in header.unused.values()
    ]
    rows = data_rows(block, header, delimiter, observables, notes)
    owners = {i: name for name, positions in header.values.items() for i in positions}
    owners |= {i: name for name, i in header.deviations.items()} | {header.time: "t"}
    columns = {
        i: Column(
            title,
            [(number, cell_at(cells, i)) for number, cells in rows],
            is_per_cent(header.units[owners[i]]),
        )
        for i, title in header.titles.items()
    }
    return Part(block, header, columns) if rows else None


def _check_capital_t(parts: list[Part]) -> None:
    names = [
        (part.block.number, name_and_unit(part.columns[part.header.time].title)[0])
        for part in parts
    ]
    for row, name in names:
        if name != "T" and (row, "T") in names:
            raise InputError(
                f"row {row}: beside {name!r}, the column 'T' may be a second time or the "
                "temperature; name it t, or else temperature"
            )


def _shared_units(parts: list[Part]) -> dict[str, str]:
    """Blocks must agree, because the model has one unit for each quantity."""
    firsts: dict[str, tuple[int, str]] = {}
    in_caption = ""  # it holds until another caption says otherwise
    for part in parts:
        in_caption = next(filter(None, map(time_unit_in, part.block.captions)), in_caption)
        stated = part.header.units | {"t": part.header.units["t"] or in_caption}
        for name, unit in stated.items():
            row, first = firsts.setdefault(name, (part.block.number, unit))
            if not are_same(first, unit):
                said = [f"in {text}" if text else "without a unit" for text in (unit, first)]
                raise InputError(
                    f"row {part.block.number}: {name!r} is {said[0]}, but in row {row} it is "
                    f"{said[1]}; units are not converted, so give it the same one throughout"
                )
    return {name: unit for part in parts[::-1] for name, unit in part.header.units.items() if unit}


def _series(
    part: Part, numbers: dict[int, np.ndarray], notes: list[str]
) -> dict[str, list[Series]]:
    """A series for each column of values."""
    header, found = part.header, {}
    times = numbers[header.time]
    rows = np.array([number for number, _ in part.columns[header.time].cells])
    for name, positions in header.values.items():
        spread = header.deviations.get(name)
        deviations = np.full(len(times), np.nan) if spread is None else numbers[spread]
        notes += check_per_cent(
            name,
            [(part.columns[i], numbers[i]) for i in positions],
            None if spread is None else (part.columns[spread], deviations),
        )
        found[name] = [Series(rows, times, numbers[i], deviations) for i in positions]
        if len(positions) > 1:
            listed = ", ".join(repr(header.titles[i]) for i in positions)
            notes.append(f"The columns {listed} are fitted as replicates.")
    return found


def _joined(name: str, blocks: list[list[Series]], notes: list[str]) -> Series:
    times = np.concatenate([np.unique(columns[0].times) for columns in blocks])
    if len(np.unique(times)) < len(times):
        notes.append(f"The {len(blocks)} tables of {name!r} are fitted as replicates.")
    pieces = [series for columns in blocks for series in columns]
    return Series(*map(np.concatenate, zip(*pieces, strict=True)))
