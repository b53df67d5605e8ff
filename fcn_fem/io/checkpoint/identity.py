"""What must stay the same for a run to be resumed, in plain values, and what has not."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from fcn_fem.solver.record import Record
from fcn_fem.solver.run import Run
from fcn_fem.time.adaptive import Adaptive
from fcn_fem.time.schemes import SCHEMES

ARGUMENTS = ("degree", "coordinates", "projection", "lumped", "stabilise", "quadrature_degree")


def identity(run: Run, record: Record) -> dict[str, dict[str, Any]]:
    """All but the nodes and the data, which are compared by their values."""
    problem, orders, topology = run.problem, run.orders, run.space.mesh.topology
    is_single = orders.weights == (1.0,)
    settings = {
        "alpha": orders.values[0] if is_single else [orders.values, orders.weights],
        **{name: getattr(problem, name) for name in ARGUMENTS},
        "scheme": next(name for name, scheme in SCHEMES.items() if scheme is run.scheme),
        "weighted_source": run.weighted_source,
        "fast": run.fast,
        "grid": "adaptive" if isinstance(run.grid, Adaptive) else "fixed",
    }
    for part in run.system.model.boundary.parts:
        settings[f"boundary {part.key!r}"] = type(part.condition).__name__
    mesh = {
        "cell shape": topology.cell_name(),
        "cell count": topology.index_map(topology.dim).size_global,
        "regions": sorted(str(group.label) for group in problem.domain.regions),
    }
    parts = {"mesh": mesh, "model": settings, "parameters": problem.parameters}
    return _plain(parts | {"observables": record.observe})


def changes(saved: dict[str, Any], present: dict[str, Any]) -> list[str]:
    """A phrase for each entry that differs."""
    return [
        f"{name} was {_shown(saved.get(name))} and is {_shown(present.get(name))}"
        for name in saved | present
        if not _same(saved.get(name), present.get(name))
    ]


def _plain(value: Any) -> Any:
    """As JSON gives it back. Defaults are left out, so that observables may gain options."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if dataclasses.is_dataclass(value):
        given = {f.name: (getattr(value, f.name), f.default) for f in dataclasses.fields(value)}
        options = {k: v for k, (v, default) in given.items() if _plain(v) != _plain(default)}
        return _plain({type(value).__name__: options})
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, str):
        return " ".join(value.split())
    if isinstance(value, int | None):
        return value
    return float(value) if isinstance(value, numbers.Real) else "a function"


def _same(a: Any, b: Any) -> bool:
    """But for rounding, as in the Gauss rule of a distributed order on another machine."""
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return abs(a - b) <= 1e-12 * abs(a)
    return bool(a == b)


def _shown(value: Any) -> str:
    if isinstance(value, dict) and len(value) == 1:
        ((kind, options),) = value.items()
        if isinstance(options, dict):
            return f"{kind}({', '.join(f'{k}={v!r:.60}' for k, v in options.items())})"
    return "not given" if value is None else f"{value!r:.80}"
