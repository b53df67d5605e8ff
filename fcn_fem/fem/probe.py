"""Finding a point in the mesh, with no absolute tolerance."""

from typing import Any

import basix
import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.mesh.quadrature import Sampler, tabulate
from fcn_fem.parallel import largest

SLACK = 1e-7  # of a cell's size
TIE = 1e-9  # of a cell's size: a point this near to a facet lies on it


def probe_weights(space: ScalarSpace, given: Any) -> np.ndarray:
    """The weights of the owned nodal values in the value at a point. Collective."""
    sampler, weights = space.sampler, np.zeros(space.size)
    found = cells_at(sampler, given)
    count = space.comm.allreduce(len(found))
    for cell, reference in found.items():
        weights[sampler.dofs[cell]] += tabulate(sampler.element, reference[None])[0, 0] / count
    return space.accumulated(weights)


def cells_at(sampler: Sampler, given: Any) -> dict[int, np.ndarray]:
    """The owned cells that hold a point, each with its reference coordinates there. Collective."""
    point = _point(sampler.dimension, given)
    found = {cell: _locate(sampler, cell, point) for cell in _candidates(sampler, point)}
    least = -largest(sampler.mesh.comm, -np.array([distance for distance, _ in found.values()]))
    if least > SLACK:
        spans = zip("xyz", sampler.low, sampler.high, strict=False)
        raise InputError(
            f"the probe at {point.tolist()} is outside the mesh, which lies within "
            + ", ".join(f"{low:g} <= {axis} <= {high:g}" for axis, low, high in spans)
        )
    return {cell: where for cell, (distance, where) in found.items() if distance <= least + TIE}


def _point(size: int, given: Any) -> np.ndarray:
    try:
        point = np.array(given, dtype=float).reshape(-1)
    except (TypeError, ValueError):
        point = np.empty(0)
    if not size <= len(point) <= 3 or point[size:].any() or not np.isfinite(point).all():
        raise InputError(f"the probe: got {given!r}, expected a point with {size} coordinates")
    return point[:size]


def _candidates(sampler: Sampler, point: np.ndarray) -> list[int]:
    """The owned cells whose bounding box, widened for curved sides, holds the point."""
    cells, margin = np.arange(sampler.cell_count), 1e-3 if sampler.shape.degree == 1 else 0.5
    for axis, value in zip(sampler.coordinates, point, strict=True):
        corners = axis[sampler.nodes[cells]]
        low, high = corners.min(axis=1), corners.max(axis=1)
        cells = cells[np.abs(value - (low + high) / 2) <= (0.5 + margin) * (high - low)]
    return cells.tolist()


def _locate(sampler: Sampler, cell: int, point: np.ndarray) -> tuple[float, np.ndarray]:
    """How far outside the cell the point is, and its reference coordinates, by Newton's method."""
    nodes = sampler.coordinates[:, sampler.nodes[cell]] - point[:, None]
    reference = basix.geometry(sampler.cell_type).mean(axis=0)
    for _ in range(20):
        mapped = nodes @ sampler.shape.tabulate(1, reference[None])[:, 0, :, 0].T
        change = np.linalg.lstsq(mapped[:, 1:], mapped[:, 0], rcond=None)[0]
        reference = np.clip(reference - change, -1, 2)
        if np.abs(change).max() < 1e-11:
            is_simplex = sampler.cell_type.name not in ("quadrilateral", "hexahedron")
            top = reference.sum() if is_simplex else reference.max()
            return float(max(-reference.min(), top - 1, 0)), reference
    return np.inf, reference
