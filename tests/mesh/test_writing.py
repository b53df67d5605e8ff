"""Writing a mesh as a gmsh file, and as arrays."""

import io
import json
from dataclasses import replace

from mpi4py import MPI

import meshio
import numpy as np
import pytest

from fcn_fem.errors import InputError
from fcn_fem.mesh import read_mesh
from fcn_fem.mesh.formats.gmsh_writing import as_gmsh, is_written_by_us
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.local_refinement import refined_locally
from fcn_fem.mesh.shapes import DIMENSION
from fcn_fem.mesh.whole import WholeMesh, as_arrays, from_arrays
from support.mesh_checks import assert_two_halves, written
from support.paths import MESHES
from support.whole_meshes import FILES, SHAPES, random_halvings, shuffled, whole_box, whole_of

pytestmark = pytest.mark.filterwarnings("error")


def from_file(path):
    return whole_of(read_mesh(path, comm=MPI.COMM_SELF))


def sample(name):
    whole = shuffled(from_file(MESHES / f"{name}.msh"))
    return refined_locally(whole, random_halvings(whole))


def with_odd_groups(whole):
    """Groups that gmsh cannot hold as they are. Cell 3 and those after it are in no region."""
    identities = [
        (None, -2),
        ("zero", 0),
        ("Ω 核", None),
        (' a "b" \\\n$EndComments $EndPhysicalNames', None),
        ("é" * 200, None),
        ("one", 1),
        ("alias", 1),
        (None, 2),
        ("one", 3),
        ("no region", 2**40),
    ]
    regions = [Group(*key, np.unique([i % 3, i % 2])) for i, key in enumerate(identities)]
    regions.append(Group("empty", 2**41, np.empty(0, dtype=int)))
    boundaries = [Group(*key, whole.boundaries[i % 2].entities) for i, key in enumerate(identities)]
    return replace(whole, regions=regions, boundaries=boundaries)


def assert_same(found, expected):
    assert (found.shape, found.degree) == (expected.shape, expected.degree)
    assert np.array_equal(found.points, expected.points)
    assert np.array_equal(found.cells, expected.cells)
    for kind in ("regions", "boundaries"):
        first, second = (
            [(g.name, g.number, sorted(g.entities)) for g in getattr(whole, kind)]
            for whole in (found, expected)
        )
        assert first == second


def assert_read_back(whole, path):
    path.write_bytes(as_gmsh(whole))
    assert_same(from_file(path), whole)
    opened = meshio.read(path, "gmsh")
    cells = [block.data for block in opened.cells if block.dim == DIMENSION[whole.shape]]
    assert sorted(map(sorted, np.vstack(cells))) == sorted(map(sorted, whole.cells))
    return opened


@pytest.mark.serial
@pytest.mark.parametrize("name", FILES)
def test_every_shape_and_degree_is_read_back(name, folder):
    opened = assert_read_back(sample(name), folder / "mesh.msh")
    assert opened.field_data["séparation"].tolist() == [2, DIMENSION[name[:-2]] - 1]


@pytest.mark.serial
@pytest.mark.parametrize("shape", SHAPES)
def test_any_groups_are_read_back(shape, folder):
    whole = whole_box(shape, 4, size=np.pi * 1e-9, origin=1e-5)
    for each in (whole, replace(whole, boundaries=[]), with_odd_groups(whole)):
        assert_read_back(each, folder / "mesh.msh")


def test_reading_on_all_ranks(folder):
    assert_two_halves(read_mesh(written(folder / "mesh.msh", as_gmsh(sample("triangle_2")))), 2)


@pytest.mark.serial
def test_only_an_unchanged_file_is_ours(folder):
    path, content = folder / "mesh.msh", as_gmsh(sample("triangle_1"))
    assert not any(map(is_written_by_us, [path, folder]))
    assert not is_written_by_us(MESHES / "tetrahedron_1_binary.msh")
    path.write_bytes(content)
    assert is_written_by_us(path)
    renamed = content.replace(b'1 "left"', b'1 "core"')
    for changed in (b"", content[:-1], content + b"\n", b"\n" + content, renamed):
        path.write_bytes(changed)
        assert not is_written_by_us(path)
    assert [group.name for group in from_file(path).regions] == ["core", "right", "whole body"]


@pytest.mark.serial
def test_cells_that_could_not_be_read_are_not_written():
    whole = WholeMesh("interval", 4, np.array([[0, 4, 1, 2, 3.0]]).T, np.arange(5)[None], [], [])
    with pytest.raises(InputError, match="cannot write interval cells of 5 nodes"):
        as_gmsh(whole)


@pytest.mark.serial
def test_arrays_are_read_back():
    whole = sample("tetrahedron_2")
    for each in (whole, with_odd_groups(whole), replace(whole, regions=[], boundaries=[])):
        plain, arrays = as_arrays(each)
        np.savez(file := io.BytesIO(), **arrays)
        file.seek(0)
        assert_same(from_arrays(json.loads(json.dumps(plain)), np.load(file)), each)
