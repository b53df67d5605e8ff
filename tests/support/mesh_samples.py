"""Small text meshes of the rectangle (0, 3) x (0, 1), with region 1 left of x = 1, and 12 right."""

MEDIT = """MeshVersionFormatted 1
# maillé
Dimension
2
Vertices 7
0 0 0
1 0 0
3 0 0
0 1 0
1 1 0
3 1 0
9.1 9.1 0
Edges
1
2 5 4
Quadrilaterals
1
1 2 5 4 1
Triangles
2
2 3 6 12
2 5 6 12
End
"""

ABAQUS = """*Heading
 maillé
*Part, name=Plate
*Node
10, 0., 0.
20, 1., 0.
** a comment does not end the block
30, 3.D0, 0.
*Node, nset=top
40, 0., 1.
50, 1., 1.
60, 3., 1.
*Element, type=DC2D4
7, 10, 20,
   50, 40
*Element, type=DC2D3, elset=12
8, 20, 30, 60
19, 20, 60, 50
*Elset, elset=1
7,
*Elset, elset="Côté droit", generate
8, 19, 11
*Elset, elset=All
7, "CÔTÉ DROIT"
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Elset, elset=_seam, internal, instance=Plate-1
7,
*Surface, type=ELEMENT, name=4
_seam, S2
*End Assembly
"""

VTK = """# vtk DataFile Version 2.0
maillé
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 6 double
0 0 0 1 0 0 3 0 0
0 1 0 1 1 0 3 1 0
CELLS 4 16
2 1 4
4 0 1 4 3
3 1 2 5
3 1 5 4
CELL_TYPES 4
3 9 5 5
CELL_DATA 4
SCALARS CellEntityIds int 1
LOOKUP_TABLE default
4 1 12 12
"""

VTU = """<?xml version="1.0" encoding="UTF-8"?>
<!-- maillé -->
<VTKFile type="UnstructuredGrid" version="0.1">
<UnstructuredGrid><Piece NumberOfPoints="6" NumberOfCells="4">
<Points><DataArray type="Float64" Name="Points" NumberOfComponents="3" format="ascii">
0 0 0 1 0 0 3 0 0 0 1 0 1 1 0 3 1 0</DataArray></Points>
<Cells>
<DataArray type="Int32" Name="connectivity" format="ascii">1 4 0 1 4 3 1 2 5 1 5 4</DataArray>
<DataArray type="Int32" Name="offsets" format="ascii">2 6 9 12</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">3 9 5 5</DataArray>
</Cells>
<CellData><DataArray type="Int32" Name="zone" format="ascii">4 1 12 12</DataArray></CellData>
</Piece></UnstructuredGrid></VTKFile>
"""

XDMF = """<?xml version="1.0"?>
<!-- maillé -->
<Xdmf Version="3.0"><Domain><Grid>
<Geometry GeometryType="XY">
<DataItem Dimensions="6 2" Format="XML">0 0 1 0 3 0 0 1 1 1 3 1</DataItem></Geometry>
<Topology TopologyType="Mixed">
<DataItem DataType="Int" Dimensions="17" Format="XML">2 2 1 4 5 0 1 4 3 4 1 2 5 4 1 5 4</DataItem>
</Topology>
<Attribute Name="zone" Center="Cell">
<DataItem DataType="Int" Dimensions="4" Format="XML">4 1 12 12</DataItem></Attribute>
</Grid></Domain></Xdmf>
"""

SAMPLES = {"a.mesh": MEDIT, "a.inp": ABAQUS, "a.vtk": VTK, "a.vtu": VTU, "a.xdmf": XDMF}
