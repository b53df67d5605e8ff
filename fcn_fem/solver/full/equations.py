"""The equations of one step, in the increment at the free unknowns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fcn_fem.fem.affine import Scaled
from fcn_fem.fem.system import System
from fcn_fem.time.trajectory import StepEquation


@dataclass(frozen=True)
class StepEquations:
    """F + N(w) − K w − Σ M_j (past_j + A_0j·d) = 0, with w = u + (1 − θ) d. All is collective.

    d is `known` at the fixed unknowns. `storage` is Σ A_0j M_j, and `stiffness` is (1 − θ) K.
    """

    system: System
    step: StepEquation
    known: np.ndarray
    load: np.ndarray
    masses: list[Scaled]
    storage: Scaled
    stiffness: Scaled
    times_stiffness: Callable[[np.ndarray], np.ndarray]

    @property
    def weight(self) -> float:
        return 1 - self.step.offset

    def level(self, free: np.ndarray) -> np.ndarray:
        """w, for these free entries of d."""
        return self.step.u + self.weight * (self.known + free)

    def residual(self, free: np.ndarray) -> np.ndarray:
        system, step, increment = self.system, self.step, self.known + free
        level = step.u + self.weight * increment
        values = self.load - self.times_stiffness(level)
        for mass, past, lead in zip(self.masses, step.past, step.leads, strict=True):
            values -= system.apply(mass, past + lead * increment)
        if system.nonlinearity is not None:
            values += system.nonlinearity.load(level, step.time)
        return system.restrict(values)
