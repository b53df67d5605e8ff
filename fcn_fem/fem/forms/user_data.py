"""Noticing that the user has changed a constant or a function during a run."""

import math

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from fcn_fem.errors import InputError
from fcn_fem.fem.forms.constraints import given_values, is_time
from fcn_fem.model.forms import FormProblem


class UserData:
    """Watches the constants and functions of a problem, since the run assembles them once."""

    def __init__(self, problem: FormProblem) -> None:
        self._comm, self._arrays = problem.u.function_space.mesh.comm, {}
        parts = [problem.F, *(entry[1] for entry in problem.bcs if isinstance(entry, tuple | list))]
        parts += [weight for _, weight in problem._weights]
        for part in (part for part in parts if isinstance(part, ufl.Form | ufl.core.expr.Expr)):
            for function in set(ufl.algorithms.extract_coefficients(part)) - {problem.u}:
                if isinstance(function, fem.Function):
                    self._arrays[id(function)] = f"the function {function}", function.x.array
            for constant in extract_type(part, ufl.Constant) - {problem.time}:
                if isinstance(constant, fem.Constant):
                    self._arrays[id(constant)] = "a constant", constant.value
        for function in problem.F.coefficients():
            if function is not problem.u:
                function.x.scatter_forward()
        for number, bc in enumerate(problem.bcs, 1):
            if isinstance(bc, fem.DirichletBC) and not is_time(bc, problem.time):
                self._arrays[id(bc)] = f"the value of condition {number}", given_values(bc)
        longest = max((array.size for _, array in self._arrays.values()), default=0)
        self._weights = 1 + np.random.default_rng(0).random(longest)
        self._sums, self.may_have_changed = self._checksums(), False

    def _checksums(self) -> list[float]:
        return [float(a.ravel().dot(self._weights[: a.size])) for _, a in self._arrays.values()]

    def check(self) -> None:
        """Collective."""
        if not (self.may_have_changed and self._arrays):
            return
        self.may_have_changed = False
        triples = zip(self._arrays.values(), self._sums, self._checksums(), strict=True)
        changed = [name for (name, _), old, new in triples if _differ(old, new)]
        if self._comm.size > 1:
            changed = [name for names in self._comm.allgather(changed) for name in names]
        if changed:
            raise InputError(
                f"{changed[0]} was changed during the run, which reads it only once; write what "
                "varies as a UFL expression of the constant given as time=, and a boundary value "
                "as a pair (bc, expression)"
            )


def _differ(old: float, new: float) -> bool:
    return abs(new - old) > 1e-14 * abs(old) or math.isnan(new) != math.isnan(old)
