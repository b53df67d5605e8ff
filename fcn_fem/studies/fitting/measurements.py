"""The measured points, checked, in a fixed order, each with the scale of its residual."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.io.tables.sheets import sheet_of_columns, sheets_in_file
from fcn_fem.io.tables.table import Table, read_table


@dataclass(frozen=True, eq=False)
class Measurements:
    """An entry for each point, sorted by observable and time. `deviations` are NaN if not given."""

    names: np.ndarray
    times: np.ndarray
    values: np.ndarray
    deviations: np.ndarray
    units: dict[str, str]
    notes: list[str]

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The points of each observable, as a mask."""
        return {name: self.names == name for name in dict.fromkeys(self.names.tolist())}

    @property
    def has_deviations(self) -> bool:
        return not np.isnan(self.deviations).any()

    @property
    def scales(self) -> np.ndarray:
        """The deviations. Without them, a column counts by its largest value, whatever its unit."""
        sizes = np.ones(len(self.values))
        for points in self.columns.values():
            sizes[points] = np.abs(self.values[points]).max() or 1.0
        given = ~np.isnan(self.deviations)
        share = np.median((self.deviations / sizes)[given]) if given.any() else 1.0
        return np.where(given, self.deviations, share * sizes)


def read_measurements(data: Any, observables: Collection[str]) -> Measurements:
    """The points in `data`, a path or columns by name, that belong to the `observables`."""
    if isinstance(data, str | os.PathLike):
        source, sheets = f"data file {os.fspath(data)!r}", sheets_in_file(os.fspath(data))
    else:
        source, sheets = "data", [sheet_of_columns(data)]
    try:
        return _points(read_table(sheets, observables), observables)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _points(table: Table, observables: Collection[str]) -> Measurements:
    names: list[str] = []
    parts, notes = [], list(table.notes)
    for name in filter(table.series.__contains__, observables):
        rows, times, values, deviations = table.series[name]
        kept, has_deviations = ~np.isnan(values), not np.isnan(deviations).all()
        _refuse(rows, kept & np.isnan(times), f"got a value of {name!r}, but no time")
        _refuse(rows, kept & (times < 0), "got a negative time, expected the start at t = 0")
        if has_deviations:
            kept &= (times > 0) | (deviations > 0)  # "0 ± 0" at the start is no measurement
            _refuse(
                rows,
                kept & (deviations <= 0),
                f"the standard deviation of {name!r} must be above 0; leave the cell empty if it "
                "is not known",
            )
        if not kept.any():
            notes.append(f"The column {name!r} is empty.")
            continue
        points = np.array([times, values, deviations])[:, kept]
        times, _, deviations = points = points[:, np.lexsort(points[::-1])]
        if 0 < (gaps := np.isnan(deviations)).sum() < len(gaps):
            deviations[gaps] = np.interp(times[gaps], times[~gaps], deviations[~gaps])
            notes.append(
                f"{gaps.sum()} of the standard deviations of {name!r} are missing, and are "
                "interpolated from their neighbours in time."
            )
        names += [name] * len(times)
        parts.append(points)
    if not any(points[0].any() for points in parts):
        raise InputError("got no measurement after t = 0")
    times, values, deviations = np.hstack(parts)
    if table.units:
        units = ", ".join(f"{name} in {unit}" for name, unit in table.units.items())
        notes.append(f"Units are not converted: the model must have {units}.")
    return Measurements(np.array(names), times, values, deviations, table.units, notes)


def _refuse(rows: np.ndarray, wrong: np.ndarray, cause: str) -> None:
    if wrong.any():
        raise InputError(f"row {rows[wrong.argmax()]}: {cause}")
