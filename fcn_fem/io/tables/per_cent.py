"""Cells with a per cent sign: the numbers beside them must be on the same scale."""

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.io.tables.cells import Column, PerCent

Numbers = tuple[Column, np.ndarray]
MOST_NOISE = 0.1  # of the largest value: a larger deviation is more likely to be in per cent


def check_per_cent(name: str, values: list[Numbers], deviations: Numbers | None) -> list[str]:
    """Refuse a cell that may be wrong by a factor of 100, and give a note on how signs are read."""
    columns = [*values, *([deviations] if deviations else [])]
    if not any(column.signs.any() for column, _ in columns):
        return []
    in_per_cent = values[0][0].in_per_cent
    for column, _ in () if in_per_cent else columns:
        cells = (cell for _, cell in column.cells)
        is_printed = np.array([isinstance(c, PerCent) and not c.is_scaled for c in cells])
        _refuse(column, is_printed, "whose number format only prints the sign", name)
    has_signs = any(column.signs.any() for column, _ in values)
    if deviations and not (in_per_cent or has_signs):
        _refuse(deviations[0], deviations[0].signs, "which may be a share of its value", name)
    if has_signs:
        scale = 100 if in_per_cent else 1
        signed = max(np.abs(numbers[column.signs]).max(initial=0) for column, numbers in values)
        largest = max(np.abs(np.nan_to_num(numbers)).max() for _, numbers in values)
        limits = [max(1, signed / scale)] * len(values) + [MOST_NOISE * largest / scale]
        for (column, numbers), limit in zip(columns, limits, strict=False):
            plain = np.where(column.signs, 0, np.nan_to_num(np.abs(numbers)))
            # Whether the cells without a sign look like fractions must agree with the header.
            if (plain.max() <= limit) == in_per_cent and plain.any():
                _refuse(column, plain == plain.max(), "beside cells with a per cent sign", name)
    reading = "10, as its header is in per cent" if in_per_cent else "0.1"
    return [f"In {name!r}, a cell such as 10% is read as {reading}."]


def _refuse(column: Column, wrong: np.ndarray, cause: str, name: str) -> None:
    if wrong.any():
        raise InputError(
            f"{column.place(wrong.argmax())}, {cause}, so its scale is not clear; write {name!r} "
            "and its deviations as plain numbers in one unit"
        )
