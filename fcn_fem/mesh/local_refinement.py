"""Refinement of chosen cells, without hanging nodes, for every cell shape and degree.

The cells are cut in passes that know their corners only. A corner's reference coordinates in the
original cell are multiples of a power of 1/2, and so exact. The curved nodes and the groups are
made from those at the end.
"""

from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import basix
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fcn_fem import compat
from fcn_fem.errors import InputError
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.quality import ROUNDING, position
from fcn_fem.mesh.refinement import node_weights, shared_nodes
from fcn_fem.mesh.shapes import (
    CUBE,
    DIMENSION,
    batches,
    corner_count,
    edge_corners,
    facet_corners,
    lagrange,
)
from fcn_fem.mesh.whole import WholeMesh

PASSES_A_CELL = 300  # so many passes over a cell cost about as much as refining it
LONGEST_PATH = 200  # of ever longer edges: to follow it further costs more than it can save


@dataclass(frozen=True, eq=False)
class Children:
    """Cells that fill their parents, in the order of those. An uncut cell is its own child."""

    parents: np.ndarray
    vertices: np.ndarray  # by child and corner; a vertex of the parents keeps its number
    reference: np.ndarray  # by child and corner, the coordinates in the parent

    def after(self, cut: np.ndarray, pieces: "Children") -> "Children":
        """With the children `cut` replaced by `pieces`, whose parents are places in `cut`."""
        counts = np.ones(len(self.parents), dtype=np.int64)
        counts[cut] = np.bincount(pieces.parents)
        is_cut = np.zeros(len(counts), dtype=bool)
        is_cut[cut] = True
        new = is_cut.repeat(counts)
        vertices = self.vertices.repeat(counts, axis=0)
        reference = self.reference.repeat(counts, axis=0)
        vertices[new] = pieces.vertices
        # Each child is an affine image of the reference cell, spanned by these corners.
        dimension = reference.shape[2]
        spanning = [1, 2, 4][:dimension] if vertices.shape[1] == 2**dimension else slice(1, None)
        outer = reference[new]
        reference[new] = outer[:, :1] + pieces.reference @ (outer[:, spanning] - outer[:, :1])
        return Children(self.parents.repeat(counts), vertices, reference)


def refined_locally(whole: WholeMesh, halvings: np.ndarray) -> WholeMesh:
    """A conforming mesh, nested in `whole`, with its groups and curves. Not collective.

    `halvings` has a row h for each cell K, and a column for each dimension. A child K′ of a
    triangle or tetrahedron has |K′| ≤ 2^(−Σ_k h_k) |K| in reference coordinates. A child of any
    other cell spans at most 2^(−h_k) of reference axis k. Other cells are cut as conformity needs.
    The children come in the order of their parents.
    """
    halvings, expected = np.asarray(halvings), (len(whole.cells), DIMENSION[whole.shape])
    if halvings.shape != expected or halvings.dtype.kind not in "iu" or halvings.min() < 0:
        raise ValueError(f"halvings: expected integers of 0 or more, of shape {expected}")
    if not halvings.any():
        return whole
    corners = lagrange(whole.shape, 1).points
    uncut = Children(
        np.arange(len(whole.cells)),
        whole.cells[:, : len(corners)].astype(np.int64),
        np.broadcast_to(corners, (len(whole.cells), *corners.shape)),
    )
    cut = _cut_cubes if whole.shape in CUBE.values() else _cut_simplices
    return _mesh_of(whole, cut(whole, uncut, halvings.astype(np.int64)))


def _cut_simplices(whole: WholeMesh, children: Children, halvings: np.ndarray) -> Children:
    """Split the longest edge of each child that is too large, until none is."""
    points, wanted = whole.points, halvings.sum(axis=1)
    while wanted.max() > 0:
        patch = _within_reach(whole.shape, points, children.vertices, wanted > 0)
        cut, pieces, points = _plaza(
            whole.shape, points, children.vertices[patch], wanted[patch] > 0
        )
        children = children.after(patch[cut], pieces)
        wanted = halvings.sum(axis=1)[children.parents]
        asked = np.flatnonzero(wanted)
        corners = children.reference[asked]
        share = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        wanted[asked] += np.rint(np.log2(share)).astype(np.int64)
    return children


def _within_reach(
    shape: str, points: np.ndarray, cells: np.ndarray, marked: np.ndarray
) -> np.ndarray:
    """Cells that include all those that a pass will cut, so that DOLFINx need not see the rest.

    A triangle with a split edge has its longest edge split too. Here all that tie for longest are.
    """
    everything, most = np.arange(len(cells)), len(cells) // 4
    if np.count_nonzero(marked) > most:
        return everything
    edges = edge_corners(shape)
    triangles = np.array(
        [t[1] for t in basix.cell.sub_entity_connectivity(basix.CellType[shape])[2]]
    )
    ends = cells[marked][:, edges]
    split = latest = np.unique(_edge_keys(ends[_is_longest(_lengths(points, ends))], len(points)))
    reached = np.zeros(len(cells), dtype=bool)
    for _ in range(LONGEST_PATH):
        touched = np.zeros(len(points), dtype=np.int8)
        touched[np.concatenate(np.divmod(latest, len(points)))] = 1
        near = np.flatnonzero(sum(touched[corner] for corner in cells.T) > 1)
        ends = cells[near][:, edges]
        keys = _edge_keys(ends, len(points))
        is_split = np.isin(keys, latest)
        reached[near[is_split.any(axis=1)]] = True
        if np.count_nonzero(reached) > most:
            break
        follows = _is_longest(_lengths(points, ends)[:, triangles])
        follows &= is_split[:, triangles].any(axis=2, keepdims=True)
        latest = np.setdiff1d(keys[:, triangles][follows], split)
        if len(latest) == 0:
            return everything if _is_scattered(cells[reached], len(cells)) else everything[reached]
        split = np.concatenate([split, latest])
    return everything


def _is_scattered(patch: np.ndarray, cell_count: int) -> bool:
    """Whether DOLFINx is faster on all cells: it passes over a patch once for each loose part."""
    if len(patch) ** 2 <= PASSES_A_CELL * cell_count:
        return False
    used, vertices = np.unique(patch.ravel(), return_inverse=True)
    first = vertices[:: patch.shape[1]].repeat(patch.shape[1])
    return _components(len(used), first, vertices)[0] * len(patch) > PASSES_A_CELL * cell_count


def _components(count: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    """How many connected parts a graph with these links has, and the part of each of its nodes."""
    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)


def _is_longest(lengths: np.ndarray) -> np.ndarray:
    return lengths >= lengths.max(axis=-1, keepdims=True) * (1 - ROUNDING)


def _plaza(
    shape: str, points: np.ndarray, cells: np.ndarray, marked: np.ndarray
) -> tuple[np.ndarray, Children, np.ndarray]:
    """One pass of Plaza and Carey's algorithm: the cells it cuts, their pieces, and all points."""
    dimension, edges = DIMENSION[shape], edge_corners(shape)
    used, compact = np.unique(cells, return_inverse=True)
    mesh = compat.create_mesh(MPI.COMM_SELF, shape, 1, points[used], compact.reshape(cells.shape))
    mesh.topology.create_entities(1)
    mesh.topology.create_connectivity(dimension, 1)
    original = np.array(mesh.topology.original_cell_index)
    chosen = np.flatnonzero(marked[original])
    ends = cells[original[chosen]][:, edges]
    longest = _lengths(points, ends).argmax(axis=1)
    _require_digits(points, ends[np.arange(len(ends)), longest])
    edges_of_cells = mesh.topology.connectivity(dimension, 1).array.reshape(-1, len(edges))
    fine, parents = compat.split_edges(mesh, np.unique(edges_of_cells[chosen, longest]))

    parents = original[parents]
    counts = np.bincount(parents)
    order = np.argsort(parents, kind="stable")
    order = order[counts[parents[order]] > 1]
    parents, nodes = parents[order], compat.geometry_dofmap(fine)[order]
    x = fine.geometry.x[:, :dimension]
    # DOLFINx does not tell which edge a vertex halves. A corner counts as an edge of no length.
    pairs = np.vstack([np.arange(dimension + 1).repeat(2).reshape(-1, 2), edges])
    seen, first, nodes = np.unique(nodes, return_index=True, return_inverse=True)
    between = np.empty((len(seen), 2), dtype=np.int64)
    for batch in batches(len(seen)):
        candidates = cells[parents[first[batch] // (dimension + 1)]][:, pairs]
        gaps = np.abs(points[candidates].mean(axis=2) - x[seen[batch], None]).max(axis=2)
        between[batch] = candidates[np.arange(len(gaps)), gaps.argmin(axis=1)]
    is_new = between[:, 0] != between[:, 1]
    numbers = np.where(is_new, len(points) + np.cumsum(is_new) - 1, between[:, 0])
    nodes = nodes.reshape(len(parents), -1)
    # Reference coordinate k is the weight of corner k + 1.
    axes = cells[parents][:, None, 1:]
    reference = 0.5 * (between[nodes, :1] == axes) + 0.5 * (between[nodes, 1:] == axes)
    cut = np.flatnonzero(counts > 1)
    pieces = Children(np.arange(len(cut)).repeat(counts[cut]), numbers[nodes], reference)
    return cut, pieces, np.vstack([points, x[seen[is_new]]])


def _lengths(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The lengths of edges, whose two vertices are the last axis of `ends`."""
    spans = points[ends[..., 1]] - points[ends[..., 0]]
    return np.sqrt(np.einsum("...d,...d->...", spans, spans))


def _require_digits(points: np.ndarray, ends: np.ndarray) -> None:
    """Raise if an edge is so short that its coordinates barely tell its ends apart."""
    start, end = points.take(ends[:, 0], axis=0), points.take(ends[:, 1], axis=0)
    lost = (np.abs(end - start) <= 4 * ROUNDING * np.abs(start)).all(axis=1)
    if lost.any():
        raise InputError(
            f"the cells at {position(start[np.argmax(lost)])} cannot be refined further: "
            "their size is lost to the rounding of their coordinates"
        )


def _cut_cubes(whole: WholeMesh, children: Children, halvings: np.ndarray) -> Children:
    """Halve each child along the axes on which its chain asks for more, until none does."""
    shape, total = whole.shape, len(whole.points)
    if shape != "interval":
        halvings = _largest_in_chain(shape, children.vertices, halvings)
    bits = lagrange(shape, 1).points.astype(np.int64)
    powers = 3 ** np.arange(DIMENSION[shape])
    lattice = np.arange(3 * powers[-1])[:, None] // powers % 3 / 2
    for done in range(halvings.max()):
        along = halvings[children.parents] > done
        cut = np.flatnonzero(along.any(axis=1))
        along, vertices = along[cut], children.vertices[cut]
        nodes, count = shared_nodes(shape, vertices, lattice, 2)
        nodes += total
        nodes[:, 2 * bits @ powers] = vertices
        total += count
        # One piece starts at each corner that is 0 on the axes that stay whole.
        parents, start = np.nonzero((bits <= along[:, None]).all(axis=2))
        halves = bits[start, None] + bits * (2 - along[parents, None])
        pieces = Children(parents, nodes[parents[:, None], halves @ powers], halves / 2)
        children = children.after(cut, pieces)
    return children


def _largest_in_chain(shape: str, cells: np.ndarray, halvings: np.ndarray) -> np.ndarray:
    """For each cell and axis, the most halvings of any that parallel edges link it with."""
    edges = edge_corners(shape)
    corners = lagrange(shape, 1).points
    axis = np.argmax(corners[edges[:, 1]] != corners[edges[:, 0]], axis=1)
    keys = _edge_keys(cells[:, edges], cells.max() + 1).ravel()
    order = np.argsort(keys)
    axes = (np.arange(len(cells))[:, None] * DIMENSION[shape] + axis).ravel()[order]
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    count, chain = _components(halvings.size, axes[same], axes[same + 1])
    largest = np.zeros(count, dtype=np.int64)
    np.maximum.at(largest, chain, halvings.ravel())
    return largest[chain].reshape(halvings.shape)


def _edge_keys(ends: np.ndarray, vertex_count: int) -> np.ndarray:
    """One number for each edge, whichever way round its `ends` are."""
    first, second = ends[..., 0], ends[..., 1]
    return np.minimum(first, second) * vertex_count + np.maximum(first, second)


def _mesh_of(whole: WholeMesh, children: Children) -> WholeMesh:
    """The children as cells of the same degree, with x(ξ) = Σ φ_k(ξ) x_k of their parents."""
    shape, degree = whole.shape, whole.degree
    lattice = lagrange(shape, degree).points
    cells = children.vertices
    if degree > 1:
        cells = shared_nodes(shape, cells, lattice, degree)[0]
    place = np.full(cells.max() + 1, -1)
    place[cells.ravel()] = np.arange(cells.size)
    cells = (np.cumsum(place >= 0) - 1)[cells]
    child, node = np.divmod(place[place >= 0], len(lattice))

    within_child = node_weights(shape, 1, lattice)
    points = np.empty((len(child), whole.points.shape[1]))
    for batch in batches(len(points)):
        where = np.einsum("pc,pcd->pd", within_child[node[batch]], children.reference[child[batch]])
        weights = node_weights(shape, degree, where)
        old = whole.points[whole.cells[children.parents[child[batch]]]]
        # From the nearest node, which keeps old nodes and flat sides exactly where they were.
        anchor = old[np.arange(len(old)), weights.argmax(axis=1)]
        points[batch] = anchor + np.einsum("pn,pnd->pd", weights, old - anchor[:, None])

    is_cut = np.bincount(children.parents)[children.parents] > 1
    small = cells[is_cut, : corner_count(shape)]
    for batch in batches(len(small)):
        _require_digits(points, small[batch][:, edge_corners(shape)].reshape(-1, 2))
    regions = _inherited(whole.regions, np.arange(len(cells)), children.parents)
    boundaries = _inherited(whole.boundaries, *_sides_in_boundaries(whole, children))
    return WholeMesh(shape, degree, points, cells, regions, boundaries)


def _sides_in_boundaries(whole: WholeMesh, children: Children) -> tuple[np.ndarray, np.ndarray]:
    """Sides of children that include all those in a boundary, and the parent's side of each."""
    facets = facet_corners(whole.shape)
    at_boundary = np.zeros(len(whole.cells), dtype=bool)
    for group in whole.boundaries:
        at_boundary[group.entities // len(facets)] = True
    near = np.flatnonzero(at_boundary[children.parents])
    normals, levels = _facet_planes(whole.shape)
    in_plane = children.reference[near] @ normals.T == levels
    row, own, parents = np.nonzero(in_plane[:, facets].all(axis=2))
    return near[row] * len(facets) + own, children.parents[near[row]] * len(facets) + parents


@cache
def _facet_planes(shape: str) -> tuple[np.ndarray, np.ndarray]:
    """The whole numbers n and c with n · ξ = c on each facet of the reference cell."""
    normals = np.rint(basix.cell.facet_normals(basix.CellType[shape]))
    on_facet = lagrange(shape, 1).points[facet_corners(shape)[:, 0]]
    return normals, (normals * on_facet).sum(axis=1)


def _inherited(groups: list[Group], parts: np.ndarray, parents: np.ndarray) -> list[Group]:
    """The groups with each entity replaced by the `parts` whose parent it is."""
    order = np.argsort(parents, kind="stable")
    parts, parents = parts[order], parents[order]

    def within(entities: np.ndarray) -> np.ndarray:
        first = parents.searchsorted(entities)
        counts = parents.searchsorted(entities, side="right") - first
        places = (first + counts - counts.cumsum()).repeat(counts) + np.arange(counts.sum())
        return np.sort(parts[places])

    return [group.holding(within(group.entities)) for group in groups]
