"""The observables of a run, and their values so far."""

import math
from array import array
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.model.expressions.parser import parse
from fcn_fem.model.expressions.tree import Node
from fcn_fem.solver.run import Run
from fcn_fem.solver.step import SolvedStep

Measure = Callable[[SolvedStep], float]


class Gradient(NamedTuple):
    """The derivative of an observable by the owned unknowns, which starts its dual problem.

    One that is read from the equations of fixed nodes has their `lift` as its dual's values there.
    """

    weights: np.ndarray
    lift: Any = 0.0


@dataclass(frozen=True, eq=False)
class Differentiable:
    """A measure with its gradient, by which `accuracy` finds where its error comes from.

    A flux also has the mask of the `facets` at which it is read from the solution.
    """

    measure: Measure
    gradient: Callable[[SolvedStep], Gradient]
    facets: np.ndarray | None = None

    def __call__(self, step: SolvedStep) -> float:
        return self.measure(step)


@runtime_checkable
class Observable(Protocol):
    def bind(self, run: Run) -> Measure:
        """Do the work that all levels share, and return the measure of one. Both are collective."""


class Record:
    """`times` and, for each name, one of `columns` and one of `errors`, with a row for each level.

    An entry of `observe` is an observable, a callable of a step, or a formula in `t`, the
    parameters, the names before it, and those names with `_0` for their values at the start.

    The errors are those `known` from earlier runs on the same levels, or else come from the run's
    companion. A callable may keep a tally of its own, so it is never shown that second solution.
    """

    def __init__(self, run: Run, observe: Mapping[str, Any] | None) -> None:
        if not isinstance(observe, Mapping | None):
            raise InputError(f"observe: got {observe!r}, expected {{name: observable}}")
        self.run, self.observe = run, dict(observe or {})
        self.times, self.offsets = array("d"), array("d")
        self.columns: dict[str, array[float]] = {}
        self.errors: dict[str, array[float]] = {}
        self.known: Mapping[str, np.ndarray] | None = None
        self.measures: dict[str, Measure] = {}
        self.formulas: dict[str, Node] = {}
        self._callables: set[str] = set()  # and the formulas that use them
        for name, entry in self.observe.items():
            if not isinstance(name, str) or name.strip() in ("", "t"):
                raise InputError(f"observe: got the name {name!r}, expected text other than 't'")
            self._bind(name, entry)
            self.columns[name], self.errors[name] = array("d"), array("d")

    def _bind(self, name: str, entry: Any) -> None:
        if isinstance(entry, str):
            names = ["t", *(f"{key}_0" for key in self.columns), *self.columns]
            formula = parse(f"observe {name!r}", entry, names, self.run.system.parameters)
            self.formulas[name] = formula
            if formula.variables & self._callables:
                self._callables.add(name)
        elif isinstance(entry, type) or not (isinstance(entry, Observable) or callable(entry)):
            raise InputError(
                f"observe {name!r}: got {entry!r}, expected an observable such as fcn.Total(), "
                "a formula or a callable"
            )
        elif not isinstance(entry, Observable):
            self.measures[name] = entry
            self._callables.add(name)
        else:
            try:
                self.measures[name] = entry.bind(self.run)
            except InputError as error:
                raise InputError(f"observe {name!r}: {error}") from None

    def add(self, step: SolvedStep) -> None:
        """The level that the run handed out last. Collective."""
        row = self.row(step.t, {name: measure(step) for name, measure in self.measures.items()})
        errors = self._errors_of(step, row)
        for name, value in row.items():
            self.columns[name].append(value)
            self.errors[name].append(errors.get(name, math.nan))
        self.times.append(step.t)
        self.offsets.append(step.level.offset)

    def row(self, t: float, measured: Mapping[str, Any]) -> dict[str, float]:
        """All values at the time `t`, from those that are no formulas. A missing one is NaN."""
        row: dict[str, float] = {}
        for name in self.columns:
            if (formula := self.formulas.get(name)) is None:
                row[name] = float(measured.get(name, math.nan))
            else:
                used = {key: self._value(key, row) for key in formula.variables - {"t"}}
                row[name] = float(formula(t=t, **used))
        return row

    def _value(self, key: str, row: dict[str, float]) -> float:
        if key in row:
            return row[key]
        name = key.removesuffix("_0")
        return self.columns[name][0] if self.times else row[name]

    def _errors_of(self, step: SolvedStep, row: dict[str, float]) -> dict[str, float]:
        if self.known is not None:
            return {name: column[step.n] for name, column in self.known.items()}
        names = [name for name in row if name not in self._callables]
        if not names or math.isnan(factor := self.run.control.error_factor(step.n)):
            return {}
        if (halved := self.run.halved_step()) is None:
            return {name: 0 * abs(row[name]) for name in names if step.n == 0}
        measured = {name: self.measures[name](halved) for name in names if name in self.measures}
        other = self.row(step.t, measured)
        return {name: factor * abs(row[name] - other[name]) for name in names}

    @property
    def has_errors(self) -> bool:
        return bool(self.errors) and (self.known is not None or self.run.control.needs_companion)

    def clear(self) -> None:
        for column in (self.times, self.offsets, *self.columns.values(), *self.errors.values()):
            del column[:]

    def state(self) -> np.ndarray:
        """The times, the offsets and then each column, as rows."""
        return np.array([self.times, self.offsets, *self.columns.values()])

    def error_state(self) -> np.ndarray:
        """Each column of errors, as a row."""
        return np.reshape(list(self.errors.values()), (len(self.errors), len(self.times)))

    def restore(self, state: np.ndarray, errors: np.ndarray | None) -> None:
        """From both states. An old checkpoint has no errors."""
        errors = np.full_like(state[2:], np.nan) if errors is None else errors
        columns = (self.times, self.offsets, *self.columns.values(), *self.errors.values())
        for column, values in zip(columns, [*state, *errors], strict=True):
            column[:] = array("d", values.tolist())

    def series(self) -> dict[str, np.ndarray]:
        return {name: np.array(column) for name, column in self.columns.items()}

    def error_series(self) -> dict[str, np.ndarray]:
        return {name: np.array(column) for name, column in self.errors.items()}
