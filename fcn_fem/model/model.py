"""The equation's data, read and checked but not yet assembled."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.mesh.quadrature import QuadratureBlock, Sampler
from fcn_fem.model.conditions import Boundary, Robin
from fcn_fem.model.data import DataReader
from fcn_fem.model.fields import Field
from fcn_fem.model.laws import Laws
from fcn_fem.model.memory import WeightedKernel
from fcn_fem.model.positivity import Positivity
from fcn_fem.parallel import together


@dataclass(frozen=True, eq=False)
class Model:
    """capacity·Σ w_j (k_j ∗ u′) − ∇·(diffusivity ∇u) + velocity·∇u = kappa·u + reaction + source.

    That is the equation of one species. What depends on the solution is in its `laws`, and 0 in
    the other data. `settings` are the choices of the discretisation, as the user gave them.
    """

    reader: DataReader
    sampler: Sampler
    memory: list[WeightedKernel]
    capacity: Field
    diffusivity: Field
    is_anisotropic: bool
    velocity: Field
    kappa: Field
    laws: Laws
    source: Field
    initial: Field
    initial_rate: Field
    boundary: Boundary
    settings: dict[str, Any]
    parameters: dict[str, float]
    calls_back: bool  # whether any datum is the user's own function of time
    is_species: bool = False  # or else the one u of its problem

    @property
    def name(self) -> str:
        return self.laws.own

    @property
    def law_coefficients(self) -> list[Field]:
        """Those of the laws within the body."""
        inside = [law for law in self.laws if law.facets is None]
        return [field for law in inside for field in self.laws.coefficients(law)]

    @property
    def lumped(self) -> bool:
        return bool(self.settings["lumped"])

    @property
    def quadrature_degree(self) -> int:
        given = self.settings["quadrature_degree"]
        return int(given or self.sampler.usual_degree(self.settings["degree"]))

    @property
    def weights(self) -> list[Field]:
        """The weights of the memory that vary in space."""
        return [weight for _, weight in self.memory if weight is not None]

    @property
    def capacities(self) -> list[Field]:
        """The coefficient of each kernel."""
        return [self.capacity if w is None else self.capacity.times(w) for _, w in self.memory]

    def watch_signs(self, blocks: list[QuadratureBlock]) -> list[Positivity]:
        """Check the steady data that must be positive, and return watches on the others."""
        comm = self.sampler.mesh.comm
        watches = [Positivity(comm, self.capacity, blocks)]
        if not self.laws.diffusivity:
            watches.append(Positivity(comm, self.diffusivity, blocks, self.is_species))
        watches += [Positivity(comm, weight, blocks, or_zero=True) for weight in self.weights]
        for part in self.boundary.of_kind(Robin):
            on_part = self.sampler.on_facets(np.flatnonzero(part.facets), self.quadrature_degree)
            watches.append(Positivity(comm, part.data["transfer"], on_part, or_zero=True))
        for watch in watches:
            if watch.field.is_steady:
                watch.check(0.0)
        if len(self.weights) == len(self.memory):
            with together(comm):
                for block in blocks:
                    total = np.asarray(sum(weight(block, 0.0) for weight in self.weights))
                    if (bare := total <= 0).any():
                        raise InputError(
                            f"memory: every weight is 0 at {block.place(bare)}, expected some "
                            "term everywhere"
                        )
        return [watch for watch in watches if not watch.field.is_steady]
