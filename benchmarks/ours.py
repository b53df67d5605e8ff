"""One of the baseline's cases, solved by fcn-fem with default options. Prints one JSON line."""

import argparse
import json
import resource
import time
from dataclasses import asdict

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from textbook import ALPHA, CASES, GAMMA, KAPPA, initial, source

import fcn_fem as fcn


def solve(domain, kind, steps, projection="auto", **options):
    axes = "xyz"[: domain.dimension]
    moving = ["0.5 + 0.25*cos(2*pi*t)", "0.5 + 0.25*sin(2*pi*t)", "0.5"]
    centre = moving if kind == "moving" else ["0.3", "0.6", "0.5"]
    distance = " + ".join(f"({axis} - ({at}))^2" for axis, at in zip(axes, centre, strict=False))
    problem = fcn.Problem(
        domain,
        ALPHA,
        kappa=KAPPA,
        initial="*".join(f"4*{axis}*(1 - {axis})" for axis in axes),
        source=f"50*exp(-50*({distance}))" + ("" if kind == "moving" else "*(1 + sin(2*pi*t))"),
        projection=projection,
    )
    return fcn.solve(problem, fcn.graded(1, steps, GAMMA), **options)


def solve_form(domain, kind, steps, projection="interpolate", **options):
    """The same, as a user would write it in UFL."""
    mesh, dimension = domain.mesh, domain.dimension
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, t = fem.Function(space), ufl.TestFunction(space), fem.Constant(mesh, 0.0)
    u.interpolate(lambda x: initial(x, dimension))
    load = source(kind, ufl.SpatialCoordinate(mesh), t, dimension)
    F = (fcn.Dt(u, ALPHA) - KAPPA * u - load) * v + ufl.dot(ufl.grad(u), ufl.grad(v))
    facets = exterior_facet_indices(mesh.topology)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, dimension - 1, facets), space)
    problem = fcn.FormProblem(F * ufl.dx(degree=2), u, [bc], t)
    return fcn.solve(problem, fcn.graded(1, steps, GAMMA), **options)


def run(case, cells=None, steps=None, projection="auto", petsc=None, form=False):
    solver = solve_form if form else solve
    dimension, default_cells, default_steps, kind = CASES[case]
    cells, steps, comm = cells or default_cells, steps or default_steps, MPI.COMM_WORLD
    solver(fcn.box([3] * dimension), kind, 2)  # compiles the forms
    domain = fcn.box([cells] * dimension)
    comm.barrier()
    start = time.perf_counter()
    solution = solver(domain, kind, steps, projection, petsc_options=petsc)
    comm.barrier()
    seconds = time.perf_counter() - start
    square = fem.assemble_scalar(fem.form(solution.u**2 * ufl.dx))
    return {
        "seconds": seconds,
        "peak_mb": comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024),
        "l2": comm.allreduce(square) ** 0.5,
        "statistics": asdict(solution.statistics),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--cells", type=int)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--projection", default="auto")
    parser.add_argument("--petsc", type=json.loads)
    parser.add_argument("--form", action="store_true")
    result = run(**vars(parser.parse_args()))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
