"""XDMF, VTU, VTK, Medit and Abaqus files."""

import dolfinx
import meshio
import numpy as np
import pytest

from fcn_fem.errors import AccuracyWarning, InputError
from fcn_fem.mesh import read_mesh
from fcn_fem.parallel import on_root
from support.mesh_checks import COMM, area, assert_facets_at, assert_nodes_in_place, volume, written
from support.mesh_samples import ABAQUS, SAMPLES
from support.paths import MESHES


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("name", SAMPLES)
def test_text_formats(folder, capfd, name, encoding):
    text = SAMPLES[name] if encoding == "utf-8" else SAMPLES[name].replace("\n", "\r\n")
    domain = read_mesh(written(folder / f"pièce {name}", text.encode(encoding)))
    assert (volume(domain, "1"), volume(domain, "12")) == pytest.approx((1, 2))
    assert_facets_at(domain, "4", 1)
    assert area(domain) == pytest.approx(8)
    assert capfd.readouterr() == ("", "")


def test_abaqus_sets_and_includes(folder):
    head, tail = ABAQUS.split("*Element, type=DC2D4")
    written(folder / "les nœuds.inp", head)
    path = written(folder / "job.inp", f"*Include, input=les nœuds.inp\n*Element, type=CPE4R{tail}")
    domain = read_mesh(path)
    volumes = {group.name: volume(domain, group.name) for group in domain.regions}
    assert volumes == pytest.approx({"12": 2, "1": 1, "Côté droit": 2, "All": 3})


@pytest.mark.parametrize(
    ("kind", "corners", "planes"),
    [  # the faces as the Abaqus manual numbers them: (axis, level)
        ("DC3D8", "000 100 110 010 001 101 111 011", ["20", "21", "10", "01", "11", "00"]),
        ("C3D4", "000 100 010 001", ["20", "10", None, "00"]),
    ],
)
def test_abaqus_faces(folder, kind, corners, planes):
    nodes = [f"{n}, {', '.join(corner)}" for n, corner in enumerate(corners.split(), 1)]
    element = ", ".join(str(n) for n in [1, *range(1, len(nodes) + 1)])
    surfaces = [f"*SURFACE, NAME=F{n}\n1, S{n}" for n in range(1, len(planes) + 1)]
    lines = ["*NODE", *nodes, f"*ELEMENT, TYPE={kind}", element, *surfaces, ""]
    domain = read_mesh(written(folder / "one.inp", "\n".join(lines)))
    for number, plane in enumerate(planes, 1):
        if plane:
            assert_facets_at(domain, f"F{number}", int(plane[1]), axis=int(plane[0]))


@pytest.mark.parametrize(
    ("sample", "suffix"),
    [
        ("tetrahedron_1", ".meshb"),
        ("tetrahedron_2", ".vtu"),
        ("hexahedron_2", ".vtu"),
        ("quadrilateral_2_incomplete", ".vtk"),
        ("hexahedron_2_incomplete", ".vtk"),
        ("interval_1", ".vtu"),
        ("mixed_1", ".xdmf"),
    ],
)
def test_converted_by_meshio(folder, sample, suffix):
    def convert():
        mesh = meshio.gmsh.read(MESHES / f"{sample}.msh")
        fields = {"gmsh:physical": mesh.cell_data["gmsh:physical"]}
        meshio.Mesh(mesh.points, mesh.cells, cell_data=fields).write(folder / f"a{suffix}")

    on_root(COMM, convert)
    domain, order = read_mesh(folder / f"a{suffix}"), int(sample.split("_")[1])
    assert_nodes_in_place(domain, order)
    assert volume(domain, 1) == pytest.approx(0.625 if order == 2 else 0.5)
    assert_facets_at(domain, 2, 0.5)


@pytest.mark.parametrize("sample", ["interval_1", "triangle_2", "tetrahedron_1", "hexahedron_2"])
def test_xdmf_from_dolfinx(folder, sample):
    source = read_mesh(MESHES / f"{sample}.msh")
    mesh, dimension = source.mesh, source.dimension
    with dolfinx.io.XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for of, entities in ((dimension, source.cells(1)), (dimension - 1, source.facets(2))):
            tags = dolfinx.mesh.meshtags(mesh, of, entities, 5)
            tags.name = f"tags {of}"
            file.write_meshtags(tags, mesh.geometry)
    COMM.barrier()
    domain = read_mesh(folder / "a.xdmf")
    assert (volume(domain), volume(domain, 5)) == pytest.approx((volume(source), volume(source, 1)))
    assert_facets_at(domain, 5, 0.5)
    assert_nodes_in_place(domain, int(sample[-1]))
    on_root(COMM, (folder / "a.h5").unlink)
    with pytest.raises(InputError, match=r"'a\.h5' does not exist"):
        read_mesh(folder / "a.xdmf")


@pytest.mark.serial
@pytest.mark.parametrize(
    ("suffix", "settings"),
    [
        (".vtk", ""),
        (".vtu", "EncodeAppendedDataOff"),
        (".vtu", "EncodeAppendedDataOff SetCompressorTypeToNone SetHeaderTypeToUInt64"),
        (".vtu", "EncodeAppendedDataOn"),
        (".vtu", "EncodeAppendedDataOn SetCompressorTypeToNone"),
        (".vtu", "SetDataModeToBinary SetByteOrderToBigEndian"),
        (".vtu", "SetDataModeToBinary SetCompressorTypeToNone"),
    ],
)
def test_binary_files_from_vtk_itself(folder, suffix, settings):
    legacy = pytest.importorskip("vtkmodules.vtkIOLegacy")
    reader = legacy.vtkUnstructuredGridReader()
    reader.SetFileName(str(written(folder / "text.vtk", SAMPLES["a.vtk"])))
    if suffix == ".vtk":
        writer = legacy.vtkUnstructuredGridWriter()
        writer.SetFileTypeToBinary()
    else:
        writer = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridWriter()
    for setting in settings.split():
        getattr(writer, setting)()
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(folder / f"binary{suffix}"))
    writer.Write()
    domain = read_mesh(folder / f"binary{suffix}")
    assert (volume(domain, 1), volume(domain, 12)) == pytest.approx((1, 2))


def test_choice_of_region_field(folder):
    fields = {"rock": [[1, 2]], "zone": [[3, 3]], "porosity": [[0.1, 0.2]]}
    points = np.array([[0.0, 0, 0], [1, 0, 0], [3, 0, 0]])
    mesh, path = meshio.Mesh(points, [("line", [[0, 1], [1, 2]])], None, fields), folder / "a.vtu"
    on_root(COMM, lambda: mesh.write(path))
    with pytest.warns(AccuracyWarning, match="rock, zone.*region_field"):
        assert read_mesh(path).regions == []
    assert volume(read_mesh(path, region_field="rock"), 2) == pytest.approx(2)
    with pytest.raises(InputError, match="not whole numbers"):
        read_mesh(path, region_field="porosity")
