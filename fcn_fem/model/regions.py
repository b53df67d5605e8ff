"""Sharing out the cells among the regions that data name."""

from typing import Any

import numpy as np
from dolfinx import mesh

from fcn_fem.errors import InputError
from fcn_fem.mesh import Domain
from fcn_fem.parallel import together

REST = "*"


def entity_mask(domain: Domain, dimension: int, entities: Any = ()) -> np.ndarray:
    """True at `entities`, among the owned and ghost entities of that dimension."""
    index_map = domain.mesh.topology.index_map(dimension)
    mask = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
    mask[np.asarray(entities, dtype=int)] = True
    return mask


def midpoints(domain: Domain, dimension: int, entities: np.ndarray) -> np.ndarray:
    domain.mesh.topology.create_connectivity(dimension, domain.dimension)
    points = mesh.compute_midpoints(domain.mesh, dimension, entities.astype(np.int32))
    return points[:, : domain.dimension]


def place(domain: Domain, dimension: int, mask: np.ndarray) -> str:
    """The middle of the first entity in `mask`, for a message."""
    point = midpoints(domain, dimension, np.flatnonzero(mask)[:1])[0]
    return f"({', '.join(f'{value:.6g}' for value in point)})"


def region_cells(domain: Domain, name: str, key: Any) -> np.ndarray:
    try:
        return domain.cells(key)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def cells_by_region(domain: Domain, name: str, keys: list[Any]) -> dict[Any, np.ndarray]:
    """A mask of cells for each key, if together they cover each cell once. Collective."""
    dimension = domain.dimension
    masks: dict[Any, np.ndarray] = {}
    covered = entity_mask(domain, dimension)
    domain.mesh.topology.create_connectivity(dimension, dimension)
    with together(domain.comm):
        for key in (key for key in keys if key != REST):
            mask = entity_mask(domain, dimension, region_cells(domain, name, key))
            for other, others in masks.items():
                if (both := mask & others).any():
                    raise InputError(
                        f"{name}: the regions {other!r} and {key!r} overlap at "
                        f"{place(domain, dimension, both)}; expected one value for each cell"
                    )
            masks[key] = mask
            covered |= mask
    if REST in keys:
        return masks | {REST: ~covered}
    bare = [group.label for group in domain.regions if not covered[group.entities].all()]
    labels = dict.fromkeys(label for found in domain.comm.allgather(bare) for label in found)
    with together(domain.comm):
        if not covered.all():
            what = f"region {', '.join(map(repr, labels))}" if labels else "cells in no region"
            raise InputError(
                f"{name}: no value for {what}, as at {place(domain, dimension, ~covered)}; "
                f"give one, or name the rest of the mesh {REST!r}"
            )
    return masks
