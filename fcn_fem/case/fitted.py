"""A case before a fit, and after it."""

import copy
import os
import re
from pathlib import Path

from fcn_fem.case.keys import equations
from fcn_fem.case.reading import Case
from fcn_fem.case.writing import case_text
from fcn_fem.errors import InputError
from fcn_fem.studies.fitting.result import Fit


def check_fittable(case: Case, vary: list[str]) -> None:
    if not case.observe:
        raise InputError(f"{case.path}: a fit needs an [observe] entry for each measured column")
    # Such a weight becomes numbers when the case is read, so a fit would not see it change.
    orders = [equation.get("alpha") for _, equation in equations(case.table)]
    weights = [str(alpha.get("distributed", "")) for alpha in orders if isinstance(alpha, dict)]
    for name in re.findall(r"[^\W\d]\w*", " ".join(weights)):
        if name in vary and name != "alpha":
            raise InputError(f"--vary: {name} is in a distributed order's weight, which is fixed")


def fitted_case(case: Case, result: Fit, folder: Path) -> bytes:
    """The case with the fitted values, as a file to keep in `folder`."""
    table = copy.deepcopy(case.table)
    for name, value in result.values.items():
        table["parameters" if name in case.problem.parameters else "model"][name] = value
    if "tolerance" in table["time"]:
        table["time"]["end"] = max(table["time"]["end"], float(result.data.times.max()))
    if "accuracy" in table:  # it is to hold where it did in the fit
        stops = {*table["time"].get("stops", ()), *result.data.times.tolist()} - {0}
        table["time"]["stops"] = sorted(stops)
    # Relative paths, so that the folder can move with its project, and a run stays inside it.
    table["output"]["folder"] = "results"
    if "file" in table["mesh"]:
        mesh, home = Path(table["mesh"]["file"]), folder.resolve()
        if Path(os.path.commonpath([mesh, home])) != Path(mesh.anchor):
            table["mesh"]["file"] = os.path.relpath(mesh, home)
    remarks = "".join(f"# {line}\n" for line in str(result).splitlines())
    return f"{remarks}\n{case_text(table)}".encode()
