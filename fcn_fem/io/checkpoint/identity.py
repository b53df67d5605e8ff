"""What must stay the same for a run to be resumed, in plain values, and what has not."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from fcn_fem.fem.forms.system import FormSystem
from fcn_fem.solver.record import Record
from fcn_fem.solver.run import Run

TOLERANCE = 1e-9  # of a fingerprint


def identity(run: Run, record: Record) -> dict[str, dict[str, Any]]:
    """All but the nodes and the data, which are compared by their values."""
    settings = run.system.settings()
    settings["model"] |= {
        "scheme": run.scheme.name,
        "weighted_source": run.weighted_source,
        "fast": run.fast,
        "grid": run.grid.kind,
    }
    return plain(settings | {"observables": record.observe})


def observed_expressions(run: Run, record: Record) -> dict[str, Any]:
    """The fingerprint of each observable's `of`, which has no text to compare. Collective."""
    if not isinstance(run.system, FormSystem):
        return {}
    given = {name: getattr(entry, "of", None) for name, entry in record.observe.items()}
    sums = run.system.fingerprints.of_expression
    return {name: sums(of) for name, of in given.items() if isinstance(of, ufl.core.expr.Expr)}


def changed_data(saved: dict[str, Any], present: dict[str, Any]) -> list[str]:
    """The names of the data that differ between two fingerprints."""

    def same(name: str) -> bool:
        if name not in saved or name not in present:
            return False
        kinds = saved[name].keys() & present[name].keys()
        return all(_close(np.array(saved[name][k]), np.array(present[name][k])) for k in kinds)

    return [name for name in saved | present if not same(name)]


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape:
        return not a.any() and not b.any()
    return not (np.abs(a[0] - b[0]) > TOLERANCE * np.maximum(a[1], b[1])).any()


def changes(saved: dict[str, Any], present: dict[str, Any]) -> list[str]:
    """A phrase for each entry that differs."""
    return [
        _change(name, saved.get(name), present.get(name))
        for name in saved | present
        if not _same(saved.get(name), present.get(name))
    ]


def _change(name: str, old: Any, new: Any) -> str:
    """Of two long lists, the first entries that differ."""
    if (
        isinstance(old, list)
        and isinstance(new, list)
        and len(old) == len(new)
        and len(repr(old)) > 80
    ):
        i = next(i for i in range(len(old)) if not _same(old[i], new[i]))
        return _change(f"entry {i + 1} of {name}", old[i], new[i])
    return f"{name} was {_shown(old)} and is {_shown(new)}"


def plain(value: Any) -> Any:
    """As JSON gives it back. Defaults are left out, so that observables may gain options."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if dataclasses.is_dataclass(value):
        given = {f.name: (getattr(value, f.name), f.default) for f in dataclasses.fields(value)}
        options = {k: v for k, (v, default) in given.items() if plain(v) != plain(default)}
        return plain({type(value).__name__: options})
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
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
