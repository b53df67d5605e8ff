"""Finding a point in the mesh, with no absolute tolerance."""

from typing import Any

import basix
import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.mesh.quadrature import Sampler, tabulate

SLACK = 1e-7  # of a cell's size


def probe_weights(space: ScalarSpace, given: Any) -> np.ndarray:
    """The weights of the owned nodal values in the value at a point. Collective."""
    point, sampler = _point(space, given), space.sampler
    found = min(
        ((*_locate(sampler, cell, point), cell) for cell in _candidates(sampler, point)),
        key=lambda entry: entry[0],
        default=(np.inf, None, None),
    )
    distances = space.comm.allgather(found[0])
    if min(distances) > SLACK:
        spans = zip("xyz", space.low, space.high, strict=False)
        raise InputError(
            f"the probe at {point.tolist()} is outside the mesh, which lies within "
            + ", ".join(f"{low:g} <= {axis} <= {high:g}" for axis, low, high in spans)
        )
    weights = np.zeros(space.size)
    if space.comm.rank == np.argmin(distances):
        weights[sampler.dofs[found[2]]] = tabulate(sampler.element, np.array([found[1]]))[0, 0]
    return space.accumulated(weights)


def _point(space: ScalarSpace, given: Any) -> np.ndarray:
    try:
        point = np.array(given, dtype=float).reshape(-1)
    except (TypeError, ValueError):
        point = np.empty(0)
    size = space.dimension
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
