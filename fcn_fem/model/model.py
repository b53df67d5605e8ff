"""The equation's data in space, read and checked but not yet assembled."""

from dataclasses import dataclass

from fcn_fem.fem.reaction import ReactionLaw
from fcn_fem.fem.space import Space
from fcn_fem.model.conditions import Boundary
from fcn_fem.model.fields import Field


@dataclass(frozen=True, eq=False)
class Model:
    """capacity·D^α u − ∇·(diffusivity ∇u) + velocity·∇u = kappa·u + reaction + source."""

    space: Space
    capacity: Field
    diffusivity: Field
    is_anisotropic: bool
    velocity: Field
    kappa: Field
    reaction: ReactionLaw
    source: Field
    initial: Field
    boundary: Boundary
    lumped: bool
    stabilise: bool
    calls_back: bool  # whether any datum is the user's own function of time

    @property
    def fields(self) -> list[Field]:
        """All the data that act after the start."""
        on_boundary = [field for part in self.boundary.parts for field in part.data.values()]
        inside = [self.capacity, self.diffusivity, self.velocity, self.kappa, self.source]
        return [*inside, *self.reaction.coefficients, *on_boundary]
