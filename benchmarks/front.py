"""The front of demos/fisher_front.py with adaptive steps. Prints one JSON line.

The mesh is that of the demo in release 0.1.0, and it runs with that release on PYTHONPATH too. The
error is the largest at the stops, against two runs on fine fixed grids, extrapolated.
"""

import json
import sys
import time

import numpy as np

import fcn_fem as fcn

STOPS = [4, 8, 12, 16, 20]


def solve(grid):
    problem = fcn.Problem(
        fcn.box(cells=[80, 40], size=[40, 20]),
        alpha=0.8,
        diffusivity=0.5,
        reaction="where((x - 18)^2 + (y - 12)^2 < 16, -u, u*(1 - u))",
        initial="exp(-(x^2 + (y - 10)^2)/4)",
        boundary={},
    )
    return fcn.solve(problem, grid, output=(fields := fcn.Snapshots(STOPS))), fields.values


def graded(steps):
    """Graded up to the first stop, and then even."""
    return np.append(4 * np.linspace(0, 1, steps) ** 2.5, np.linspace(4, 20, 2 * steps - 1)[1:])


def reference():
    coarse, fine = (solve(graded(steps))[1] for steps in (301, 601))
    return fine + (fine - coarse) / 3


if __name__ == "__main__":
    solve(fcn.uniform(20, 40))  # compiles
    start = time.perf_counter()
    solution, values = solve(fcn.adaptive(20, float(sys.argv[1])))
    seconds, exact = time.perf_counter() - start, np.load(sys.argv[2])
    error = np.linalg.norm(values - exact, axis=1).max() / np.linalg.norm(exact, axis=1).max()
    counts = {name: getattr(solution.statistics, name) for name in ("steps", "attempts", "solves")}
    print(json.dumps({"seconds": seconds, "error": error, **counts}))
