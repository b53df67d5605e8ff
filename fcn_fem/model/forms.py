"""A problem that the user states as a weak form, with `Dt` for the time derivatives."""

import numbers
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NoReturn

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments

from fcn_fem.errors import InputError
from fcn_fem.mesh import Domain, as_domain
from fcn_fem.mesh.quadrature import Sampler
from fcn_fem.model.data import DataReader
from fcn_fem.model.expressions.splitting import FREE, NONLINEAR, ONE, Splitter, Term
from fcn_fem.model.fields import Field
from fcn_fem.model.memory import Caputo, MemoryTerm, checked_terms, kernel_of, read_memory
from fcn_fem.model.positivity import Positivity
from fcn_fem.time.kernels import Kernel

STIFFNESS = "stiffness"  # the kind of a term that is linear in u
WEIGHT_DEGREE = 2  # of the piecewise polynomials that hold a weight which is not given in UFL


class TimeDerivative(ufl.Constant):
    """A factor that marks what it multiplies as differentiated in time.

    A constant stays in its place when UFL differentiates or rewrites the form. A label would not.
    """

    def __init__(self, mesh: Any, terms: list[MemoryTerm], text: str) -> None:
        super().__init__(mesh)
        self.terms, self.text = terms, text


def Dt(w: Any, order: Any = 1) -> Any:
    """The Caputo derivative of `w`, for the form of a `FormProblem`.

    Parameters
    ----------
    w
        A UFL expression that is linear in the unknown, such as `u`, `u[0]` or `grad(u)`.
    order
        Above 0 and below 2, or `{order: weight}` for a sum. In its place, a memory term such as
        `Tempered(0.6, rate=2)` or a list of them.

    Returns
    -------
    A UFL expression with the shape of `w`.
    """
    if not isinstance(w, ufl.core.expr.Expr):
        raise InputError(f"Dt: got {w!r:.80}, expected a UFL expression in the unknown")
    text = f"Dt({w!s:.120}, {order!s:.120})"
    if isinstance(order, MemoryTerm | list | tuple):
        terms = checked_terms(order)
    else:
        try:
            terms = [Caputo(part.order, part.weight) for part in Kernel.of(order, True).parts]
        except InputError as error:
            raise InputError(f"{text}: {str(error).replace('alpha', 'order')}") from None
    if not (meshes := ufl.domain.extract_domains(w)):
        _refuse(text, "it does not hold u")
    return TimeDerivative(meshes[0], terms, text) * w


class FormProblem:
    """The equation F = 0, on a scalar, vector or mixed space. Collective.

    Parameters
    ----------
    F
        A UFL form in `u` and one test function, with `Dt` for the time derivatives. It may be
        nonlinear in `u`, and some of its equations may have no `Dt`.
    u
        The `dolfinx.fem.Function` that holds the start. A run reads it and leaves it unchanged.
    bcs
        DOLFINx's Dirichlet conditions. A pair `(bc, value)` holds the unknowns of `bc` at a UFL
        expression in place of its own value, and that may depend on `time`.
    time
        The scalar `dolfinx.fem.Constant` that stands for t. The solver sets it.
    domain
        The `Domain` of the mesh, if observables or memory terms name its regions.
    initial_rate
        For an order above 1, a function in the space of `u` that holds u′(0). By default it is 0.
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        bcs: Any = (),
        time: Any = None,
        *,
        domain: Any = None,
        initial_rate: Any = None,
    ) -> None:
        self.F, self.u, self.time = _checked_form(F, u), u, time
        self.bcs = _checked_conditions(bcs, u.function_space)
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise InputError(f"time: got {time!r:.80}, expected a scalar dolfinx.fem.Constant")
        self._given_domain = domain
        if domain is not None:
            _ = self.domain
        self._read()
        self.initial_rate = rate = initial_rate
        if rate is not None:
            if not isinstance(rate, fem.Function) or rate.function_space != u.function_space:
                raise InputError(f"initial_rate: got {rate!r:.80}, expected a Function like u")
            if not any(kernel.is_wave for kernel, _ in self._derivatives.values()):
                raise InputError("initial_rate: it needs a Dt of an order above 1")

    @cached_property
    def domain(self) -> Domain:
        """The mesh with its named groups. Collective."""
        mesh = self.u.function_space.mesh
        domain = as_domain(mesh if self._given_domain is None else self._given_domain)
        if domain.mesh is not mesh:
            raise InputError(
                "domain: its mesh is not that of u; make the domain first, as fcn.Domain(mesh), "
                "and build the function space on domain.mesh"
            )
        return domain

    def _read(self) -> None:
        """Split the form. Each run does so anew, since some weights are copied."""
        self._derivatives: dict[Any, Any] = {}  # a stand-in for each Dt, with its kernel and text
        self._weights: list[tuple[str, Any]] = []  # those in UFL, each with the text of its Dt
        self._terms = self._split()

    def _split(self) -> dict[Term, Any]:
        """The form as a sum of forms. Those of a kernel or of STIFFNESS are bilinear."""
        known: dict[Any, Any] = {}
        integrals = [
            each.reconstruct(self._rewritten(each.integrand(), known))
            for each in self.F.integrals()
        ]
        splitter, terms = self._splitter(), dict[Term, list[Any]]()
        trial = ufl.TrialFunction(self.u.function_space)
        for integral in expand_derivatives(ufl.Form(integrals)).integrals():
            for term, integrand in splitter(integral.integrand()).items():
                if not extract_arguments(integrand):
                    raise InputError(f"F: the term {integrand!s:.120} has no test function")
                if term.kind in self._derivatives:
                    kernel, text = self._derivatives[term.kind]
                    if term.factor != ONE or term.has_time:
                        _refuse(text, "its weight depends on time, expected a steady one")
                    integrand, term = ufl.replace(integrand, {term.kind: trial}), Term(kernel)
                elif term.kind == STIFFNESS:
                    integrand = ufl.replace(integrand, {self.u: trial})
                terms.setdefault(term, []).append(integral.reconstruct(integrand))
        if not any(isinstance(term.kind, Kernel) for term in terms):
            raise InputError(
                "F: it has no fcn.Dt of u, so there is nothing to step; expected a term such as "
                "fcn.Dt(u, 0.5)*v*dx"
            )
        return {term: ufl.Form(parts) for term, parts in terms.items()}

    def _splitter(self) -> Splitter:
        def on_nonlinear(kinds: frozenset[Any]) -> None:
            for kind, (_, text) in self._derivatives.items():
                if kind in kinds:
                    _refuse(text, "the form is not linear in it, or its weight holds u")

        kinds = {self.u: STIFFNESS} | {stand_in: stand_in for stand_in in self._derivatives}
        return Splitter(kinds, self.time, on_nonlinear)

    def _rewritten(self, part: Any, known: dict[Any, Any]) -> Any:
        """`part` with each Dt(w) as w of a function that stands for the derivative of u."""
        if isinstance(part, TimeDerivative):
            _refuse(part.text, "it has been differentiated with respect to u")
        if part._ufl_is_terminal_:
            return part
        if part not in known:
            marks = [each for each in part.ufl_operands if isinstance(each, TimeDerivative)]
            mark = marks[0] if marks and isinstance(part, ufl.classes.Product) else None
            operands = [
                self._rewritten(each, known) for each in part.ufl_operands if each is not mark
            ]
            if mark is not None:
                known[part] = self._derivative(operands[0], mark)
            elif all(new is old for new, old in zip(operands, part.ufl_operands, strict=True)):
                known[part] = part
            else:
                known[part] = part._ufl_expr_reconstruct_(*operands)
        return known[part]

    def _derivative(self, w: Any, mark: TimeDerivative) -> Any:
        if extract_arguments(w):
            _refuse(mark.text, "it holds a test function, expected an expression in u alone")
        summands = self._splitter()(expand_derivatives(w))
        if any(term.kind == NONLINEAR for term in summands):
            _refuse(mark.text, "it is not linear in u; make that quantity an unknown of its own")
        if any(term.kind in self._derivatives for term in summands):
            _refuse(mark.text, "it holds another Dt; make that one an unknown of its own")
        if not summands.keys() <= {Term(FREE), Term(STIFFNESS)}:
            _refuse(mark.text, "it depends on time other than through u, expected steady weights")
        if Term(STIFFNESS) not in summands:
            _refuse(mark.text, "it does not hold u")
        total = 0 * w
        for kernel, weight in self._kernels(mark):
            stand_in = ufl.Coefficient(self.u.function_space)
            self._derivatives[stand_in] = kernel, mark.text
            total += weight * ufl.replace(summands[Term(STIFFNESS)], {self.u: stand_in})
        return total

    def _kernels(self, mark: TimeDerivative) -> list[tuple[Kernel, Any]]:
        """Each with its weight in UFL. Terms whose weights are numbers make one kernel."""
        parts, found = [], []
        for term in mark.terms:
            values, weight = term.numbers(), term.weight
            given = weight.values() if isinstance(weight, Mapping) else [weight]
            self._weights += [(mark.text, w) for w in given if isinstance(w, ufl.core.expr.Expr)]
            is_plain = not any(isinstance(value, Mapping) for value in values.values())
            if is_plain and isinstance(weight, ufl.core.expr.Expr):
                found.append((kernel_of(f"{mark.text}:", term, values, {}), weight))
            elif is_plain and isinstance(weight, numbers.Real) and 0 <= float(weight) < np.inf:
                kernel = kernel_of(f"{mark.text}:", term, values, {})
                parts += [
                    part._replace(weight=float(weight) * part.weight) for part in kernel.parts
                ]
            else:
                kernels = read_memory(DataReader(self.domain, {}), [term])
                found += [(kernel, self._as_function(field)) for kernel, field in kernels]
        pairs = [(Kernel.summed(parts), ONE), *found]
        return [(part, weight) for kernel, weight in pairs for part in kernel.split()]

    def _as_function(self, weight: Field | None) -> Any:
        """Its nodes lie inside the cells, so a weight that jumps at facets is exact."""
        if weight is None:
            return ONE
        mesh, variant = self.domain.mesh, basix.LagrangeVariant.gl_centroid
        element = basix.ufl.element(
            "P", mesh.basix_cell(), WEIGHT_DEGREE, variant, discontinuous=True
        )
        function = fem.Function(fem.functionspace(mesh, element))
        nodes = list(Sampler(mesh, 0, function.function_space).at_dofs())
        Positivity(mesh.comm, weight, [block for block, _ in nodes], or_zero=True).check(0.0)
        for block, dofs in nodes:
            function.x.array[dofs] = weight(block, 0.0)
        function.x.scatter_forward()
        return function


def _refuse(text: str, complaint: str) -> NoReturn:
    raise InputError(f"F: cannot step {text}: {complaint}")


def _checked_form(F: Any, u: Any) -> Any:
    if isinstance(F, ufl.equation.Equation):
        F = F.lhs - F.rhs
    if not isinstance(F, ufl.Form):
        raise InputError(f"F: got {F!r:.80}, expected a UFL form; does a term lack its dx?")
    if not isinstance(u, fem.Function) or u.x.array.dtype != np.float64:
        raise InputError(f"u: got {u!r:.80}, expected a dolfinx.fem.Function of real doubles")
    if u.function_space.component():
        raise InputError("u: got a part of a mixed function, expected the whole")
    arguments = F.arguments()
    if len(arguments) != 1:
        raise InputError(
            f"F: got {len(arguments)} test and trial functions, expected one test function, with "
            "the Function u in place of a trial function"
        )
    if arguments[0].ufl_function_space() != u.function_space:
        raise InputError("F: its test function is not from the space of u")
    for integral in F.integrals():
        if integral.subdomain_data() is None and (part := integral.subdomain_id()) != "everywhere":
            raise InputError(
                f"F: the integral of {integral.integrand()!s:.80} is over the part {part}, but its "
                "measure has no subdomain_data"
            )
    return F


def _checked_conditions(bcs: Any, functions: Any) -> tuple[Any, ...]:
    def is_pair(entry: Any) -> bool:
        is_two = isinstance(entry, tuple | list) and len(entry) == 2
        return is_two and isinstance(entry[1], ufl.core.expr.Expr | numbers.Real)

    is_one = not isinstance(bcs, Iterable) or is_pair(bcs)
    entries = () if bcs is None else (bcs,) if is_one else tuple(bcs)
    for number, entry in enumerate(entries, 1):
        if not isinstance(bc := entry[0] if is_pair(entry) else entry, fem.DirichletBC):
            raise InputError(
                f"bcs: got {entry!r:.80}, expected a dolfinx.fem.dirichletbc, or a pair of one and "
                "a UFL expression"
            )
        if not functions._cpp_object.contains(
            getattr(bc.function_space, "_cpp_object", bc.function_space)
        ):
            raise InputError(f"bcs: condition {number} is not on the space of u, or a part of it")
    return entries
