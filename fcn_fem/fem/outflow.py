"""The ingredients of the flux through part of the boundary."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.errors import NotFinite
from fcn_fem.fem.affine import AffineOperator, Scaled
from fcn_fem.fem.assembly import as_matrix
from fcn_fem.fem.bounds import Ranges
from fcn_fem.fem.diffusion import DiffusionSystem, ProblemSystem
from fcn_fem.fem.nonlinear.integral import Integral
from fcn_fem.fem.nonlinear.integrands import Integrands
from fcn_fem.fem.nonlinear.terms import LawTerms
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.conditions import Dirichlet, Part, Robin
from fcn_fem.model.fields import Shape
from fcn_fem.model.laws import Law
from fcn_fem.parallel import anywhere

NEARLY_FIXED = 0.8  # the transfer's share of a node's equation, at a cell Biot number of about 4


class Transfer(NamedTuple):
    """The flux `per_u`·u − Σ `inflow`."""

    per_u: AffineOperator
    inflow: AffineOperator


class Outflow:
    """The flux is `direct` + `stiff` − `shares`·(the equations' residual). Collective.

    `stiff` holds the Robin parts that act as fixed values at one of the `times`. Their transfer
    magnifies any error in u, except at the time where the equation holds.

    A fixed node on the edge of the part is shared out by area. That alone would be first order,
    so `per_u` corrects the split with the gradient; over all parts the corrections cancel. What the
    laws add to `direct` is the sum of the `gains`, with its sign changed. All is for species `s`.
    """

    def __init__(self, whole: ProblemSystem, s: int, key: Any, times: list[float]) -> None:
        system = whole.parts[s]
        model, space = system.model, system.space
        boundary = model.boundary
        fixed = boundary.covered_by(Dirichlet)
        chosen = boundary.exterior | fixed if key is None else boundary.select("flux", key)
        boundary.refuse(
            boundary.interior(chosen & ~fixed), f"flux: {key!r} lies inside the body, not around it"
        )
        # Where the flux comes from the solution, and is not given.
        self.facets = chosen & (fixed | boundary.covered_by(Robin))
        self.direct, self.stiff = (Transfer(AffineOperator(), AffineOperator()) for _ in range(2))
        per_u = self.direct.per_u
        terms = whole.nonlinearity if isinstance(whole.nonlinearity, LawTerms) else None
        self.gains: list[Integral] = []
        for law in model.laws.inflows:
            if anywhere(space.comm, facets := chosen & law.facets):
                formula = (
                    terms.continued(law.formula, Ranges(system, law.facets))
                    if terms
                    else law.formula
                )
                self.gains.append(Integrands(whole.parts).inflow(s, Law(law.name, formula, facets)))
                self.facets |= facets

        def assembler(facets: np.ndarray, integrand: Callable[[QuadratureBlock, Any], Any]) -> Any:
            blocks = space.on_facets(facets)

            def assemble(shape: Shape, t: float) -> Scaled:
                return [(1.0, space.load(blocks, lambda block: integrand(block, shape(block, t))))]

            return assemble

        for part, exchange in system.exchanges.items():
            plain = assembler(chosen & part.facets, lambda block, values: (values, None))
            is_stiff = any(_is_nearly_fixed(system, part, t) for t in times)
            target = self.stiff if is_stiff else self.direct
            for operator, field in zip(target, exchange, strict=True):
                operator.add(field, plain)
        carried = assembler(chosen, lambda block, b: ((b * block.normal).sum(axis=0), None))
        per_u.add(model.velocity, carried)

        inside, everywhere = (self._areas(system, facets) for facets in (fixed & chosen, fixed))
        self.shares = shares = space.with_ghosts(inside / np.where(everywhere > 0, everywhere, 1))
        if space.dot(shares, 1 - shares) > 1e-9:

            def gradient_flux(own: float) -> Callable[[QuadratureBlock, Any], Any]:
                def integrand(block: QuadratureBlock, diffusivity: Any) -> tuple[None, np.ndarray]:
                    conormal = (as_matrix(diffusivity, block) * block.normal).sum(axis=1)
                    return None, (block.values(shares) - own) * conormal

                return integrand

            per_u.add(model.diffusivity, assembler(fixed & chosen, gradient_flux(1.0)))
            per_u.add(model.diffusivity, assembler(fixed & ~chosen, gradient_flux(0.0)))
            for own, facets in (1.0, fixed & chosen), (0.0, fixed & ~chosen):
                if terms and model.laws.diffusivity and anywhere(space.comm, facets):
                    entries = [terms.continued(e, system.ranges) for e in model.laws.diffusivity]
                    weight = partial(lambda own, block, t: own - block.values(shares), own)
                    self.gains.append(terms.integrands.normal_flux(s, entries, facets, weight))

    @staticmethod
    def _areas(system: DiffusionSystem, facets: np.ndarray) -> np.ndarray:
        """At each owned node, a positive measure of the chosen facets that it lies on."""
        space, areas = system.space, np.zeros(system.space.size)
        for block in space.on_facets(facets):
            np.add.at(areas, block.dofs, block.weights @ block.rule.basis[0] ** 2)
        return space.accumulated(areas)


def _is_nearly_fixed(system: DiffusionSystem, part: Part, t: float) -> bool:
    """Whether ∫ transfer·φ_i makes up most of the diagonal of K at the part's nodes."""
    space, transfer = system.space, system.exchanges[part][0]
    if transfer.is_zero:
        return False
    blocks = space.on_facets(part.facets)
    with suppress(NotFinite):
        load = space.load(blocks, lambda block: (transfer(block, t), None))
        whole = space.dot(np.abs(system.diagonals(t)[1]), np.abs(load))
        return space.dot(load, load) > NEARLY_FIXED * whole
    return False
