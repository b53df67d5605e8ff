"""Release from a slab and from a coated sphere: exact curves by Laplace inversion, and models."""

import mpmath
import numpy as np

import fcn_fem as fcn

OBSERVE = {"mass": fcn.Total(), "released": "1 - mass/mass_0"}
CORE, SLOWER = 0.8, 5  # the sphere's core radius, and how much slower its coat is


def slab_transform(s, alpha, diffusivity):
    """A slab of half-thickness 1, full at the start and held at 0."""
    q = mpmath.sqrt(s**alpha / diffusivity)
    return mpmath.tanh(q) / (q * s)


def sphere_transform(s, alpha, diffusivity):
    """A sphere of radius 1, held at 0, with a full core and an empty coat.

    r·û is r/s + A sinh(qr) in the core, and B sinh(p(1 − r)) in the coat. `inner` and `outer` are
    the flux per unit of û that each term has at the interface.
    """
    q = mpmath.sqrt(s**alpha / diffusivity)
    p, coat = q * mpmath.sqrt(SLOWER), diffusivity / SLOWER
    inner = diffusivity * (q * mpmath.coth(q * CORE) - 1 / CORE)
    outer = coat * (p * mpmath.coth(p * (1 - CORE)) + 1 / CORE)
    interface = inner / (inner + outer) / s
    outflow = coat * interface * CORE * p / mpmath.sinh(p * (1 - CORE))
    return 3 * outflow / (CORE**3 * s**alpha)


def released(transform, times, alpha, diffusivity):
    def curve(s):
        return transform(s, alpha, diffusivity)

    return np.array([float(mpmath.invertlaplace(curve, t, method="talbot")) for t in times])


def slab(alpha, diffusivity, cells=100, size=1.0):
    return fcn.Problem(
        fcn.box([cells], [size]),
        alpha,
        diffusivity="D",
        initial=1,
        boundary={"xmax": fcn.Dirichlet(0)},
        parameters={"D": diffusivity},
    )


def sphere(alpha, diffusivity, cells=100):
    return fcn.Problem(
        fcn.box([cells], [1.0]),
        alpha,
        diffusivity=f"where(x < {CORE}, D, D/{SLOWER})",
        initial=f"where(x < {CORE}, 1, 0)",
        boundary={"xmax": fcn.Dirichlet(0)},
        parameters={"D": diffusivity},
        coordinates="spherical",
    )


BODIES = {"slab": (slab, slab_transform), "coated sphere": (sphere, sphere_transform)}
