"""Telling a block's rows of measurements from its remarks and summaries."""

import itertools
import re
from collections.abc import Collection
from typing import Any

from fcn_fem.errors import InputError
from fcn_fem.io.tables.blocks import Block
from fcn_fem.io.tables.cells import (
    FAULT,
    are_numbers,
    is_comment,
    is_missing,
    is_number,
    starts_as_number,
)
from fcn_fem.io.tables.header import Header, observable_columns
from fcn_fem.io.tables.labels import DEVIATION, key
from fcn_fem.io.tables.sheets import Row, cell_at
from fcn_fem.io.tables.units import are_same, as_unit, is_per_cent, time_unit_in

SUMMARY = re.compile(
    r"(grand_|overall_)?(totals?|sum|means?|average|avg|median|s_?d|std|stdev|sem)"
)
# These may also name a specimen, so they mark a summary only in a row that has no time.
STATISTIC = re.compile(rf"n|count|min|max|minimum|maximum|cv|rsd|variance|{DEVIATION}")
IN_PER_CENT = re.compile(r"(\bin |[(\[])(%|per ?cent)", re.IGNORECASE)


def data_rows(
    block: Block,
    header: Header,
    delimiter: str | None,
    observables: Collection[str],
    notes: list[str],
) -> list[Row]:
    """The rows that should hold numbers. A number in any other is noted or refused."""
    width = max(len(cells) for cells in (block.titles, *(row for _, row in block.labels)))
    labels = [list(map(str, cells)) for _, cells in block.labels]
    rows: list[Row] = []
    remarks: list[Row] = []  # since the last row of numbers
    for number, cells in block.rows:
        if delimiter and any(re.search(rf"\n[\d.,]+[{delimiter}]", cell) for cell in cells):
            raise InputError(f"row {number}: a quotation mark is not closed")
        first = _texts(cells)[0]
        time, *values = (cell_at(cells, i) for i in header.titles)
        is_summary = SUMMARY.fullmatch(key(first)) or (
            STATISTIC.fullmatch(key(first)) and not is_number(time)
        )
        if list(map(str, cells)) in labels:
            continue
        if is_summary and any(starts_as_number(c) or FAULT.fullmatch(str(c)) for c in values):
            notes.append(f"Row {number}, {first!r}, is a summary, and is unused.")
        elif is_comment(cells) or not _is_measurement(time, values):
            remarks.append((number, cells))
            if any(re.search(r"\d", str(cell)) for cell in values) or is_number(first[1:].strip()):
                notes.append(f"Row {number}, {first!r:.40}, is a remark, and is unused.")
        else:
            for remark in remarks if rows else ():
                _check_remark(remark, block, header, observables, notes)
            remarks = []
            _check_width(number, cells, width, delimiter)
            rows.append((number, cells))
    _check_row_labels(rows)
    _check_untitled(block, header, rows, notes)
    return rows


def _texts(cells: list[Any]) -> list[str]:
    return [text for text in map(str, cells) if text]


def _is_measurement(time: Any, values: list[Any]) -> bool:
    if is_number(time) or are_numbers(str(time)):
        return True
    if all(map(is_missing, values)):
        return False
    return any(starts_as_number(cell) or FAULT.fullmatch(str(cell)) for cell in (time, *values))


def _check_remark(
    remark: Row, block: Block, header: Header, observables: Collection[str], notes: list[str]
) -> None:
    """Text between rows of numbers must not change the meaning of those below it."""
    number, cells = remark
    time, *values = (str(cell_at(cells, i)) for i in header.titles)
    text = " ".join(_texts(cells)).lstrip("# ")
    is_plain = not is_comment(cells)
    if is_plain and all(map(is_missing, (time, *values, *cells[: header.time]))):
        return
    unit, words = time_unit_in(text) or time_unit_in(time), re.findall(r"\w+", text)
    others = [name for name in observables if name not in header.values]
    if (
        (unit and not are_same(unit, header.units["t"]))
        or (len(words) <= 3 and observable_columns([text, *words], others))
        or SUMMARY.fullmatch(key(text))
        or key(text) in ("summary", "statistics")
        or (is_plain and not all(map(is_missing, values)))
        or (IN_PER_CENT.search(text) and not any(map(is_per_cent, header.units.values())))
        or (as_unit(text) and not unit and not is_missing(text))
    ):
        raise InputError(
            f"row {number}: got {text!r:.60} between rows of numbers, so those below may not "
            f"belong under the header in row {block.number}; give them a header, or remove this row"
        )
    if is_plain:
        notes.append(f"Row {number}, {text!r:.40}, is a remark: the table goes on below it.")


def _check_width(number: int, cells: list[Any], width: int, delimiter: str | None) -> None:
    if (delimiter == "," and any(map(is_number, cells[width:]))) or (
        delimiter == " " and (len(cells) < width or any(map(is_number, cells[width:])))
    ):
        cause = "each column needs a title, and " + (
            "decimal commas need semicolons or tabs between the cells"
            if delimiter == ","
            else "a missing value needs NA"
        )
        raise InputError(f"row {number}: got {len(cells)} cells, expected {width}; {cause}")


def _check_row_labels(rows: list[Row]) -> None:
    """A summary may have a time, and its label in another column."""
    labels = [
        [cell for cell in cells if isinstance(cell, str) and SUMMARY.fullmatch(key(cell))]
        for _, cells in rows
    ]
    for (number, _), found in zip(rows, labels, strict=True):
        if found and labels.count(found) < len(labels):
            raise InputError(
                f"row {number}: it is labelled {found[0]!r}, unlike other rows; remove it if it "
                "is a summary, or else remove the label"
            )
        if found:
            return


def _check_untitled(block: Block, header: Header, rows: list[Row], notes: list[str]) -> None:
    """Numbers with no title may be an index or a side calculation, or else lost measurements."""
    found: dict[int, list[Row]] = {}
    for number, cells in block.rows:
        if not is_comment(cells):
            for i, cell in enumerate(cells):
                if i not in header.titles and i not in header.unused and is_number(cell):
                    found.setdefault(i, []).append((number, cell))
    for i, numbers in sorted(found.items()):
        (number, cell), texts = numbers[0], [str(cell) for _, cell in numbers]
        if i < min(header.titles) and all(map(str.isdigit, texts)):
            steps = {int(b) - int(a) for a, b in itertools.pairwise(texts)}
            if steps - {1}:
                notes.append(f"Column {i + 1} has no title, and is unused.")
        elif i - 1 in header.titles or 2 * len(numbers) > len(rows):
            raise InputError(
                f"row {number}: got {str(cell)!r} in column {i + 1}, which has no title; give it "
                "one, or label replicates rep 1, rep 2, ... in a second header row"
            )
        else:
            notes.append(f"Column {i + 1} has no title, and is unused: see row {number}.")
