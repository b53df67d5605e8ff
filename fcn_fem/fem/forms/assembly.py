"""Assembling the terms of a user's form. All is collective."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from fcn_fem.errors import NotFinite
from fcn_fem.fem.affine import AffineOperator, Scaled
from fcn_fem.fem.forcing import Datum
from fcn_fem.fem.matrices import compiled
from fcn_fem.fem.space import Space
from fcn_fem.model.data import from_formula
from fcn_fem.model.expressions.from_ufl import formulas_in_time, from_ufl
from fcn_fem.model.expressions.splitting import Term
from fcn_fem.model.expressions.tree import Node
from fcn_fem.model.fields import Field, Uniform
from fcn_fem.parallel import anywhere

TRIAL_VALUES = 8
Assemble = Callable[[], Any]  # a matrix or an array, at the time that the user's constant holds


class FormAssembler:
    """`time` is the user's constant, or None. `data` collects how the terms depend on it."""

    def __init__(self, space: Space, time: Any) -> None:
        self.space, self.time = space, time
        self.data: list[Datum] = []

    def set_time(self, t: float) -> None:
        if self.time is not None:
            self.time.value = t

    def factor_of(self, term: Term) -> Node | None:
        """The term's factor of time, or None if the term must be assembled at each time."""
        return None if term.has_time else from_ufl(term.factor, self.time)

    def add(
        self,
        operator: AffineOperator,
        name: str,
        term: Term,
        part: Any,
        prepare: Callable[[Any], Assemble] | None = None,
    ) -> None:
        """Add the term's factor times `part`: a form, or what `prepare` can assemble."""
        factor = self.factor_of(term)
        assemble = (prepare or self.prepared)(term.factor * part if factor is None else part)

        def at(t: float) -> Scaled:
            self.set_time(t)
            value = assemble()
            entries = value if isinstance(value, np.ndarray) else value.norm()
            if anywhere(self.space.comm, ~np.isfinite(entries)):
                when = f" at t = {t:g}" if factor is None else ""
                raise NotFinite(f"{name}: it is not finite everywhere{when}")
            return [(1.0, value)]

        if factor is None:
            operator.nonseparable.append(at)
        else:
            operator.add_term(name, factor, at(0.0))

    def note(self, name: str, role: str, term: Term, part: Any) -> None:
        """Tell step control what the term does in time, as far as formulas in x and t show it."""
        if (factor := self.factor_of(term)) is not None:
            self.data.append(Datum(Field(name, ((factor, Uniform(1.0)),)), role))
            return
        parts = (
            [each.integrand() for each in part.integrals()]
            if isinstance(part, ufl.Form)
            else [part]
        )
        is_flat = self.space.mesh.geometry.dim == self.space.dimension
        formulas = [
            formula
            for expression in (term.factor, *parts)
            for values in self._trial_values(expression)
            for formula in formulas_in_time(expression, self.time, is_flat, values)
        ]
        self.data += [Datum(from_formula(name, each), role) for each in dict.fromkeys(formulas)]

    def _trial_values(self, expression: Any) -> list[dict[Any, float]]:
        """Numbers to put for its functions, none at first, to show pulses that they time."""
        spans = {}
        for function in ufl.algorithms.extract_coefficients(expression):
            own = np.unique(function.x.array)
            own = np.append(own[:TRIAL_VALUES], own[-1:])
            values = np.unique(np.concatenate(self.space.comm.allgather(own)))
            is_few = len(values) <= TRIAL_VALUES
            spans[function] = values if is_few else np.linspace(values[0], values[-1], TRIAL_VALUES)
        count = max(map(len, spans.values()), default=0)
        return [{}, *({f: v[k % len(v)] for f, v in spans.items()} for k in range(count))]

    def prepared(self, form: Any) -> Assemble:
        space, kernel = self.space, compiled(form)

        def vector() -> np.ndarray:
            local = np.zeros(space.size)
            fem.assemble_vector(local, kernel)
            return space.accumulated(local)

        def matrix() -> Any:
            result = petsc.assemble_matrix(space.zero(), kernel)
            result.assemble()
            return result

        return vector if len(form.arguments()) == 1 else matrix
