"""Cells as numbers, whichever decimal mark, digit grouping and per cent sign they have."""

import decimal
import math
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcn_fem.errors import InputError

MISSING = {
    "", "na", "n/a", "n.a.", "#n/a", "<na>", "#nv", "nan", "null", "none", "nd", "n.d.",
    "-", "--", "---", ".", "?",
}  # fmt: skip
FAULT = re.compile(r"#[^\s!?]+[!?]|=.+")  # of a spreadsheet: #DIV/0!, or a formula with no value
TYPOGRAPHY = str.maketrans("−–—‐‑’\u00a0\u202f\u2009", "-----'   ", "'")
OTHER_MARK = {".": ",", ",": "."}
# For each decimal mark: the digits, which may be grouped in threes, the decimals, and the rest.
NUMBER = {
    mark: re.compile(
        rf"(?P<whole>[+-]?(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d*))"
        rf"(?:[{mark}](?P<decimals>\d*))?(?:[ed](?P<power>[+-]?\d+))? ?(?P<percent>%)?"
    )
    for mark, other in OTHER_MARK.items()
}


@dataclass(frozen=True)
class PerCent:
    """A number as a spreadsheet has `shown` it. If `is_scaled`, the cell stores a hundredth."""

    shown: float
    is_scaled: bool

    def __str__(self) -> str:
        return f"{self.shown:g}%"


@dataclass(frozen=True)
class Column:
    """Each cell with the number of its row. `in_per_cent` is whether the header says so."""

    title: str
    cells: list[tuple[int, Any]]
    in_per_cent: bool = False

    @property
    def signs(self) -> np.ndarray:
        """Which cells have a per cent sign."""
        return np.array([str(cell).endswith("%") for _, cell in self.cells], dtype=bool)

    def place(self, index: int | np.integer) -> str:
        row, cell = self.cells[index]
        return f"row {row}, column {self.title!r}: got {str(cell)!r:.60}"


def readings(cell: Any, in_per_cent: bool = False) -> dict[str, float]:
    """The cell's value under each decimal mark that can explain it. NaN if it is missing.

    10% is 0.1, or 10 in a column that is `in_per_cent`.
    """
    if isinstance(cell, PerCent):
        cell = decimal.Decimal(repr(cell.shown)).scaleb(0 if in_per_cent else -2)
    if isinstance(cell, numbers.Real | decimal.Decimal) and not isinstance(cell, bool):
        return {} if math.isinf(cell) else dict.fromkeys(NUMBER, float(cell))
    text = str(cell).lstrip("'").translate(TYPOGRAPHY).lower()
    if text in MISSING:
        return dict.fromkeys(NUMBER, math.nan)
    found = {}
    for mark, pattern in NUMBER.items():
        match = pattern.fullmatch(text)
        if match and (match["whole"].strip("+-") or match["decimals"]):
            whole = re.sub(r"[., ']", "", match["whole"])
            power = int(match["power"] or 0) - (2 if match["percent"] and not in_per_cent else 0)
            found[mark] = float(f"{whole}.{match['decimals'] or 0}e{power}")
    return {mark: value for mark, value in found.items() if not math.isinf(value)}


def is_missing(cell: Any) -> bool:
    return math.isnan(readings(cell).get(".", 0.0))


def is_number(cell: Any) -> bool:
    return not math.isnan(next(iter(readings(cell).values()), math.nan))


def is_comment(cells: Iterable[Any]) -> bool:
    first = next(filter(None, map(str, cells)), "")
    return first.startswith("#") and not (is_missing(first) or FAULT.fullmatch(first))


def starts_as_number(cell: Any) -> bool:
    return bool(re.match(r"'?[-+−.,<>≈~]?\s?\d", str(cell)))


def holds_numbers(cells: Iterable[Any]) -> bool:
    """Whether a cell is a number, or several that another delimiter has left together."""
    return any(is_number(cell) or are_numbers(str(cell)) for cell in cells)


def are_numbers(text: str) -> bool:
    parts = re.split(r"[;,|\s]+", text.strip(";,|"))
    return len(parts) > 1 and all(map(is_number, parts))


def as_numbers(columns: list[Column]) -> list[np.ndarray]:
    """The columns' values. Cells such as 1,250 are read as the table's other cells decide."""
    read = [[readings(cell, column.in_per_cent) for _, cell in column.cells] for column in columns]
    marks = {mark for column in read for cell in column if len(cell) == 1 for mark in cell}
    return [_column(column, own, marks) for column, own in zip(columns, read, strict=True)]


def _column(column: Column, read: list[dict[str, float]], marks: set[str]) -> np.ndarray:
    values, cells = [], [cell for _, cell in column.cells]
    for index, (cell, options) in enumerate(zip(cells, read, strict=True)):
        place = column.place(index)
        if not options:
            hint = "; it has no saved value" if str(cell).startswith("=") else ""
            raise InputError(f"{place}, expected a finite number, an empty cell or NA{hint}")
        if not _is_ambiguous(options):
            values.append(next(iter(options.values())))
            continue
        written = "," if "," in cell else "."
        if marks == {written} or (not marks and written == "."):
            values.append(options[written])
        elif marks == {OTHER_MARK[written]} and _groups_thousands(cells, read, written):
            values.append(options[OTHER_MARK[written]])
        else:
            small, large = sorted(options.values())
            raise InputError(
                f"{place}, which may mean {small:g} or {large:g}; write the table with one "
                "decimal mark and no thousands separators"
            )
    return np.array(values)


def _is_ambiguous(options: dict[str, float]) -> bool:
    return len(options) == 2 and abs(options["."] - options[","]) > 0


def _groups_thousands(cells: list[Any], read: list[dict[str, float]], separator: str) -> bool:
    """Whether the column's clear cells show that `separator` stands between groups of digits."""
    clear = [
        (str(cell), abs(value))
        for cell, options in zip(cells, read, strict=True)
        if not _is_ambiguous(options)
        for value in options.values()
        if not math.isnan(value)
    ]
    if any(separator in text and value >= 1000 for text, value in clear):
        return True
    return bool(clear) and all(text.isdigit() and value < 1000 for text, value in clear)
