"""Groups from the DOLFINx mesh tags of a user's own mesh."""

import numbers
import unicodedata
from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np

from fcn_fem.errors import InputError, unknown
from fcn_fem.mesh.groups import Group
from fcn_fem.parallel import together


def groups_from_tags(
    mesh: dolfinx.mesh.Mesh,
    dimension: int,
    tags: dolfinx.mesh.MeshTags | None,
    names: Mapping[str, int] | None,
    argument: str,
) -> list[Group]:
    """One group for each value that any rank holds, and for each further name. Collective."""
    with together(mesh.comm):
        indices, values = _checked(mesh, dimension, tags, argument)
        named = _checked_names(names)
    present = sorted(set().union(*mesh.comm.allgather(np.unique(values).tolist())))
    for name, number in named.items():
        if number not in present:
            raise InputError(f"{argument} for {name!r}: {unknown('number', number, present)}")
    groups = []
    for number in present:
        entities = _on_every_holder(mesh, dimension, indices[values == number])
        aliases: list[Any] = [name for name in named if named[name] == number]
        groups += [Group(name, number, entities) for name in aliases or [None]]
    return groups


def _checked(
    mesh: dolfinx.mesh.Mesh, dimension: int, tags: Any, argument: str
) -> tuple[np.ndarray, np.ndarray]:
    if tags is None:
        return np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int64)
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        raise InputError(f"{argument}: got {type(tags).__name__}, expected MeshTags or None")
    if tags.dim != dimension:
        raise InputError(f"{argument}: got tags of dimension {tags.dim}, expected {dimension}")
    if tags.topology.index_map(0) is not mesh.topology.index_map(0):
        raise InputError(f"{argument}: got the tags of another mesh")
    index_map = mesh.topology.index_map(dimension)
    if np.any((tags.indices < 0) | (tags.indices >= index_map.size_local + index_map.num_ghosts)):
        raise InputError(f"{argument}: got an index that the mesh does not have")
    if not np.all(np.isfinite(tags.values) & (tags.values == np.round(tags.values))):
        raise InputError(f"{argument}: got values that are not whole numbers")
    return tags.indices, tags.values.astype(np.int64)


def _checked_names(names: Any) -> dict[str, int]:
    if names is None:
        return {}
    if not isinstance(names, Mapping) or not all(
        isinstance(name, str) and isinstance(number, numbers.Integral)
        for name, number in names.items()
    ):
        raise InputError(
            f"names of regions or boundaries: got {names!r}, expected {{name: number}}"
        )
    return {unicodedata.normalize("NFC", name): int(number) for name, number in names.items()}


def _on_every_holder(mesh: dolfinx.mesh.Mesh, dimension: int, entities: np.ndarray) -> np.ndarray:
    """The local entities that any rank lists: users often tag only those they own. Collective."""
    if mesh.comm.size == 1:
        return np.unique(entities)
    marks = dolfinx.la.vector(mesh.topology.index_map(dimension), dtype=np.float64)
    marks.array[entities] = 1
    marks.scatter_reverse(dolfinx.la.InsertMode.add)
    marks.scatter_forward()
    return np.flatnonzero(marks.array)
