"""From the contents of a file to a whole mesh: one copy of each cell, checked, with its groups."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.mesh.cells import common_degree, completed, reordered, split_quadrilaterals
from fcn_fem.mesh.formats.contents import Block, Contents
from fcn_fem.mesh.formats.fields import groups_from_fields
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.quality import check_cells, check_neighbours, position
from fcn_fem.mesh.shapes import corner_count, distinct_rows, facet_corners
from fcn_fem.mesh.whole import WholeMesh, flattened


def joined(contents: Contents, region_field: str | None, scale: float) -> WholeMesh:
    """The elements of the highest dimension as cells, and those of the next as boundaries."""
    contents.blocks = [block for block in contents.blocks if len(block.nodes)]
    dimension = max((block.dimension for block in contents.blocks), default=0)
    if dimension == 0:
        raise InputError("it has no cells: it is truncated, or holds only points")
    for block in contents.blocks:
        if len(bad := block.nodes[(block.nodes < 0) | (block.nodes >= len(contents.points))]):
            raise InputError(
                f"a {block.shape} refers to node index {bad[0]} (counting from 0), "
                f"but there are {len(contents.points)} nodes"
            )
    groups_from_fields(contents, dimension, region_field)
    blocks = [block for block in contents.blocks if block.dimension == dimension]
    degree = common_degree(blocks)
    points, new_node = _used_points(contents.points, blocks)
    for block in contents.blocks:
        block.nodes = new_node[block.nodes]

    shape, points, cells, regions = _cells(blocks, degree, contents.node_order, points)
    orientation = check_cells(shape, degree, points, cells)
    facets = [block for block in contents.blocks if block.dimension == dimension - 1]
    boundaries = _boundaries(shape, points, cells, orientation, facets)
    points = points * scale
    if scale != 1:
        check_cells(shape, degree, points, cells, f"with scale = {scale:g}, ")
    return WholeMesh(shape, degree, points, cells, regions, boundaries)


def _used_points(points: np.ndarray, blocks: list[Block]) -> tuple[np.ndarray, np.ndarray]:
    """The points that cells use, and the new index of each old one (-1 if it is dropped)."""
    used = np.zeros(len(points), dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    if len(bad := points[used & ~np.isfinite(points).all(axis=1)]):
        raise InputError(f"the node at {position(bad[0])} has a coordinate that is NaN or infinite")
    return flattened(points[used], blocks[0].shape), np.where(used, np.cumsum(used) - 1, -1)


def _cells(
    blocks: list[Block], degree: int, node_order: str, points: np.ndarray
) -> tuple[str, np.ndarray, np.ndarray, list[Group]]:
    shapes = sorted({block.shape for block in blocks})
    if shapes == ["hexahedron", "tetrahedron"]:
        raise InputError("it mixes tetrahedra and hexahedra, expected one kind of 3D cell")
    arrays: list[np.ndarray] = []
    regions = []
    for shape in shapes:
        own = [block for block in blocks if block.shape == shape]
        cells = np.concatenate([reordered(block, degree, node_order) for block in own])
        # A file may list a cell once for each group that it is in.
        first, which = distinct_rows(np.sort(cells[:, : corner_count(shape)], axis=1))
        cells, place = cells[np.sort(first)], np.argsort(np.argsort(first))[which, None]
        points = completed(shape, points, cells)
        if shape != shapes[-1]:
            cells = split_quadrilaterals(points, cells, degree)
            place = np.hstack([2 * place, 2 * place + 1])
        place += sum(map(len, arrays))
        for block in own:
            regions += [group.holding(place[group.entities].ravel()) for group in block.groups]
            place = place[len(block.nodes) :]
        arrays.append(cells)
    return shapes[-1], points, np.concatenate(arrays), _merged(regions)


def _boundaries(
    shape: str, points: np.ndarray, cells: np.ndarray, orientation: np.ndarray, blocks: list[Block]
) -> list[Group]:
    """The sides of cells that each group of facet elements covers."""
    width = facet_corners(shape).shape[1]
    sides = cells[:, facet_corners(shape)].reshape(-1, width)
    tagged = [(group, block) for block in blocks for group in block.groups]
    keys = [sides]
    for group, block in tagged:
        fits = corner_count(block.shape) == width
        keys.append(block.nodes[group.entities, :width] if fits else np.full((1, width), -1))
    first, which = distinct_rows(np.sort(np.concatenate(keys), axis=1))
    facet_of_side, *listed = np.split(which, np.cumsum([len(key) for key in keys[:-1]]))
    check_neighbours(shape, points, cells, orientation, facet_of_side)

    other_side = first.copy()  # a facet on the outside has one side only
    np.maximum.at(other_side, facet_of_side, np.arange(len(sides)))
    boundaries = []
    for (group, _), facets in zip(tagged, listed, strict=True):
        if np.any(first[facets] >= len(sides)):
            raise InputError(
                f"boundary {group.label!r} has elements that are not facets of any cell. "
                "Were all the cells saved, and is the boundary meshed together with them?"
            )
        boundaries.append(group.holding(np.concatenate([first[facets], other_side[facets]])))
    return _merged(boundaries)


def _merged(groups: Iterable[Group]) -> list[Group]:
    """One group for each name and number, ordered by number and then as in the file."""
    pieces = defaultdict(list)
    for group in groups:
        pieces[group.name, group.number].append(group.entities)
    merged = [Group(*key, np.unique(np.concatenate(parts))) for key, parts in pieces.items()]
    return sorted(merged, key=lambda group: group.number or 0)
