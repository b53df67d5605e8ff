"""The observables of a run, and their values so far."""

from array import array
from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.model.expressions.parser import parse
from fcn_fem.solver.run import Run
from fcn_fem.solver.step import SolvedStep

Measure = Callable[[SolvedStep], float]


@runtime_checkable
class Observable(Protocol):
    def bind(self, run: Run) -> Measure:
        """Do the work that all levels share, and return the measure of one. Both are collective."""


class Record:
    """`times` and one of `columns` for each name, a row for each level.

    An entry of `observe` is an observable, a callable of a step, or a formula in `t`, the
    parameters, the names before it, and those names with `_0` for their values at the start.
    """

    def __init__(self, run: Run, observe: Mapping[str, Any] | None) -> None:
        if not isinstance(observe, Mapping | None):
            raise InputError(f"observe: got {observe!r}, expected {{name: observable}}")
        self.observe = dict(observe or {})
        self.times = array("d")
        self.offsets = array("d")
        self.columns: dict[str, array[float]] = {}
        self._measures: list[tuple[array[float], Measure]] = []
        for name, entry in self.observe.items():
            if not isinstance(name, str) or name.strip() in ("", "t"):
                raise InputError(f"observe: got the name {name!r}, expected text other than 't'")
            measure = self._measure(run, name, entry)
            self.columns[name] = array("d")
            self._measures.append((self.columns[name], measure))

    def _measure(self, run: Run, name: str, entry: Any) -> Measure:
        if isinstance(entry, str):
            return self._formula(run, name, entry)
        if isinstance(entry, type) or not (isinstance(entry, Observable) or callable(entry)):
            raise InputError(
                f"observe {name!r}: got {entry!r}, expected an observable such as fcn.Total(), "
                "a formula or a callable"
            )
        try:
            return entry.bind(run) if isinstance(entry, Observable) else entry
        except InputError as error:
            raise InputError(f"observe {name!r}: {error}") from None

    def _formula(self, run: Run, name: str, text: str) -> Measure:
        places = {f"{key}_0": (column, 0) for key, column in self.columns.items()}
        places |= {key: (column, -1) for key, column in self.columns.items()}
        parameters = run.system.parameters
        formula = parse(f"observe {name!r}", text, ["t", *places], parameters)
        used = {key: places[key] for key in formula.variables - {"t"}}
        return lambda step: formula(t=step.t, **{k: column[i] for k, (column, i) in used.items()})

    def add(self, step: SolvedStep) -> None:
        """Collective."""
        for column, measure in self._measures:
            column.append(float(measure(step)))
        self.times.append(step.t)
        self.offsets.append(step.level.offset)

    def clear(self) -> None:
        for column in (self.times, self.offsets, *self.columns.values()):
            del column[:]

    def state(self) -> np.ndarray:
        """The times, the offsets and then each column, as rows."""
        return np.array([self.times, self.offsets, *self.columns.values()])

    def restore(self, state: np.ndarray) -> None:
        columns = (self.times, self.offsets, *self.columns.values())
        for column, values in zip(columns, state, strict=True):
            column[:] = array("d", values.tolist())

    def series(self) -> dict[str, np.ndarray]:
        return {name: np.array(column[: len(self.times)]) for name, column in self.columns.items()}
