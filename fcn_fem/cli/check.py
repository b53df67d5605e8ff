"""`fcn-fem check`: validate and describe a case or a mesh file, without solving."""

import argparse
from pathlib import Path
from typing import Any

import fcn_fem as fcn
from fcn_fem.cli.arguments import add_case_arguments
from fcn_fem.errors import InputError, noting_warnings
from fcn_fem.time.adaptive import Adaptive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from fcn_fem.mesh.reading import READERS

    is_mesh = Path(arguments.case).suffix.lower() in READERS
    doubts: list[str] = []
    with noting_warnings(doubts):
        paragraphs = _describe_mesh(arguments) if is_mesh else _describe_case(arguments)
    if doubts:  # again at the end, where the reader looks for the verdict
        verdict = f"{arguments.case} can be used, but may give wrong results:"
        paragraphs.append([verdict, *(f"  warning: {doubt}" for doubt in doubts)])
    elif not is_mesh:
        paragraphs.append([f"{arguments.case} is valid."])
    print("\n\n".join("\n".join(lines) for lines in paragraphs))


def _describe_mesh(arguments: argparse.Namespace) -> list[list[str]]:
    from fcn_fem.case.survey import Survey

    if arguments.settings:
        raise InputError("--set changes a case, and a mesh file has no keys")
    survey = Survey(fcn.Problem(fcn.read_mesh(arguments.case), 1.0, boundary={}))
    return [survey.mesh(), survey.regions(), survey.boundaries(with_conditions=False)]


def _describe_case(arguments: argparse.Namespace) -> list[list[str]]:
    from fcn_fem.case.footprint import Job, amount, available
    from fcn_fem.case.survey import Survey
    from fcn_fem.solver.record import Record
    from fcn_fem.solver.run import Run

    case = fcn.read_case(arguments.case, arguments.settings)
    with case.source.locating():  # the set-up of a run finds whatever else is wrong
        prepared = Run(case.problem, case.grid, case.times or (), **case.options)
        Record(prepared, case.observe)
    survey, job = Survey(case.problem), Job.on(case.problem.domain, case.table)
    ranks = case.problem.domain.comm.size
    return [
        survey.mesh(),
        survey.regions(),
        survey.boundaries(with_conditions=True),
        _equation(case.problem),
        [
            f"Space: {prepared.space.unknowns} unknowns, elements of degree {case.problem.degree}, "
            f"{case.problem.coordinates} coordinates",
            f"Time: {_grid(prepared.grid)}, scheme {prepared.scheme.name}",
            f"Observed: {', '.join(case.observe) or 'nothing'}",
            f"Results: in {case.folder}",
            f"Memory: about {amount(job.bytes())} on {ranks} rank(s), of {amount(available())}",
        ],
    ]


def _equation(problem: Any) -> list[str]:
    """The terms that are there, and then their values."""
    from fcn_fem.case.survey import as_text

    orders = sorted(zip(problem._orders.values, problem._orders.weights, strict=True))
    terms = [f"{'' if w == 1 else f'{w:.6g}·'}D^{order:.6g} u" for order, w in orders]
    if len(terms) > 4:
        terms = [terms[0], f"... {len(terms) - 2} more orders ...", terms[-1]]
    derivative = " + ".join(terms)
    if problem.capacity != 1:
        derivative = f"capacity·({derivative})" if len(terms) > 1 else f"capacity·{derivative}"
    optional = {"kappa": "kappa·u", "reaction": "reaction", "source": "source"}
    right = {name: term for name, term in optional.items() if getattr(problem, name)}
    drift = " + velocity·∇u" if problem.velocity else ""
    names = ["capacity"] * (problem.capacity != 1) + ["diffusivity"] + ["velocity"] * bool(drift)
    return [
        f"Equation: {derivative} − ∇·(diffusivity ∇u){drift} = {' + '.join(right.values()) or 0}",
        *(f"  {name} = {as_text(getattr(problem, name))}" for name in [*names, *right, "initial"]),
        *(f"  with {name} = {value:.10g}" for name, value in problem.parameters.items()),
    ]


def _grid(grid: Any) -> str:
    if isinstance(grid, Adaptive):
        return f"adaptive steps to t = {grid.end:g}, tolerance {grid.tolerance:g}"
    steps = grid[1:] - grid[:-1]
    return (
        f"{len(steps)} steps to t = {grid[-1]:g}, from {steps.min():.3g} to {steps.max():.3g} long"
    )
