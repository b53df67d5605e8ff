"""Forms on many elements whose solution is t times a linear field, which steps get exactly."""

import math
from typing import Any, NamedTuple

import numpy as np
import ufl
from basix.ufl import blocked_element, element, enriched_element, mixed_element
from dolfinx import fem

import fcn_fem as fcn
from support.answers import COMM


def mini(cell):
    bubble = enriched_element([element("P", cell, 1), element("Bubble", cell, 3)])
    return blocked_element(bubble, (2,))


def nested(cell):
    """The part that needs transformations is not the first, so its offset counts."""
    darcy = mixed_element([element("DG", cell, 1), element("RT", cell, 2)])
    return mixed_element([darcy, mini(cell), element("CR", cell, 1)])


ELEMENTS = {  # the cells of a box, their kind, and the element
    "nested": ([3, 2], "simplex", nested),
    "edges": ([2, 2, 1], "simplex", lambda cell: element("N1curl", cell, 2)),
    "tensor": ([3, 2], "quadrilateral", lambda cell: element("Q", cell, 3, shape=(2, 2))),
    "broken": ([4], "simplex", lambda cell: element("DG", cell, 2)),
}


class Ramp(NamedTuple):
    problem: Any
    exact: Any  # in UFL, with the problem's time
    slopes: np.ndarray  # of each component, along x, y and z

    def at(self, points):
        """The solution at t = 1, with a row for each point."""
        points = np.atleast_2d(points)
        return 1 + points @ self.slopes[:, : points.shape[1]].T


def ramp_on(functions, dx=ufl.dx):
    """D^½ u = f, with u = t·(1 + slopes·x)."""
    u, v, mesh = fem.Function(functions), ufl.TestFunction(functions), functions.mesh
    x, t = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)
    slopes = np.outer(1 + np.arange(math.prod(u.ufl_shape)), [1, -0.5, 2]) + np.array([0, 3, 0])
    entries = [1 + ufl.dot(ufl.as_vector(row[: len(x)].tolist()), x) for row in slopes]
    table = np.empty(len(entries), dtype=object)
    for i, entry in enumerate(entries):
        table[i] = entry
    field = ufl.as_tensor(table.reshape(u.ufl_shape).tolist()) if u.ufl_shape else entries[0]
    F = ufl.inner(fcn.Dt(u, 0.5) - ufl.sqrt(t) / math.gamma(1.5) * field, v) * dx
    return Ramp(fcn.FormProblem(F, u, time=t), t * field, slopes)


def ramp(name, comm=COMM):
    cells, kind, make = ELEMENTS[name]
    mesh = fcn.box(cells, cell=kind, comm=comm).mesh
    return ramp_on(fem.functionspace(mesh, make(mesh.basix_cell())))
