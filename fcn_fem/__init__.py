"""Time-fractional diffusion with the second-order Alikhanov scheme, on DOLFINx.

Names load on first use, so that the grids and `fcn_fem.analysis` work without DOLFINx.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ["AccuracyWarning", "InputError", "SolverError"],
    "time.grids": ["graded", "two_part", "uniform"],
    "time.adaptive": ["adaptive"],
    "space.meshes": ["Domain", "box", "read_mesh"],
    "space.conditions": ["Dirichlet", "Neumann", "Robin"],
    "solver.problem": ["Problem", "distributed"],
    "solver.step": ["Step"],
    "solver.solution": ["Solution", "march", "solve"],
    "output.observables": ["Error", "Maximum", "Mean", "Minimum", "Norm", "Probe", "Total"],
    "output.flux": ["Flux"],
    "output.results": ["Results"],
    "output.snapshots": ["Snapshots"],
    "output.convergence": ["converge"],
    "fitting": ["fit"],
    "cli.case": ["read_case"],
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
