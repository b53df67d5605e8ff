"""`fcn-fem analyse`: the theory of the scheme, on the time grid of a case."""

import argparse
from pathlib import Path

import fcn_fem as fcn
from fcn_fem import analysis
from fcn_fem.cli.arguments import add_picture_arguments
from fcn_fem.errors import positive
from fcn_fem.io.pictures import ANALYSIS_PICTURE
from fcn_fem.plotting.analysis import analysis_figure

NAME = "analysis.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_picture_arguments(parser, NAME)
    parser.add_argument(
        "--sigma", type=float, help="the solution behaves like t^SIGMA (default: alpha)"
    )


def run(arguments: argparse.Namespace) -> None:
    from fcn_fem.parallel import on_root
    from fcn_fem.studies.solving import of_one_run
    from fcn_fem.studies.theory import as_run, order_of

    case = fcn.read_case(arguments.case, arguments.settings)
    options = of_one_run(case.options)
    path, comm = Path(arguments.output or case.folder, NAME), case.problem.domain.comm
    on_root(comm, ANALYSIS_PICTURE.target(path, arguments.overwrite).check_ahead)
    with case.source.locating():
        alpha = order_of(case.problem)
        sigma = alpha if arguments.sigma is None else positive("--sigma", arguments.sigma)
        levels, kappa, notes = as_run(case.problem, case.grid, case.times or (), **options)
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
