"""Bad mesh files give an InputError that names the file and the cause, on every rank."""

import os

import pytest

from fcn_fem.errors import AccuracyWarning, InputError
from fcn_fem.mesh import read_mesh
from support.mesh_checks import area, fingerprint, volume, written
from support.mesh_samples import ABAQUS, MEDIT, SAMPLES, VTK, VTU
from support.paths import MESHES

SQUARE = ["0 0 0", "1 0 0", "1 1 0", "0 1 0"]
TRIANGLES = ["2 0 1 2 3", "2 0 1 3 4"]


def gmsh(nodes=SQUARE, elements=TRIANGLES):
    """Format 2.2. An element is its type, its tag count, its tags and its nodes."""
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    for name, rows in (("Nodes", nodes), ("Elements", elements)):
        body = "".join(f"{number} {row}\n" for number, row in enumerate(rows, 1))
        text += f"${name}\n{len(rows)}\n{body}$End{name}\n"
    return text


def sample(name, old, new):
    return (MESHES / name).read_bytes().replace(old, new, 1)


FAULTS = [
    ("a.msh", "", "empty"),
    ("a.stl", "solid", "expected one of: .msh"),
    ("a.msh", "(0 'a Fluent mesh')", "not a gmsh file"),
    ("a.msh", gmsh().replace("2.2", "4"), "save it as 4.1"),
    ("a.msh", gmsh(elements=["15 0 1"]), "no cells"),
    ("a.msh", gmsh(elements=["2 0 1 2 9"]), "node 9"),
    ("a.msh", gmsh().replace("4 0 1 0", "3 0 1 0"), "node 3 is defined twice"),
    ("a.msh", gmsh().replace("$Elements\n2", "$Elements\n1"), "claims 1 elements, but 2"),
    ("a.msh", gmsh([*SQUARE[:3], "0 nan 0"]), "NaN"),
    ("a.msh", gmsh([*SQUARE[:3], "0 0,5 0"]), "line 9: got '0,5'.*decimal point"),
    ("a.msh", gmsh([*SQUARE[:3], "0.3 0.3 0"]), "degenerate"),
    ("a.msh", gmsh(elements=["2 0 1 2 2"]), "degenerate"),
    ("a.msh", gmsh([*SQUARE[:3], "0.7 0.2 0"]), "tangled: cells overlap"),
    ("a.msh", gmsh(elements=["3 0 1 2 4 3"]), "tangled"),
    ("a.msh", gmsh([*SQUARE, "2 0 0"], ["3 0 1 2 4 3", "2 0 2 5 3"]), "tangled"),
    ("a.msh", gmsh(["0 0 0", "1 0 0", "0.9 0 0"], ["8 0 1 2 3"]), "tangled"),
    ("a.msh", gmsh([*SQUARE[:3], "0 1 0.1"]), "z runs from 0 to 0.1"),
    ("a.msh", gmsh(["0 0 0", "1 0 0", "1 0 1", "0 0 1"]), "plane of constant z"),
    ("a.msh", gmsh(elements=["1 0 1 2", "1 0 2 3"]), "line along x"),
    ("a.msh", gmsh(elements=[*TRIANGLES, "1 1 6 2 4"]), "boundary '6' .* not facets"),
    ("a.msh", (MESHES / "prism_1.msh").read_bytes(), "unsupported.*prisms"),
    ("a.msh", gmsh().replace("$Nodes\n4", f"$Nodes\n{10**12}"), f"claims {10**12} nodes"),
    ("a.msh", sample("mixed_1_v2_binary.msh", b"$Nodes\n6", b"$Nodes\n%d" % 10**12), "claims"),
    ("a.msh", sample("mixed_1.msh", b" 6 1 6\n", b" %d 1 6\n" % 10**12), "claims"),
    ("a.mesh", MEDIT.replace("Vertices 7", f"Vertices {10**12}"), f"claims {10**12} vertices"),
    ("a.mesh", MEDIT.replace("2 3 6 12", "2 3 0 12"), "node index -1"),
    ("a.mesh", MEDIT.replace("Triangles", "TrianglesP2"), "curved Medit"),
    ("a.vtk", VTK.replace("POINTS 6", f"POINTS {10**12}"), f"claims {10**12} points"),
    ("a.vtk", VTK.split(" 5 5")[0] + "\n", "claims 4 cells, but 2"),
    ("a.vtu", VTU.replace('Points="6"', f'Points="{10**12}"'), "damaged"),
    ("a.vtu", VTU.replace("3 9 5 5", "3 9 5 6"), "VTK cell type 6"),
    ("a.inp", ABAQUS.replace("DC2D3", "DC3D6"), "unsupported.*DC3D6"),
    ("a.inp", ABAQUS.replace("8, 19, 11", f"1, {10**12}, 1"), "claims"),
    ("a.inp", ABAQUS.replace("*End Instance", "5., 0., 0.\n*End Instance"), "moves"),
    ("a.inp", ABAQUS.replace("*End Part", "*End Part\n*Part, name=B"), "several parts"),
    ("a.inp", "*Include, input=a.inp\n", "include each other"),
]


@pytest.mark.parametrize(("name", "content", "cause"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_faults(folder, capfd, name, content, cause):
    with pytest.raises(InputError, match=f"mesh file '.*{name}': .*{cause}"):
        read_mesh(written(folder / name, content))
    assert capfd.readouterr() == ("", "")


def test_bad_arguments(folder):
    with pytest.raises(InputError, match=r"absent\.msh' does not exist"):
        read_mesh(folder / "absent.msh")
    with pytest.raises(InputError, match="scale: got 0"):
        read_mesh(MESHES / "mixed_1.msh", scale=0)


def test_odd_but_sound_meshes(folder):
    """Unused nodes, cells numbered either way round, thin cells, and a dart to be split."""
    nodes = ["0 0 5", "1e-9 0 5", "1e-9 1e-18 5", "0 1e-18 5", "nan 7 7"]
    domain = read_mesh(written(folder / "a.msh", gmsh(nodes, ["2 0 1 2 3", "2 0 1 4 3"])))
    assert domain.regions == domain.boundaries == []
    assert domain.mesh.geometry.index_map().size_global == 4
    assert volume(domain) == pytest.approx(1e-27, rel=1e-12, abs=0)
    dart = ["0 0 0", "4 -1 0", "3 0 0", "4 1 0", "0 1 0"]
    domain = read_mesh(written(folder / "b.msh", gmsh(dart, ["3 0 1 2 3 4", "2 0 1 4 5"])))
    assert volume(domain) == pytest.approx(3 + 2)


def test_unmerged_nodes_warn(folder):
    text = gmsh([*SQUARE, "0 0 0", "1 1 0"], ["2 0 1 2 3", "2 0 5 6 4"])
    with pytest.warns(AccuracyWarning, match="2 nodes coincide"):
        assert area(read_mesh(written(folder / "a.msh", text))) == pytest.approx(4 + 2 * 2**0.5)


@pytest.mark.serial
@pytest.mark.parametrize(
    "name",
    ["mixed_1.msh", "mixed_1_binary.msh", "mixed_1_v2.msh", "mixed_1_v2_binary.msh", *SAMPLES],
)
@pytest.mark.filterwarnings("ignore:.*may be truncated")
def test_truncation_at_every_byte(folder, name):
    """Formats with no end mark cannot show a cut between two lines; any other cut must show."""
    data = SAMPLES[name].encode() if name in SAMPLES else (MESHES / name).read_bytes()
    whole = fingerprint(read_mesh(written(folder / name, data)))
    for length in reversed(range(len(data))):
        os.truncate(folder / name, length)
        try:
            domain = read_mesh(folder / name)
        except InputError:
            continue
        last_line = data[:length].rpartition(b"\n")[2].strip()
        between_lines = not last_line or last_line.startswith((b"*End", b"**"))
        if not (name in ("a.mesh", "a.inp", "a.vtk") and between_lines):
            assert fingerprint(domain) == whole, data[:length]
