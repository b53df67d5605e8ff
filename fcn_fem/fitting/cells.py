"""Cells as numbers, whichever decimal mark and digit grouping the table uses."""

import decimal
import math
import numbers
import re
from typing import Any

import numpy as np

from fcn_fem.errors import InputError

MISSING = {
    "", "na", "n/a", "n.a.", "#n/a", "<na>", "#nv", "nan", "null", "none", "nd", "n.d.",
    "-", "--", "---", ".", "?",
}  # fmt: skip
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

Column = list[tuple[int, Any]]  # each cell with the number of its row


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that can explain it. NaN if it is missing."""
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
            power = int(match["power"] or 0) - (2 if match["percent"] else 0)
            found[mark] = float(f"{whole}.{match['decimals'] or 0}e{power}")
    return {mark: value for mark, value in found.items() if not math.isinf(value)}


def is_missing(cell: Any) -> bool:
    return math.isnan(readings(cell).get(".", 0.0))


def as_numbers(columns: dict[str, Column]) -> dict[str, np.ndarray]:
    """The columns' values. Cells such as 1,250 are read as the table's other cells decide."""
    read = {name: [readings(cell) for _, cell in column] for name, column in columns.items()}
    marks = {mark for column in read.values() for cell in column if len(cell) == 1 for mark in cell}
    return {name: _column(name, columns[name], read[name], marks) for name in columns}


def _column(name: str, cells: Column, read: list[dict[str, float]], marks: set[str]) -> np.ndarray:
    values = []
    for (row, cell), options in zip(cells, read, strict=True):
        place = f"row {row}, column {name!r}: got {str(cell)!r:.60}"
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


def _groups_thousands(cells: Column, read: list[dict[str, float]], separator: str) -> bool:
    """Whether the column's clear cells show that `separator` stands between groups of digits."""
    clear = [
        (str(cell), abs(value))
        for (_, cell), options in zip(cells, read, strict=True)
        if not _is_ambiguous(options)
        for value in options.values()
        if not math.isnan(value)
    ]
    if any(separator in text and value >= 1000 for text, value in clear):
        return True
    return bool(clear) and all(text.isdigit() and value < 1000 for text, value in clear)
