"""Refinement of chosen cells."""

from dataclasses import replace

import numpy as np
import pytest

from fcn_fem.errors import InputError
from fcn_fem.mesh import Domain, read_mesh
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.local_refinement import refined_locally
from fcn_fem.mesh.quality import check_cells, jacobians
from fcn_fem.mesh.refinement import refined
from fcn_fem.mesh.shapes import (
    CUBE,
    DIMENSION,
    distinct_rows,
    edge_corners,
    facet_corners,
    reference_centre,
)
from fcn_fem.mesh.transfer import spread
from fcn_fem.mesh.whole import WholeMesh
from support.mesh_checks import COMM, area, assert_two_halves
from support.paths import MESHES
from support.whole_meshes import (
    FILES,
    SHAPES,
    no_halvings,
    random_halvings,
    shuffled,
    whole_box,
    whole_of,
)


def one_region_a_cell(whole):
    return replace(whole, regions=[Group(None, i, np.array([i])) for i in range(len(whole.cells))])


def spans(whole):
    centre = reference_centre(whole.shape)[None]
    return jacobians(whole.shape, whole.degree, whole.points[whole.cells], centre)[:, 0]


def volumes(whole):
    return np.abs(np.linalg.det(spans(whole)))


def lone_sides(whole):
    """The sides that no other cell shares. A hanging node would add some."""
    facets = facet_corners(whole.shape)
    which = distinct_rows(np.sort(whole.cells[:, facets]).reshape(-1, facets.shape[1]))[1]
    return np.flatnonzero(np.bincount(which)[which] == 1)


def assert_conforming(whole):
    """For a mesh whose boundaries make up its outside."""
    outside = np.concatenate([group.entities for group in whole.boundaries])
    np.testing.assert_array_equal(lone_sides(whole), np.sort(outside))
    assert len(np.unique(whole.points, axis=0)) == len(np.unique(whole.cells)) == len(whole.points)


@pytest.mark.parametrize("name", FILES)
def test_groups_and_curves_are_kept(name):
    whole = whole_of(read_mesh(MESHES / f"{name}.msh"))
    if whole is not None:
        whole = shuffled(whole)
        for seed in range(2):
            whole = refined_locally(whole, random_halvings(whole, seed))
        assert len(np.unique(whole.points.round(9), axis=0)) == len(whole.points)
    fine = Domain._from_parts(spread(COMM, whole))
    assert_two_halves(fine, int(name[-1]))
    if name[-1] == "1":
        assert area(fine) == pytest.approx(2 * fine.dimension)


@pytest.mark.serial
@pytest.mark.parametrize("shape", SHAPES)
def test_wishes_are_met(shape):
    coarse = one_region_a_cell(shuffled(whole_box(shape, 3)))
    halvings = random_halvings(coarse)
    halvings[0] = [3, 3, 2][: DIMENSION[shape]]
    fine = refined_locally(coarse, halvings)
    assert_conforming(fine)
    parents = np.repeat(np.arange(len(halvings)), [len(g.entities) for g in fine.regions])
    assert np.concatenate([g.entities for g in fine.regions]).tolist() == [*range(len(parents))]
    shares = volumes(fine) / volumes(coarse)[parents]
    np.testing.assert_allclose(np.bincount(parents, shares), 1, rtol=1e-12)
    assert (shares <= 1.001 * 0.5 ** halvings.sum(axis=1)[parents]).all()
    if shape in CUBE.values():
        widths = np.linalg.norm(spans(fine), axis=2)
        assert (widths <= 1.001 / 3 * 0.5 ** halvings[parents]).all()
    again = refined_locally(coarse, halvings)
    assert np.array_equal(again.cells, fine.cells) and np.array_equal(again.points, fine.points)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("shape", "added"),
    [
        ("interval", 1),
        ("triangle", 2),
        ("tetrahedron", 6),
        ("quadrilateral", 5),
        ("hexahedron", 25),
    ],
)
def test_one_halving_cuts_only_what_conformity_needs(shape, added):
    coarse = one_region_a_cell(whole_box(shape, 5))
    halvings = no_halvings(coarse)
    assert refined_locally(coarse, halvings) is coarse
    halvings[len(halvings) // 2, 0] = 1
    fine = refined_locally(coarse, halvings)
    assert len(fine.cells) == len(coarse.cells) + added
    for cell, group in zip(coarse.cells, fine.regions, strict=True):
        if len(group.entities) == 1:
            assert np.array_equal(fine.points[fine.cells[group.entities[0]]], coarse.points[cell])


@pytest.mark.serial
@pytest.mark.parametrize(("size", "origin"), [(1e-9, 0), (1, 1e5)])
@pytest.mark.parametrize("shape", SHAPES)
def test_grading_towards_a_corner(shape, size, origin):
    whole, n = whole_box(shape, 2, size, origin), DIMENSION[shape]
    inner = ((whole.points > origin) & (whole.points < origin + size)).all(axis=1)
    whole.points[inner] += size * np.array([0.11, -0.07, 0.05])[:n]
    for _ in range(10):
        at_corner = (whole.points[whole.cells] == origin).all(axis=2).any(axis=1)
        whole = refined_locally(whole, no_halvings(whole) + 2 * at_corner[:, None])
    assert_conforming(whole)
    check_cells(shape, 1, whole.points, whole.cells)
    for group, (axis, end) in zip(whole.boundaries, np.ndindex(n, 2), strict=True):
        sides = whole.cells[:, facet_corners(shape)].reshape(-1, facet_corners(shape).shape[1])
        assert (whole.points[sides[group.entities], axis] == origin + end * size).all()
    if shape not in CUBE.values():
        longest = np.linalg.norm(
            np.diff(whole.points[whole.cells[:, edge_corners(shape)]], axis=2), axis=3
        ).max(axis=(1, 2))
        assert longest.min() < 1e-6 * size
        assert (volumes(whole) / longest**n).min() > 0.03


@pytest.mark.serial
@pytest.mark.parametrize("shape", ["quadrilateral", "hexahedron"])
def test_a_chain_that_crosses_itself(shape):
    """Cell 0 is left to the right and entered again from above, round a hole."""
    points = [[0, 0], [1, 0], [0, 1], [1, 1], [4, 0], [2, 1], [4, 4], [2, 2], [0, 4], [1, 2]]
    points = np.array(points, dtype=float)
    cells = np.array([[0, 1, 2, 3], [1, 4, 3, 5], [4, 6, 5, 7], [6, 8, 7, 9], [8, 2, 9, 3]])
    if shape == "hexahedron":
        cells = np.hstack([cells, cells + len(points)])
        points = np.vstack([np.column_stack([points, np.full(10, z)]) for z in (0, 1)])
    coarse = WholeMesh(shape, 1, points, cells, [], [])
    coarse = replace(coarse, boundaries=[Group("outside", 1, lone_sides(coarse))])
    halvings = no_halvings(coarse)
    halvings[2, 1] = 2
    fine = refined_locally(coarse, halvings)
    assert len(fine.cells) == 16 + 4 * 4
    assert_conforming(fine)
    coarse = shuffled(refined(coarse))
    fine = refined_locally(coarse, random_halvings(coarse))
    assert_conforming(fine)
    check_cells(shape, 1, fine.points, fine.cells)


@pytest.mark.serial
@pytest.mark.parametrize("shape", ["interval", "triangle"])
def test_cells_are_not_refined_into_rounding(shape):
    whole = whole_box(shape, 1, 1, 1e12)
    with pytest.raises(InputError, match="lost to the rounding"):
        refined_locally(whole, no_halvings(whole) + 8)


@pytest.mark.serial
@pytest.mark.parametrize("halvings", [[1, 1], [[1], [-1]], [[1.0], [1.0]]])
def test_bad_halvings(halvings):
    with pytest.raises(ValueError, match="halvings: expected integers"):
        refined_locally(whole_box("interval", 2), halvings)


@pytest.mark.serial
@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.parametrize(("shape", "divisions"), [("triangle", 30), ("tetrahedron", 8)])
def test_a_few_cells_of_many(shape, divisions, noise):
    """DOLFINx sees only a patch here. Without noise, the shear makes edges tie for longest."""
    whole = whole_box(shape, divisions, size=divisions)
    x = whole.points
    x[:] = np.rint(x) + noise * np.random.default_rng(0).uniform(-1, 1, x.shape)
    x[:, 0] -= x[:, 1] / 2
    for seed in range(3):
        whole = refined_locally(whole, random_halvings(whole, seed))
        assert_conforming(whole)
