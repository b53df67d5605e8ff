"""Finding cells that touch or overlap but are not joined.

A picture shows one body, yet the solver sees an insulated wall. In a conforming mesh, an exterior
facet meets other cells only in the vertices and edges that it shares with them. So the search
needs only the surface, except for a part that lies wholly inside another.
"""

import itertools

import dolfinx
import numpy as np

from fcn_fem import compat
from fcn_fem.mesh.collisions import clipped, distances, dot, overlapping_boxes
from fcn_fem.mesh.quality import position
from fcn_fem.mesh.shapes import batches, distinct_rows
from fcn_fem.mesh.surface import Surface, cell_nodes, find_parts, gather_surface
from fcn_fem.parallel import on_root, together

SLIVER = np.radians(30)  # a hexagon leaves up to this angle to a finer polygon on its circle
CURE = (
    "mesh the parts together, so that neighbouring cells share whole facets (in gmsh: "
    "BooleanFragments, or Coherence before meshing; in Abaqus: merge the parts)"
)


def doubt_contacts(mesh: dolfinx.mesh.Mesh) -> list[str]:
    """The text of a warning if cells meet without being joined, or else nothing. Collective."""
    count, part = find_parts(mesh)
    surface = gather_surface(mesh, part)
    fault = on_root(mesh.comm, lambda: surface and (_coincident(surface) or _touching(surface)))
    if not fault and count > 1:
        fault = _nested(mesh, part, surface) or on_root(
            mesh.comm, lambda: surface and _pinned(surface)
        )
    return [fault] if fault else []


def _coincident(surface: Surface) -> str | None:
    """Different vertices at one place."""
    once = np.sort(np.unique(surface.vertices, return_index=True)[1])
    x = surface.corners.reshape(surface.vertices.size, -1)[once]
    first, which = distinct_rows(np.rint((x - x.min(axis=0)) / np.ptp(x, axis=0) * 2.0**40))
    if len(first) == len(x):
        return None
    where = position(x[first[np.argmax(np.bincount(which))]])
    return (
        f"{len(x) - len(first)} nodes coincide with others, as at {where}, so the cells there are "
        "not joined and nothing flows between them. Unless this is meant as a crack, merge the "
        f"nodes (in gmsh: Coherence Mesh) if both sides match. If not, {CURE}"
    )


def _touching(surface: Surface) -> str | None:
    """Exterior facets that meet the cells of others, or are a sliver away from them."""
    pairs = overlapping_boxes(*surface.bounds)
    closed = np.zeros(surface.vertices.shape, dtype=bool)
    for batch in batches(len(pairs), 100_000):
        facet, other = pairs[batch].T
        shared = _among(surface.vertices[facet], surface.cell_vertices[other])
        cosine = dot(surface.normals[facet], surface.normals[other])
        # Most pairs are neighbours on a smooth surface.
        suspect = (cosine < 0.5) | ~shared.any(axis=1)
        facet, other, shared, cosine = (each[suspect] for each in (facet, other, shared, cosine))
        rows, points = _samples(surface, facet, other, shared)
        gaps = distances(surface.shape, surface.degree, surface.nodes[other[rows]], points)
        meets = gaps <= np.minimum(surface.tolerance[facet[rows]], surface.tolerance[other[rows]])
        if meets.any():
            return _unjoined(points[meets][np.argmin(rows[meets])])
        opposed = cosine < -np.cos(SLIVER)
        closed[_closed_corners(surface, facet[opposed], other[opposed])] = True
    # Hanging nodes that were moved onto a curved interface leave a gap, closed at every corner of
    # the coarse facet. A notch or a slit is open at some corner of each of its facets.
    spanning = surface.corners[closed.all(axis=1)]
    return _unjoined(spanning[0].mean(axis=0)) if len(spanning) else None


def _unjoined(point: np.ndarray) -> str:
    return (
        f"cells touch or overlap without sharing nodes, as at {position(point)}, so they are not "
        "joined and nothing flows across the contact. Parts were meshed apart, or there are "
        f"hanging nodes: {CURE}"
    )


def _among(vertices: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each vertex is in the same row of `others`."""
    return np.logical_or.reduce([vertices == column[:, None] for column in others.T])


def _samples(
    surface: Surface, facet: np.ndarray, other: np.ndarray, shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points of each facet that must not be in the other's cell, and the pair that each is for.

    They are its corners, and a point between each two: where that segment crosses the cell, or
    halfway if it starts at a vertex of the cell. `shared` tells which corners are such vertices.
    """
    x = surface.corners[facet]
    # The sides of the other's box that each corner is beyond, as bits: Cohen and Sutherland's code.
    low, high = (bound[other, None] for bound in surface.bounds)
    beyond = np.concatenate([x < low, x > high], axis=2) @ 2 ** np.arange(2 * x.shape[2])
    pairs, corners = np.nonzero(~shared & (beyond == 0))
    rows, points = [pairs], [x[pairs, corners]]
    unit = np.eye(shared.shape[1])
    for a, b in itertools.combinations(range(len(unit)), 2):
        halved = np.flatnonzero(shared[:, a] ^ shared[:, b])
        free = np.flatnonzero(~(shared[:, a] | shared[:, b]) & (beyond[:, a] & beyond[:, b] == 0))
        cells, margin = surface.nodes[other[free]], surface.tolerance[other[free]]
        first, last = clipped(surface.shape, cells, x[free, a], x[free, b], margin)
        pairs = np.concatenate([halved, free[first <= last]])
        t = np.concatenate([np.full(len(halved), 0.5), (first + last)[first <= last] / 2])[:, None]
        rows.append(pairs)
        points.append(surface.points(facet[pairs], (1 - t) * unit[a] + t * unit[b]))
    return np.concatenate(rows), np.concatenate(points)


def _closed_corners(
    surface: Surface, facet: np.ndarray, other: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of pairs of opposed facets, the facets and corners at which a gap between the two closes."""
    offset = surface.corners[other].mean(axis=1) - surface.corners[facet].mean(axis=1)
    is_gap = dot(offset, surface.normals[facet]) > 0  # and not a sharp edge of the body
    facet, other = facet[is_gap], other[is_gap]
    pairs, corners = np.nonzero(_among(surface.vertices[facet], surface.vertices[other]))
    return facet[pairs], corners


def _nested(mesh: dolfinx.mesh.Mesh, part: np.ndarray, surface: Surface | None) -> str | None:
    """The centre of an exterior facet that lies in a cell of another part. Collective."""

    def centres() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert surface is not None
        count, corners = surface.vertices.shape
        points = surface.points(np.arange(count), np.full(corners, 1 / corners))
        return points, surface.part, surface.tolerance

    points, owner, tolerance = on_root(mesh.comm, centres)
    shape, degree = mesh.topology.cell_name(), compat.coordinate_map(mesh).degree
    tree, first = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim), len(points)
    with together(mesh.comm):
        padded = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        near = dolfinx.geometry.compute_collisions_points(tree, padded)
        rows = np.repeat(np.arange(len(points)), np.diff(near.offsets))
        foreign = part[near.array] != owner[rows]
        rows, cells = rows[foreign], near.array[foreign]
        for batch in batches(len(rows)):
            gaps = distances(shape, degree, cell_nodes(mesh, cells[batch]), points[rows[batch]])
            first = rows[batch][gaps <= tolerance[rows[batch]]].min(initial=first)
    first = min(mesh.comm.allgather(first))
    if first == len(points):
        return None
    return (
        f"parts overlap without sharing nodes, as at {position(points[first])}, so they are not "
        f"joined: nothing flows between them, and the overlap counts twice. To join them, {CURE}"
    )


def _pinned(surface: Surface) -> str | None:
    """A vertex that belongs to two parts."""
    vertices = surface.vertices.ravel()
    part = np.repeat(surface.part, surface.vertices.shape[1])
    _, first, which = np.unique(vertices, return_index=True, return_inverse=True)
    pins = surface.corners.reshape(len(vertices), -1)[part != part[first][which]]
    if len(pins) == 0:
        return None
    return (
        f"parts share nodes but no facet, as at {position(pins[0])}, so they are not joined, and "
        "what flows through those nodes depends on the cell size. If cells are missing there, the "
        f"input may be truncated. If not, leave a gap, or {CURE}"
    )
