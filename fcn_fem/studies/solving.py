"""Solving a problem: in one run, or in as many as the accuracy of its observables needs."""

from collections.abc import Mapping, Sequence
from typing import Any

from fcn_fem.errors import count
from fcn_fem.model.forms import FormProblem
from fcn_fem.model.problem import Problem
from fcn_fem.solver.mesh_check import MeshCheck
from fcn_fem.solver.progress import Progress
from fcn_fem.solver.sign_check import SignCheck
from fcn_fem.solver.solution import Solution, Writer, completed, grid_of, prepared

MAX_UNKNOWNS = 500_000


def solve(
    problem: Problem | FormProblem,
    grid: Any = None,
    observe: Mapping[str, Any] | None = None,
    *,
    end: float | None = None,
    tolerance: float | None = None,
    accuracy: Any = None,
    max_unknowns: int = MAX_UNKNOWNS,
    output: Writer | Sequence[Writer] = (),
    progress: bool = False,
    **options: Any,
) -> Solution:
    """Solve `problem` over `grid`, or adaptively up to `end`, and record what `observe` names.

    An adaptive run whose error estimate ends above its `tolerance` is repeated with shorter steps.
    `accuracy` is a relative error for all observables, or `{name: relative}`, where each may be a
    pair (relative, absolute). The steps, the mesh and the degree are then refined, up to
    `max_unknowns`, until it holds at the stops, the times of `output` and the end. `progress`
    shows how far the run has come. The `options` are those of `march`. Collective.
    """
    writers: list[Writer] = [*output] if isinstance(output, Sequence) else [output]
    grid, limit = grid_of(grid, end, tolerance), count("max_unknowns", max_unknowns)
    if accuracy is not None:
        from fcn_fem.studies.accuracy.procedure import solve_to_accuracy  # slow to load

        return solve_to_accuracy(
            problem, grid, observe, accuracy, limit, writers, progress, options
        )
    stops = [t for writer in writers for t in writer.stops]
    record = prepared(problem, grid, observe, stops=stops, **options)
    return completed(record, [*writers, *[Progress()] * bool(progress), MeshCheck(), SignCheck()])


def of_one_run(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `solve` or of a case, without those that refine."""
    return {k: v for k, v in options.items() if k not in ("accuracy", "max_unknowns")}
