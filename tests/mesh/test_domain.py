"""Boxes, the user's own meshes, and refinement."""

import gc
import weakref
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

from fcn_fem.errors import InputError
from fcn_fem.mesh import Domain, as_domain, box, read_mesh
from support.mesh_checks import (
    COMM,
    area,
    assert_facets_at,
    assert_nodes_in_place,
    assert_two_halves,
    cell_count,
    cell_nodes,
    fingerprint,
    volume,
)
from support.paths import MESHES


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("cells", "cell", "expected"),
    [
        ([1], "simplex", 1),
        ([2], "interval", 2),
        ([1, 1], "simplex", 2),
        ([3, 2], "quadrilateral", 6),
        ([3, 2, 1], "tetrahedron", 36),
        ([1, 1, 2], "hexahedron", 2),
    ],
)
def test_box(cells, cell, expected, unit):
    size, origin = unit * np.array([[2, 3, 5], [-1, 0, 7]])[:, : len(cells)]
    domain = box(cells, size, origin=origin, cell=cell)
    assert (cell_count(domain), domain.mesh.geometry.dim) == (expected, len(cells))
    assert volume(domain) == pytest.approx(size.prod(), rel=1e-12, abs=0)
    for axis in range(len(cells)):
        assert_facets_at(domain, "xyz"[axis] + "min", origin[axis], axis=axis)
        assert_facets_at(domain, 2 * axis + 2, origin[axis] + size[axis], axis=axis)


def test_box_has_the_cells_of_dolfinx():
    ours = fingerprint(box([2, 3, 2], comm=MPI.COMM_SELF))
    theirs = fingerprint(Domain(dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 3, 2)))
    np.testing.assert_allclose([row[1] for row in ours], [row[1] for row in theirs], atol=1e-15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cells": []}, "cells: got .* 1 to 3"),
        ({"cells": [2, 0]}, "cells: got 0"),
        ({"cells": [2.5]}, "whole number"),
        ({"cells": [2, 2], "size": [1]}, "size: .* 2 number"),
        ({"cells": [2], "size": [-1]}, "size: got -1"),
        ({"cells": [2], "origin": [1e20]}, "rounding"),
        ({"cells": [2, 2], "cell": "hexahedron"}, "quadrilateral"),
        ({"cells": [10**4] * 3}, "6e\\+12 cells, which cannot fit in memory"),
    ],
)
def test_bad_box(arguments, message):
    with pytest.raises(InputError, match=message):
        box(**arguments)


def test_keys():
    domain = box([2, 2])
    assert domain.facets("3") is domain.facets(np.int64(3)) is domain.facets("ymin")
    with pytest.raises(InputError, match=r"did you mean 'xmin'.*xmin, xmax, ymin, ymax, 1, 2"):
        domain.facets("xmn")
    with pytest.raises(InputError, match="unknown region 1; there are none"):
        domain.cells(1)


def tagged_square(**options):
    """With tags on owned entities only: the left half, and the facets at x = 0.5."""
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4, **options)
    tags = []
    for dimension, marker in ((2, lambda x: x[0] < 0.51), (1, lambda x: np.isclose(x[0], 0.5))):
        found = dolfinx.mesh.locate_entities(mesh, dimension, marker)
        owned = found[found < mesh.topology.index_map(dimension).size_local]
        tags.append(dolfinx.mesh.meshtags(mesh, dimension, owned, 7))
    return mesh, *tags


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_own_mesh_with_tags(dtype):
    parts = tagged_square(dtype=dtype)
    domain = Domain(*parts, region_names={"left": 7}, boundary_names={"seam": 7})
    assert (domain.mesh is parts[0]) == (dtype is np.float64)
    for each in (domain, domain.refine()):
        assert each.mesh.geometry.x.dtype == np.float64
        assert volume(each, "left") == pytest.approx(0.5)
        assert_facets_at(each, "seam", 0.5)


def test_a_partition_border_is_no_boundary_in_one_dimension():
    own = dolfinx.mesh.create_unit_interval(COMM, 9, ghost_mode=dolfinx.mesh.GhostMode.none)
    assert [area(domain) for domain in (box([2]), box([9]), Domain(own))] == [2, 2, 2]


def test_as_domain():
    mesh, cell_tags, facet_tags = tagged_square()
    domain = as_domain(mesh)
    assert as_domain(mesh) is domain is as_domain(domain)
    reference = weakref.ref(domain)
    del domain
    gc.collect()
    assert reference() is None
    assert area(as_domain((mesh, None, facet_tags)), 7) == pytest.approx(1)
    groups = {"left": (2, 7), "seam": (1, 7), "corner": (0, 1)}
    data = SimpleNamespace(
        mesh=mesh, cell_tags=cell_tags, facet_tags=facet_tags, physical_groups=groups
    )
    assert [group.name for group in as_domain(data).boundaries] == ["seam"]
    for bad, message in [
        ("part.msh", "read_mesh"),
        ((mesh, facet_tags, cell_tags), "dimension 1, expected 2"),
        ((tagged_square()[0], cell_tags, None), "another mesh"),
    ]:
        with pytest.raises(InputError, match=message):
            as_domain(bad)


def cubic_triangle(lift):
    """Stored in 3D, with nodes that are not equally spaced."""
    variant = basix.LagrangeVariant.gll_warped
    element = basix.ufl.element("Lagrange", "triangle", 3, variant, shape=(3,))
    x, y = element.basix_element.points.T
    points = np.column_stack([x, y * (1 + x**2), lift(x)])
    mine = slice(None if COMM.rank == 0 else 0)
    cells = np.arange(10)[None][mine]
    return dolfinx.mesh.create_mesh(COMM, cells=cells, x=points[mine], e=ufl.Mesh(element))


def test_own_mesh_stored_in_three_dimensions():
    domain = Domain(cubic_triangle(lambda x: 0 * x + 2))
    assert domain.mesh.geometry.dim == 2
    assert_nodes_in_place(domain, 3)
    assert volume(domain) == pytest.approx(1 / 2 + 1 / 12)
    with pytest.raises(InputError, match="plane of constant z"):
        Domain(cubic_triangle(lambda x: x**2))


@pytest.mark.parametrize(
    "path", sorted(MESHES.glob("[himqt]*_[123].msh")), ids=lambda path: path.stem
)
def test_refinement_keeps_groups_and_curves(path):
    coarse = read_mesh(path)
    times = 2 if path.stem[-1] == "1" else 1
    fine = coarse.refine(times)
    assert cell_count(fine) == cell_count(coarse) * 2 ** (times * coarse.dimension)
    assert_two_halves(fine, int(path.stem[-1]))
    if path.stem[-1] == "1":  # a gap between cells would count as outside
        assert area(fine) == pytest.approx(2 * fine.dimension)


def test_refinement_does_not_depend_on_the_partition():
    for make in (
        lambda comm: read_mesh(MESHES / "tetrahedron_2.msh", comm=comm),
        lambda comm: box([3, 2, 2], comm=comm),
    ):
        assert fingerprint(make(COMM).refine()) == fingerprint(make(MPI.COMM_SELF).refine())


def test_refined_tetrahedra_keep_their_shape():
    nodes = cell_nodes(box([1, 1, 1]).refine(3))
    longest = np.linalg.norm(nodes[:, :, None] - nodes[:, None], axis=3).max(initial=0)
    assert COMM.allreduce(longest, op=MPI.MAX) <= 1.0001 * np.sqrt(3) / 8


def test_refinement_limits():
    domain = box([4, 4])
    assert domain.refine(0) is domain
    for times, message in ((-1, "times: got -1"), (20, "memory"), (10**12, "memory")):
        with pytest.raises(InputError, match=message):
            domain.refine(times)
