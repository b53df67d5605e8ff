"""Adaptive runs against exact answers, and against the best graded grids."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

from reporting import heading, row, save, verdict

import fcn_fem as fcn
from fcn_fem.plotting.figures import figure
from support.adaptive_cases import CASES, fewest_graded_steps

ALPHAS, TOLERANCES = (0.1, 0.3, 0.5, 0.8, 0.99, 1), (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
SMOOTH = ("one mode", "growing")


def cell(key):
    """The true error, the steps, the estimate, and the steps of the best graded grid."""
    name, alpha, tolerance = key
    case, fewest = CASES[name](alpha), None
    with warnings.catch_warnings(action="ignore"):
        error, solution = case.true_error(fcn.adaptive(case.end, tolerance))
        if name in SMOOTH and tolerance <= 1e-3:
            gammas = sorted({max(1, share / alpha) for share in (0.8, 1, 1.2, 1.5, 1.75, 2, 2.5)})
            fewest = fewest_graded_steps(case, tolerance, gammas[::-1])
    return error, solution.statistics.steps, solution.statistics.error_estimate, fewest


def draw(cells):
    picture = figure(10, 5.6)
    panels = picture.subplots(2, 3, sharey=True)
    for axes, name in zip(panels.flat, CASES, strict=True):
        for alpha in ALPHAS:
            errors, steps, *_ = zip(*(cells[name, alpha, tol] for tol in TOLERANCES), strict=True)
            axes.loglog(steps, errors, ".-", label=f"α = {alpha}")
        axes.set(title=name, yticks=TOLERANCES, ylim=(3e-8, 2e-2))
        axes.grid(axis="y")
    picture.supxlabel("steps")
    picture.supylabel("true error, for tolerances 1e-2 to 1e-6")
    panels[0, 0].legend(fontsize="small")
    save(picture, "work-precision.png")


if __name__ == "__main__":
    keys = list(product(CASES, ALPHAS, TOLERANCES))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        cells = dict(zip(keys, pool.map(cell, keys), strict=True))

    heading("True error / tolerance", *(f"α = {alpha}" for alpha in ALPHAS))
    for name in CASES:
        shares = [[cells[name, a, tol][0] / tol for tol in TOLERANCES] for a in ALPHAS]
        row(name, *(verdict(f"{min(s):.2f}–{max(s):.2f}", max(s) <= 1) for s in shares))

    heading("From 1e-3 down", *(f"α = {alpha}" for alpha in ALPHAS))
    measures = {"steps / best graded": (1, 3), "estimate / true error": (2, 0)}
    for name, (title, (i, j)) in product(SMOOTH, measures.items()):
        found = [[cells[name, alpha, tol] for tol in TOLERANCES[1:]] for alpha in ALPHAS]
        ratios = [sorted(entry[i] / entry[j] for entry in column) for column in found]
        texts = [verdict(f"{r[0]:.1f}–{r[-1]:.1f}", r[0] >= 1 / 3 and r[-1] <= 3) for r in ratios]
        row(f"{name}: {title}", *texts)
    draw(cells)
