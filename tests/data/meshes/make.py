"""Make the small gmsh files beside this script. The tests read them and do not need gmsh.

Each is the unit interval, square or cube, in two halves that meet at x = 0.5. Those of order p > 1
are bent by y -> y (1 + x^(p-1)), which their cells follow exactly.
"""

from pathlib import Path

import gmsh

SHAPES = {"interval": 1, "triangle": 2, "quadrilateral": 2, "mixed": 2}
SHAPES |= {"tetrahedron": 3, "hexahedron": 3, "prism": 3}


def extrude(entity, direction, recombine):
    """The far end and the body of one layer of cells."""
    return gmsh.model.geo.extrude([entity], *direction, [1], recombine=recombine)[:2]


def halves(shape):
    """The sections at x = 0, 0.5 and 1, and the two bodies between them."""
    inlet = (0, gmsh.model.geo.addPoint(0, 0, 0))
    for direction in [(0, 1, 0), (0, 0, 1)][: SHAPES[shape] - 1]:
        inlet = extrude(inlet, direction, shape == "hexahedron")[1]
    recombine = shape in ("quadrilateral", "hexahedron", "prism")
    middle, left = extrude(inlet, (0.5, 0, 0), recombine or shape == "mixed")
    outlet, right = extrude(middle, (0.5, 0, 0), recombine)
    gmsh.model.geo.synchronize()
    return (tag for _, tag in (inlet, middle, outlet, left, right))


def make(name, shape, order=1, grouped=True, **options):
    gmsh.initialize()
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    inlet, middle, outlet, left, right = halves(shape)
    dimension, group = SHAPES[shape], gmsh.model.addPhysicalGroup
    group(dimension, [left], 1, "left")
    group(dimension - 1, [inlet], 1, "inlet")
    if grouped:
        group(dimension, [right], 2, "right")
        group(dimension, [left, right], 3, "whole body")
        group(dimension - 1, [middle], 2, "séparation")
        group(dimension - 1, [inlet, outlet], 3, "ends")
        group(dimension - 1, [outlet], 4)
    gmsh.model.mesh.generate(dimension)
    gmsh.model.mesh.setOrder(order)
    if order > 1:
        tags, points, _ = gmsh.model.mesh.getNodes()
        for tag, (x, y, z) in zip(tags, points.reshape(-1, 3), strict=True):
            gmsh.model.mesh.setNode(tag, [x, y * (1 + x ** (order - 1)), z], [])
    gmsh.write(str(Path(__file__).with_name(f"{name}.msh")))
    gmsh.finalize()


for shape in SHAPES:
    for order in range(1, {"prism": 1, "hexahedron": 2}.get(shape, 3) + 1):
        make(f"{shape}_{order}", shape, order)
for shape in ("quadrilateral", "mixed", "hexahedron"):
    make(f"{shape}_2_incomplete", shape, 2, SecondOrderIncomplete=1)
for shape in ("mixed", "tetrahedron"):
    make(f"{shape}_1_binary", shape, Binary=1)
    make(f"{shape}_1_v2", shape, MshFileVersion=2.2)
    make(f"{shape}_1_v2_binary", shape, MshFileVersion=2.2, Binary=1)
make("save_all", "triangle", grouped=False, SaveAll=1, SaveParametric=1)
make("save_all_v2", "triangle", grouped=False, SaveAll=1, MshFileVersion=2.2)
