"""The solves that give a system its level 0."""

import copy

import numpy as np

from fcn_fem.errors import NotFinite
from fcn_fem.fem.affine import AffineOperator, Scaled
from fcn_fem.fem.system import Start, System
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.full.options import Options
from fcn_fem.solver.full.steps import FullStepper
from fcn_fem.solver.statistics import Statistics
from fcn_fem.time.trajectory import StepEquation


def start_of(system: System, statistics: Statistics, options: Options) -> Start:
    """Collective."""
    return system.start(_StartSolver(system, statistics, options))


class _StartSolver:
    def __init__(self, system: System, statistics: Statistics, options: Options) -> None:
        self.system, self.statistics, self.options = system, statistics, options

    def of(self, system: System) -> "_StartSolver":
        return _StartSolver(system, self.statistics, self.options)

    def solve(self, matrix: Scaled, rhs: np.ndarray, kind: str) -> np.ndarray:
        linear = LinearSolver(self.system, self.statistics, is_symmetric=True)
        # The Ritz solve only corrects the interpolant by O(h²), so it needs fewer digits.
        linear.prepare(*(([], matrix) if kind == "ritz" else (matrix, [])))
        return linear.solve(rhs, 1e-8 if kind == "ritz" else 1e-13)

    def instant(self, u: np.ndarray, leads: np.ndarray) -> np.ndarray:
        system, past = self.system, np.zeros((len(leads), len(u)))
        lead = float(system.memory.least(leads))
        step = StepEquation(0.0, 0.0, 0.0, leads[:, None], lead, lead, u, past, list)
        try:
            system.load.at(0.0)
        except NotFinite:  # like t^(−1/2), which still brings nothing in an instant
            system = copy.copy(system)
            system.load = AffineOperator()
        linear = LinearSolver(system, self.statistics, self.options)
        (stepper := FullStepper(linear, weighted=False, fast=False)).set_out_from(u)
        return u + stepper.increment(step)
