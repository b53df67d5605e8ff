"""Make aquifer.msh: a sand channel, 10 by 2 from the origin, with lenses of clay.

Regions: "sand" and "clay". Boundaries: "inlet" (x = 0), "outlet" (x = 10) and "walls".
Needs the gmsh package.
"""

from pathlib import Path

import gmsh

LENGTH, WIDTH = 10.0, 2.0
LENSES = [  # centre x, centre y, half length, half width
    (2.0, 1.30, 0.9, 0.22),
    (3.6, 0.55, 1.0, 0.20),
    (5.4, 1.35, 1.1, 0.25),
    (7.0, 0.60, 0.8, 0.24),
    (8.4, 1.30, 0.7, 0.18),
]
CELL_SIZE = 0.12

gmsh.initialize()
occ = gmsh.model.occ
channel = occ.addRectangle(0, 0, 0, LENGTH, WIDTH)
lenses = [(2, occ.addDisk(x, y, 0, a, b)) for x, y, a, b in LENSES]
whole, _ = occ.fragment([(2, channel)], lenses)
occ.synchronize()
gmsh.model.addPhysicalGroup(2, [tag for _, tag in set(whole) - set(lenses)], 1, "sand")
gmsh.model.addPhysicalGroup(2, [tag for _, tag in lenses], 2, "clay")

outline = [tag for _, tag in gmsh.model.getBoundary(whole, oriented=False)]
inlet, *walls, outlet = sorted(outline, key=lambda tag: occ.getCenterOfMass(1, tag)[0])
gmsh.model.addPhysicalGroup(1, [inlet], 1, "inlet")
gmsh.model.addPhysicalGroup(1, [outlet], 2, "outlet")
gmsh.model.addPhysicalGroup(1, walls, 3, "walls")

gmsh.option.setNumber("Mesh.MeshSizeMax", CELL_SIZE)
gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 8)
gmsh.option.setNumber("Mesh.MeshSizeMin", CELL_SIZE / 2)
gmsh.model.mesh.generate(2)
gmsh.write(str(Path(__file__).with_suffix(".msh")))
gmsh.finalize()
