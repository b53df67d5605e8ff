"""The runs whose checkpoints of version 2 are stored. Their arguments must never change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import basix.ufl
import mpmath
import ufl
from dolfinx import fem

import fcn_fem as fcn
from support.answers import invert


class StoredRun(NamedTuple):
    problem: Any
    grid: Callable  # of the end, which was 1
    observe: dict
    transform: Callable  # Laplace's, of the series "read"

    def exact(self, t):
        return invert(self.transform, t)


def mixed_form():
    """A flux q = −∇u on elements that need transformations, with u → x + y from a start of 0."""
    mesh = fcn.box([2, 2]).mesh
    parts = [basix.ufl.element(*given) for given in [("RT", "triangle", 2), ("DG", "triangle", 1)]]
    both = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    (q, u), (r, v) = ufl.split(both), ufl.TestFunctions(both.function_space)
    (x, y), t, n = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0), ufl.FacetNormal(mesh)
    # On the boundary u = (x + y)(1 − e^(−t)), and the source keeps it so inside.
    rise = 1 - ufl.exp(-t)
    F = (ufl.dot(q, r) - u * ufl.div(r)) * ufl.dx + rise * (x + y) * ufl.dot(r, n) * ufl.ds
    F += (fcn.Dt(u, fcn.Exchange(1)) + fcn.Dt(u) + ufl.div(q)) * v * ufl.dx
    F -= (1 + t) * ufl.exp(-t) * (x + y) * v * ufl.dx
    observe = {"read": fcn.Probe([0.3, 0.6], of=u - q[0])}
    return StoredRun(
        fcn.FormProblem(F, both, time=t),
        lambda end: fcn.adaptive(end, 1e-3),
        observe,
        lambda s: 1.9 / (s * (s + 1)),
    )


def several_kernels():
    """The weights sum to a constant in each kind of term, so u stays uniform."""
    memory = [
        fcn.Caputo(0.5),
        fcn.Tempered(0.7, rate=2, weight="x"),
        fcn.Tempered(0.7, rate=2, weight="1 - x"),
        fcn.Exchange(rate=3, weight=0.5),
    ]
    problem = fcn.Problem(fcn.box([3, 2]), memory=memory, kappa=-1, initial=1, boundary={})

    def transform(s):
        kernel = 1 / mpmath.sqrt(s) + (s + 2) ** -0.3 + 1.5 / (s + 3)
        return kernel / (s * kernel + 1)

    return StoredRun(problem, lambda end: fcn.graded(end, 40, 3), {"read": fcn.Mean()}, transform)


STORED_RUNS = {"version-2-form": mixed_form, "version-2-kernels": several_kernels}
