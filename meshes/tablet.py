"""Make tablet.msh: a coated biconvex tablet, in mm, with its axis along z and its centre at 0.

Regions: "core" and "coating". Boundary: "surface". Needs the gmsh package.
"""

import math
from pathlib import Path

import gmsh

RADIUS = 4.0
BAND = 1.6  # height of the cylindrical rim
CAP = 1.2  # height of each spherical cap
COATING = 0.4
CELL_SIZE = 0.32


def biconvex(inset: float) -> int:
    """The tablet, less a layer of this thickness."""
    occ = gmsh.model.occ
    curvature_radius = (RADIUS**2 + CAP**2) / (2 * CAP)
    centre = BAND / 2 + CAP - curvature_radius
    radius, sphere = RADIUS - inset, curvature_radius - inset
    rim, top = centre + math.sqrt(sphere**2 - radius**2), centre + sphere
    outline = [(0, -top), (radius, -rim), (radius, rim), (0, top)]
    a, b, c, d = (occ.addPoint(x, 0, z) for x, z in outline)
    below, above = occ.addPoint(0, 0, centre), occ.addPoint(0, 0, -centre)
    curves = [occ.addCircleArc(a, above, b), occ.addLine(b, c), occ.addCircleArc(c, below, d)]
    section = occ.addPlaneSurface([occ.addCurveLoop([*curves, occ.addLine(d, a)])])
    swept = occ.revolve([(2, section)], 0, 0, 0, 0, 0, 1, 2 * math.pi)
    occ.remove([(2, section), (0, below), (0, above)])
    return next(tag for dimension, tag in swept if dimension == 3)


gmsh.initialize()
_, (whole, core) = gmsh.model.occ.fragment([(3, biconvex(0))], [(3, biconvex(COATING))])
gmsh.model.occ.synchronize()
gmsh.model.addPhysicalGroup(3, [tag for _, tag in core], 1, "core")
gmsh.model.addPhysicalGroup(3, [tag for _, tag in set(whole) - set(core)], 2, "coating")
surface = gmsh.model.getBoundary(whole, oriented=False)
gmsh.model.addPhysicalGroup(2, [tag for _, tag in surface], 1, "surface")

gmsh.option.setNumber("Mesh.MeshSizeMax", CELL_SIZE)
gmsh.model.mesh.generate(3)
gmsh.write(str(Path(__file__).with_suffix(".msh")))
gmsh.finalize()
