"""Measuring the errors of a run, by halving its steps and its cells."""

import math
import sys
from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from fcn_fem.analysis.convergence import apparent_grading
from fcn_fem.errors import InputError, count
from fcn_fem.fem.prolongation import Prolongation
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.fem.space import Space
from fcn_fem.fem.species import SpeciesSpace
from fcn_fem.model.forms import FormProblem
from fcn_fem.model.problem import Problem
from fcn_fem.observables.values import Error
from fcn_fem.solver.progress import Progress
from fcn_fem.solver.record import Record
from fcn_fem.solver.run import Run
from fcn_fem.solver.solution import levels_of
from fcn_fem.studies.convergence_report import Convergence, Study
from fcn_fem.studies.solving import of_one_run
from fcn_fem.time.grids import MOST_STEPS, SMALLEST_STEP, checked_stops

START_HALVINGS = 8
IN_SPACE = 2
FIXED_MESH = "A form is written on one mesh, so the error in space was not measured."


def converge(
    problem: Problem | FormProblem,
    grid: Any,
    observe: Mapping[str, Any] | None = None,
    *,
    in_time: int = 3,
    in_space: int = IN_SPACE,
    times: Iterable[float] | None = None,
    progress: bool = False,
    **options: Any,
) -> Convergence:
    """Halve the steps `in_time` times, and apart from that the cells `in_space` times. Collective.

    An error is the largest L2 norm over `times`, or over every level after the start. It is
    measured against the first `Error` in `observe` that is of the whole u, if there is one, and is
    also estimated by Richardson extrapolation. An adaptive grid stands for the levels that a run
    chooses. The `options` are those of `march`; a case's `accuracy` has no effect. A count of 0
    leaves that study out. A `FormProblem` is studied in time alone.
    """
    is_form = isinstance(problem, FormProblem)
    if is_form and (count("in_space", in_space, 0) not in (0, IN_SPACE) or in_time == 0):
        raise InputError(
            f"refinements: got {in_time} in time and {in_space} in space, but the mesh of a form "
            "cannot be refined; leave in_space out, and give in_time 2 or more"
        )
    notes, in_space = (FIXED_MESH,) if is_form and in_space else (), 0 if is_form else in_space
    counts = {"in_time": count("in_time", in_time, 0), "in_space": count("in_space", in_space, 0)}
    if 1 in counts.values() or not any(counts.values()):
        raise InputError(
            f"refinements: got {in_time} in time and {in_space} in space, expected 2 or more, "
            "since an order needs three runs; one of the two may be 0"
        )
    times = None if times is None else list(times)
    options = of_one_run(options)
    base = Run(problem, grid, times or (), **options)
    Record(base, observe)  # a fault in it should not wait for the runs
    levels, damp_jumps = levels_of(base), options.get("damped_steps") != 0
    options |= {"damped_steps": base.statistics.damped_steps, "damp_jumps": damp_jumps}
    comm = base.space.comm
    del base
    if math.log2(len(levels) - 1) + in_time > math.log2(MOST_STEPS):
        raise InputError(f"in_time: halving {in_time} times makes over {MOST_STEPS:.0e} steps")
    compared = None if times is None else _levels_at(levels, times)
    errors = (name for name, o in (observe or {}).items() if isinstance(o, Error) and o.of is None)
    exact = next(errors, None) if len(getattr(problem, "species", None) or ()) < 2 else None

    grids, problems = [levels], list[Any]([problem])
    for _ in range(counts["in_time"]):
        grids.append(halved(grids[-1]))
    for _ in range(counts["in_space"]):
        problems.append(problems[0].replace(domain=problems[-1].domain.refine()))

    def study(name: str, variants: list[tuple[Any, np.ndarray]]) -> Study | None:
        if len(variants) == 1:
            return None
        if progress and comm.rank == 0:
            print(f"refining in {name}: {len(variants)} runs", file=sys.stderr, flush=True)
        runs = [Run(*variant, **options) for variant in variants]
        return _study(runs, observe, exact, compared, progress)

    time = study("time", [(problem, finer) for finer in grids])
    space = study("space", [(finer, levels) for finer in problems])
    return Convergence(time, space, compared, notes)


def halved(levels: np.ndarray, resolve_start: bool = False) -> np.ndarray:
    """A level more in each step, placed so that the grading stays: graded N becomes graded 2N.

    With `resolve_start` the first step is halved again and again, toward 0. One halving gains
    little at a singularity, so an estimate that assumes second order would miss that step's error.
    """
    from scipy.interpolate import PchipInterpolator

    gamma, index = apparent_grading(levels), np.arange(len(levels))
    ungraded = PchipInterpolator(index, (levels / levels[-1]) ** (1 / gamma))
    middles = levels[-1] * ungraded(index[1:] - 0.5) ** gamma
    # Rounding in the powers must not push a level out of a very short step.
    margin = np.diff(levels) * np.where(index[1:] > 1, 0.5 ** (gamma + 2), 0)
    middles = np.clip(middles, levels[:-1] + margin, levels[1:] - margin)
    if not resolve_start:
        return np.insert(levels, index[1:], middles)
    middles = np.append(levels[1] / 2.0 ** np.arange(1, START_HALVINGS + 1), middles[1:])
    return np.union1d(levels, middles[middles > 2 * SMALLEST_STEP])


def _levels_at(levels: np.ndarray, times: list[float]) -> np.ndarray:
    """The levels that stand for `times`, which may differ from them by rounding."""
    checked_stops("times", times, levels[-1])
    if not any(t > 0 for t in times):
        raise InputError(f"times: got {times}, expected a time after the start")
    return np.unique([levels[np.abs(levels - t).argmin()] for t in times if t > 0])


def _study(
    runs: list[Run], observe: Any, exact: str | None, compared: np.ndarray | None, progress: bool
) -> Study:
    """March the runs side by side, so that no field has to be kept."""
    records, marches = [Record(run, observe) for run in runs], [run.steps() for run in runs]
    transfers = [_transfer(coarse.space, fine.space) for coarse, fine in pairwise(runs)]
    grids = [run.control.planned for run in runs]
    changes, size, bar = np.zeros(len(runs) - 1), 0.0, Progress() if progress else None
    if bar:
        bar.open(runs[-1], records[-1])
    try:
        for t in grids[-1]:
            steps = {
                k: next(march)
                for k, march in enumerate(marches)
                if grids[k][len(records[k].times)] == t
            }
            for k, step in steps.items():
                records[k].add(step)
            if bar:
                bar.write(steps[len(runs) - 1])
            if t == 0 or len(steps) == 1 or not (compared is None or t in compared):
                continue
            fields = {k: step.values() for k, step in steps.items()}
            size = max(size, _norm(runs[-1].space, fields[len(runs) - 1]))
            for k in list(fields)[:-1]:
                space = runs[k + 1].space
                gap = transfers[k](fields[k])[: space.owned] - fields[k + 1][: space.owned]
                changes[k] = max(changes[k], _norm(space, gap))
    finally:
        if bar:
            bar.close(None, None)

    series = [record.series() for record in records]
    chosen = [grid > 0 if compared is None else np.isin(grid, compared) for grid in grids]
    measured = [run[exact][at].max() for run, at in zip(series, chosen, strict=True) if exact]
    return Study(
        steps=np.array([len(grid) - 1 for grid in grids]),
        unknowns=np.array([run.space.unknowns for run in runs]),
        changes=changes,
        measured=np.array(measured) if exact else None,
        size=size,
        final={name: np.array([run[name][-1] for run in series]) for name in series[0]},
    )


def _transfer(coarse: Space, fine: Space) -> Callable[[np.ndarray], np.ndarray]:
    if coarse.mesh is fine.mesh:
        return np.asarray
    if isinstance(coarse, SpeciesSpace) and isinstance(fine, SpeciesSpace):
        each, count = Prolongation(coarse.scalar, fine.scalar), len(coarse.names)
        return lambda u: np.column_stack([each(u[s::count]) for s in range(count)]).ravel()
    assert isinstance(coarse, ScalarSpace) and isinstance(fine, ScalarSpace)
    return Prolongation(coarse, fine)


def _norm(space: Space, values: np.ndarray) -> float:
    return math.sqrt(abs(space.dot(values, space.product(space.gram, values))))
