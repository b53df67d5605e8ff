"""From the elements of a file to cells of one shape, with nodes in the order of Basix."""

import basix
import dolfinx
import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.mesh.formats.contents import Block, unsupported
from fcn_fem.mesh.quality import jacobians, position
from fcn_fem.mesh.shapes import basis, distinct_rows, lagrange, nearest

DEGREE_BY_NODES = {
    "interval": {2: 1, 3: 2, 4: 3},
    "triangle": {3: 1, 6: 2, 10: 3},
    "quadrilateral": {4: 1, 8: 2, 9: 2, 16: 3},
    "tetrahedron": {4: 1, 10: 2, 20: 3},
    "hexahedron": {8: 1, 20: 2, 27: 2},
}
ABSENT = -1  # a node that 8-node quadrilaterals and 20-node hexahedra leave out
HALVES = [[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]]  # of a quadrilateral, by diagonal


def common_degree(blocks: list[Block]) -> int:
    """The order of the cells, which must be the same for all."""
    degrees = set()
    for block in blocks:
        if block.nodes.shape[1] not in DEGREE_BY_NODES[block.shape]:
            raise unsupported(f"{block.shape} of {block.nodes.shape[1]} nodes")
        degrees.add(DEGREE_BY_NODES[block.shape][block.nodes.shape[1]])
    if len(degrees) > 1:
        raise InputError(f"it mixes cells of orders {sorted(degrees)}, expected one order")
    return degrees.pop()


def reordered(block: Block, degree: int, node_order: str) -> np.ndarray:
    """The nodes of a block in the order of Basix. Those that it leaves out are `ABSENT`."""
    width = lagrange(block.shape, degree).dim
    nodes = np.pad(block.nodes, [(0, 0), (0, width - block.nodes.shape[1])], constant_values=ABSENT)
    order = dolfinx.cpp.io.perm_gmsh if node_order == "gmsh" else dolfinx.cpp.io.perm_vtk
    return nodes[:, order(dolfinx.mesh.to_type(block.shape), width)]


def completed(shape: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Fill in the `ABSENT` centre nodes without changing any cell's shape. Returns all points."""
    lacking = np.flatnonzero(cells[:, -1] == ABSENT)
    if len(lacking) == 0:
        return points
    parts = basix.cell.sub_entity_connectivity(basix.CellType[shape])
    node_of = lagrange(shape, 2).entity_dofs
    for dimension in range(2, len(parts)):
        around = np.array(
            [
                [node_of[lower][index][0] for lower in (0, 1) for index in part[lower]]
                for part in parts[dimension]
            ]
        )
        corners = 2**dimension
        nodes = cells[lacking][:, around].reshape(-1, around.shape[1])
        first, which = distinct_rows(np.sort(nodes[:, :corners], axis=1))
        x = points[nodes[first]]
        # The serendipity element's value at the centre of a face or a cell.
        middle = x[:, corners:].mean(axis=1)
        centres = middle + (dimension - 1) * (middle - x[:, :corners].mean(axis=1))
        columns = np.ravel(node_of[dimension])
        cells[lacking[:, None], columns] = len(points) + which.reshape(len(lacking), -1)
        points = np.vstack([points, centres])
    return points


def split_quadrilaterals(points: np.ndarray, cells: np.ndarray, degree: int) -> np.ndarray:
    """Two triangles for each, cut along the shorter diagonal unless that one lies outside."""
    corners = lagrange("quadrilateral", 1).points
    x = points[cells[:, :4]]
    turn = np.sign(np.linalg.det(jacobians("quadrilateral", 1, x, corners)))
    inside = np.array([turn[:, 1] * turn[:, 2] > 0, turn[:, 0] * turn[:, 3] > 0])
    if len(bad := x[~inside.any(axis=0) | ((turn[:, 0] == turn[:, 1]) & (turn.sum(axis=1) == 0))]):
        raise InputError(f"the quadrilateral at {position(bad[0].mean(axis=0))} is tangled or flat")
    lengths = np.linalg.norm([x[:, 0] - x[:, 3], x[:, 1] - x[:, 2]], axis=2)
    cut = np.where(inside.all(axis=0), lengths[1] < lengths[0] * (1 - 1e-6), inside[1])
    wanted = basis("triangle", 1, lagrange("triangle", degree).points) @ corners[np.array(HALVES)]
    table = nearest(wanted, lagrange("quadrilateral", degree).points)
    rows = np.arange(len(cells))[:, None, None]
    return cells[rows, table[cut.astype(int)]].reshape(-1, table.shape[-1])
