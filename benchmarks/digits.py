"""`accuracy=` from poor meshes: its true errors, its estimates and its cost."""

import time
import warnings

import numpy as np
from reporting import HERE, heading, row, verdict

import fcn_fem as fcn
from fcn_fem.solver.mesh_check import MeshCheck
from fcn_fem.solver.solution import completed, prepared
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


def mesh_check():
    """The time inside the check, as a share of the rest of the same run."""
    tablet = fcn.read_mesh(HERE.parent / "meshes/tablet.msh")
    coated = {"diffusivity": {"core": 0.9, "coating": 0.09}, "initial": {"core": 0.5, "coating": 0}}
    problems = {
        "201 unknowns, resolved": fcn.Problem(fcn.box([200]), 0.5, initial=1),
        "41 unknowns, too coarse": fcn.Problem(fcn.box([40]), 0.6, initial=1, diffusivity=1e-5),
        "96², resolved": fcn.Problem(fcn.box([96, 96]), 0.5, initial=1),
        "96², smooth and slow": fcn.Problem(
            fcn.box([96, 96]), 0.5, initial="sin(pi*x)*sin(pi*y)", diffusivity=1e-6
        ),
        "Tablet, too coarse": fcn.Problem(tablet, 0.8, lumped=True, **coated),
    }

    class Timed(MeshCheck):
        seconds = 0.0

        def write(self, step):
            self.seconds += timed(lambda: MeshCheck.write(self, step))[1]

    def share(problem):
        def run():
            grid = fcn.graded(24, 200, 3, stops=TIMES)
            completed(prepared(problem.replace(), grid, RELEASE), [check])

        check = Timed()
        seconds = timed(run)[1]
        return check.seconds / (seconds - check.seconds)

    heading("Check of the mesh, 200 steps", "Adds")
    with warnings.catch_warnings(action="ignore"):
        for label, problem in problems.items():
            added = np.median([share(problem) for _ in range(5)])
            row(label, verdict(f"{added:.1%}", added < 0.05))


if __name__ == "__main__":
    warnings.simplefilter("error", fcn.AccuracyWarning)
    mesh_check()
    cases()
    tablet()
