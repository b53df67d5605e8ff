"""A run with `accuracy`, from the arguments to the writers."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import Any

from fcn_fem.errors import SolverError, noting_warnings, warn
from fcn_fem.fem.assembling import assembler_of
from fcn_fem.io.checkpoint.identity import changes, plain
from fcn_fem.io.refinement import Refinement, Saved
from fcn_fem.io.results import Results
from fcn_fem.solver.solution import Solution, Writer, completed, prepared, solution_of
from fcn_fem.studies.accuracy.goals import Goals, allowances
from fcn_fem.studies.accuracy.search import Outcome, Search
from fcn_fem.studies.accuracy.steps import Planned
from fcn_fem.time.control import Grid, as_grid


def solve_to_accuracy(
    problem: Any,
    grid: Any,
    observe: Any,
    accuracy: Any,
    max_unknowns: int,
    writers: Sequence[Writer],
    progress: bool,
    options: Mapping[str, Any],
) -> Solution:
    """Search, or go on with a saved search, and show the last run to the `writers`. Collective."""
    grid = as_grid(grid).landing_on([t for writer in writers for t in writer.stops])
    assembler_of(problem)  # refuses what is no problem
    asked = allowances(accuracy, observe)

    def search_on(grid: Grid) -> Search:
        goals = Goals(asked, list(observe), [*grid.stops, grid.end])
        return Search(problem, grid, observe, goals, options, max_unknowns)

    search = search_on(grid)
    with ExitStack() as held:
        files = _refinements(held, search, writers)
        if saved := files[0].saved if files else None:
            # The fields of the earlier run are written again, on the new mesh.
            search = search_on(grid := grid.landing_on(files[0].field_times))
        request = plain({"accuracy": asked, "max_unknowns": max_unknowns, "grid": grid})
        request["damped_steps"] = plain(options.get("damped_steps"))

        def keep(**state: Any) -> None:
            latest = search.meshes and search.meshes.latest
            whole, degree = (latest.whole, latest.problem.degree) if latest else (None, None)
            for file in files:
                file.save(Saved(request, whole, degree, state))

        if files:
            search.watch, search.keep = files[0].watch, lambda: keep(search=search.state())
        search.progress = progress
        if saved and (outcome := _go_on(search, saved, request)):
            keep(outcome=asdict(outcome))
            return _shown(search, outcome, writers)
        try:
            outcome = search.run()
        except SolverError as error:
            if error.step is None:  # it was the disk
                raise
            outcome, failure = None, str(error)
        for file in files:
            file.drop_earlier_run()
        if outcome is None:
            # An ordinary run fails too if the solution blows up, and keeps what it has reached.
            record = prepared(problem, grid, observe, **options)
            record.run.warnings.append(
                doubt := f"accuracy: not checked, as a run failed: {failure}"
            )
            solution = completed(record, writers)
            warn(doubt)
            return solution
        if files:
            keep(outcome=asdict(outcome))
        return _shown(search, outcome, writers)


def _refinements(held: ExitStack, search: Search, writers: Sequence[Writer]) -> list[Refinement]:
    """Claim the folders, once the set-up of a run has found nothing wrong with the arguments."""
    folders = [writer for writer in writers if isinstance(writer, Results)]
    if not folders:
        return []
    is_given = search.present[0] is search.given[0]
    record = (search.base if is_given else search.candidate(*search.given)).record
    return [held.enter_context(results._refining(record)) for results in folders]


def _go_on(search: Search, saved: Saved, request: dict[str, Any]) -> Outcome | None:
    """Take the `saved` mesh and degree, and all else too if the request is the same."""
    if search.meshes:
        search.meshes.go_to(saved.whole, saved.degree)
    if changes(saved.request, request):
        return None
    if (state := saved.state.get("outcome")) is None:
        search.restore(saved.state["search"])
        return None
    grid = state["grid"] | {"origins": tuple(state["grid"]["origins"]), "stops": ()}
    return Outcome(**state | {"grid": Planned(**grid)})


def _shown(search: Search, outcome: Outcome, writers: Sequence[Writer]) -> Solution:
    """The last run. The writers see it again, which is cheap if it has a basis."""
    run, record = search.base.run, search.base.record
    errors = dict(zip(record.columns, outcome.errors, strict=True))
    run.statistics._add_costs(search.costs)
    run.statistics.errors_include_mesh, run.warnings = outcome.includes_mesh, outcome.warnings
    said: list[str] = []
    if writers:
        run.repeat(outcome.grid)
        record.clear()
        record.known = errors
        with noting_warnings(said):
            solution = completed(record, writers)
    else:
        solution = replace(solution_of(record), errors=errors)
    for doubt in (doubt for doubt in outcome.warnings if doubt not in said):
        warn(doubt)
    return solution
