"""Carrying data in UFL to a refined mesh."""

from dataclasses import replace

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fcn_fem as fcn
from fcn_fem.errors import InputError
from fcn_fem.mesh import Domain
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.local_refinement import refined_locally
from fcn_fem.mesh.transfer import spread
from fcn_fem.model.transfer import carried
from support.mesh_checks import COMM, cell_nodes, element_of
from support.paths import MESHES
from support.whole_meshes import FILES, no_halvings, random_halvings, shuffled, whole_box, whole_of


def domain_of(whole, ghosts=False):
    return Domain._from_parts(spread(COMM, whole if COMM.rank == 0 else None, ghosts))


def nested(name, unit=1.0, origin=0.0):
    """A domain and a refinement of it, whose cells are turned against their parents."""
    whole = shuffled(COMM.bcast(whole_of(fcn.read_mesh(MESHES / f"{name}.msh"))))
    whole = replace(whole, points=origin + unit * whole.points)
    fine = shuffled(refined_locally(whole, random_halvings(whole)), seed=1)
    return domain_of(whole), domain_of(fine, ghosts=True)


def noise(domain, element):
    function = fem.Function(fem.functionspace(domain.mesh, element))
    function.x.array[:] = np.random.default_rng(COMM.rank).uniform(1, 2, len(function.x.array))
    function.x.scatter_forward()
    return function


def moments(domain, function):
    """∫ f and ∫ f² for each component, by a quadrature that is exact."""
    space, mesh = function.function_space, domain.mesh
    where, weights = basix.make_quadrature(mesh.basix_cell(), 13)
    owned = mesh.topology.index_map(domain.dimension).size_local
    nodes = cell_nodes(domain)[:owned]
    slopes = element_of(mesh).tabulate(1, where)[1:, :, :, 0].transpose(1, 0, 2)
    measure = np.abs(np.linalg.det(slopes @ (nodes - nodes[:, :1])[:, None])) * weights
    table = space.ufl_element().basix_element.tabulate(0, where)[0, :, :, 0]
    values = table @ function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[:owned]]
    return COMM.allreduce(np.einsum("cq,kcqi->ki", measure, [values, values**2]))


def assert_same_moments(old, before, new, after, rtol=1e-11):
    np.testing.assert_allclose(moments(new, after), moments(old, before), rtol=rtol, atol=0)


@pytest.mark.parametrize("name", FILES)
def test_functions_are_carried_exactly(name):
    old, new = nested(name, unit=1e-9)
    n = old.dimension
    elements = [("P", 1), ("P", 3, (n,)), ("DG", 0, (n, n)), ("DG", 1), ("DG", 2)]
    functions = [noise(old, element) for element in elements]
    for before, after in zip(functions, carried(functions, old, new), strict=True):
        assert after.function_space.mesh is new.mesh
        assert after.ufl_element() == before.ufl_element()
        assert_same_moments(old, before, new, after)


def test_far_from_the_origin():
    old, new = nested("tetrahedron_2", origin=1e6)
    function = noise(old, ("DG", 1))
    assert_same_moments(old, function, new, carried(function, old, new), rtol=1e-8)


@pytest.mark.parametrize("shape", ["interval", "triangle", "quadrilateral"])
def test_tiny_children_at_a_jump_take_their_own_side(shape):
    coarse = whole_box(shape, 2)
    is_left = coarse.points[coarse.cells, 0].mean(axis=1) < 0.5
    coarse = fine = replace(coarse, regions=[Group("left", 1, np.flatnonzero(is_left))])
    for _ in range(15):
        at_centre = (fine.points[fine.cells] == 0.5).all(axis=2).any(axis=1)
        fine = refined_locally(fine, no_halvings(fine) + 2 * at_centre[:, None])

    def indicator(domain):
        function = fem.Function(fem.functionspace(domain.mesh, ("DG", 1)))
        function.x.array[function.function_space.dofmap.list[domain.cells("left")]] = 1
        return function

    old, new = domain_of(coarse), domain_of(fine)
    wrong = np.abs(carried(indicator(old), old, new).x.array - indicator(new).x.array) > 1e-14
    assert not COMM.allreduce(wrong.sum())


def test_symmetric_modal_and_mixed_elements():
    old, new = nested("triangle_2")
    symmetric = basix.ufl.element("P", "triangle", 2, shape=(2, 2), symmetry=True)
    modal = basix.ufl.element(
        "P", "triangle", 2, basix.LagrangeVariant.legendre, discontinuous=True
    )
    for function in (noise(old, symmetric), noise(old, modal)):
        assert_same_moments(old, function, new, carried(function, old, new))
    vector = basix.ufl.element("P", "triangle", 2, shape=(2,))
    mixed = noise(old, basix.ufl.mixed_element([vector, modal]))
    for index in range(2):
        part = mixed.sub(index)
        for after in (carried(mixed, old, new).sub(index).collapse(), carried(part, old, new)):
            assert_same_moments(old, part.collapse(), new, after)


def test_a_problem_keeps_the_integrals_of_its_data():
    old, new = nested("triangle_1", unit=1e-6)
    x, rough, smooth = (
        1e6 * ufl.SpatialCoordinate(old.mesh),
        noise(old, ("DG", 1)),
        noise(old, ("P", 2)),
    )
    rate = fem.Constant(old.mesh, 3.0)
    data = {
        "initial": smooth,
        "source": {"left": rate * rough * x[1], "right": 1e-6 * smooth.dx(0)},
        "diffusivity": [1e-12 * rough, 1e-12],
        "memory": [fcn.Caputo(1, weight=fem.Constant(old.mesh, 2.0))],
        "boundary": {"inlet": fcn.Neumann(1e-6 * rough * x[1])},
    }
    problem = fcn.Problem(old, degree=2, **data)
    observe = {"total": fcn.Total(), "weighted": fcn.Total(weight=rough)}
    moved = problem.replace(domain=new, **carried(data, old, new))
    before = fcn.solve(problem, [0, 0.5, 1], observe).series
    after = fcn.solve(moved, [0, 0.5, 1], carried(observe, old, new)).series
    np.testing.assert_allclose(after["total"], before["total"], rtol=1e-8, atol=0)
    np.testing.assert_allclose(after["weighted"][0], before["weighted"][0], rtol=1e-8, atol=0)


def test_only_what_holds_ufl_is_copied():
    old, new = nested("interval_1")
    plain = {
        "a": [1, "x", (np.ones(2), np.sin)],
        "b": fcn.Robin(1),
        "c": ufl.as_ufl(2),
        "d": fcn.Robin,
    }
    assert carried(plain, old, new) is plain
    constant, x = fem.Constant(old.mesh, [1.0, 2.0]), ufl.SpatialCoordinate(old.mesh)
    array = np.zeros((1, 2), dtype=object)
    array[0, 1] = x[0]
    value = (plain, fcn.Robin(constant, "t"), constant, array)
    assert carried(value, old, old) is value
    after = carried(value, old, new)
    assert type(after) is tuple and after[0] is plain and after[1].ambient == "t"
    assert after[1].transfer is after[2]
    assert after[3][0, 1] == ufl.SpatialCoordinate(new.mesh)[0] and array[0, 1] == x[0]
    constant.value[:] = 0
    assert after[2].value.tolist() == [1, 2]


def test_what_cannot_be_carried():
    old, new = nested("triangle_1")
    space = fem.functionspace(old.mesh, ("P", 1))
    for value, cause in [
        (2 * ufl.CellDiameter(old.mesh), "CellDiameter .* changes with the cells"),
        (noise(old, basix.ufl.quadrature_element("triangle", degree=2)), "quadrature elements"),
        (noise(old, basix.ufl.quadrature_element("triangle", (2,), degree=2)), "quadrature elem"),
        (noise(old, ("RT", 1)), "RT elements"),
        (ufl.TestFunction(space), "Argument .* no values"),
        (fem.Function(space) * ufl.dx, "a UFL form"),
        (ufl.SpatialCoordinate(new.mesh), "on another mesh"),
    ]:
        with pytest.raises(InputError, match=f"cannot carry .*{cause}"):
            carried({"source": value}, old, new)


def test_a_mesh_that_is_no_refinement():
    old = fcn.box([2, 2])
    for new, cause in [
        (fcn.box([3, 3]), "not a refinement"),
        (fcn.box([4, 4], [2, 2]), "not a refinement"),
        (fcn.box([4, 4], cell="quadrilateral"), "expected triangle"),
    ]:
        with pytest.raises(InputError, match=cause):
            carried(noise(old, ("P", 1)), old, new)
