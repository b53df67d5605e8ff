"""Cells that meet without being joined give a warning with a place, and sound meshes give none."""

import itertools
import re
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fcn_fem as fcn
from fcn_fem.cli import main
from fcn_fem.compat import create_mesh, geometry_dofmap
from fcn_fem.mesh.shapes import DIMENSION, basis, lagrange
from support.mesh_checks import COMM, volume, written

SHAPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def block(shape, cells, low=0.0, high=1.0, degree=1):
    """A box as the nodes of its cells. A single number holds for every axis."""
    dimension = DIMENSION[shape]
    cells, low, high = (np.resize(each, dimension) for each in (cells, low, high))
    mesh = fcn.box(cells, high - low, origin=low, cell=shape, comm=MPI.COMM_SELF).mesh
    corners = mesh.geometry.x[geometry_dofmap(mesh), :dimension]
    return basis(shape, 1, lagrange(shape, degree).points) @ corners


def ring(shape, sides, inner, outer, degree=1, phase=0.0):
    """An annulus, or a tube of height 1, with all nodes on circles."""
    x = block(shape, [1, sides, 1], [inner, 0, 0], [outer, 2 * np.pi, 1], degree)
    turned = x[..., 0] * np.exp(1j * (x[..., 1] + phase))
    x[..., 0], x[..., 1] = turned.real, turned.imag
    return x


def welded(*pieces):
    """The points and cells of one mesh, in which the pieces share their equal nodes."""
    nodes = np.concatenate(pieces)
    flat = nodes.reshape(-1, nodes.shape[-1])
    _, first, which = np.unique(flat.round(12), axis=0, return_index=True, return_inverse=True)
    return flat[first], which.reshape(nodes.shape[:2])


def loose(*pieces):
    """The same, but the pieces share no nodes."""
    points, cells = zip(*map(welded, pieces), strict=True)
    starts = np.cumsum([0, *map(len, points)])
    return np.vstack(points), np.vstack([own + n for own, n in zip(cells, starts, strict=False)])


def doubts(shape, points, cells, degree=1, comm=COMM):
    mine = slice(None if comm.rank == 0 else 0)
    mesh = create_mesh(comm, shape, degree, points[mine], cells[mine])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fcn.Domain(mesh)
    return [str(entry.message) for entry in caught if entry.category is fcn.AccuracyWarning]


def place(cause, *mesh):
    """Where the one warning puts the fault. It must be the same on one rank."""
    (message,) = doubts(*mesh)
    assert re.search(f"({cause}).*BooleanFragments", message)
    assert doubts(*mesh, comm=MPI.COMM_SELF) == [message]
    return np.array(re.search(r"at \((.*?)\)", message)[1].split(","), dtype=float)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("shape", SHAPES)
def test_contact_and_thin_gap(shape, unit):
    dimension = DIMENSION[shape]
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7] if dimension == 3 else [0, 0, dimension - 1])
    turn = unit * turn.as_matrix()[:dimension, :dimension]

    def apart_by(gap):
        points, cells = loose(block(shape, 3), block(shape, 2, [1 + gap, 0.2, 0.1], [2, 0.9, 0.8]))
        return shape, points @ turn.T, cells

    for gap in (1e-9, -1e-3):
        x = np.linalg.solve(turn, place("touch or overlap|parts overlap", *apart_by(gap)))
        assert x[0] == pytest.approx(1, abs=2e-3)
    assert doubts(*apart_by(1e-5)) == []


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_hanging_nodes_in_a_connected_mesh(shape):
    """One cell of a grid is refined, and all equal nodes are shared."""
    coarse = block(shape, 3, 0, 3)
    coarse = coarse[(coarse.mean(axis=1) > 1).any(axis=1)]
    x = place("hanging nodes", shape, *welded(coarse, block(shape, 2)))
    assert x.max() == 1
    assert doubts(shape, *welded(coarse, block(shape, 1))) == []


def test_faces_cut_along_different_diagonals():
    cube = block("tetrahedron", 1)
    crossed = cube * [1, -1, 1] + [1, 1, 0]
    assert place("touch", "tetrahedron", *welded(cube, crossed)) == pytest.approx([1, 0.5, 0.5])


@pytest.mark.parametrize(
    ("shape", "degree"), [*itertools.product(SHAPES[1:], [1, 2]), ("triangle", 3)]
)
def test_core_and_coat(shape, degree):
    core = ring(shape, 11, 0.5, 1, degree, phase=0.1)
    x = place("touch", shape, *loose(core, ring(shape, 16, 1, 2, degree)), degree)
    assert np.hypot(*x[:2]) == pytest.approx(1, abs=0.05)
    assert doubts(shape, *welded(core, ring(shape, 11, 1, 2, degree, phase=0.1)), degree) == []
    if degree > 1:  # with straight sides, these two would overlap
        assert doubts(shape, *loose(core, ring(shape, 16, 1.003, 2, degree)), degree) == []


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_hanging_nodes_on_a_circle_leave_only_gaps(shape):
    x = place("hanging nodes", shape, *welded(ring(shape, 8, 0.5, 1), ring(shape, 24, 1, 2)))
    assert np.cos(np.pi / 8) - 1e-5 < np.hypot(*x[:2]) < 1


@pytest.mark.parametrize("shape", SHAPES)
def test_one_part_within_a_cell_of_another(shape):
    x = place("parts overlap", shape, *loose(block(shape, 3), block(shape, 1, 0.41, 0.43)))
    assert x == pytest.approx(0.42, abs=0.0101)
    hollow = block(shape, 3)
    hollow = hollow[(np.abs(hollow.mean(axis=1) - 0.5) > 1 / 6).any(axis=1)]
    assert doubts(shape, *loose(hollow, block(shape, 1, 0.34, 0.66))) == []


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_bars_that_cross_between_their_nodes(shape):
    """In 3D, one lies on the other."""
    first = block(shape, 1, [0, 2, 0], [10, 2.1, 1])
    second = block(shape, 1, [3, 0, 1], [3.1, 10, 2])
    x = place("touch", shape, *loose(first, second))
    assert x[:2] == pytest.approx([3.05, 2.05], abs=0.0501)


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_parts_that_share_only_a_corner_or_an_edge(shape):
    pieces = block(shape, 2), block(shape, 2, [1, 1, 0], [2, 2, 1])
    assert place("share nodes but no facet", shape, *welded(*pieces))[:2] == pytest.approx(1)
    assert place("nodes coincide", shape, *loose(*pieces))[:2] == pytest.approx(1)


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_a_bent_strip_whose_ends_overlap(shape):
    x = block(shape, [1, 15, 1], [1, 0, 0], [2, 6.4, 1])
    turned = x[..., 0] * np.exp(1j * x[..., 1])
    x[..., 0], x[..., 1] = turned.real, turned.imag
    assert 0 <= np.arctan2(*place("overlap", shape, *welded(x))[1::-1]) < 6.401 - 2 * np.pi


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_sharp_and_thin_bodies_are_sound(shape):
    def opened(width):
        lower, upper = (
            block(shape, [4, 2, 2], [-1, -1, 0], [1, 0, 1]),
            block(shape, [4, 2, 2], [-1, 0, 0], 1),
        )
        upper[..., 1] += width(upper[..., 0])
        return welded(lower, upper)

    notch = opened(lambda x: 1e-4 * np.maximum(x, 0))
    slit = opened(lambda x: 1e-4 * (np.abs(x) < 0.1))
    layers = block(shape, [2, 4, 2])
    layers[..., 1] = 1e-9 ** (1 - layers[..., 1])
    for mesh in (notch, slit, welded(layers)):
        assert doubts(shape, *mesh) == []


def test_a_blade_and_a_triangular_hole_are_sound():
    points = np.array([[0, 0], [2, 0], [1, 0.1], [1, 0]])
    assert doubts("triangle", points, np.array([[0, 3, 2], [3, 1, 2]])) == []
    assert doubts("triangle", points[:3], np.array([[0, 1, 2]])) == []
    assert doubts("triangle", *welded(ring("triangle", 3, 0.1, 1))) == []


def test_a_gap_of_single_precision_rounding_is_a_contact():
    pieces = block("triangle", 3, 100, 101), block("triangle", 2, [101.00001, 100.2], [102, 100.9])
    points, cells = loose(*pieces)
    assert doubts("triangle", points, cells) == []
    x = place("touch", "triangle", points.astype(np.float32).astype(float), cells)
    assert x[0] == pytest.approx(101)


def test_a_gap_of_printing_six_digits_is_a_contact():
    """The tip of one triangle is at (2/3, 1/3), on the side of the other."""
    cells = np.array([[0, 1, 2], [3, 4, 5]])
    points = np.array([[0, 0], [1, 0], [1, 0.5], [0.666666, 0.333335], [1, 1], [0, 1]])
    assert place("touch", "triangle", points, cells) == pytest.approx([2 / 3, 1 / 3], rel=1e-5)
    assert doubts("triangle", points * np.pi, cells) == []


TWO_RODS = "*Node\n1, 0\n2, 1\n3, {}\n4, 2\n*Element, type=DC1D2\n1, 1, 2\n2, 3, 4\n"
CASE = """[mesh]
file = "a.inp"
[model]
alpha = 0.5
initial = 1
[boundary]
"*" = { value = 0 }
[time]
end = 1
"""


def test_a_file_warns_once_and_still_loads(folder):
    with pytest.warns(fcn.AccuracyWarning, match=r"mesh file '.*a\.inp': parts overlap") as caught:
        domain = fcn.read_mesh(written(folder / "a.inp", TWO_RODS.format(0.9)))
        assert volume(fcn.Problem(domain.refine(), 1, boundary={}).domain) == pytest.approx(2.1)
    assert len(caught) == 1


@pytest.mark.parametrize("name", ["a.inp", "case.toml"])
def test_check_ends_with_the_warning(folder, capsys, name):
    written(folder / "case.toml", CASE)
    for start, warns in ((0.9, True), (1.1, False)):
        written(folder / "a.inp", TWO_RODS.format(start))
        assert main(["check", str(folder / name)]) == 0
        said = COMM.bcast(capsys.readouterr().out)
        assert ("parts overlap" in said.splitlines()[-1]) == warns
        assert ("is valid" in said) == (name == "case.toml" and not warns)
