"""Problems with known solutions in time, for measuring the true error of adaptive runs.

The mesh is uniform, so its eigenvectors are sampled sines. Each mode's amplitude is known exactly,
which leaves the time error alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import integrate

import fcn_fem as fcn
from support.answers import mittag_leffler

CELLS = 32
ANGLES = np.pi * np.arange(1, CELLS) / CELLS
MASSES = (2 + np.cos(ANGLES)) / 3
RATES = 2 * (1 - np.cos(ANGLES)) / MASSES * (CELLS / np.pi) ** 2  # on (0, π)
SINES = np.sin(np.outer(ANGLES, np.arange(CELLS + 1)))


@dataclass
class Case:
    problem: fcn.Problem
    end: float
    amplitudes: Callable  # of the first few modes, a row for each time
    jump: float | None = None  # the error is not judged just after it

    def true_error(self, grid):
        """The largest time error over the largest norm, and the solution."""
        fields, modes = [], self.amplitudes(np.array([self.end])).shape[1]

        def keep(step):
            fields[step.n :] = [step.u.x.array.copy()]
            return 0

        solution = fcn.solve(self.problem, grid, {"fields": keep})
        x, t = solution.u.function_space.tabulate_dof_coordinates()[:, 0], solution.times
        exact = np.pad(self.amplitudes(t), [(0, 0), (0, CELLS - 1 - modes)])
        gaps = np.array(fields)[:, np.argsort(x)] @ SINES.T * (2 / CELLS) - exact
        if self.jump is not None:
            shortest = max(5e-13 * self.jump, 1e-280)
            window = shortest * max(100, 30 * self.problem.alpha / grid.tolerance)
            gaps[(t >= self.jump) & (t < self.jump + window)] = 0
        return np.sqrt((gaps**2 @ MASSES).max() / (exact**2 @ MASSES).max()), solution


def decay(alpha, t, rates=RATES[:1]):
    return mittag_leffler(alpha, -np.outer(np.maximum(t, 0) ** alpha, rates))


def problem(alpha, factor="0", **more):
    """The source is `factor` times the first mode, whose load is that of a multiple of sin x."""
    angle = ANGLES[0]
    scale = MASSES[0] * angle**2 / (2 * (1 - np.cos(angle)))
    return fcn.Problem(
        fcn.box([CELLS], [np.pi], comm=MPI.COMM_SELF), alpha, source=f"({factor})*s*sin(x)",
        parameters={"s": scale, "rate": RATES[0]}, quadrature_degree=8, **more,
    )  # fmt: skip


def one_mode(alpha, end=1.0):
    return Case(problem(alpha, initial="sin(x)"), end, lambda t: decay(alpha, t))


def growing(alpha):
    factor = "1 + (rate - 2)*(1 + t^alpha/gamma(1 + alpha))"
    made = problem(alpha, factor, initial="sin(x)", kappa=2)
    return Case(made, 1.0, lambda t: 1 + t[:, None] ** alpha / math.gamma(1 + alpha))


def twenty_periods(alpha):
    """From rest, under sin(ωt): the periodic answer plus the transient from the branch cut."""
    omega, rate = 40 * np.pi, RATES[0]

    def amplitudes(t):
        periodic = np.imag(np.exp(1j * omega * t) / ((1j * omega) ** alpha + rate))
        if alpha == 1:
            return (periodic + omega / (omega**2 + rate**2) * np.exp(-rate * t))[:, None]

        def cut(log):
            s = np.exp(log)
            density = np.imag(1 / (s**alpha * np.exp(-1j * np.pi * alpha) + rate)) / np.pi
            return s * density * omega / (s**2 + omega**2) * np.exp(-s * t)

        return (periodic + integrate.quad_vec(cut, -40, 40, epsrel=1e-10, points=[0])[0])[:, None]

    return Case(problem(alpha, "sin(40*pi*t)"), 1.0, amplitudes)


def switching_off(alpha):
    def amplitudes(t):
        return (decay(alpha, t - 1) - decay(alpha, t)) / RATES[0]

    return Case(problem(alpha, "where(t < 1, 1, 0)"), 2.0, amplitudes, jump=1.0)


def off_the_boundary(alpha):
    start = SINES.sum(axis=1) * (2 / CELLS) / MASSES  # the L2 projection of 1
    return Case(problem(alpha, initial=1), 1.0, lambda t: start * decay(alpha, t, RATES), jump=0.0)


CASES = {
    "one mode": one_mode,
    "growing": growing,
    "twenty periods": twenty_periods,
    "long run": lambda alpha: one_mode(alpha, 1e6),
    "switching off": switching_off,
    "off the boundary": off_the_boundary,
}


def fewest_graded_steps(case, tolerance, gammas):
    """The steps of the best graded grid that meets the tolerance, by bisection for each grading."""

    def meets(steps, gamma):
        try:
            return case.true_error(fcn.graded(case.end, steps, gamma))[0] <= tolerance
        except (fcn.InputError, fcn.SolverError):
            return False

    best = 8
    while not any(meets(best, gamma) for gamma in gammas):
        best *= 2
    for gamma in gammas:
        low = 0
        while best - low > 1 + best // 50 and (low or meets(best - 1, gamma)):
            middle = (low + best) // 2
            low, best = (low, middle) if meets(middle, gamma) else (middle, best)
    return best
