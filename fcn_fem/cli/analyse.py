"""`fcn-fem analyse`: the theory of the scheme, on the time grid of a case."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import fcn_fem as fcn
from fcn_fem import analysis
from fcn_fem.analysis.arguments import dense_levels, theory_order
from fcn_fem.cli.arguments import add_picture_arguments
from fcn_fem.errors import positive
from fcn_fem.io.pictures import ANALYSIS_PICTURE
from fcn_fem.plotting.analysis import analysis_figure
from fcn_fem.time.adaptive import Adaptive

NAME = "analysis.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_picture_arguments(parser, NAME)
    parser.add_argument(
        "--sigma", type=float, help="the solution behaves like t^SIGMA (default: alpha)"
    )


def run(arguments: argparse.Namespace) -> None:
    from fcn_fem.parallel import on_root

    case = fcn.read_case(arguments.case, arguments.settings)
    path, comm = Path(arguments.output or case.folder, NAME), case.problem.domain.comm
    on_root(comm, ANALYSIS_PICTURE.target(path, arguments.overwrite).check_ahead)
    with case.source.locating():
        alpha = theory_order(case.problem._orders)
        sigma = alpha if arguments.sigma is None else positive("--sigma", arguments.sigma)
        levels, kappa, notes = _as_run(case)
    scheme = case.options.get("scheme", "alikhanov")

    def analyse() -> None:
        gamma = case.table["time"].get("gamma")
        print(analysis.report(levels, alpha, scheme, kappa=kappa, sigma=sigma, gamma=gamma))
        profile, bound = analysis.Profile.power(sigma), None
        if scheme == "alikhanov":
            errors = analysis.consistency(levels, alpha, profile)
            truncation, bound = errors.truncation, errors.ecs_bound
            for name, check in errors.checks.items():
                print(f"  {name:<11} {check}")
        else:
            truncation = analysis.truncation_error(levels, alpha, profile, scheme)
        picture = analysis_figure(levels, alpha, scheme, sigma, truncation, bound)
        ANALYSIS_PICTURE.save(picture, path, arguments.overwrite)

    on_root(comm, analyse)
    print("", *notes, f"The picture is {path}", sep="\n")


def _as_run(case: Any) -> tuple[np.ndarray, float, list[str]]:
    """The levels that a run takes, the most that kappa / capacity reaches, and any caveats."""
    from fcn_fem.solver.run import Run

    prepared, notes = Run(case.problem, case.grid, case.times or (), **case.options), []
    levels = prepared.grid
    if isinstance(levels, Adaptive):
        levels = fcn.solve(case.problem, levels, **case.options).times
        notes.append("The grid is the one that an adaptive run of the case chooses.")
    levels, system = dense_levels(levels), prepared.system
    is_steady = system.model.kappa.is_steady and system.model.capacity.is_steady
    kappa = max(prepared.engine.guard.bound(t) for t in (levels[-1:] if is_steady else levels[1:]))
    if system.reaction is not None or not system.model.velocity.is_zero:
        notes.append("The step limit leaves out reaction and velocity, which no theorem covers.")
    if damped := prepared.statistics.damped_steps:
        notes.append(f"A run takes its first {damped} steps with L1, which the report leaves out.")
    return levels, kappa, notes
