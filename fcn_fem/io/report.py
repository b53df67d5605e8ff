"""The account of a run in `run.json`: what was asked, with what, and how it went."""

import json
import math
import platform
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

import fcn_fem
from fcn_fem.io.files import Target, save
from fcn_fem.solver.statistics import Statistics

KEYS = {
    "status", "end", "time", "error", "warnings", "field_times", "resumed_at", "case",
    "statistics", "ranks", "versions", "layout", "accuracy",
}  # fmt: skip


def write_report(
    path: Path, status: str, end: float, statistics: Statistics, ranks: int, **entries: Any
) -> None:
    """For one rank."""
    report = {
        "status": status,
        "end": end,
        **entries,
        "statistics": asdict(statistics),
        "ranks": ranks,
        "versions": {
            "fcn_fem": fcn_fem.__version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()),
        },
    }
    text = json.dumps(_as_json(report), indent=2, ensure_ascii=False)
    save({Target(path, is_report): text.encode(errors="replace") + b"\n"})


def read_report(path: Path) -> dict[str, Any]:
    """The report of a run. Empty if the file is none, or if someone has added to it."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        report = json.loads(path.read_bytes()) if path.is_file() else {}
        if report["versions"]["fcn_fem"] and report["statistics"]["unknowns"]:
            return report if report.keys() <= KEYS else {}
    return {}


def is_report(path: Path) -> bool:
    return bool(read_report(path))


def _as_json(value: Any) -> Any:
    """Strict JSON, which has no NaN or infinity: what it cannot hold becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(entry) for entry in value]
    is_number = isinstance(value, float) and math.isfinite(value)
    return value if is_number or isinstance(value, int | str | None) else str(value)
