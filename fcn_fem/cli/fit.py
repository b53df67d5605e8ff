"""`fcn-fem fit`: fit a case to measured data, and write the fitted case."""

import argparse
import copy
import os
import re
import warnings
from pathlib import Path
from typing import Any

import fcn_fem as fcn
from fcn_fem.case.writing import case_text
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
        help="alpha and entries of [parameters], as in alpha,D",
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
    from fcn_fem.parallel import on_root
    from fcn_fem.studies.fitting.files import NAMES, FitFiles, contents

    vary = ",".join(arguments.vary).replace(",", " ").split()
    _check_case(case, vary)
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
    fitted = {FITTED_CASE: _fitted_case(case, result, folder)}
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


def _check_case(case: Any, vary: list[str]) -> None:
    if not case.observe:
        raise InputError(f"{case.path}: a fit needs an [observe] entry for each measured column")
    # Such a weight becomes numbers when the case is read, so a fit would not see it change.
    alpha = case.table["model"]["alpha"]
    weight = alpha.get("distributed", "") if isinstance(alpha, dict) else ""
    for name in re.findall(r"[^\W\d]\w*", str(weight)):
        if name in vary and name != "alpha":
            raise InputError(f"--vary: {name} is in a distributed order's weight, which is fixed")


def _fitted_case(case: Any, result: Any, folder: Path) -> bytes:
    table = copy.deepcopy(case.table)
    for name, value in result.values.items():
        table["parameters" if name in case.problem.parameters else "model"][name] = value
    if "tolerance" in table["time"]:
        table["time"]["end"] = max(table["time"]["end"], float(result.data.times.max()))
    # Relative paths, so that the folder can move with its project, and a run stays inside it.
    table["output"]["folder"] = "results"
    if "file" in table["mesh"]:
        mesh, home = Path(table["mesh"]["file"]), folder.resolve()
        if Path(os.path.commonpath([mesh, home])) != Path(mesh.anchor):
            table["mesh"]["file"] = os.path.relpath(mesh, home)
    remarks = "".join(f"# {line}\n" for line in str(result).splitlines())
    return f"{remarks}\n{case_text(table)}".encode()
