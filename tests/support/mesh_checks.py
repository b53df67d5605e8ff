"""Measuring a domain by quadrature, which compiles no form, and writing files for all ranks."""

import json

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest

from fcn_fem.compat import coordinate_map, geometry_dofmap
from fcn_fem.parallel import on_root
from support.paths import ROOT

COMM = MPI.COMM_WORLD
PUBLIC = ROOT.parent / "shared" / "meshes"
FACTS = json.loads((PUBLIC / "facts.json").read_text()) if PUBLIC.is_dir() else {}


def written(path, content):
    on_root(
        COMM, lambda: path.write_bytes(content.encode() if isinstance(content, str) else content)
    )
    return path


def element_of(mesh):
    cmap = coordinate_map(mesh)
    variant = basix.LagrangeVariant(cmap.variant)
    return basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)


def cell_nodes(domain):
    return domain.mesh.geometry.x[geometry_dofmap(domain.mesh), : domain.dimension]


def cell_count(domain):
    return domain.mesh.topology.index_map(domain.dimension).size_global


def volume(domain, region=None):
    where, weights = basix.make_quadrature(domain.mesh.basix_cell(), 8)
    slopes = element_of(domain.mesh).tabulate(1, where)[1:, :, :, 0].transpose(1, 0, 2)
    cells = np.arange(len(cell_nodes(domain))) if region is None else domain.cells(region)
    owned = cells[cells < domain.mesh.topology.index_map(domain.dimension).size_local]
    jacobians = slopes @ cell_nodes(domain)[owned][:, None]
    return domain.comm.allreduce(np.sum(np.abs(np.linalg.det(jacobians)) @ weights))


def facet_vertices(domain, facets):
    mesh, dimension = domain.mesh, domain.dimension
    mesh.topology.create_entity_permutations()
    corners = len(basix.topology(mesh.basix_cell())[-2][0])
    if not len(facets):  # DOLFINx 0.9 would divide by their number
        return np.empty((0, corners, 3))
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension - 1, facets)
    return mesh.geometry.x[nodes.reshape(len(facets), -1)[:, :corners]]


def area(domain, boundary=None):
    """Of flat facets with straight edges; a point counts 1. By default the whole outside."""
    topology = domain.mesh.topology
    outside = dolfinx.mesh.exterior_facet_indices(topology)
    facets = outside if boundary is None else domain.facets(boundary)
    x = facet_vertices(domain, facets[facets < topology.index_map(topology.dim - 1).size_local])
    if x.shape[1] == 1:
        return domain.comm.allreduce(len(x))
    span = x[:, 1] - x[:, 0]
    if x.shape[1] > 2:  # half the cross product of the diagonals
        span = np.cross(x[:, -1] - x[:, 0], x[:, 2] - x[:, 1]) / 2
    return domain.comm.allreduce(np.linalg.norm(span, axis=1).sum())


def assert_facets_at(domain, boundary, *levels, axis=0):
    """The boundary is every local facet at these levels, ghosts included, and no other."""
    index_map = domain.mesh.topology.index_map(domain.dimension - 1)
    facets = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    x = facet_vertices(domain, facets)[:, :, axis]
    at_level = [np.isclose(x, level, rtol=1e-9, atol=0).all(axis=1) for level in levels]
    found = domain.facets(boundary)
    agrees = found.dtype == np.int32 and np.array_equal(found, facets[np.any(at_level, axis=0)])
    assert all(domain.comm.allgather(agrees))


def assert_two_halves(domain, order):
    """The groups and measures of the files that data/meshes/make.py writes."""
    bent = order > 1 and domain.dimension > 1
    left, whole = (0.5 + 0.5**order / order, 1 + 1 / order) if bent else (0.5, 1)
    assert [(g.name, g.number) for g in domain.regions] == [
        ("left", 1),
        ("right", 2),
        ("whole body", 3),
    ]
    assert [g.label for g in domain.boundaries] == ["inlet", "séparation", "ends", "4"]
    measured = [volume(domain, region) for region in ("left", "right", "whole body", None)]
    assert measured == pytest.approx([left, whole - left, whole, whole], rel=1e-10)
    for boundary, levels in {"inlet": [0], "séparation": [0.5], "ends": [0, 1], 4: [1]}.items():
        assert_facets_at(domain, boundary, *levels)
    assert_nodes_in_place(domain, order)


def assert_nodes_in_place(domain, order):
    """With the bend undone, every node lies where the straight cell has it."""
    nodes, element = cell_nodes(domain), element_of(domain.mesh)
    assert element.degree == order
    if order > 1 and domain.dimension > 1:
        nodes[:, :, 1] /= 1 + nodes[:, :, 0] ** (order - 1)
    straight = basix.create_element(basix.ElementFamily.P, domain.mesh.basix_cell(), 1)
    expected = straight.tabulate(0, element.points)[0, :, :, 0] @ nodes[:, : straight.dim]
    assert domain.comm.allreduce(np.abs(nodes - expected).max(initial=0), op=MPI.MAX) < 1e-10


def fingerprint(domain):
    """The cells in the order of the input, with their regions, whatever the partition."""
    regions = [set(group.entities.tolist()) for group in domain.regions]
    rows = [
        (int(index), nodes.tolist(), [cell in region for region in regions])
        for cell, (index, nodes) in enumerate(
            zip(domain.mesh.topology.original_cell_index, cell_nodes(domain), strict=True)
        )
    ]
    owned = domain.mesh.topology.index_map(domain.dimension).size_local
    return sorted(domain.comm.allreduce(rows[:owned]))
