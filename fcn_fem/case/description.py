"""A case or a mesh file in words, as paragraphs of lines. Both functions are collective."""

import re
from types import SimpleNamespace
from typing import Any

import fcn_fem as fcn
from fcn_fem.case.footprint import Job
from fcn_fem.case.reading import Case
from fcn_fem.case.survey import Survey, as_text
from fcn_fem.fem.footprint import amount, available
from fcn_fem.model.model import Model
from fcn_fem.solver.record import Record
from fcn_fem.solver.run import Run
from fcn_fem.studies.accuracy.goals import allowances
from fcn_fem.studies.arguments import kernels_by_region
from fcn_fem.studies.solving import MAX_UNKNOWNS, of_one_run


def describe_mesh(path: str) -> list[list[str]]:
    survey = Survey(fcn.Problem(fcn.read_mesh(path), 1.0, boundary={}))
    return [survey.mesh(), survey.regions(), survey.boundaries(with_conditions=False)]


def describe_case(case: Case) -> list[list[str]]:
    with case.source.locating():  # the set-up of a run finds whatever else is wrong
        prepared = Run(case.problem, case.grid, case.times or (), **of_one_run(case.options))
        Record(prepared, case.observe)
    survey, job = Survey(case.problem), Job.on(case.problem.domain, case.table)
    ranks = case.problem.domain.comm.size
    return [
        survey.mesh(),
        survey.regions(),
        *_equations(case.problem),
        [
            f"Space: {prepared.space.unknowns} unknowns, elements of degree {case.problem.degree}, "
            f"{case.problem.coordinates} coordinates",
            f"Time: {prepared.grid}, scheme {prepared.scheme.name}",
            f"Observed: {', '.join(case.observe) or 'nothing'}",
            *_accuracy(case),
            f"Results: in {case.folder}",
            f"Memory: about {amount(job.bytes())} on {ranks} rank(s), of {amount(available())}",
        ],
    ]


def _accuracy(case: Case) -> list[str]:
    if "accuracy" not in case.options:
        return []
    asked = [
        f"{name} to {relative:g}" + f" or ± {absolute:g}" * bool(absolute)
        for name, (relative, absolute) in allowances(case.options["accuracy"], case.observe).items()
    ]
    limit = case.options.get("max_unknowns", MAX_UNKNOWNS)
    return [f"Accuracy: {', '.join(asked)}; the run refines the above, up to {limit} unknowns"]


def _equations(problem: Any) -> list[list[str]]:
    """The boundaries and the equation of each species, and then the parameters."""
    paragraphs = []
    for model in problem._models:
        own = problem.species[model.name]._given() if model.is_species else {}
        given = SimpleNamespace(**problem._arguments | own)
        heading = [f"Species {model.name}"] * model.is_species
        paragraphs.append(heading + Survey(problem, model).boundaries(with_conditions=True))
        paragraphs.append(_equation(given, model))
    paragraphs[-1] += [
        f"  with {name} = {value:.10g}" for name, value in problem.parameters.items()
    ]
    return paragraphs


def _equation(problem: Any, model: Model) -> list[str]:
    """The terms that are there, and then their values. `problem` has the species' arguments."""
    terms, legend = (_orders(model), []) if problem.memory is None else _memory(problem)
    derivative = " + ".join(terms)
    if problem.capacity != 1:
        derivative = f"capacity·({derivative})" if len(terms) > 1 else f"capacity·{derivative}"
    optional = {"kappa": "kappa·u", "reaction": "reaction", "source": "source"}
    right = {name: term for name, term in optional.items() if getattr(problem, name)}
    drift = " + velocity·∇u" if problem.velocity else ""
    names = ["capacity"] * (problem.capacity != 1) + ["diffusivity"] + ["velocity"] * bool(drift)
    names += [*right, "initial"] + ["initial_rate"] * (not model.initial_rate.is_zero)
    equation = f"{derivative} − ∇·(diffusivity ∇u){drift} = {' + '.join(right.values()) or 0}"
    return [
        "Equation: " + re.sub(r"\bu\b", model.name, equation),
        *legend,
        *(f"  {name} = {as_text(getattr(problem, name))}" for name in names),
    ]


def _orders(model: Model) -> list[str]:
    parts = [part for kernel, _ in model.memory for part in kernel.parts]
    orders = sorted((part.order, part.weight) for part in parts)
    terms = [f"{'' if w == 1 else f'{w:.6g}·'}D^{order:.6g} u" for order, w in orders]
    if len(terms) > 4:
        terms = [terms[0], f"... {len(terms) - 2} more orders ...", terms[-1]]
    return terms


def _memory(problem: Any) -> tuple[list[str], list[str]]:
    """The terms, and a line for each kernel and weight that they name."""
    terms, legend = [], []
    for n, term in enumerate(problem.memory, start=1):
        weight = "" if term.weight == 1 else f"w{n}·"
        kernel, *others = kernels_by_region(term, problem.parameters)
        if not others and kernel.single_order and kernel.weights[0] == 1:
            terms.append(f"{weight}D^{kernel.single_order:.6g} u")
        else:
            terms.append(f"{weight}(k{n} ∗ u′)")
            numbers = (f"{name} = {as_text(value)}" for name, value in term.numbers().items())
            legend.append(f"  k{n} = {type(term).__name__}({'; '.join(numbers)})")
        legend += [f"  w{n} = {as_text(term.weight)}"] if weight else []
    return terms, legend
