"""gmsh files: the samples that gmsh wrote, the project's meshes, and the public ones."""

import math

import meshio
import numpy as np
import pytest

from fcn_fem.errors import AccuracyWarning, InputError
from fcn_fem.mesh import read_mesh
from fcn_fem.parallel import on_root
from support.mesh_checks import (
    COMM,
    FACTS,
    PUBLIC,
    area,
    assert_facets_at,
    assert_two_halves,
    cell_count,
    fingerprint,
    volume,
    written,
)
from support.paths import MESHES, ROOT


@pytest.mark.parametrize("path", sorted(MESHES.glob("[himqt]*.msh")), ids=lambda path: path.stem)
def test_shapes_orders_and_versions(path):
    shape, order, *_ = path.stem.split("_")
    domain = read_mesh(path)
    assert domain.mesh.topology.cell_name() == shape.replace("mixed", "triangle")
    assert domain.mesh.geometry.dim == domain.dimension
    assert_two_halves(domain, int(order))


def test_save_all():
    domain = read_mesh(MESHES / "save_all.msh")
    assert [group.label for group in domain.regions + domain.boundaries] == ["left", "inlet"]
    assert (volume(domain), volume(domain, "left")) == pytest.approx((1, 0.5))
    with pytest.warns(AccuracyWarning, match="SaveAll"):
        assert read_mesh(MESHES / "save_all_v2.msh").regions == []


def test_scale():
    domain = read_mesh(MESHES / "hexahedron_1.msh", scale=1e-9)
    assert volume(domain, "left") == pytest.approx(0.5e-27, rel=1e-12, abs=0)


@pytest.mark.parametrize("name", ["mixed_1.msh", "mixed_1_v2.msh"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_text_as_people_save_it(folder, name, encoding):
    text = "$Comments\nmaillé à la main\n$EndComments\n" + (MESHES / name).read_text("utf-8")
    path = written(folder / "pièce n° 1.MSH", text.replace("\n", "\r\n").encode(encoding))
    domain = read_mesh(path)
    assert fingerprint(domain) == fingerprint(read_mesh(MESHES / name))
    assert_facets_at(domain, "se\u0301paration", 0.5)


@pytest.mark.parametrize("binary", [False, True])
def test_regions_from_element_data(folder, binary):
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [2, 2, 0]]
    mesh = meshio.Mesh(
        points, [("triangle", [[0, 1, 2], [1, 3, 2]])], cell_data={"rock": [[5.0, 8]]}
    )
    path = folder / "data.msh"
    with np.printoptions(legacy="1.25"):  # meshio writes the repr of NumPy's numbers
        on_root(COMM, lambda: meshio.gmsh.write(path, mesh, "2.2", binary))
    domain = read_mesh(path, region_field="rock")
    assert (volume(domain, 5), volume(domain, 8)) == pytest.approx((0.5, 1.5))
    with pytest.raises(InputError, match="did you mean 'rock'"):
        read_mesh(path, region_field="rocks")


def test_tablet():
    domain = read_mesh(ROOT / "meshes" / "tablet.msh")
    radius, band, cap = 4, 1.6, 1.2
    assert [group.name for group in domain.regions] == ["core", "coating"]
    surface = 2 * math.pi * (radius * band + radius**2 + cap**2)
    assert area(domain, "surface") == pytest.approx(surface, rel=2e-3)
    assert area(domain, "surface") == pytest.approx(area(domain))


def test_aquifer():
    domain = read_mesh(ROOT / "meshes" / "aquifer.msh")
    assert volume(domain, "sand") + volume(domain, "clay") == pytest.approx(20)
    assert volume(domain, "clay") == pytest.approx(math.pi * 0.991, rel=0.02)
    assert_facets_at(domain, "inlet", 0)
    assert_facets_at(domain, "outlet", 10)
    assert_facets_at(domain, "walls", 0, 2, axis=1)


@pytest.mark.parametrize("name", FACTS)
def test_public_files(name):
    facts, domain = FACTS[name], read_mesh(PUBLIC / name)
    assert domain.dimension == facts["dim"]
    kinds = {2: {"triangle": 1, "triangle6": 1, "quad": 2}, 3: {"tetra": 1, "hexahedron": 1}}
    cells = sum(n * kinds[facts["dim"]].get(kind, 0) for kind, n in facts["cells"].items())
    assert cell_count(domain) == cells
    if facts["measure"]:
        assert volume(domain) == pytest.approx(facts["measure"], rel=1e-12)
    for tag in (tag for tag in facts["tags"] if tag["measure"]):
        measure = volume if tag["dim"] == facts["dim"] else area
        for key in (tag["tag"], tag["name"] or str(tag["tag"])):
            assert measure(domain, key) == pytest.approx(tag["measure"], rel=1e-12)


@pytest.mark.skipif(not FACTS, reason="the public meshes are absent")
def test_public_files_beyond_their_facts():
    assert volume(read_mesh(PUBLIC / "skfem_quadratic_tri.msh")) == pytest.approx(np.pi / 4, 1e-4)
    assert volume(read_mesh(PUBLIC / "sfepy_cube_medium_hexa.mesh"), 0) == pytest.approx(1)
    assert area(read_mesh(PUBLIC / "skfem_tagged_gmsh4.msh"), "test") == pytest.approx(1.6)
    sets = read_mesh(PUBLIC / "sfepy_abaqus_tet.inp").regions
    sizes = {group.name: COMM.allreduce(len(group.entities)) for group in sets}
    assert sizes == {"EB1": 14, "MAT1": 9, "MAT2": 5}
    channel = read_mesh(PUBLIC / "skfem_ex28.msh", region_field="skfem:s:fluid")
    assert (volume(channel, 1), volume(channel, 0)) == pytest.approx((20, 10))
