"""Numbers that tell whether two runs solve the same form, however it was written.

Each matrix and vector of the system is applied to probes: rough functions that are the same on any
number of ranks. Each field and each region has sums of its own, so that small values do not drown
among large ones. The probes and the names here are part of the checkpoint format.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fcn_fem.errors import NotFinite
from fcn_fem.fem.affine import AffineOperator
from fcn_fem.fem.cellwise import ReferenceBasis, cell_places
from fcn_fem.fem.elements import description
from fcn_fem.fem.fingerprint import (
    STATES,
    WAVES,
    finite_part,
    memory_settings,
    mesh_settings,
    sample_times,
)
from fcn_fem.fem.quantity import FormQuantity
from fcn_fem.fem.space import Space
from fcn_fem.fem.system import System
from fcn_fem.model.expressions.splitting import NONLINEAR, Term
from fcn_fem.model.forms import FormProblem
from fcn_fem.parallel import largest, summed, together

Sums = dict[str, list[Any]]  # by the kind of sample: signed sums, then those of the absolute values


def form_settings(system: System, problem: FormProblem) -> dict[str, dict[str, Any]]:
    space = system.space
    model = memory_settings(system.memory) | {
        "element": description(space.functions.ufl_element()),
        "having dS in F": bool(problem.F.integrals_by_type("interior_facet")),
    }
    return {"mesh": mesh_settings(space.mesh), "model": model, "parameters": {}}


class FormFingerprint:
    """Of the `system` of a `problem` whose u held `initial`. All is collective."""

    def __init__(self, system: System, problem: FormProblem, initial: np.ndarray) -> None:
        self.system, self.problem, self.initial = system, problem, initial
        self.space = space = system.space
        self._basis, self._known = ReferenceBasis(space), dict[Any, np.ndarray]()
        self._waves = _waves(space, self._basis.unknowns.shape[1])
        self._holders = self._holding(slice(None))
        self._probes = [self._basis.summed(wave) / self._holders for wave in self._waves]
        regions = problem.domain.regions if problem._given_domain is not None else []
        # Unknowns on the edge of a region are left out, as they feel the region next to it.
        self._regions = {"": np.ones(space.size, dtype=bool)} | {
            f" in {group.label}": self._holders
            == self._holding(group.entities[group.entities < len(self._basis.unknowns)])
            for group in regions
        }

    def take(self, levels: np.ndarray, end: float) -> dict[str, Sums]:
        """The sums of each datum, for a run that has taken `levels` on its way to `end`."""
        time = self.problem.time
        shown = None if time is None else float(time.value)
        try:
            return self._take(*sample_times(levels, end))
        finally:
            if time is not None:
                time.value = shown

    def of_expression(self, expression: Any) -> Sums:
        """Those of an expression in u, with a probe for u and with the time at 1."""
        if expression not in self._known:
            time, mesh = self.problem.time, self.space.mesh
            steady = {} if time is None else {time: fem.Constant(mesh, 1.0)}
            quantity = FormQuantity(self.space, self.problem, ufl.replace(expression, steady))
            blocks, sums = quantity.in_cells(None), np.zeros((2, int(np.prod(quantity.shape))))
            sampled = quantity.sampled(blocks)
            with together(self.space.comm):
                for block, values in zip(blocks, sampled(self._probes[0]), strict=True):
                    terms = finite_part(values) * block.weights * self._waves[0][block.cells, :1]
                    sums += [terms.sum(axis=(1, 2)), np.abs(terms).sum(axis=(1, 2))]
            self._known[expression] = summed(self.space.comm, sums)
        return {"sampled": self._known[expression].tolist()}

    def _take(self, few: np.ndarray, many: np.ndarray) -> dict[str, Sums]:
        system, held = self.system, np.zeros(self.space.size)
        held[system.fixed_with_ghosts] = self._probes[0][system.fixed_with_ghosts]
        masses = {f"the weight of kernel {j} in F": m for j, m in enumerate(system.masses, 1)}
        operators = [
            *((name, mass, self._of_matrix) for name, mass in masses.items()),
            ("a coefficient of u in F", system.stiffness, self._of_matrix),
            ("a source in F", system.load, self._of_load),
            ("a value in bcs", system.values, self._of_function),
        ]
        found = {
            "the start in u": self._named("sampled", self._of_function(self.initial)),
            "the place of a condition in bcs": self._named("sampled", self._of_function(held)),
            "the nonlinear part of F": self._named("sampled", self._nonlinear(few)),
        }
        if (rate := self.problem.initial_rate) is not None:
            values = self.space.with_ghosts(rate.x.array[: self.space.owned].copy())
            found["initial_rate"] = self._named("sampled", self._of_function(values))
        for name, operator, sums in operators:
            found[name] = self._named("sampled", self._over(name, operator, sums, few))
            if not operator.nonseparable:  # factors cost so little that no pulse need be missed
                found[name] |= self._named("throughout", self._over(name, operator, sums, many))
        return found

    def _named(self, kind: str, sums: np.ndarray) -> Sums:
        return {kind + where: s.tolist() for where, s in zip(self._regions, sums, strict=True)}

    def _over(
        self, name: str, operator: AffineOperator, sums: Callable[[Any], np.ndarray], times: Any
    ) -> np.ndarray:
        """Weighted sums over `times`."""
        weights, total = 2 + np.sin(np.arange(len(times))), self._nothing()
        for factor, part in operator.terms.items():
            if operator._names[factor] == "initial":  # it follows from the start and the rest
                continue
            if (name, factor) not in self._known:
                self._known[name, factor] = sums(part)
            with np.errstate(all="ignore"):
                factors = weights * finite_part(factor(t=times))
            total = total + self._known[name, factor] * [[factors.sum()], [np.abs(factors).sum()]]
        for weight, t in zip(weights, times.tolist(), strict=True) if operator.nonseparable else ():
            with suppress(NotFinite):  # that is for the step to report, if one comes there
                for scale, part in operator.nonseparable_at(t):
                    total = total + weight * sums(part) * [[scale], [abs(scale)]]
        return total

    def _nonlinear(self, times: np.ndarray) -> np.ndarray:
        """Of N at multiples of a probe, in the mean over `times`."""
        nonlinearity = self.system.nonlinearity
        if nonlinearity is None:
            return self._nothing()

        def at(t: float) -> np.ndarray:
            loads = [nonlinearity.load(state * self._probes[0], t) for state in STATES]
            return np.concatenate([self._of_load(finite_part(load)) for load in loads], axis=-1)

        if all(term == Term(NONLINEAR) for term in self.problem._terms if term.kind == NONLINEAR):
            if NONLINEAR not in self._known:
                self._known[NONLINEAR] = at(0.0)
            return self._known[NONLINEAR]
        weights = 2 + np.sin(np.arange(len(times)))
        return np.average([at(t) for t in times.tolist()], axis=0, weights=weights)

    def _of_matrix(self, matrix: Any) -> np.ndarray:
        images = [self.space.product(matrix, self._probes[0] * f) for f in self.space.fields]
        return np.concatenate([self._of_load(image) for image in images], axis=-1)

    def _of_function(self, vector: np.ndarray) -> np.ndarray:
        return self._of_load(self.space.product(self.space.gram, vector))

    def _of_load(self, load: np.ndarray) -> np.ndarray:
        """Its products with the probes: by region, signed or absolute, and by probe and field."""
        owned, fields = self.space.owned, self.space.fields
        terms = [probe[:owned] * load[:owned] for probe in self._probes]
        sums = [
            [
                [row[(region & field)[:owned]].sum() for row in rows for field in fields]
                for rows in (terms, np.abs(terms))
            ]
            for region in self._regions.values()
        ]
        return summed(self.space.comm, np.array(sums))

    def _nothing(self) -> np.ndarray:
        return np.zeros((len(self._regions), 2, 1))

    def _holding(self, cells: Any) -> np.ndarray:
        """How many of these owned cells, on all ranks, hold each unknown."""
        local = np.bincount(self._basis.unknowns[cells].ravel(), minlength=self.space.size)
        return self.space.with_ghosts(self.space.accumulated(local.astype(float)))


def _waves(space: Space, width: int) -> list[np.ndarray]:
    """Reference coefficients near 1, which vary from cell to cell so that K does not cancel."""
    mesh, comm = space.mesh, space.comm
    axes = mesh.geometry.x.T[: mesh.geometry.dim]
    low = np.array([-largest(comm, -axis) for axis in axes])
    extent = np.array([largest(comm, axis) for axis in axes]) - low
    place = cell_places(mesh, low)[:, : len(axes)] / np.where(extent > 0, extent, 1.0)
    across = mesh.topology.index_map(space.dimension).size_global ** (1 / space.dimension)
    slow, fast = (place @ WAVES[:, : len(axes)].T).T[:, :, None]
    phases = across * slow + fast + np.arange(width) ** 2
    return [1 + np.sin(phases) / 2, 1 + np.cos(phases + slow) / 2]
