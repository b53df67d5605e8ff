"""Reading the arguments of observables: what to observe, where, and with which data."""

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from fcn_fem.errors import InputError, finite
from fcn_fem.fem.diffusion import ProblemSystem
from fcn_fem.fem.elements import is_flat
from fcn_fem.fem.forms.system import FormSystem
from fcn_fem.fem.quantity import FormQuantity, NodalQuantity, Quantity
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.fem.system import System
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.data import DataReader, from_formula
from fcn_fem.model.expressions.tree import number
from fcn_fem.model.fields import Field
from fcn_fem.model.forms import FormProblem, TimeDerivative

Region = str | int | None


def quantity_of(system: System, of: Any, species: str | None = None) -> Quantity:
    """The expression `of`, or that `species`, or else the whole u. Collective."""
    if isinstance(system, ProblemSystem):
        if of is not None:
            raise InputError("of: it needs a FormProblem; leave it out, or name a species")
        return NodalQuantity(system.parts[0].space, system.place_of(species), len(system.parts))
    assert isinstance(system, FormSystem)
    if species is not None:
        raise InputError("species: a FormProblem has none; name a part of its u with of=")
    if of is None and isinstance(system.space, ScalarSpace):
        return NodalQuantity(system.space)
    problem = system.problem
    return FormQuantity(system.space, problem, problem.u if of is None else _checked(of, problem))


def scalar_of(system: System, of: Any, species: str | None = None) -> Quantity:
    """The same, for observables that need a scalar. Collective."""
    quantity = quantity_of(system, of, species)
    if math.prod(quantity.shape) > 1:
        raise InputError(
            f"{'u' if of is None else 'of'} has values of shape {quantity.shape}, expected a "
            "scalar; name one with of=, such as of=u[0], of=div(u) or a part from ufl.split"
        )
    return quantity


def cells_of(system: System, region: Region) -> np.ndarray | None:
    """The local cells of `region`, or None for the whole body. Collective."""
    return None if region is None else _reader(system, "region").domain.cells(region)


def scalar_data(system: System, name: str, data: Any) -> Field:
    """Data like a source. For a form, UFL in them may hold its time. Collective."""
    if isinstance(data, numbers.Real):
        return from_formula(name, number(finite(name, data)))
    field = _reader(system, name).scalar(name, data)
    if not isinstance(system, FormSystem):
        return field
    problem = system.problem
    expressions = [leaf.symbolic for _, leaf in field.leaves() if leaf.symbolic is not None]
    parts = [part for expression in expressions for part in unique_pre_traversal(expression)]
    if any(part is problem.u for part in parts):
        raise InputError(f"{name}: it holds u, expected known data; put what holds u in of=")
    if not any(part is problem.time for part in parts):
        return field

    def at_time(block: QuadratureBlock, t: float) -> Any:
        shown, problem.time.value = float(problem.time.value), t
        try:
            return field.unchecked(block, t)
        finally:
            problem.time.value = shown

    return Field(name, nonseparable=(at_time,), continuous=field.continuous)


def data_by_component(system: System, name: str, data: Any, shape: tuple[int, ...]) -> list[Field]:
    """A field for each component of a value of that `shape`, row by row. Collective."""
    entries = list(_flattened(data)) if shape else [data]
    if len(entries) != math.prod(shape):
        raise InputError(
            f"{name}: got {len(entries)} value(s), expected {math.prod(shape)}, for the shape "
            f"{shape}; give a list or a UFL expression, or choose a part with of="
        )
    return [scalar_data(system, name, entry) for entry in entries]


def _flattened(data: Any) -> Iterator[Any]:
    if isinstance(data, classes.Expr) and data.ufl_shape:
        yield from (data[index] for index in np.ndindex(data.ufl_shape))
    elif isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and data.ndim):
        for entry in data:
            yield from _flattened(entry)
    elif isinstance(data, Mapping):
        by_region = [list(_flattened(entry)) for entry in data.values()]
        if len(set(map(len, by_region))) == 1:
            yield from (dict(zip(data, row, strict=True)) for row in zip(*by_region, strict=True))
    else:
        yield data


def _reader(system: System, name: str) -> DataReader:
    if not is_flat(system.space.mesh):
        raise InputError(
            f"{name}: on a manifold or prisms, there are no regions and data must be numbers; "
            "write it into of=, as in fcn.Total(of=weight*u) or fcn.Norm(of=u - exact)"
        )
    return system.reader


def _checked(of: Any, problem: FormProblem) -> Any:
    if not isinstance(of, classes.Expr) or isinstance(of, classes.Condition) or of.ufl_free_indices:
        raise InputError(f"of: got {of!r:.80}, expected a UFL expression in u, such as u[0]")
    parts = list(unique_pre_traversal(of))
    if not any(part is problem.u for part in ufl.algorithms.extract_coefficients(of)):
        raise InputError("of: it does not hold the u of this problem")
    if any(isinstance(part, TimeDerivative) for part in parts):
        raise InputError("of: it holds Dt, expected an expression in the present u")
    on_facets = classes.GeometricFacetQuantity | classes.Restricted | classes.FacetAvg
    if any(isinstance(part, classes.Argument | classes.CellAvg | on_facets) for part in parts):
        raise InputError("of: it cannot hold test functions, cell averages or values on facets")
    if set(ufl.domain.extract_domains(of)) != {problem.u.function_space.mesh.ufl_domain()}:
        raise InputError("of: got a UFL expression on another mesh than the problem's")
    for function in ufl.algorithms.extract_coefficients(of):
        if function is not problem.u:
            function.x.scatter_forward()
    return of
