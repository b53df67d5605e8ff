"""A case of textbook_nonlinear.py, solved by fcn-fem with default options. Prints one JSON line."""

import argparse
import json
import resource
import time
import warnings
from dataclasses import asdict

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from textbook_nonlinear import CASES, GAMMA, QUADRATURE

import fcn_fem as fcn

BINDING = "(20*free*(1 - bound) - 2*bound)"
RIPPLES = "0.4*sin(3*pi*x)*cos(5*pi*y) + 0.3*cos(7*pi*x*y)"
BUMP = "exp(-100*((x - 0.3)^2 + (y - 0.4)^2{}))"
LAWS = {
    "allen-cahn": {"diffusivity": 4e-4, "reaction": "u - u^3", "initial": RIPPLES},
    "fisher-cube": {
        "diffusivity": 1e-2,
        "reaction": "4*u*(1 - u)",
        "initial": BUMP.format(" + (z - 0.5)^2"),
    },
    "swelling": {"diffusivity": "0.05*exp(2*u)", "initial": "16*x*(1 - x)*y*(1 - y)"},
    "binding": {
        "species": {
            "free": fcn.Species(
                diffusivity=5e-2, reaction=f"-{BINDING}", initial=BUMP.format("") + "*2"
            ),
            "bound": fcn.Species(diffusivity=1e-3, reaction=BINDING),
        }
    },
}


def as_problem(name, domain):
    case = CASES[name]
    boundary = None if case.zero_on_boundary else {}
    return fcn.Problem(
        domain, case.alpha, boundary=boundary, quadrature_degree=QUADRATURE, **LAWS[name]
    )


def as_form(name, domain):
    case, count, mesh = CASES[name], len(LAWS[name].get("species", "u")), domain.mesh
    space = fem.functionspace(mesh, ("Lagrange", 1, (count,)) if count > 1 else ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    u.interpolate(lambda x: np.squeeze(np.array(case.initial(x))))
    us, vs = ([w[i] for i in range(count)] if count > 1 else [w] for w in (u, v))
    F = ufl.inner(fcn.Dt(u, case.alpha), v)
    for w, test, d, r in zip(us, vs, case.diffusivity(*us), case.reaction(*us), strict=True):
        F += d * ufl.dot(ufl.grad(w), ufl.grad(test)) - r * test
    bcs = []
    if case.zero_on_boundary:
        facets = exterior_facet_indices(mesh.topology)
        bcs = [
            fem.dirichletbc(0.0, fem.locate_dofs_topological(space, case.dim - 1, facets), space)
        ]
    return fcn.FormProblem(F * ufl.dx(degree=QUADRATURE), u, bcs)


def run(name, cells=None, steps=None, form=False, compare=False):
    case, make, comm = CASES[name], as_form if form else as_problem, MPI.COMM_WORLD
    grid = fcn.graded(case.end, steps or case.steps, GAMMA)
    with warnings.catch_warnings(action="ignore"):
        fcn.solve(make(name, fcn.box([8] * case.dim)), grid[:3])  # compiles
    domain = fcn.box([cells or case.cells] * case.dim)
    comm.barrier()
    start = time.perf_counter()
    solution = fcn.solve(problem := make(name, domain), grid)
    comm.barrier()
    seconds, u = time.perf_counter() - start, solution.u
    parts = [u[i] for i in range(u.ufl_shape[0])] if u.ufl_shape else [u]
    return {
        "seconds": seconds,
        "peak_mb": comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024),
        "l2": [comm.allreduce(fem.assemble_scalar(fem.form(w * w * ufl.dx))) ** 0.5 for w in parts],
        "statistics": asdict(solution.statistics),
        "gap": gap_to_plain(problem, grid) if compare else None,
    }


def gap_to_plain(problem, grid):
    """The largest distance between the two paths at any level, over the largest norm."""
    pairs = zip(*(fcn.march(problem, grid, fast=fast) for fast in (True, False)), strict=True)
    norms = [[(a.u.x.petsc_vec - b.u.x.petsc_vec).norm(), b.u.x.petsc_vec.norm()] for a, b in pairs]
    gap, size = np.max(norms, axis=0)
    return gap / size


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=CASES)
    parser.add_argument("--cells", type=int)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--form", action="store_true")
    parser.add_argument("--compare", action="store_true")
    result = run(**vars(parser.parse_args()))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
