"""The time to reach an error, beside pycaputo on the same finite element system.

Both sides get their best grading and the fewest steps that suffice. pycaputo gets a direct linear
solve in place of its root finder, and its implicit methods, because the system is stiff.
"""

import logging
import time
from dataclasses import dataclass

import numpy as np
from pycaputo.controller import GivenStepController
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from reporting import heading, row
from scipy import linalg

import fcn_fem as fcn
from support.answers import mittag_leffler

ALPHA, CELLS, ERRORS, PATIENCE = 0.5, 32, (1e-3, 1e-5, 1e-7), 8.0
X, H = np.linspace(0, np.pi, CELLS + 1)[1:-1], np.pi / CELLS
ONE, NEIGHBOURS = np.eye(CELLS - 1), np.eye(CELLS - 1, k=1) + np.eye(CELLS - 1, k=-1)
MASS, STIFFNESS = H * (4 * ONE + NEIGHBOURS) / 6, (2 * ONE - NEIGHBOURS) / H
START, OPERATOR = X * (np.pi - X), np.linalg.solve(MASS, STIFFNESS)
DOMAIN = fcn.box([CELLS], [np.pi])


def error(times, values):
    """The largest L2 time error, over the largest norm."""
    rates, modes = linalg.eigh(STIFFNESS, MASS)
    start = START @ MASS @ modes
    exact = start * mittag_leffler(ALPHA, -np.outer(np.asarray(times) ** ALPHA, rates))
    return np.linalg.norm(values @ MASS @ modes - exact, axis=1).max() / np.linalg.norm(start)


def ours(grid):
    fields = fcn.Snapshots()
    fcn.solve(fcn.Problem(DOMAIN, ALPHA, initial="x*(pi - x)"), grid, output=fields)
    return fields.times, fields.values[:, 1:-1]


def theirs(kind):
    @dataclass(frozen=True)
    class Method(kind):
        def solve(self, t, y0, c, r):
            return np.linalg.solve(ONE + np.reshape(c, (-1, 1)) * OPERATOR, r)

    def run(levels):
        steps = np.diff(levels)
        method = Method(
            ds=(CaputoDerivative(ALPHA),) * len(START),
            control=GivenStepController(tstart=0.0, tfinal=1.0, nsteps=len(steps), timesteps=steps),
            source=lambda t, y: -OPERATOR @ y,
            source_jac=None,
            y0=(START,),
        )
        events = [e for e in evolve(method, dtinit=steps[0]) if isinstance(e, StepCompleted)]
        return [event.t for event in events], np.array([event.y for event in events])

    return run


def timed(run, grid):
    start = time.perf_counter()
    result = run(grid)
    return time.perf_counter() - start, error(*result)


def ladder(name, run, gamma):
    """Seconds, error and description of ever more steps, while they help and time allows."""
    least, rungs = np.inf, []
    for steps in (8 * 2 ** (np.arange(60) / 3)).astype(int):
        seconds, reached = timed(run, fcn.graded(1, steps, gamma))
        rungs.append((seconds, reached, f"{name}γ = {gamma}, {steps} steps"))
        least = min(least, reached)
        if reached < min(ERRORS) or seconds > PATIENCE or not reached < 3 * least:
            return rungs
    return rungs


def fastest(rungs, wanted):
    if met := [(seconds, text) for seconds, reached, text in rungs if reached <= wanted]:
        return "{:.3g} s ({})".format(*min(met))
    seconds, reached, text = min(rungs, key=lambda rung: rung[1])
    return f"not reached: {reached:.1e} in {seconds:.2g} s ({text})"


logging.disable()
ours([0, 1])  # compiles the forms
our_rungs = [rung for gamma in (3, 4) for rung in ladder("", ours, gamma)]
their_rungs = [
    rung
    for kind, gammas in ((caputo.Trapezoidal, (2, 2.5, 3, 4)), (caputo.L1, (3,)))
    for gamma in gammas
    for rung in ladder(f"{kind.__name__}, ", theirs(kind), gamma)
]
heading("Error", "pycaputo", "fcn-fem, graded", "fcn-fem, adaptive")
for wanted in ERRORS:
    unaided = [(*timed(ours, fcn.adaptive(1, wanted)), "no tuning")]
    row(f"{wanted:.0e}", *(fastest(r, wanted) for r in (their_rungs, our_rungs, unaided)))
