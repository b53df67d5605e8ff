"""Time-fractional diffusion with the second-order Alikhanov scheme, on DOLFINx.

Names load on first use, so that the grids and `fcn_fem.analysis` work without DOLFINx.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ["AccuracyWarning", "InputError", "SolverError"],
    "time.grids": ["graded", "two_part", "uniform"],
    "time.adaptive.request": ["adaptive"],
    "mesh": ["Domain", "box", "read_mesh"],
    "model.conditions": ["Dirichlet", "Neumann", "Robin"],
    "model.problem": ["Problem", "distributed"],
    "model.species": ["Species"],
    "model.memory": ["Caputo", "Exchange", "Tempered"],
    "model.forms": ["Dt", "FormProblem"],
    "solver.step": ["Step"],
    "solver.solution": ["Solution", "march"],
    "observables.values": ["Error", "Maximum", "Mean", "Minimum", "Norm", "Probe", "Total"],
    "observables.flux": ["Flux"],
    "io.results": ["Results"],
    "io.snapshots": ["Snapshots"],
    "studies.solving": ["solve"],
    "studies.convergence": ["converge"],
    "studies.fitting": ["fit"],
    "case.reading": ["read_case"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name == "analysis":
        return importlib.import_module("fcn_fem.analysis")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'fcn_fem' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fcn_fem.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "analysis"]
