"""Ordinary diffusion as the rival of a model with memory.

A term loses its memory as its order tends to 1, as its rate tends to 0 or to infinity, or as its
weight tends to 0. Each limit leaves a multiple of u′, and which multiple depends on the way taken.
So the rival has an ordinary derivative of any size in place of each such term, and holds them all.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from fcn_fem.model.expressions.parser import parse
from fcn_fem.model.memory import MemoryTerm, checked_terms
from fcn_fem.model.problem import Problem
from fcn_fem.studies.arguments import is_uniform, kernels_by_region, memory_terms, occurring
from fcn_fem.studies.fitting.unknowns import Unknown, altered
from fcn_fem.time.kernels import Kernel, PowerLaw


@dataclass(frozen=True)
class Instant(MemoryTerm):
    """size·weight·u′"""

    size: Any
    weight: Any = 1.0

    def parts(self) -> Iterable[PowerLaw]:
        return [PowerLaw(self.size, 1.0)]


@dataclass(frozen=True)
class Rival:
    """`unknowns` are those of the fit that still have an effect, and `sizes` are the rival's own.

    `defaults` has the value at which to hold a size that other unknowns can stand in for.
    """

    problem: Problem
    unknowns: list[Unknown]
    sizes: list[Unknown] = field(default_factory=list)
    defaults: dict[str, float] = field(default_factory=dict)


def has_memory(problem: Problem) -> bool:
    return any(kernel.has_past for model in problem._models for kernel, _ in model.memory)


def is_fractional(problem: Problem) -> bool:
    """Whether all terms are derivatives of some order, tempered or not."""
    return all("order" in term.numbers() for term in memory_terms(problem))


def at_rest(problem: Problem) -> Problem:
    """Without the `initial_rate`, which an order of 1 cannot have. Collective."""
    if all(model.initial_rate.is_zero for model in problem._models):
        return problem
    species = problem.species and {
        k: replace(s, initial_rate=None) for k, s in problem.species.items()
    }
    return problem.replace(initial_rate=0.0, species=species)


def rival_of(fitted: Problem, unknowns: list[Unknown], observe: Any, duration: float) -> Rival:
    """The sizes start where they store as much as the `fitted` terms in `duration`. Collective."""
    orders = {unknown.name: 1.0 for unknown in unknowns if unknown.is_order}
    rest = [unknown for unknown in unknowns if not unknown.is_order]
    varied, sizes = [unknown.name for unknown in unknowns], list[Unknown]()

    def ordinary(equation: Any) -> dict[str, Any]:
        if equation.memory is None:
            return {} if equation.alpha is None else {"alpha": 1.0}
        memory = checked_terms(equation.memory)
        if len(memory) == 1 and list(memory[0].numbers()) == ["order"]:
            return {"memory": [Instant(1.0, memory[0].weight)]}  # order 1 is the only way
        taken = {*fitted.parameters, *observe, *(fitted.species or ()), *(s.name for s in sizes)}
        terms, own = _instant_terms(memory, fitted.parameters, varied, taken, duration)
        sizes.extend(own)
        return {"memory": terms}

    changes = ordinary(fitted := at_rest(fitted))
    if fitted.species is None and fitted.memory is None:
        return Rival(altered(fitted, orders).replace(**changes), rest)
    if fitted.species is not None:
        changes["species"] = {k: replace(s, **ordinary(s)) for k, s in fitted.species.items()}
    named = {name: 1.0 for name in orders if name in fitted.parameters}
    problem = fitted.replace(parameters=named | {s.name: s.start for s in sizes}, **changes)
    arguments = [v for k, v in problem._arguments.items() if k not in ("domain", "parameters")]
    used = occurring((unknown.name for unknown in rest), [arguments, list(observe.values())])
    kept = [unknown for unknown in rest if unknown.name in used]
    return Rival(problem, kept, sizes, {size.name: size.low or 1.0 for size in sizes})


def _instant_terms(
    memory: list[MemoryTerm],
    parameters: dict[str, float],
    varied: list[str],
    taken: set[str],
    duration: float,
) -> tuple[list[MemoryTerm], list[Unknown]]:
    """Terms with uniform weights cannot be told apart, so they share one "retardation"."""
    terms: list[MemoryTerm] = []
    sizes = []
    fixed, free = 0.0, []
    for number, term in enumerate(memory, start=1):
        kernels = kernels_by_region(term, parameters)
        stored = duration * float(sum(kernel.rate(duration) for kernel in kernels)) / len(kernels)
        is_ordinary = not (
            occurring(varied, [*term.numbers().values()]) or any(map(_has_past, kernels))
        )
        if is_uniform(term.weight):
            stored *= parse("weight", str(term.weight), (), parameters).value
            if is_ordinary and not occurring(varied, term.weight):
                fixed += stored
            else:
                free.append(stored)
        elif is_ordinary:
            terms.append(term)
        else:
            name = _unused(f"retardation_{number}", taken)
            sizes.append(Unknown(name, stored, 0.0, math.inf, max(stored, 1.0)))
            terms.append(Instant(name, term.weight))
    if not free:
        return [*terms, Instant(fixed)], sizes
    name = _unused("retardation", taken)
    total = Unknown(name, fixed + sum(free) or 1.0, fixed, math.inf, None)
    return [*terms, Instant(name)], [total, *sizes]


def _has_past(kernel: Kernel) -> bool:
    return bool(kernel.parts) and kernel.has_past


def _unused(name: str, taken: set[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name
