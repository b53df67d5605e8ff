"""What the arguments of a problem tell as they were given, before any mesh is read."""

import itertools
import numbers
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from fcn_fem.model.memory import MemoryTerm, checked_terms, kernel_of
from fcn_fem.model.problem import Problem
from fcn_fem.time.kernels import Kernel


def occurring(names: Iterable[str], data: Any) -> list[str]:
    """Those of `names` that any text within `data` holds. A callable cannot see parameters."""
    words = set(re.findall(r"[^\W\d]\w*", _normal(" ".join(_texts(data)))))
    return [name for name in names if _normal(name) in words]


def equations_of(problem: Problem) -> list[Any]:
    """The problem and each of its species, which all have `alpha`, `memory` and the data."""
    return [problem, *(problem.species or {}).values()]


def memory_terms(problem: Problem) -> list[MemoryTerm]:
    """Those of all species."""
    given = [each.memory for each in equations_of(problem) if each.memory is not None]
    return [term for memory in given for term in checked_terms(memory)]


def is_argument(problem: Problem, name: str, argument: str) -> bool:
    """Whether the parameter is itself that argument of a memory term, in any region or species."""
    given = [getattr(term, argument, None) for term in memory_terms(problem)]
    if argument == "order":
        given += [each.alpha for each in equations_of(problem) if isinstance(each.alpha, str)]
    return _normal(name) in (_normal(text).strip() for text in _texts(given, with_keys=False))


def is_uniform(weight: Any) -> bool:
    """Whether a weight is one number, whatever the parameters are."""
    if isinstance(weight, str):
        return not occurring("xyzt", weight)
    return isinstance(weight, numbers.Real)


def kernels_by_region(term: MemoryTerm, parameters: Mapping[str, float]) -> list[Kernel]:
    """A kernel for each region that the numbers of `term` may tell apart."""
    numbers = term.numbers()
    tables = {key: table for key, table in numbers.items() if isinstance(table, Mapping)}
    kernels = []
    for regions in itertools.product(*tables.values()):
        picked = dict(zip(tables, regions, strict=True))
        # Two tables that name the same regions pair them up.
        pairs = itertools.combinations(tables, 2)
        if all(picked[a] == picked[b] for a, b in pairs if tables[a].keys() == tables[b].keys()):
            values = numbers | {key: tables[key][region] for key, region in picked.items()}
            kernels.append(kernel_of("memory", term, values, parameters))
    return kernels


def _texts(data: Any, with_keys: bool = True) -> Iterator[str]:
    """Keys count, because a boundary may be a test of position."""
    if isinstance(data, str):
        yield data
    elif isinstance(data, Mapping):
        yield from _texts([*data.values(), *(data if with_keys else ())], with_keys)
    elif is_dataclass(data):
        yield from _texts([getattr(data, field.name, None) for field in fields(data)], with_keys)
    elif isinstance(data, list | tuple):
        for entry in data:
            yield from _texts(entry, with_keys)
    elif isinstance(data, np.ndarray) and data.dtype.kind in "UO":
        yield from _texts(data.tolist(), with_keys)


def _normal(text: str) -> str:
    """As Python reads a name."""
    return unicodedata.normalize("NFKC", text)
