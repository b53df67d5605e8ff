"""Triangles to draw a field on: those of a 2D mesh, or of a plane through a 3D one."""

from typing import NamedTuple

import numpy as np

SIMPLICES = {  # by dimension and corners
    (2, 3): [[0, 1, 2]],
    (2, 4): [[0, 1, 2], [0, 2, 3]],
    (3, 4): [[0, 1, 2, 3]],
    (3, 8): [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
}
# The edges that a plane cuts in a tetrahedron with its first 1, 2 or 3 corners below, as triangles.
CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Sheet(NamedTuple):
    """`rows` of two coordinates and a value, along the `axes` named, and where the plane lies."""

    rows: np.ndarray
    triangles: np.ndarray
    axes: str
    plane: str = ""


def sheet(points: np.ndarray, cells: np.ndarray, values: np.ndarray) -> Sheet:
    """In 3D, the middle plane that shows most of the field's range, and then most of the body."""
    table, rows = SIMPLICES[points.shape[1], cells.shape[1]], np.column_stack([points, values])
    if points.shape[1] == 2:
        return Sheet(rows, cells[:, table].reshape(-1, 3), "xy")

    def merit(cut: Sheet) -> tuple[float, float]:
        *sides, spread = np.ptp(cut.rows, axis=0)
        return round(3 * spread / (np.ptp(values) or 1.0)), float(np.prod(sides))

    return max((_cut(rows, cells, table, axis) for axis in (2, 1, 0)), key=merit)


def _cut(rows: np.ndarray, cells: np.ndarray, table: list[list[int]], axis: int) -> Sheet:
    heights = rows[:, axis]
    low, high = heights[cells].min(axis=1), heights[cells].max(axis=1)
    level = (low.min() + high.max()) / 2
    if not ((low < level) & (level <= high)).any():  # the middle lies between two bodies
        centres = (low + high) / 2
        level = centres[np.abs(centres - level).argmin()]
    tetrahedra = cells[(low < level) & (level <= high)][:, table].reshape(-1, 4)
    tetrahedra = np.take_along_axis(tetrahedra, heights[tetrahedra].argsort(axis=1), axis=1)
    below = (heights[tetrahedra] < level).sum(axis=1)
    edges = [tetrahedra[below == n][:, cut].reshape(-1, 2) for n, cut in CUT_EDGES.items()]
    start, stop = rows[np.concatenate(edges).T]
    share = (level - start[:, axis]) / (stop[:, axis] - start[:, axis])
    corners = np.delete(start + share[:, None] * (stop - start), axis, axis=1)
    name, shown = "xyz"[axis], level if abs(level) > 1e-3 * np.ptp(heights) else 0
    triangles = np.arange(len(corners)).reshape(-1, 3)
    return Sheet(corners, triangles, "xyz".replace(name, ""), f"{name} = {shown:.3g}")
