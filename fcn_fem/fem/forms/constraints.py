"""The unknowns that a form's Dirichlet conditions fix, and the constants that nothing fixes."""

from functools import partial, reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments

from fcn_fem.compat import JIT_OPTIONS, interpolation_points
from fcn_fem.errors import InputError, warn
from fcn_fem.fem.forms.assembly import Assemble, FormAssembler
from fcn_fem.fem.system import NullVector, System
from fcn_fem.model.expressions.splitting import FREE, ONE, Splitter, Term
from fcn_fem.model.expressions.tree import ONE as STEADY
from fcn_fem.model.forms import FormProblem
from fcn_fem.parallel import anywhere

NULL = 1e-10  # of what a vector of the same size and random signs gives
IMBALANCE = 1e-2  # interpolated boundary values leave less than this


def fix_unknowns(system: System, problem: FormProblem, assembler: FormAssembler) -> None:
    """Set the system's `fixed` and `values`. The last condition counts, as in DOLFINx."""
    space, last = system.space, np.full(system.space.size, -1.0)
    pairs = [
        (entry, None) if isinstance(entry, fem.DirichletBC) else entry for entry in problem.bcs
    ]
    for number, (bc, _) in enumerate(pairs):
        last[bc.dof_indices()[0]] = number
    last = space.greatest(last)
    system.fixed_with_ghosts = np.flatnonzero(last >= 0)
    system.fixed = system.fixed_with_ghosts[system.fixed_with_ghosts < space.owned]
    for number, (bc, value) in enumerate(pairs):
        name, held = f"bcs: condition {number + 1}", last == number
        value = problem.time if value is None and is_time(bc, problem.time) else value
        if value is None:
            values = np.zeros(space.size)
            bc.set(values)
            values = space.with_ghosts(np.where(held, values, 0.0)[: space.owned])
            if anywhere(space.comm, ~np.isfinite(values)):
                raise InputError(f"{name}: its value is not finite everywhere")
            if anywhere(space.comm, values):
                system.values.add_term(name, STEADY, [(1.0, values)])
            continue
        prepare = partial(_interpolator, name, assembler, bc.function_space.component(), held)
        for term, part in _split(name, ufl.as_ufl(value), problem).items():
            assembler.add(system.values, name, term, part, prepare)
            assembler.note(name, "value", term, part)


def given_values(bc: Any) -> np.ndarray:
    """The array behind a condition's value."""
    return bc.g.value if hasattr(bc.g, "value") else bc.g.x.array


def is_time(bc: Any, time: Any) -> bool:
    return time is not None and np.shares_memory(given_values(bc), time.value)


def _split(name: str, value: Any, problem: FormProblem) -> dict[Term, Any]:
    splitter = Splitter({problem.u: "u"}, problem.time, lambda kinds: None)
    if extract_arguments(value) or "u" in splitter.depends(value):
        raise InputError(f"{name}: its value holds u or a test function, expected known data")
    return splitter(expand_derivatives(value)) or {Term(FREE, ONE): value}


def _interpolator(
    name: str, assembler: FormAssembler, component: list[int], held: np.ndarray, value: Any
) -> Assemble:
    space = assembler.space
    whole = fem.Function(space.functions)
    part = reduce(lambda function, i: function.sub(i), component, whole)
    if value.ufl_shape != part.ufl_shape:
        raise InputError(
            f"{name}: got a value of shape {value.ufl_shape}, expected {part.ufl_shape}"
        )
    value = fem.Constant(space.mesh, 1.0) * value  # a plain number has no mesh
    points = interpolation_points(part.function_space.element)
    expression = fem.Expression(value, points, comm=space.comm, jit_options=JIT_OPTIONS)

    def assemble() -> np.ndarray:
        part.interpolate(expression)
        return space.with_ghosts(np.where(held, whole.x.array, 0.0)[: space.owned])

    return assemble


def find_null_space(system: System, u: np.ndarray) -> tuple[NullVector, ...]:
    """The fields with no time derivative to which a constant may be added, as to a pressure."""
    space, t, found = system.space, system.typical_times()[0], []
    candidates = [
        1.0 * f for f, moves in zip(space.fields, system.is_differential, strict=True) if not moves
    ]
    matrices = [matrix for _, matrix in system.stiffness.at(t)] if candidates else []
    if candidates and system.nonlinearity is not None:
        matrices.append(system.nonlinearity.jacobian(u + _signs(system) * 1e-3, t))

    def image(matrix: Any, vector: np.ndarray, transpose: bool) -> float:
        product = system.restrict(space.product(matrix, vector, transpose))
        return space.dot(product, product)

    for constant in candidates:
        is_free = not anywhere(space.comm, constant[system.fixed])
        if is_free and all(
            image(matrix, constant, side)
            <= NULL**2 * image(matrix, constant * _signs(system), side)
            for matrix in matrices
            for side in (False, True)
        ):
            weights = space.product(space.gram, constant)
            found.append(NullVector(constant, weights / space.dot(weights, constant)))
            _check_balance(system, constant, u)
    return tuple(found)


def _check_balance(system: System, constant: np.ndarray, u: np.ndarray) -> None:
    """Those equations must sum to zero, as the flow into a closed incompressible body must."""
    space, inside = system.space, u.copy()
    inside[system.fixed_with_ghosts] = 0
    for t in system.end * np.array([0.013, 0.618, 0.987]):
        stiffness, lift = system.stiffness.at(t), system.vector(system.values.at(t), space.size)
        load, through = system.vector(system.load.at(t), space.owned), system.apply(stiffness, lift)
        stored = space.dot(constant, system.apply(stiffness, inside))
        if system.nonlinearity is not None:
            stored -= space.dot(constant, system.nonlinearity.load(inside + lift, t))
        gap = abs(space.dot(constant, load - through) - stored)
        size = space.dot(constant, np.abs(load) + np.abs(through))
        noise = space.dot(
            constant, np.abs(system.apply(stiffness, _signs(system) * (inside + lift)))
        )
        if gap > IMBALANCE * size + NULL * noise:
            warn(
                f"F: a field with no Dt is fixed only up to a constant, so its equations must sum "
                f"to zero, but at t = {t:.3g} they leave {gap:.3g}, which is spread over the body; "
                "balance the inflow and outflow, or leave a boundary open"
            )
            return


def _signs(system: System) -> np.ndarray:
    space = system.space
    return space.with_ghosts(
        np.random.default_rng(space.comm.rank).choice([-1.0, 1.0], space.owned)
    )
