"""`fcn-fem run`: solve a case and write its results."""

import argparse
import os

import fcn_fem as fcn
from fcn_fem.cli.arguments import add_case_arguments
from fcn_fem.cli.summary import summary
from fcn_fem.errors import InputError, SolverError, noting_warnings
from fcn_fem.io.files import REFINED_MESH


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser, output="the folder for the results, in place of the case's own")
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    earlier.add_argument("--overwrite", action="store_true", help="replace earlier results")


def run(arguments: argparse.Namespace) -> None:
    doubts: list[str] = []
    with noting_warnings(doubts):
        case = fcn.read_case(arguments.case, arguments.settings)
    folder = arguments.output or case.folder
    case.table["output"]["folder"] = os.path.realpath(folder)
    own_mesh = os.path.join(case.table["output"]["folder"], REFINED_MESH)
    if "accuracy" in case.options and case.table["mesh"].get("file") == own_mesh:
        raise InputError(f"{own_mesh!r} is the input, and would be replaced; choose another folder")
    results = fcn.Results(
        folder,
        case.times,
        checkpoint_seconds=case.checkpoint_seconds,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        case=case.table,
    )
    results.warnings += doubts
    try:
        with case.source.locating():
            solution = fcn.solve(
                case.problem, case.grid, case.observe, output=results, progress=True, **case.options
            )
    except SolverError as error:
        if error.solution is None:
            raise
        raise SolverError(f"{error}. The results so far are in {folder}") from None
    print("\n".join(summary(solution)))
    print(f"The results are in {folder}")
