"""A case or a mesh file in words, as paragraphs of lines. Both functions are collective."""

from typing import Any

import fcn_fem as fcn
from fcn_fem.case.footprint import Job, amount, available
from fcn_fem.case.reading import Case
from fcn_fem.case.survey import Survey, as_text
from fcn_fem.solver.record import Record
from fcn_fem.solver.run import Run


def describe_mesh(path: str) -> list[list[str]]:
    survey = Survey(fcn.Problem(fcn.read_mesh(path), 1.0, boundary={}))
    return [survey.mesh(), survey.regions(), survey.boundaries(with_conditions=False)]


def describe_case(case: Case) -> list[list[str]]:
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
            f"Time: {prepared.grid}, scheme {prepared.scheme.name}",
            f"Observed: {', '.join(case.observe) or 'nothing'}",
            f"Results: in {case.folder}",
            f"Memory: about {amount(job.bytes())} on {ranks} rank(s), of {amount(available())}",
        ],
    ]


def _equation(problem: Any) -> list[str]:
    """The terms that are there, and then their values."""
    orders = sorted((part.order, part.weight) for part in problem._model.memory[0].kernel.parts)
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
