"""Ghost cells, which integrals over interior facets need."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import avg, dot, grad, jump

import fcn_fem as fcn
from support.answers import COMM, mittag_leffler


def halves(comm):
    box = fcn.box([6, 4], comm=comm)
    every = np.arange(box.mesh.topology.index_map(2).size_local, dtype=np.int32)
    numbers = 1 + (mesh.compute_midpoints(box.mesh, 2, every)[:, 0] > 0.5).astype(np.int32)
    side = box.facets("xmax")
    cells, facets = mesh.meshtags(box.mesh, 2, every, numbers), mesh.meshtags(box.mesh, 1, side, 7)
    return fcn.Domain(box.mesh, cells, facets, region_names={"left": 1}, boundary_names={"end": 7})


def interior_penalty(domain):
    """cos(πx) relaxes between insulated walls."""
    functions = fem.functionspace(domain.mesh, ("DG", 2))
    u, v, n = fem.Function(functions), ufl.TestFunction(functions), ufl.FacetNormal(domain.mesh)
    u.interpolate(lambda x: np.cos(np.pi * x[0]))
    across = dot(200 * jump(u, n) - avg(grad(u)), jump(v, n)) - dot(jump(u, n), avg(grad(v)))
    F = (np.pi**2 * fcn.Dt(u, 0.5) * v + dot(grad(u), grad(v))) * ufl.dx + across * ufl.dS
    return fcn.FormProblem(F, u, domain=domain)


def test_groups_survive_and_cover_the_ghosts():
    given = halves(COMM)
    domain = given.with_ghost_cells()
    assert (domain is given) == (COMM.size == 1) and domain.with_ghost_cells() is domain
    assert repr(domain) == repr(given)
    for each in domain, domain.refine():
        cells, facets = (each.mesh.topology.index_map(d) for d in (2, 1))
        assert (COMM.allreduce(cells.num_ghosts) > 0) == (COMM.size > 1)
        for dimension, held, group, test in [
            (2, cells, each.cells("left"), lambda x: x < 0.5),
            (1, facets, each.facets("end"), lambda x: x > 0.999),
        ]:
            every = np.arange(held.size_local + held.num_ghosts, dtype=np.int32)
            x = mesh.compute_midpoints(each.mesh, dimension, every)[:, 0]
            assert group.tolist() == every[test(x)].tolist()


def test_an_interior_penalty_form_gives_the_same_numbers_on_any_ranks():
    observe = {"left": fcn.Total("left"), "top": fcn.Maximum(), "node": fcn.Probe([1 / 3, 0.5])}
    shared, alone = (
        fcn.solve(interior_penalty(halves(comm).with_ghost_cells()), fcn.graded(1, 24, 3), observe)
        for comm in (COMM, MPI.COMM_SELF)
    )
    for name, size in {"left": 1 / np.pi, "top": 1, "node": 0.5}.items():
        assert shared.series[name] == pytest.approx(alone.series[name], rel=1e-7)
        exact = size * mittag_leffler(0.5, -np.sqrt(shared.times))
        assert shared.series[name] == pytest.approx(exact, rel=4e-3)
    if COMM.size > 1:
        with pytest.raises(fcn.InputError, match="with_ghost_cells"):
            fcn.solve(interior_penalty(halves(COMM)), end=1)
