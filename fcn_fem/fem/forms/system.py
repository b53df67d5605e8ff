"""The system of a `FormProblem`."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_type

from fcn_fem.errors import InputError
from fcn_fem.fem.affine import AffineOperator
from fcn_fem.fem.elements import parts_of
from fcn_fem.fem.forcing import Forcing
from fcn_fem.fem.forms.assembly import FormAssembler
from fcn_fem.fem.forms.constraints import find_null_space, fix_unknowns
from fcn_fem.fem.forms.fingerprint import FormFingerprint, form_settings
from fcn_fem.fem.forms.nonlinear import FormNonlinearity
from fcn_fem.fem.forms.user_data import UserData
from fcn_fem.fem.matrices import compiled
from fcn_fem.fem.scalar import ScalarSpace, is_scalar_lagrange
from fcn_fem.fem.space import Space, diagonal
from fcn_fem.fem.system import Growth, GrowthTerm, Start, StartSolver, System
from fcn_fem.mesh.quadrature import Sampler
from fcn_fem.model.data import DataReader
from fcn_fem.model.expressions.splitting import FREE, NONLINEAR, Term
from fcn_fem.model.expressions.tree import ONE
from fcn_fem.model.forms import STIFFNESS, FormProblem
from fcn_fem.parallel import anywhere, largest
from fcn_fem.time.kernels import Kernel

INSTANT = 1e9  # the derivative over an instant, against that over the run
MISMATCH = 1e-10  # of the start's size, between it and the boundary values
SIGN_TIMES = (np.arange(32) + 0.618) / 32  # of the run
JUMP = 100.0  # times what the solution moves in the next instant


class FormSystem(System):
    """A form, split and assembled, with the values that its constants and functions have now."""

    def __init__(self, problem: FormProblem, end: float) -> None:
        super().__init__(space := _space_of(problem), end)
        self.problem, self._assembler = problem, FormAssembler(space, problem.time)
        self._initial = space.with_ghosts(problem.u.x.array[: space.owned].copy())
        if anywhere(space.comm, ~np.isfinite(self._initial)):
            raise InputError("u: the start is not finite everywhere")
        problem._read()
        self._data = UserData(problem)
        self._check_weights()
        kernels = self._assemble_masses()
        diagonals = np.array([self.diagonal(mass, 0.0) for mass in self.masses])
        if largest(space.comm, diagonals.sum(axis=0)) < 0:
            problem._terms = {term: -form for term, form in problem._terms.items()}  # written as −F
            self._assemble_masses()
        self._assemble_rest()
        fix_unknowns(self, problem, self._assembler)
        self._find_fields()

        self.mass = self.masses[0]
        if len(kernels) > 1:
            self.mass = AffineOperator()
            rates = np.array([kernel.rate(end) for kernel in kernels])
            self.mass.add_term("F", ONE, self.storage(rates, 0.0))
        entries = self.diagonal(self.mass, 0.0)
        has_constraints = anywhere(space.comm, np.delete(entries, self.fixed) == 0)
        self.memory = self._memory(kernels, has_constraints)
        has_plain_masses = largest(space.comm, -entries) < 0 and not any(
            _has_gradients(problem._terms[Term(kernel)]) for kernel in kernels
        )
        self.is_diffusive = isinstance(space, ScalarSpace) and has_plain_masses
        # A basis needs few solves, so LU serves it. Newton's method needs many.
        elements = [part.ufl_element() for _, part in parts_of(space.functions)]
        is_like_species = has_plain_masses and all(element in ufl.H1 for element in elements)
        self.suits_krylov = self.is_diffusive or (is_like_species and bool(self.nonlinearity))
        laws = self.nonlinearity
        if isinstance(laws, FormNonlinearity) and laws.is_singular and is_like_species:
            laws.floor.value = 0.0 if self._keeps_sign(laws) else laws.floor.value
        matrices = *self.masses, self.stiffness
        self.is_symmetric = self.is_diffusive and all(map(self._is_symmetric, matrices))
        is_held = anywhere(space.comm, self.fixed >= 0)
        self.is_closed = self.is_symmetric and not is_held and not any(self._row_sum_forms())
        self.null_space = find_null_space(self, self._initial)
        sampler = space.sampler if isinstance(space, ScalarSpace) else Sampler(space.mesh, 0)
        self.forcing = Forcing(sampler, self._assembler.data, False, 2)

    def _check_weights(self) -> None:
        for text, weight in self.problem._weights:
            below = compiled(ufl.min_value(weight, 0) * ufl.dx(self.space.mesh))
            if anywhere(self.space.comm, np.array(fem.assemble_scalar(below) < 0)):
                raise InputError(f"{text}: weight: it is negative somewhere, expected 0 or more")

    def _assemble_masses(self) -> list[Kernel]:
        terms = self.problem._terms
        # A checkpoint must not depend on the order in which the user wrote the kernels.
        kernels = [term.kind for term in terms if isinstance(term.kind, Kernel)]
        kernels.sort(key=lambda kernel: kernel.parts)
        self.masses = [AffineOperator() for _ in kernels]
        for mass, term in zip(self.masses, map(Term, kernels), strict=True):
            self._assembler.add(mass, "F: a term with Dt", term, terms[term])
        return kernels

    def _assemble_rest(self) -> None:
        assembler, nonlinear = self._assembler, []
        for term, form in self.problem._terms.items():
            if isinstance(term.kind, Kernel):
                continue
            name = "F: a source" if term.kind == FREE else "F: a coefficient"
            is_inside = all(each.integral_type() == "cell" for each in form.integrals())
            assembler.note(
                name, "source" if term.kind == FREE and is_inside else "flux", term, form
            )
            if term.kind == NONLINEAR:
                nonlinear.append(term.factor * form)
            elif term.kind == STIFFNESS:
                assembler.add(self.stiffness, name, term, form)
            else:
                assembler.add(self.load, name, term, -form)
        if nonlinear:
            self.nonlinearity = FormNonlinearity(assembler, sum(nonlinear), self.problem.u)

    def _find_fields(self) -> None:
        """The parts of a mixed space. A vector is one, unless only some components have a Dt."""
        space = self.space
        random = np.random.default_rng(0).random(space.size) + 1
        columns = [space.product(mass.terms[ONE], random, transpose=True) for mass in self.masses]
        self._is_stepped = space.with_ghosts(np.abs(columns).sum(axis=0)) > 0

        def is_stepped(mask: np.ndarray) -> bool:
            return anywhere(space.comm, self._is_stepped & mask)

        def fields(functions: Any, mask: np.ndarray) -> list[np.ndarray]:
            parts = [functions.sub(i) for i in range(functions.num_sub_spaces)]
            masks = [self._unknowns(part) for part in parts]
            if not functions.ufl_element().is_mixed and len(set(map(is_stepped, masks))) < 2:
                return [mask]
            return [field for pair in zip(parts, masks, strict=True) for field in fields(*pair)]

        space.fields = fields(space.functions, space.fields[0])
        self.is_differential = np.array([is_stepped(field) for field in space.fields])
        if not self.is_differential.any():
            raise InputError("F: every term with Dt has the weight 0, so there is nothing to step")

    def _keeps_sign(self, laws: FormNonlinearity) -> bool:
        """Whether no datum is negative, and no component loses where it is 0, at many times.

        The others are 0 then, or else as large as the data.
        """
        space, functions = self.space, self.space.functions
        parts = [functions.sub(i) for i in range(functions.num_sub_spaces)]
        masks = [self._unknowns(part) for part in parts] or [space.fields[0]]
        is_steady = self.problem.time is None
        for t in self.end * SIGN_TIMES[: 1 if is_steady else None]:
            given = np.append(self._initial, self.vector(self.values.at(t), space.size))
            size = largest(space.comm, np.abs(given))
            if self.memory.waves or anywhere(space.comm, given < -MISMATCH * size):
                return False
            load = self.vector(self.load.at(t), space.owned)
            for mask, others in itertools.product(masks, [0.0, size] if parts else [0.0]):
                u = others * ~mask
                gain = load + laws.load(u, t) - self.apply(self.stiffness.at(t), u)
                gain = self.restrict(gain) * mask[: space.owned]
                if anywhere(space.comm, ~(gain >= -MISMATCH * largest(space.comm, np.abs(gain)))):
                    return False
        return True

    def _unknowns(self, functions: Any) -> np.ndarray:
        """The mask of those of a subspace."""
        mask = np.zeros(self.space.size, dtype=bool)
        mask[functions.dofmap.list] = True
        return self.space.greatest(1.0 * mask) > 0

    def _is_symmetric(self, operator: AffineOperator) -> bool:
        space = self.space
        random = np.random.default_rng(space.comm.rank).random(space.owned)
        for matrix in operator.terms.values():
            gap = space.product(matrix, random) - space.product(matrix, random, transpose=True)
            if largest(space.comm, np.abs(gap) - 1e-12 * np.abs(diagonal(matrix))) > 0:
                return False
        return not operator.nonseparable

    @cached_property
    def reader(self) -> DataReader:
        order = self.memory.single_order
        return DataReader(self.problem.domain, {} if order is None else {"alpha": order})

    def start(self, solver: StartSolver) -> Start:
        """The user's u, unless it breaks a boundary value or a constraint.

        Then it is the state an instant later, which is its projection under the M_j. Unknowns
        with no time derivative always take the values that the equations give them.
        """
        space, given, fixed = self.space, self._initial, self.fixed_with_ghosts
        u, values = given.copy(), self.vector(self.values.at(0.0), space.size)
        u[fixed] = values[fixed]
        gaps, sizes = space.norms(np.array([u - given, u]) * self._is_stepped)
        is_rough = bool((gaps > MISMATCH * sizes).any())
        if not is_rough and not self.memory.has_constraints:
            return Start(u, "interpolate", False, rate=self._initial_rate())
        rates, weights = self.memory.rates(self.end), self.instant_weights()
        first = solver.instant(given, INSTANT * weights * (rates / weights).max())
        second = solver.instant(first, INSTANT * rates)
        jumps, moves = space.norms(np.array([first - given, second - first]) * self._is_stepped)
        is_rough |= bool((jumps > JUMP * moves + MISMATCH * sizes).any())
        u = self.centred(np.where(self._is_stepped, first if is_rough else u, second))
        if is_rough and len(weights) > 1:
            top = weights.argmax()
            highest = [kernel.orders.max() for kernel in self.memory.kernels]
            for j, (kernel, mass) in enumerate(zip(self.memory.kernels, self.masses, strict=True)):
                if highest[j] < highest[top] or highest.count(highest[j]) > 1:
                    self.remember_jump(kernel, self.apply(mass.at(0.0), given - u))
        projection = "l2" if is_rough else "interpolate"
        return Start(u, projection, is_rough, rate=self._initial_rate(), given=given)

    def _initial_rate(self) -> np.ndarray | None:
        rate, space = self.problem.initial_rate, self.space
        if rate is None:
            return None
        values = space.with_ghosts(rate.x.array[: space.owned].copy())
        if anywhere(space.comm, ~np.isfinite(values)):
            raise InputError("initial_rate: it is not finite everywhere")
        return values

    def _row_sum_forms(self) -> Iterator[tuple[Term, Any]]:
        for term, form in self.problem._terms.items():
            if term.kind == STIFFNESS:
                of_one = expand_derivatives(
                    ufl.replace(form, {form.arguments()[1]: ufl.as_ufl(1.0)})
                )
                if not of_one.empty():
                    yield term, of_one

    def row_sums(self, in_cells: bool = False) -> AffineOperator:
        sums = AffineOperator()
        for term, form in self._row_sum_forms():
            if integrals := form.integrals_by_type("cell") if in_cells else form.integrals():
                self._assembler.add(sums, "F: a coefficient", term, ufl.Form(integrals))
        return sums

    def growth(self) -> Growth:
        """Estimated by −K·1/M·1, for linear diffusion. Newton's method has a test of its own."""
        if not self.is_diffusive or self.nonlinearity is not None:
            return Growth()
        space, sums, name = self.space, self.row_sums(in_cells=True), "the growth in F"
        stored = self.apply(self.mass.at(0.0), np.ones(space.size))
        counts = stored > 1e-3 * self.diagonal(
            self.mass, 0.0
        )  # a quadratic's vertex stores nothing

        def extremes(vector: np.ndarray) -> tuple[float, float]:
            rates = -vector[counts] / stored[counts]
            return -largest(space.comm, -rates), largest(space.comm, rates)

        if sums.nonseparable:
            return Growth(at=lambda t: extremes(self.vector(sums.at(t), space.owned))[1], name=name)
        terms = tuple(GrowthTerm(factor, *extremes(row)) for factor, row in sums.terms.items())
        return Growth(terms, is_all=self.has_steady_matrices, name=name)

    def check(self, t: float) -> None:
        self._data.check()

    def show_time(self, t: float) -> None:
        self._assembler.set_time(t)
        self._data.may_have_changed = True

    def settings(self) -> dict[str, dict[str, Any]]:
        return form_settings(self, self.problem)

    def fingerprint(self, levels: np.ndarray, end: float) -> dict[str, dict[str, list[Any]]]:
        return self.fingerprints.take(levels, end)

    @cached_property
    def fingerprints(self) -> FormFingerprint:
        return FormFingerprint(self, self.problem, self._initial)


def _space_of(problem: FormProblem) -> Space:
    functions, mesh = problem.u.function_space, problem.u.function_space.mesh
    couples_cells = bool(problem.F.integrals_by_type("interior_facet"))
    ghosts = mesh.topology.index_map(mesh.topology.dim).num_ghosts
    if couples_cells and mesh.comm.size > 1 and not mesh.comm.allreduce(ghosts):
        raise InputError(
            "F: an integral over interior facets needs ghost cells on several ranks; build the "
            "space on domain.with_ghost_cells().mesh, or on a mesh with GhostMode.shared_facet"
        )
    if not couples_cells and is_scalar_lagrange(functions):
        return ScalarSpace(functions)
    return Space(functions, couples_cells)


def _has_gradients(form: Any) -> bool:
    """Whether it differentiates its trial or test function."""
    return any(extract_arguments(gradient) for gradient in extract_type(form, ufl.classes.Grad))
