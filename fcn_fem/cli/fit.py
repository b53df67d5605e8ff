"""`fcn-fem fit`: fit a case to measured data, and write the fitted case."""

import argparse
import os
import re
import warnings
from pathlib import Path

import fcn_fem as fcn
from fcn_fem.cli.arguments import add_case_arguments
from fcn_fem.errors import AccuracyWarning, InputError, SolverError

FITTED_CASE = "fitted.toml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser, output="the folder for the fit; default: fit, beside the case")
    parser.add_argument("data", metavar="DATA", help="a CSV or .xlsx table of t and observables")
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAMES",
        help="alpha and entries of [parameters], as in alpha,D; with memory, parameters only",
    )
    parser.add_argument(
        "--bounds",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="as in D=1e-4:1, or D=1e-4: for one end; may be repeated",
    )
    parser.add_argument("--max-trials", type=int, metavar="N", help="limit the optimiser's steps")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the files of a fit, whoever wrote them"
    )


def run(arguments: argparse.Namespace) -> None:
    bounds = _bounds(arguments.bounds)
    case = fcn.read_case(arguments.case, arguments.settings)
    # These load DOLFINx and MPI, which the help does without.
    from fcn_fem.case.fitted import check_fittable, fitted_case
    from fcn_fem.parallel import on_root
    from fcn_fem.studies.fitting.files import NAMES, FitFiles, contents

    vary = ",".join(arguments.vary).replace(",", " ").split()
    check_fittable(case, vary)
    folder, comm = Path(arguments.output or case.path.parent / "fit"), case.problem.domain.mesh.comm
    files = FitFiles(folder, arguments.overwrite, (arguments.data, case.path))
    on_root(comm, lambda: files.check_ahead([*NAMES, FITTED_CASE]))
    limit = {} if arguments.max_trials is None else {"max_trials": arguments.max_trials}
    # The summary holds the warnings.
    with case.source.locating(), warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result = fcn.fit(
            case.problem,
            arguments.data,
            vary,
            case.observe,
            grid=case.grid,
            bounds=bounds,
            progress=True,
            **limit,
            **case.options,
        )
    print(result)
    label = Path(os.fsencode(arguments.data).decode(errors="replace")).name
    fitted = {FITTED_CASE: fitted_case(case, result, folder)}
    on_root(comm, lambda: files.write(contents(result, label) | fitted))
    print(
        f"The results are in {folder}. To solve the fitted case: fcn-fem run {folder / FITTED_CASE}"
    )
    if not result.converged:
        raise SolverError("the fit did not converge")


def _bounds(entries: list[str]) -> dict[str, tuple[float | None, float | None]]:
    bounds = {}
    for entry in (part for text in entries for part in re.split(r",(?=[^,:]*=)", text)):
        name, _, ends = entry.partition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in ends.split(":"))
        except ValueError:
            raise InputError(
                f"--bounds: got {entry!r}, expected NAME=LOW:HIGH, as in D=0.001:2.5"
            ) from None
        bounds[name.strip()] = low, high
    return bounds
