"""Forms and memories whose answers are known from a series or from Laplace inversion.

Each model has a number to `read` from a step, and its `exact` value. The meshes are fine enough
for that number's error to come from the time steps alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import basix.ufl
import mpmath
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import cos, div, dx, grad, inner, pi, sin

import fcn_fem as fcn
from support.answers import COMM, invert, mittag_leffler


class Model(NamedTuple):
    problem: Any
    read: Callable  # of a step, relative to the largest value that it has
    exact: Callable  # of one time
    power: float  # of t, in the solution's first change


def space(domain, *degrees, shapes=None):
    """Lagrange elements, mixed if there are several."""
    cell, shapes = domain.mesh.basix_cell(), shapes or [None] * len(degrees)
    parts = [basix.ufl.element("P", cell, d, shape=s) for d, s in zip(degrees, shapes, strict=True)]
    return fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts) if parts[1:] else parts[0])


def held(domain, functions, *names, value=0.0):
    """A constant value of a scalar space or subspace, on the named sides or all round."""
    names = names or [group.label for group in domain.boundaries]
    facets = np.unique(np.concatenate([domain.facets(name) for name in names]))
    dofs = fem.locate_dofs_topological(functions, domain.dimension - 1, facets)
    return fem.dirichletbc(value, dofs, functions)


def integral(u, integrand):
    """The measure of ∫ integrand, with a step's solution in place of `u`."""
    other = fem.Function(u.function_space)
    form = fem.form(ufl.replace(integrand, {u: other}) * dx(degree=10))

    def read(step):
        other.x.array[:] = step.u.x.array
        return u.function_space.mesh.comm.allreduce(fem.assemble_scalar(form))

    return read


def rayleigh_stokes(comm=COMM, alpha=0.4, gamma=0.3):
    """u′ − (1 + γ D^α) Δu = 0"""
    domain = fcn.box([24], comm=comm)
    u, x = fem.Function(space(domain, 3)), ufl.SpatialCoordinate(domain.mesh)
    v = ufl.TestFunction(u.function_space)
    u.interpolate(lambda x: np.sin(np.pi * x[0]))
    F = fcn.Dt(u) * v * dx + inner(grad(u) + gamma * fcn.Dt(grad(u), alpha), grad(v)) * dx

    def transform(s):
        memory = s + gamma * mpmath.pi**2 * s**alpha
        return memory / s / (memory + mpmath.pi**2)

    problem = fcn.FormProblem(F, u, [held(domain, u.function_space)])
    read = integral(u, 2 * u * sin(pi * x[0]))
    return Model(problem, read, lambda t: invert(transform, t), 1)


def fourth_order(comm=COMM, alpha=0.6, stiffness=0.03):
    """D^α u + κ Δ²u = 0, as two equations of which the second has no time derivative."""
    domain = fcn.box([24], comm=comm)
    both, x = fem.Function(space(domain, 3, 3)), ufl.SpatialCoordinate(domain.mesh)
    (u, w), (v, q) = ufl.split(both), ufl.TestFunctions(both.function_space)
    both.sub(0).interpolate(lambda x: np.sin(np.pi * x[0]))
    F = (fcn.Dt(u, alpha) * v + stiffness * inner(grad(w), grad(v))) * dx
    F += (w * q - inner(grad(u), grad(q))) * dx
    problem = fcn.FormProblem(F, both, [held(domain, both.function_space.sub(i)) for i in (0, 1)])
    read = integral(both, (u + w / pi**2) * sin(pi * x[0]))
    return Model(problem, read, lambda t: _relaxed(alpha, stiffness * np.pi**4, t), alpha)


def kelvin_voigt(comm=COMM, alpha=0.7):
    """A plate creeps under a pull. Its volume and its shape relax at the rates 4 and 1."""
    domain = fcn.box([4, 3], comm=comm)
    u = fem.Function(space(domain, 2, shapes=[(2,)]))
    v, normal = ufl.TestFunction(u.function_space), ufl.FacetNormal(domain.mesh)
    strain = ufl.sym(grad(u))

    def stress(strain, bulk, shear):
        return bulk * ufl.tr(strain) * ufl.Identity(2) + 2 * shear * ufl.dev(strain)

    total = stress(strain, 2, 1) + fcn.Dt(stress(strain, 0.5, 1), alpha)
    F = inner(total, grad(v)) * dx - normal[0] * v[0] * ufl.ds
    bcs = [held(domain, u.function_space.sub(i), side) for i, side in enumerate(["xmin", "ymin"])]

    def exact(t):
        return (1 - _relaxed(alpha, 4, t)) / 3 + 2 * (1 - _relaxed(alpha, 1, t)) / 3

    return Model(fcn.FormProblem(F, u, bcs), integral(u, strain[0, 0] * 8 / 3), exact, alpha)


def stokes(comm=COMM, alpha=0.5, viscosity=0.1):
    """A vortex between slipping walls. The pressure takes up a force that is a gradient."""
    domain = fcn.box([8, 8], comm=comm)
    both = fem.Function(space(domain, 4, 3, shapes=[(2,), None]))
    (u, p), (v, q) = ufl.split(both), ufl.TestFunctions(both.function_space)
    (x, y), t = pi * ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, 0.0)
    both.sub(0).interpolate(lambda x: _vortex(np, *np.pi * x[:2]))
    force = grad((2 + sin(3 * t)) * cos(x))
    F = inner(fcn.Dt(u, alpha) - force, v) * dx + viscosity * inner(grad(u), grad(v)) * dx
    F -= (p * div(v) + q * div(u)) * dx
    velocity = both.function_space.sub(0)
    bcs = [held(domain, velocity.sub(i), f"{a}min", f"{a}max") for i, a in enumerate("xy")]
    vortex = ufl.as_vector(_vortex(ufl, x, y))
    read = integral(both, 2 * inner(u, vortex) + 2 * p * cos(x) + p)

    def exact(t):
        return _relaxed(alpha, 2 * np.pi**2 * viscosity, t) + 2 + np.sin(3 * t)

    return Model(fcn.FormProblem(F, both, bcs, t), read, exact, alpha)


def _vortex(library, x, y):
    return library.sin(x) * library.cos(y), -library.cos(x) * library.sin(y)


def _relaxed(alpha, rate, t):
    return float(mittag_leffler(alpha, -rate * t**alpha))


def one_mode(memory, transform, power, comm=COMM):
    """sin(πx) under a `memory` whose kernel has that Laplace `transform`."""
    domain = fcn.box([24], comm=comm)
    problem = fcn.Problem(domain, memory=memory, initial="sin(pi*x)", diffusivity=0.3, degree=3)

    def exact(t):
        return invert(lambda s: transform(s) / (s * transform(s) + 0.3 * mpmath.pi**2), t)

    return Model(problem, fcn.Probe(0.5), exact, power)


def tempered(comm=COMM):
    return one_mode([fcn.Tempered(0.6, rate=5)], lambda s: (s + 5) ** -0.4, 0.6, comm)


def exchange(comm=COMM):
    memory = [fcn.Caputo(1), fcn.Exchange(rate=8, weight=2), fcn.Exchange(rate=0.5, weight=0.7)]
    return one_mode(memory, lambda s: 1 + 16 / (s + 8) + 0.35 / (s + 0.5), 1, comm)


def two_regions(cells=40, comm=COMM):
    """The unit interval, with the regions "left" and "right"."""
    body = fcn.box([cells], comm=comm)
    index_map = body.mesh.topology.index_map(1)
    every = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    numbers = 1 + (mesh.compute_midpoints(body.mesh, 1, every)[:, 0] > 0.5)
    tags = mesh.meshtags(body.mesh, 1, every, numbers.astype(np.int32))
    return fcn.Domain(body.mesh, tags, region_names={"left": 1, "right": 2})


def left_total(s, left, right):
    """The transform of the amount in the left half, from u0 = 1 there and 0 in the right one.

    `left` and `right` are s·k̂(s). The left end is insulated, and the right one held at 0.
    """
    a, b = mpmath.sqrt(left), mpmath.sqrt(right)
    inner, outer = a * mpmath.tanh(a / 2), b / mpmath.tanh(b / 2)
    return (0.5 - inner * outer / (inner + outer) / left) / s


def layers(comm=COMM, cells=60):
    """Orders 0.3 and 0.9, and a start that jumps between them."""
    problem = fcn.Problem(
        two_regions(cells, comm),
        memory=[fcn.Caputo({"left": 0.3, "right": 0.9})],
        initial={"left": 1, "right": 0},
        boundary={"x > 0.999": fcn.Dirichlet()},
        degree=3,
    )

    def exact(t):
        return 2 * invert(lambda s: left_total(s, s**0.3, s**0.9), t)

    return Model(problem, fcn.Mean("left"), exact, 0.3)


FORMS = [rayleigh_stokes, fourth_order, kelvin_voigt, stokes]
MEMORIES = [tempered, exchange, layers]
