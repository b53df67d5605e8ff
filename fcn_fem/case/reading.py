"""Reading a case file."""

import math
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import fcn_fem as fcn
from fcn_fem.case import sections
from fcn_fem.case.footprint import Job
from fcn_fem.case.keys import BadKey, check_forms, check_keys, equations, form_of
from fcn_fem.case.settings import apply_setting
from fcn_fem.case.source import BACKSLASH, Source
from fcn_fem.errors import count, positive, unknown, warn
from fcn_fem.parallel import on_root
from fcn_fem.text import read_text
from fcn_fem.time.adaptive.request import DEFAULT_TOLERANCE
from fcn_fem.time.control import as_grid
from fcn_fem.time.grids import checked_stops

DEFAULT_OUTPUT = {"folder": "results", "checkpoint_seconds": 600.0}


@dataclass(frozen=True, eq=False)
class Case:
    """A case, ready for `solve(case.problem, case.grid, case.observe, **case.options)`.

    `table` is its content after the settings, with absolute paths, so that it can be saved as a
    case file anywhere. `folder`, `times` (None if not given) and `checkpoint_seconds` are for
    `Results`.
    """

    path: Path
    table: dict[str, Any] = field(repr=False)
    problem: Any = field(repr=False)
    grid: Any = field(repr=False)
    observe: dict[str, Any] = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    folder: Path
    times: list[float] | None
    checkpoint_seconds: float
    source: Source = field(repr=False)


def read_case(path: str | os.PathLike[str], settings: Iterable[str] = ()) -> Case:
    """The case in a TOML file, changed by `settings` such as "time.steps=400". Collective.

    Paths in the case are relative to its file. A job that cannot fit in memory is refused.
    """
    source = Source(os.fspath(path), on_root(MPI.COMM_WORLD, lambda: read_text(path, "case file")))
    table = source.table()
    with source.locating():
        check_keys(table)
    declared = list(table.get("parameters", {}))
    for setting in [settings] if isinstance(settings, str) else settings:
        source.overridden[apply_setting(table, setting)] = setting
    with source.locating():
        check_keys(table)
        _complete(table, Path(path).absolute().parent)
        check_forms(table)
        grid, output = sections.grid_from(table["time"]), table["output"]
        end = as_grid(grid).end
        checked_stops("times", output.get("times", ()), end)
        seconds = positive("checkpoint_seconds", output["checkpoint_seconds"])
        problem = sections.problem_from(table, _domain(table))
        _question_unused_parameters(table, declared)
        observe = sections.observables_from(table.get("observe", {}))
        options = sections.options_from(table, observe)
    return Case(
        path=Path(path),
        table=table,
        problem=problem,
        grid=grid,
        observe=observe,
        options=options,
        folder=Path(output["folder"]),
        times=output.get("times"),
        checkpoint_seconds=seconds,
        source=source,
    )


def _complete(table: dict[str, Any], home: Path) -> None:
    """Insist on the keys that have no default, fill in the others, and resolve the paths."""
    mesh, model, time = (table.setdefault(section, {}) for section in ("mesh", "model", "time"))
    if form_of("mesh", mesh) is None:
        raise BadKey(("mesh",), '[mesh] needs a file, as in file = "part.msh", or cells = [64, 64]')
    orders = {"alpha", "memory"}
    is_needed = any(
        orders.isdisjoint(entry) for entry in (table.get("species") or {"u": {}}).values()
    )
    if is_needed and orders.isdisjoint(model):
        raise BadKey(("model",), "[model] needs alpha, the order of the time derivative, or memory")
    for path in (path for path, entry in equations(table) if orders <= entry.keys()):
        raise BadKey(
            (*path, "alpha"),
            f"{'.'.join(path)}: alpha cannot be used with memory; write it as a term, as in "
            "{ order = 0.6 }",
        )
    if "end" not in time and "levels" not in time:
        raise BadKey(("time",), "[time] needs an end, as in end = 1.0")
    if form_of("time", time) is None:
        time["tolerance"] = DEFAULT_TOLERANCE
    table["output"] = DEFAULT_OUTPUT | table.get("output", {})
    for section, key in (("mesh", "file"), ("output", "folder")):
        if (name := table[section].get(key)) is None:
            continue
        if re.search(r"[\\\x00-\x1f]", name):  # TOML has turned the \t of a\tablet into a tab
            raise BadKey((section, key), f"{section}.{key}: {BACKSLASH}")
        # Text is read with composed accents, whereas macOS names files with separate ones.
        spellings = [
            home / os.path.expanduser(n) for n in (name, unicodedata.normalize("NFD", name))
        ]
        table[section][key] = os.path.realpath(
            next(filter(os.path.exists, spellings), spellings[0])
        )


def _domain(table: dict[str, Any]) -> Any:
    """The mesh, made only if the whole job has room. Collective."""
    mesh = dict(table["mesh"])
    refinements = count("refine", mesh.pop("refine", 0), least=0)
    if "file" in mesh:
        domain = fcn.read_mesh(mesh.pop("file"), **mesh)
        Job.on(domain, table).refined(refinements).require_room()
        return domain.refine(refinements)
    if 1 <= (dimension := len(mesh["cells"])) <= 3:
        is_simplex = mesh.get("cell") not in ("quadrilateral", "hexahedron")
        cells = math.prod(count("cells", parts) for parts in mesh["cells"])
        cells *= math.factorial(dimension) if is_simplex else 1
        Job(table, dimension, is_simplex, cells).refined(refinements).require_room()
    return fcn.box(**mesh).refine(refinements)


def _question_unused_parameters(table: dict[str, Any], declared: list[str]) -> None:
    """A parameter that no expression holds is most likely misspelt."""
    texts = [
        text
        for section in ("model", "species", "boundary", "observe")
        for text in _texts(table, section)
    ]
    used = set(re.findall(r"[^\W\d]\w*", unicodedata.normalize("NFKC", " ".join(texts))))
    for name in table.get("parameters", {}):
        if unicodedata.normalize("NFKC", name) in used:
            continue
        if name not in declared:
            raise BadKey(("parameters", name), unknown("parameter", name, declared))
        warn(f"the parameter {name} has no effect, because no expression uses it")


def _texts(parent: Any, key: Any) -> Iterator[str]:
    """All that may be an expression. Orders and boundaries are keys that can be."""
    value = parent.get(key) if isinstance(parent, dict) else parent[key]
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for inner in value if isinstance(value, dict) else range(len(value)):
            if key in ("alpha", "boundary"):
                yield str(inner)
            yield from _texts(value, inner)
