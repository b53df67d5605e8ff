"""`accuracy=` from poor meshes: its true errors, its estimates and its cost."""

import time
import warnings

import numpy as np
from reporting import HERE, heading, row, verdict

import fcn_fem as fcn
from fcn_fem.studies.accuracy.discretisation import Discretisation
from support.accuracy_cases import CASES, judged

ROUNDING = 1e-8  # of the independent answers
RELEASE = {"mass": fcn.Total(), "released": "1 - mass/mass_0"}
TIMES = [0.5, 2, 24]


def timed(action, repeat_below=0.0):
    """The result and the seconds. A short run is timed again, as the first may have compiled."""
    began = time.perf_counter()
    result = action()
    seconds = time.perf_counter() - began
    return timed(action) if seconds < repeat_below else (result, seconds)


def one_run(solution, observe):
    """The seconds of a run on the same mesh and levels, which shares no matrix with the search."""
    last = Discretisation(solution.problem, observe)
    problem = last.on(last.whole, last.problem.degree).problem
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: fcn.solve(problem, solution.times, observe))[1]


def measured(name, accuracy):
    case = CASES[name]
    (solution, exact, errors, estimates), seconds = timed(lambda: judged(case, accuracy), 5)
    share, cost = np.max(errors / abs(exact)) / accuracy, seconds / one_run(solution, case.observe)
    if share > 1 or cost > 5:
        print(f"({name} at {accuracy:g}: error {share:.2f} of the request, cost {cost:.1f})")
    return share, (estimates / errors)[errors > ROUNDING * abs(exact)], cost


def cases():
    lines = []
    for dimension in 1, 2, 3:
        names = [name for name, case in CASES.items() if case.dimension == dimension]
        for accuracy in (1e-2, 1e-3, 1e-5)[: 3 if dimension == 1 else 2]:
            shares, ratios, costs = zip(*(measured(name, accuracy) for name in names), strict=True)
            near = np.mean(np.abs(np.log(np.concatenate(ratios))) <= np.log(3))
            lines.append([
                f"{dimension}D, {accuracy:.0e}",
                len(names),
                verdict(f"{max(shares):.2f}", max(shares) <= 1),
                verdict(f"{near:.0%}", near >= 0.9),
                f"{np.median(costs):.1f}",
                verdict(f"{max(costs):.1f}", max(costs) <= 5),
                sum(cost > 5 for cost in costs),
            ])  # fmt: skip
    heading(
        "Request", "Cases", "Largest error over the request", "Estimates within 3×",
        "Median cost", "Largest cost", "Costs over 5",
    )  # fmt: skip
    for line in lines:
        row(*line)


def tablet():
    def run(grid, refinements=0, degree=1, **options):
        problem = fcn.Problem(
            fcn.read_mesh(HERE.parent / "meshes/tablet.msh").refine(refinements),
            alpha=0.8,
            diffusivity={"core": 0.9, "coating": 0.09},
            initial={"core": 0.5, "coating": 0},
            degree=degree,
        )
        solution, seconds = timed(lambda: fcn.solve(problem, grid, RELEASE, **options))
        values = np.interp(TIMES, solution.times, solution.series["released"])
        return solution, values, seconds

    # Quadratic elements on the halved mesh differ from this by 2e-4.
    exact = run(fcn.graded(24, 400, 3, stops=TIMES), degree=3)[1]
    runs = {"accuracy=1e-2": run(fcn.adaptive(24, stops=TIMES), accuracy={"released": 1e-2})}
    with warnings.catch_warnings(action="ignore"):
        for times in range(4):
            runs[f"refine({times})"] = last = run(runs["accuracy=1e-2"][0].times, times)
            if abs(last[1] / exact - 1).max() <= 1e-2:
                break
    heading("Tablet", "Unknowns", "Seconds", "Largest error at t = 0.5, 2 and 24")
    for label, (solution, values, seconds) in runs.items():
        error = f"{abs(values / exact - 1).max():.2%}"
        row(label, f"{solution.statistics.unknowns:,}", f"{seconds:.1f}", error)


if __name__ == "__main__":
    warnings.simplefilter("error", fcn.AccuracyWarning)
    cases()
    tablet()
