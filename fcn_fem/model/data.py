"""Reading what users give as data: numbers, expressions, callables, UFL, and these by region."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fcn_fem.compat import JIT_OPTIONS
from fcn_fem.errors import InputError, finite
from fcn_fem.mesh import Domain
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.expressions.parser import parse
from fcn_fem.model.expressions.separation import separate
from fcn_fem.model.expressions.tree import ONE, PIECEWISE_CONSTANT, Node, number
from fcn_fem.model.fields import Field, Shape, Uniform, stacked
from fcn_fem.model.regions import cells_by_region
from fcn_fem.parallel import together

KINDS = "a number, an expression, a callable f(x, t), a UFL expression or a dict by region"


class DataReader:
    """Turns data into fields on `domain`, with `parameters` known to the expressions."""

    def __init__(self, domain: Domain, parameters: Mapping[str, float]) -> None:
        self.domain, self.parameters = domain, parameters
        self.axes = tuple("xyz"[: domain.dimension])
        self.calls_back = False

    def formula(self, name: str, text: str, *extra: str) -> Node:
        return parse(name, text, (*self.axes, *extra), self.parameters)

    def scalar(self, name: str, data: Any) -> Field:
        """Collective."""
        if isinstance(data, np.ndarray) and data.ndim == 0:
            data = data.item()
        if isinstance(data, Mapping):
            return self._by_region(name, data)
        if isinstance(data, str):
            return from_formula(name, self.formula(name, data, "t"))
        if isinstance(data, numbers.Real):
            return from_formula(name, number(finite(name, data)))
        if (shape := self._shape(name, data)) != ():
            raise InputError(f"{name}: got values of shape {shape}, expected {KINDS}")
        if isinstance(data, ufl.core.expr.Expr):
            return self._from_ufl(name, data)
        if not callable(data):
            raise InputError(f"{name}: got {data!r:.80}, expected {KINDS}")
        shape_of_callable = _from_callable(name, data)
        if _takes_time(name, data):
            self.calls_back = True
            return Field(name, nonseparable=(shape_of_callable,), continuous=None)
        return Field(name, ((ONE, shape_of_callable),), continuous=None)

    def vector(self, name: str, data: Any) -> Field:
        """A field with one entry for each dimension. Collective."""
        return self._tensor(name, data, [(i,) for i in range(len(self.axes))])

    def scalar_or_matrix(self, name: str, data: Any) -> tuple[Field, bool]:
        """The field, and whether it is a matrix. A list is a diagonal. Collective."""
        if len(entries := self.entries(name, data)) == 1 and entries[0] is data:
            return self.scalar(name, data), False
        return self._tensor(name, data, list(np.ndindex(len(self.axes), len(self.axes)))), True

    def entries(self, name: str, data: Any) -> list[Any]:
        """A scalar itself, or the entries of a matrix by rows. Collective."""
        values = data.values() if isinstance(data, Mapping) else [data]
        if all(self._shape(name, value) == () for value in values):
            return [data]
        return [self._entry(name, data, at) for at in np.ndindex(len(self.axes), len(self.axes))]

    def _tensor(self, name: str, data: Any, indices: list[Any]) -> Field:
        entries = {index: self.scalar(name, self._entry(name, data, index)) for index in indices}
        return stacked(name, entries, len(self.axes))

    def _entry(self, name: str, data: Any, index: tuple[int, ...]) -> Any:
        if isinstance(data, Mapping):
            return {key: self._entry(name, value, index) for key, value in data.items()}
        shape, size = self._shape(name, data), len(self.axes)
        is_nothing = isinstance(data, numbers.Real) and data == 0
        if shape == () and (len(index) == 2 or size == 1 or is_nothing):
            return data if index[0] == index[-1] else 0
        if shape == (size,) and len(index) == 2:
            return self._entry(name, data, index[:1]) if index[0] == index[1] else 0
        if shape != (size,) * len(index):
            wanted = f"a list of {size}" if len(index) == 1 else f"a scalar or {size} × {size}"
            raise InputError(f"{name}: got values of shape {shape}, expected {wanted}")
        if isinstance(data, ufl.core.expr.Expr):
            return data[index]
        if not callable(data):
            return _pick(data, index)
        if _takes_time(name, data):
            return lambda x, t: _pick(data(x, t), index)
        return lambda x: _pick(data(x), index)

    def _shape(self, name: str, data: Any) -> tuple[int, ...]:
        """The shape of the value that `data` has at one point. Collective."""
        if isinstance(data, ufl.core.expr.Expr):
            return tuple(data.ufl_shape)
        if not callable(data):
            return _nesting(name, data)
        points, shape = self.domain.mesh.geometry.x, None
        with together(self.domain.comm), np.errstate(all="ignore"):
            if len(points):  # seven points, which no tensor can be mistaken for
                x = points[np.arange(7) % len(points)].T.copy()
                shape = _nesting(name, data(x, 1.0) if _takes_time(name, data) else data(x), 7)
        return next(found for found in self.domain.comm.allgather(shape) if found is not None)

    def _by_region(self, name: str, data: Mapping[Any, Any]) -> Field:
        masks = cells_by_region(self.domain, name, list(data))
        fields = {key: self.scalar(f"{name} in {key!r}", value) for key, value in data.items()}
        return piecewise(name, [(masks[key], field) for key, field in fields.items()])

    def _from_ufl(self, name: str, data: Any) -> Field:
        meshes = ufl.domain.extract_domains(data)
        if not meshes:
            return self.scalar(name, float(data))
        if set(meshes) != {self.domain.mesh.ufl_domain()}:
            raise InputError(f"{name}: got a UFL expression on another mesh than the problem's")
        parts = list(ufl.corealg.traversal.unique_pre_traversal(data))
        if any(
            isinstance(part, ufl.Argument | ufl.classes.GeometricFacetQuantity) for part in parts
        ):
            raise InputError(f"{name}: test functions and facet normals cannot be used as data")
        functions = [part for part in parts if isinstance(part, fem.Function)]
        for function in functions:
            function.x.scatter_forward()
        continuous = not any(isinstance(part, ufl.classes.Condition) for part in parts) and all(
            function.ufl_element() in ufl.H1 for function in functions
        )
        expressions: dict[bytes, Any] = {}

        def shape(block: QuadratureBlock, t: float) -> np.ndarray:
            # Ranks differ in the points that they need, so each compiles for itself.
            if (key := block.rule.points.tobytes()) not in expressions:
                expressions[key] = fem.Expression(
                    data, block.rule.points, comm=MPI.COMM_SELF, jit_options=JIT_OPTIONS
                )
            return expressions[key].eval(block.sampler.mesh, block.cells).reshape(block.shape)

        return Field(name, ((ONE, shape),), continuous=continuous, symbolic=data)


def piecewise(name: str, regions: list[tuple[np.ndarray, Field]]) -> Field:
    """Each field in its mask of cells."""
    by_factor: dict[Node | None, list[tuple[np.ndarray, Shape]]] = {}
    for mask, field in regions:
        for factor, shape in [*field.terms, *((None, shape) for shape in field.nonseparable)]:
            by_factor.setdefault(factor, []).append((mask, shape))
    rest = (_piecewise(by_factor.pop(None)),) if None in by_factor else ()
    terms = tuple((factor, _piecewise(parts)) for factor, parts in by_factor.items() if factor)
    formulas = tuple(formula for _, field in regions for formula in field.formulas)
    continuous = regions[0][1].continuous if len(regions) == 1 else False
    return Field(name, terms, rest, formulas, continuous, regions=tuple(regions))


def from_formula(name: str, formula: Node, inputs: Mapping[str, Field] | None = None) -> Field:
    """`inputs` are the fields that its variables stand for, besides x, y, z and t."""
    others = inputs or {}

    def shape(node: Node) -> Shape:
        if node.operation == "number":
            return Uniform(node.value)
        return lambda block, t: node(
            t=t,
            **dict(zip("xyz", block.x, strict=False)),
            **{key: field.unchecked(block, t) for key, field in others.items()},
        )

    is_steady = all(field.is_steady for field in others.values())
    products, rest = separate(formula) if is_steady else ([], formula)
    can_jump = PIECEWISE_CONSTANT | {"atan2"}
    return Field(
        name,
        tuple((factor, shape(node)) for factor, node in products if node != number(0)),
        () if rest is None else (shape(rest),),
        (formula,),
        not any(node.operation in can_jump and node.variables - {"t"} for node in formula.walk()),
    )


def _from_callable(name: str, function: Callable[..., Any]) -> Shape:
    takes_time = _takes_time(name, function)

    def shape(block: QuadratureBlock, t: float) -> np.ndarray:
        x = np.zeros((3, block.x[0].size))
        x[: len(block.x)] = block.x.reshape(len(block.x), -1)
        with np.errstate(all="ignore"):
            values = np.asarray(function(x, t) if takes_time else function(x))
        if values.dtype.kind not in "biuf" or values.shape not in [(), x.shape[1:]]:
            raise InputError(
                f"{name}: the callable gave {values.dtype} values of shape {values.shape} for x of "
                f"shape {x.shape}, expected one real number a point"
            )
        return np.broadcast_to(values.astype(float), x.shape[1:]).reshape(block.shape)

    return shape


def _takes_time(name: str, function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(function)
    except ValueError:
        raise InputError(f"{name}: got {function!r}, expected a callable f(x) or f(x, t)") from None
    for arguments in [2] if list(signature.parameters)[1:2] == ["t"] else [1, 2]:
        try:
            signature.bind(*range(arguments))
        except TypeError:
            continue
        return arguments == 2
    raise InputError(f"{name}: got a callable of {signature}, expected f(x) or f(x, t)")


def _nesting(name: str, data: Any, points: int | None = None) -> tuple[int, ...]:
    """The shape of nested lists or arrays, less a last axis that runs over `points`."""
    if not isinstance(data, list | tuple | np.ndarray) or getattr(data, "ndim", 1) == 0:
        return ()
    inner = {_nesting(name, entry, points) for entry in data}
    if len(inner) != 1:
        raise InputError(f"{name}: got {data!r:.80}, expected rows of equal length")
    shape = (len(data), *inner.pop())
    return () if shape == (points,) else shape


def _pick(data: Any, index: tuple[int, ...]) -> Any:
    return _pick(data[index[0]], index[1:]) if index else data


def _piecewise(parts: list[tuple[np.ndarray, Shape]]) -> Shape:
    def shape(block: QuadratureBlock, t: float) -> np.ndarray:
        values = np.zeros(block.shape)
        for mask, part in parts:
            if (inside := mask[block.cells]).any():
                values += np.where(inside[:, None], part(block, t), 0.0)
        return values

    return shape
