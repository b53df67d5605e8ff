"""Numerical evidence, not proof, on two questions that the paper leaves open.

How far past 7/4 can the step ratio go before each kernel property fails? And do the kernels of
the L1-2 formula meet the assumptions A1 and A2?
"""

from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import fcn_fem as fcn

ALPHAS = [0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95]
PROPERTIES = ["III", "II", "A2", "I upper", "I lower"]


def searched_grids(ratio):
    """One cut, steady shrinking, and two or three cuts before a step 1,000 times as long."""
    patterns = [[ratio], [ratio] * 4, *([ratio, m, ratio, 1e-3] for m in (1, 1.5, ratio))]
    return [np.cumsum([0, 1, *np.cumprod(1 / np.array(ratios))]) for ratios in patterns]


@cache
def margins(ratio, alpha):
    reports = [fcn.analysis.report(grid, alpha) for grid in searched_grids(ratio)]
    return {name: min(report.checks[name].margin for report in reports) for name in PROPERTIES}


def first_failure(margin, candidates):
    """Where `margin` first turns negative along `candidates`, or NaN if it never does."""
    for i, candidate in enumerate(candidates):
        if margin(candidate) < 0:
            return brentq(margin, candidates[i - 1], candidate, rtol=1e-5) if i else candidate
    return np.nan


def ratio_limits(axes):
    print("Smallest step ratio at which a property fails (nan: none up to 1,000)")
    print("alpha   ", *(f"{alpha:7}" for alpha in ALPHAS))
    ratios = np.geomspace(7 / 4, 1000, 30)
    for name in PROPERTIES:
        limits = [first_failure(lambda r, a=a, p=name: margins(r, a)[p], ratios) for a in ALPHAS]
        print(f"{name:8}", *(f"{limit:7.4g}" for limit in limits))
        axes.semilogy(ALPHAS, limits, "o-", markersize=4, label=name)
    axes.axhline(7 / 4, color="black", linestyle="--", label="7/4, proven")
    axes.set(title="Alikhanov: first failure on the grids searched", ylabel="step ratio")


def l1_2_limits(axes):
    print("\nSmallest alpha, from 0.01 up, at which the L1-2 kernels fail on 40 graded steps")
    alphas = np.linspace(0.01, 0.99, 50)
    for gamma, colour in (1, "C0"), (2, "C1"), (4, "C2"):
        grid, limits = fcn.graded(1, 40, gamma), []
        for name, style in ("A1", "--"), ("A2", "-"):

            def margin(alpha, grid=grid, name=name):
                return fcn.analysis.report(grid, alpha, "l1-2").checks[name].margin

            limits.append(f"{name} {first_failure(margin, alphas):.3f}")
            axes.plot(alphas, [*map(margin, alphas)], colour + style, label=f"{name}, γ = {gamma}")
        print(f"gamma = {gamma}:", ", ".join(limits))
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(title="L1-2: an assumption fails below 0", ylabel="margin", ylim=(-1, 1.05))


if __name__ == "__main__" and MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    for question, axes in zip((ratio_limits, l1_2_limits), figure.subplots(1, 2), strict=True):
        question(axes)
        axes.set_xlabel("α")
        axes.legend(ncols=2)
    folder = Path("results/open_questions")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "open_questions.png", dpi=130)
    print(f"\nWrote {folder / 'open_questions.png'}")
