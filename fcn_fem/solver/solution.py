"""Running a problem once: to its end, or level by level with `march`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from fcn_fem.errors import InputError, SolverError, noting_warnings, warn
from fcn_fem.model.forms import FormProblem
from fcn_fem.model.problem import Problem
from fcn_fem.solver.mesh_check import MeshCheck
from fcn_fem.solver.record import Record
from fcn_fem.solver.run import Run
from fcn_fem.solver.sign_check import SignCheck, lost_sign
from fcn_fem.solver.statistics import Statistics
from fcn_fem.solver.step import SolvedStep, Step
from fcn_fem.solver.tails import lost_tails
from fcn_fem.time.adaptive.request import DEFAULT_TOLERANCE, adaptive

MOST_ATTEMPTS = 4


@dataclass(frozen=True, eq=False)
class Solution:
    """`u` at the last level, the `times` of all levels, and the observables' `series` over them.

    `offset_times` are the t_(n−θ) at which the equations hold, with 0 for level 0. `errors` has
    the estimated absolute error of each entry of `series`, or NaN where there is no estimate.
    `statistics.errors_include_mesh` says whether that is more than the time error. `problem` is the
    one that was solved, which `accuracy` may have given a finer mesh or a higher degree. `fields`
    has a function for each species at the last level, and `u` then holds them all as components.
    """

    u: Any = field(repr=False)
    times: np.ndarray = field(repr=False)
    offset_times: np.ndarray = field(repr=False)
    series: dict[str, np.ndarray] = field(repr=False)
    statistics: Statistics
    errors: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    problem: Any = field(default=None, repr=False)
    fields: dict[str, Any] = field(default_factory=dict, repr=False)


class Writer(Protocol):
    """Receives a run as it goes. Every method is called on every rank."""

    @property
    def stops(self) -> Sequence[float]:
        """Times that the run must land on."""

    def open(self, run: Run, record: Record) -> None:
        """Called before the first step. It may restore both from a checkpoint."""

    def write(self, step: SolvedStep) -> None:
        """Called once the record holds `step`. Level 0 comes again if the run is repeated."""

    def close(self, solution: Solution | None, error: BaseException | None) -> None:
        """Called however the run ends. `solution` is None unless all ranks ended it together."""


def prepared(
    problem: Problem | FormProblem, grid: Any, observe: Mapping[str, Any] | None, **options: Any
) -> Record:
    """The empty record of a run that is ready to march. `options` are those of `Run`."""
    doubts: list[str] = []
    with noting_warnings(doubts):
        run = Run(problem, grid, **options)
        with run.statistics.timing("setup"):
            record = Record(run, observe)
    run.warnings = doubts
    return record


def completed(record: Record, writers: Sequence[Writer] = ()) -> Solution:
    """March the run of `record` to its end, again if it misses its tolerance. Collective."""
    run = record.run
    solution: Solution | None = None
    with ExitStack() as closing:
        for writer in writers:
            writer.open(run, record)
            closing.push(lambda _, error, __, writer=writer: writer.close(solution, error))
        try:
            _drive(run, record, writers)
        except SolverError as error:
            solution = error.solution = solution_of(record)
            if error.step is not None and (found := lost_sign(run, run.last_step())):
                error.args = (f"{error}. By then {found}",)
            raise
        _warn_of_a_miss(run, "even after repeating with shorter steps")
        for doubt in lost_tails(record):
            warn(doubt)
        solution = solution_of(record)
    return solution


def march(
    problem: Problem | FormProblem,
    grid: Any = None,
    *,
    end: float | None = None,
    tolerance: float | None = None,
    scheme: str = "alikhanov",
    fast: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    weighted_source: bool = False,
    damped_steps: int | None = None,
) -> Iterator[Step]:
    """Generate each level of the solution, from level 0. None is ever taken back. Collective.

    `scheme` is "alikhanov", "l1" or "l1-2". `fast=False` keeps the whole history and solves each
    step afresh. `weighted_source` uses θ f(t_(n−1)) + (1 − θ) f(t_n) for f(t_(n−θ)). The first
    `damped_steps` use L1; by default as many do as keep stiff modes from ringing, and so do the
    steps after a jump of the data. 0 turns both off.
    """
    run = Run(
        problem,
        grid_of(grid, end, tolerance),
        scheme=scheme,
        fast=fast,
        petsc_options=petsc_options,
        weighted_source=weighted_source,
        damped_steps=damped_steps,
    )

    def steps() -> Iterator[Step]:
        checks: list[Writer] = [MeshCheck(), SignCheck()]
        for check in checks:
            check.open(run, Record(run, None))
        for step in run.steps():
            for check in checks:
                check.write(step)
            yield step
        _warn_of_a_miss(run, "and march cannot take steps back; solve can")

    return steps()


def levels_of(run: Run) -> np.ndarray:
    """The levels that a fresh `run` takes. It is marched only if they are not known ahead."""
    if len(run.control.planned):
        return run.control.planned
    _drive(run, record := Record(run, None), [])
    _warn_of_a_miss(run, "even after repeating with shorter steps")
    return np.array(record.times)


def grid_of(grid: Any, end: float | None, tolerance: float | None) -> Any:
    if grid is not None and end is None and tolerance is None:
        return grid
    if grid is not None or end is None:
        raise InputError("grid: expected either a grid, or an end with an optional tolerance")
    return adaptive(end, DEFAULT_TOLERANCE if tolerance is None else tolerance)


def _drive(run: Run, record: Record, writers: Sequence[Writer]) -> None:
    with run.statistics.timing("output"):
        while True:
            for step in run.steps():
                record.add(step)
                for writer in writers:
                    writer.write(step)
            if run.control.missed_by <= 1 or run.statistics.attempts >= MOST_ATTEMPTS:
                return
            run.tighten()
            record.clear()


def _warn_of_a_miss(run: Run, circumstance: str) -> None:
    if run.control.missed_by > 1:
        warn(
            f"the error estimate is {run.control.missed_by:.2g} times the tolerance, {circumstance}"
        )
    for doubt in run.control.doubts():
        warn(doubt)


def solution_of(record: Record) -> Solution:
    run = record.run
    times, last = np.array(record.times), run.last_step()
    offset_times = times - np.array(record.offsets) * np.diff(times, prepend=0.0)
    series, errors = record.series(), record.error_series()
    return Solution(
        last.u, times, offset_times, series, run.statistics, errors, run.problem, last.fields
    )
