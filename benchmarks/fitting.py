"""Fits to curves from Laplace inversion: from far starts, and with 2% noise."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product

import numpy as np
from reporting import heading, row, verdict

import fcn_fem as fcn
from support.release_curves import BODIES, OBSERVE, released

TRUTH, TIMES = {"alpha": 0.6, "D": 0.1}, np.geomspace(0.05, 20, 20)
STARTS = list(product((0.3, 0.9), (0.1 / 30, 0.1 * 30)))


@cache
def exact(body):
    return released(BODIES[body][1], TIMES, *TRUTH.values())


def from_afar(body, start):
    data = {"t": TIMES, "released": exact(body)}
    result = fcn.fit(BODIES[body][0](*start), data, [*TRUTH], OBSERVE)
    return max(abs(result.values[name] / TRUTH[name] - 1) for name in TRUTH), result.runs["total"]


def covered(body, gives_deviations, seed):
    deviations = 0.02 * exact(body)
    noise = deviations * np.random.default_rng(seed).standard_normal(len(TIMES))
    data = {"t": TIMES, "released": exact(body) + noise}
    data |= {"released_sd": deviations} if gives_deviations else {}
    with warnings.catch_warnings(action="ignore"):
        problem, grid = BODIES[body][0](0.7, 0.2), fcn.graded(20, 100, 4)
        found = fcn.fit(problem, data, [*TRUTH], OBSERVE, grid=grid).parameters
    return [found[name].low <= TRUTH[name] <= found[name].high for name in TRUTH]


if __name__ == "__main__":
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        heading("No noise", "Largest error in α or D", "Most runs")
        for body in BODIES:
            error, runs = np.max(list(pool.map(from_afar, [body] * len(STARTS), STARTS)), axis=0)
            row(body, verdict(f"{error:.2%}", error <= 5e-3), verdict(f"{runs:.0f}", runs <= 60))

        heading("2% noise, 100 trials", "Deviations", "Intervals that cover α", "Cover D")
        for body, given in product(BODIES, (True, False)):
            counts = np.sum(list(pool.map(covered, [body] * 100, [given] * 100, range(100))), 0)
            texts = [verdict(str(count), 90 <= count <= 99) for count in counts]
            row(body, "given" if given else "not given", *texts)
