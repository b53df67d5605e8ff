"""Problems on poor meshes, each with one observable that is known to 1e-8 of its own size.

No answer comes from the solver. In the Laplace transforms, m(s) is s^α, or s times the transform
of the memory kernel. A case judges "mass", "released", "flux", or a probe at the place given.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import basix.ufl
import dolfinx
import mpmath
import numpy as np
import ufl
from scipy import spatial, special

import fcn_fem as fcn

CELLS = 10
COORDINATES = {"slab": "cartesian", "cylinder": "cylindrical", "sphere": "spherical"}
MEMORIES = {  # the terms, and their m(s)
    "tempered": ([fcn.Tempered(0.5, 2)], lambda s: s / (s + 2) ** 0.5),
    "exchange": ([fcn.Caputo(1), fcn.Exchange(0.5, 2)], lambda s: s + s / (s + 0.5)),
    "mobile-immobile": ([fcn.Caputo(1), fcn.Caputo(0.6, 0.2)], lambda s: s + 0.2 * s**0.6),
}


@dataclass(frozen=True)
class Case:
    problem: Callable[[], fcn.Problem]  # collective
    observe: dict
    name: str  # of the observable that is judged
    times: tuple[float, ...]  # the last is the end
    dimension: int
    exact: Callable[[float], float]


def case(title, what, note, alpha, times, dimension, mesh, exact, side="xmax", **data):
    """A key and its case. `alpha` is an order, or a name in MEMORIES."""
    name = what if isinstance(what, str) else "probe"
    if name in ("mass", "released"):
        observe = {"mass": fcn.Total()} | ({name: "1 - mass/mass_0"} if name != "mass" else {})
    else:
        observe = {name: fcn.Flux(side) if name == "flux" else fcn.Probe(what)}
    data |= {"memory": MEMORIES[alpha][0]} if alpha in MEMORIES else {"alpha": alpha}
    key, times = f"{title}, {name}, {note}, {alpha}", tuple(map(float, times))
    return key, Case(lambda: fcn.Problem(mesh(), **data), observe, name, times, dimension, exact)


def invert(transform, alpha, t, digits=25):
    """The inverse of transform(s, m(s)), with digits to spare for what cancels in a tail."""
    m = MEMORIES[alpha][1] if alpha in MEMORIES else lambda s: s**alpha
    with mpmath.workdps(digits):
        return mpmath.invertlaplace(lambda s: transform(s, m(s)), t, method="talbot")


def invert_fast(transform, t):
    """The inverse at many times, to 1e-13 of the signal: Talbot's contour as Weideman tuned it."""
    t, angle = np.asarray(t), (np.arange(14) + 0.5) * np.pi / 14
    cot = 1 / np.tan(0.6407 * angle)
    z = 28 * (0.5017 * angle * cot - 0.6122 + 0.2645j * angle)
    slope = 0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j
    return 2 * (transform(z / t[..., None]) @ (np.exp(z) * slope)).imag / t


def body(shape, what, note, alpha, times, D=1, size=1, u0=1, kappa=0, source=0, **surface):
    """A slab of thickness `size`, or a cylinder or sphere of that radius, in n = 1, 2 or 3.

    ũ = p + A φ(r), with p = (m u0 + source)/(s (m − kappa)), q² = (m − kappa)/D and
    φ = ₀F₁(n/2; q²r²/4), which is cosh qr, I₀(qr) or sinh(qr)/qr. The surface fixes A: it is held
    at `value`, or exchanges with that by `transfer`, or has an `inflow`.
    """
    n, value = 1 + list(COORDINATES).index(shape), surface.get("value", 0)
    radius = size / 2 if n == 1 else size
    if "inflow" in surface:  # each condition is a u + b D ∂u/∂r = c
        condition, a, b, c = fcn.Neumann(surface["inflow"]), 0, 1, surface["inflow"]
    elif "transfer" in surface:
        condition, a, b, c = (
            fcn.Robin(surface["transfer"], value),
            1,
            1 / surface["transfer"],
            value,
        )
    else:
        condition, a, b, c = fcn.Dirichlet(value), 1, 0, value
    area = [2, 2 * math.pi * radius, 4 * math.pi * radius**2][n - 1]

    def transform(s, m):
        p, z = (m * u0 + source) / (s * (m - kappa)), (m - kappa) / (4 * D)
        mean = mpmath.hyp0f1(n / 2 + 1, z * radius * radius)  # of φ
        gradient = 4 * z * radius / n * mean
        A = (c / s - a * p) / (a * mpmath.hyp0f1(n / 2, z * radius * radius) + b * D * gradient)
        if what == "released":
            return 1 / s - (p + A * mean) / u0
        if what == "mass":
            return (p + A * mean) * area * radius / n
        if what == "flux":
            return -D * A * gradient * (area if n > 1 else 1)
        return p + A * mpmath.hyp0f1(n / 2, z * (what - size + radius) ** 2)

    def exact(t):
        return float(invert(transform, alpha, t))

    data = {"diffusivity": D, "initial": u0, "kappa": kappa, "source": source}
    data["boundary"] = dict.fromkeys(["xmin", "xmax"] if n == 1 else ["xmax"], condition)
    data["coordinates"] = COORDINATES[shape]
    return case(shape, what, note, alpha, times, 1, lambda: fcn.box(CELLS, size), exact, **data)


def coated(what, note, alpha, times, core, coat, size=1, interface=0.8):
    """A sphere of radius R in a sink, with u0 = 1 for r < a. `core` and `coat` are diffusivities.

    ũ = 1/s + A sinh(q₁r)/r in the core and B sinh(q₂(R − r))/r in the coat, with qᵢ² = m/Dᵢ, and
    ũ and D ∂ũ/∂r continuous at a. The amount released is the flux over m.
    """
    a = interface * size

    def mesh():
        box = fcn.box(CELLS, size)
        inner = dolfinx.mesh.locate_entities(box.mesh, 1, lambda x: x[0] < a * (1 + 1e-9))
        cells = dolfinx.mesh.meshtags(box.mesh, 1, inner, 1)
        facets = dolfinx.mesh.meshtags(box.mesh, 0, box.facets("xmax"), 1)
        names = {"region_names": {"core": 1}, "boundary_names": {"xmax": 1}}
        return fcn.Domain(box.mesh, cells, facets, **names)

    def transform(s, m):
        R, sinh, coth = mpmath.mpf(size), mpmath.sinh, mpmath.coth
        q1, q2 = mpmath.sqrt(m / core), mpmath.sqrt(m / coat)
        inner, outer = core * (q1 * a * coth(q1 * a) - 1), coat * (q2 * a * coth(q2 * (R - a)) + 1)
        B = a * inner / (s * (inner + outer) * sinh(q2 * (R - a)))
        flux, volume = 4 * mpmath.pi * R * coat * q2 * B, 4 * mpmath.pi * a * a * a / 3
        if isinstance(what, str):
            return {"flux": flux, "released": flux / m / volume, "mass": volume / s - flux / m}[
                what
            ]
        return B * sinh(q2 * (R - what)) / what  # in the coat

    def exact(t):
        return float(invert(transform, alpha, t))

    data = {"diffusivity": {"core": core, "*": coat}, "initial": {"core": 1, "*": 0}}
    data |= {"boundary": {"xmax": fcn.Dirichlet(0)}, "coordinates": "spherical"}
    return case("coated sphere", what, note, alpha, times, 1, mesh, exact, **data)


def well(what, note, alpha, times, far, pumped=True, radius=0.1):
    """The drawdown round a well that pumps at unit rate or holds a unit drawdown, with 0 at `far`.

    ũ = A (K₀(qr) − I₀(qr) K₀(q far)/I₀(q far)), with q² = m. mpmath's K₀ is too slow for this.
    """
    area = 2 * math.pi * radius

    def transform(s):
        q = s ** (alpha / 2)

        def mode(order, r):  # ũ/A, or −∂ũ/∂r/(Aq), times exp(q radius), lest it overflow
            image = special.kve(0, q * far) / special.ive(0, q * far) * special.ive(order, q * r)
            image *= (-1) ** order * np.exp((q + q.real) * (r - far))
            return (special.kve(order, q * r) - image) * np.exp(q * (radius - r))

        inflow = area * q * mode(1, radius)
        scale = s * (inflow if pumped else mode(0, radius))
        return (-inflow if what == "flux" else mode(0, what)) / scale

    def mesh():
        return fcn.box(CELLS, far - radius, origin=radius)

    def exact(t):
        return float(invert_fast(transform, t))

    screen = fcn.Neumann(1 / area) if pumped else fcn.Dirichlet(1)
    data = {"boundary": {"xmin": screen, "xmax": fcn.Dirichlet(0)}, "coordinates": "cylindrical"}
    title = "pumped well" if pumped else "fixed-head well"
    return case(title, what, note, alpha, times, 1, mesh, exact, "xmin", **data)


def column(what, note, alpha, times, peclet, pulse=None, v=1):
    """Flow along (0, 1) to an insulated outlet, from an inlet held at 1, for ever or for `pulse`.

    ũ = (a e^(bx) − b e^(b + a(x − 1)))/(s (a − b e^(b − a))), where a > b solve Dr² − vr = m.
    A pulse is the difference of two steps, and the flux at the outlet is v u.
    """
    x, factor = (1, v) if what == "flux" else (what, 1)

    def transform(s, m):
        root, exp = mpmath.sqrt(1 + 4 * m / (v * peclet)), mpmath.exp
        a, b = peclet * (1 + root) / 2, peclet * (1 - root) / 2
        return factor * (a * exp(b * x) - b * exp(b + a * (x - 1))) / (s * (a - b * exp(b - a)))

    def exact(t):
        digits = 25 + peclet // 3  # the transform reaches exp(peclet/2) on the contour
        ended = pulse and t > pulse
        later = invert(transform, alpha, mpmath.fsub(t, pulse, exact=True), digits) if ended else 0
        return float(invert(transform, alpha, t, digits) - later)

    inlet = fcn.Dirichlet(f"t < {pulse}" if pulse else 1)
    data = {"velocity": v, "diffusivity": v / peclet, "boundary": {"xmin": inlet}}
    title = f"{'pulse' if pulse else 'step'} at Peclet {peclet}"
    return case(title, what, note, alpha, times, 1, lambda: fcn.box(CELLS), exact, **data)


@cache
def subordination(alpha):
    """Nodes z and weights for u_α(t) = ∫ M_α(z) u₁(z t^α) dz, uniform in log z, for α ≤ 0.9.

    Mainardi's M_α is Σ (−z)ⁿ/(n! Γ(1 − α − αn)) for small z, and Zolotarev's integral beyond.
    """
    if alpha == 1:
        return np.ones(1), np.ones(1)
    z, n = np.exp(np.arange(-3000, 250) / 50), np.arange(80)
    terms = special.rgamma(n + 1) * special.rgamma(1 - alpha - alpha * n)
    angle, power = (np.arange(1000) + 0.5) * np.pi / 1000, 1 / (1 - alpha)
    sines = np.sin(alpha * angle) ** alpha * np.sin(angle / power) ** (1 - alpha) / np.sin(angle)
    small, large = z[z < 0.5], np.outer(z[z >= 0.5], sines) ** power
    series = small * np.polyval(terms[::-1], -small)
    return z, np.append(series, power * np.mean(large * np.exp(-large), axis=1)) / 50


def factor(what, t, radial, transfer):
    """The mean, the flux at one face, or a value, at α = 1 in a unit slab or a unit disk."""

    def transform(s):  # as in `body`, but scaled by exp(−q radius)
        q = np.sqrt(s)
        if radial:
            q *= np.minimum(1, 1e9 / abs(q))  # SciPy's limit; only times below 1e-16 reach it
            edge, slope = special.ive(0, q), q * special.ive(1, q)
        else:
            edge, slope = 1 + np.exp(-q), -q * np.expm1(-q)
        if what == "flux":
            return slope / (s * (edge + slope / transfer))
        if what == "mean":
            inside = 2 * slope / q**2  # both bodies have twice as much surface as volume
        elif radial:
            inside = special.ive(0, q * what) * np.exp(q.real * (what - 1))
        else:
            inside = np.exp(-q * what) + np.exp(q * (what - 1))
        return (1 - inside / (edge + slope / transfer)) / s

    return invert_fast(transform, t)


def block(shape, what, note, alpha, times, cell="simplex", D=1, size=1, transfer=math.inf):
    """A square, a cube, or a cylinder in (r, z) as high as its radius, from u0 = 1 into a sink.

    At α = 1 the solution is a product of those in 1D, and subordination gives the other orders.
    """
    n, radial = 3 if shape == "cube" else 2, shape == "finite cylinder"
    sides = ["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"][radial : 2 * n]
    measure = math.pi * size**3 if radial else size**n
    if isinstance(what, str):  # the flux is that through ymax
        parts = ["mean", "flux" if what == "flux" else "mean", "mean"][:n]
        scale = {"released": 1, "mass": measure, "flux": measure * D / size**2}[what]
    else:
        parts, scale = np.divide(what, size), 1

    def exact(t):
        z, weights = subordination(alpha)
        tau, biot = z * D * t**alpha / size**2, transfer * size / D
        factors = [factor(part, tau, radial and i == 0, biot) for i, part in enumerate(parts)]
        value = float(scale * weights @ np.prod(factors, axis=0))
        return 1 - value if what == "released" else value

    def mesh():
        return fcn.box([CELLS if n == 2 else 8] * n, [size] * n, cell=cell)

    condition = fcn.Dirichlet(0) if transfer == math.inf else fcn.Robin(transfer, 0)
    data = {"diffusivity": D, "initial": 1, "boundary": dict.fromkeys(sides, condition)}
    data["coordinates"] = "cylindrical" if radial else "cartesian"
    title = shape if cell == "simplex" else f"{cell} {shape}"
    return case(title, what, note, alpha, times, n, mesh, exact, "ymax", **data)


def disk_mesh():
    """Five rings of quadratic triangles, whose area is π to 4e-6."""
    rings = [k / 5 * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, 6)]
    z = np.concatenate([[0], *rings])
    corners = spatial.Delaunay(np.column_stack([z.real, z.imag])).simplices
    pairs = np.sort(corners[:, [[1, 2], [0, 2], [0, 1]]]).reshape(-1, 2)
    edges, numbers, uses = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
    cells, middles = np.hstack([corners, len(z) + numbers.reshape(-1, 3)]), z[edges].mean(axis=1)
    z = np.append(z, np.where(uses == 1, middles / abs(middles), middles))
    x, mine = np.column_stack([z.real, z.imag]), slice(0 if MPI.COMM_WORLD.rank else None)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells=cells[mine], x=x[mine], e=element)


def disk(what, note, alpha, times):
    """The cylinder's cross-section, meshed in the plane."""
    radial = what if isinstance(what, str) else math.hypot(*what)
    exact = body("cylinder", radial, note, alpha, times)[1].exact
    return case("disk", what, note, alpha, times, 2, disk_mesh, exact, initial=1)


_ALL = [
    body("slab", "released", "slow", 0.6, (0.02, 1, 24), D=1e-5),
    body("slab", "released", "early", 0.9, (1, 100, 1e4), D=1e-8),
    body("slab", "released", "whole curve", 0.1, (1e-6, 1, 1e6), D=0.01),
    body("slab", "mass", "tail", 0.8, (1e2, 1e4, 1e6, 1e9)),
    body("slab", "mass", "tail", 0.99, (0.1, 1, 10, 1e6)),
    body("slab", "mass", "exponential tail", 1, (0.1, 0.7, 1.4)),
    body("slab", "flux", "early", 0.5, (1e-12, 1e-6, 1)),
    body("slab", "flux", "tail", 0.7, (1, 1e4, 1e8)),
    body("slab", 0.5, "node", 0.3, (1e-4, 1, 1e4)),
    body("slab", 0.05, "midpoint", 1, (1e-3, 0.01, 0.1)),
    body("slab", 0.0013, "in the layer", 0.7, (1, 10, 100), D=1e-6),
    body("slab", "released", "Robin", 0.7, (1e-4, 0.01, 1), transfer=10),
    body("slab", "flux", "Robin", 0.9, (1e-5, 0.1, 100), transfer=50),
    body("slab", 0.37, "Robin uptake", 0.5, (1e-3, 0.1, 10), u0=0, transfer=2, value=3),
    body("slab", 0, "inflow", 0.8, (1e-6, 1e-3, 1), u0=0, inflow=2),
    body("slab", 0.25, "inflow and decay", 0.3, (0.01, 1, 100), u0=0, inflow=1, kappa=-20),
    body("slab", "mass", "uptake and decay", 0.5, (1e-8, 1e-4, 1), u0=0, value=1, kappa=-1e4),
    body("slab", "mass", "decay", 0.9, (0.1, 10, 1e4), D=0.01, kappa=-5),
    body("slab", "flux", "source", 0.7, (1e-4, 0.01, 1), u0=0, source=1),
    body("slab", 0.15, "source", 0.1, (1e-8, 1, 1e8), D=0.1, u0=0, source=2),
    body("slab", "released", "whole curve", "tempered", (1e-4, 0.1, 3), D=0.05),
    body("cylinder", "released", "early", 0.3, (1, 1e3, 1e6), D=1e-7),
    body("cylinder", "released", "whole curve", 1, (1e-4, 0.01, 0.5)),
    body("cylinder", "mass", "tail", 0.5, (1, 1e9, 1e17)),
    body("cylinder", "flux", "Robin", 0.8, (1e-3, 1, 1e3), size=2, transfer=5),
    body("cylinder", 0, "axis", 0.9, (0.05, 0.5, 50)),
    body("sphere", "released", "early", 0.5, (1e-16, 1e-10, 1e-4)),
    body("sphere", "released", "SI units", 0.8, (1e-3, 1, 100), D=1e-14, size=1e-6),
    body("sphere", "released", "Robin", 0.99, (1e-3, 0.03, 1), transfer=3),
    body("sphere", "mass", "tail", 0.9, (0.1, 1e3, 1e8)),
    body("sphere", "flux", "whole curve", 0.1, (1e-10, 1, 1e10), D=0.01),
    body("sphere", 0, "centre", 0.7, (0.01, 1, 1e4)),
    body("sphere", 0.85, "inflow", 1, (3e-3, 0.03, 1), u0=0, inflow=0.5),
    coated("released", "whole curve", 0.8, (0.01, 0.5, 2, 24), 0.9, 0.09),
    coated("released", "thin coat", 0.5, (1, 100, 1e4), 1, 1e-3, interface=0.9),
    coated("released", "SI units", 0.7, (10, 300, 1e4), 1e-14, 1e-15, size=1e-6),
    coated("flux", "rise and fall", 1, (0.1, 0.5, 10), 1, 0.05),
    coated("mass", "tail", 0.9, (1, 1e3, 1e7), 1, 0.1, interface=0.6),
    coated(0.75, "slow core", 0.3, (1e-3, 1, 1e3), 0.01, 1, interface=0.5),
    well(0.1, "at the screen", 0.8, (1e-3, 1, 1e3), 100),
    well(1, "near", 0.5, (0.1, 10, 1e4), 10),
    well(5.05, "node", 1, (2, 10, 100), 10),
    well(3.7, "wide aquifer", 0.9, (3, 100, 1e4), 100),
    well("flux", "wide aquifer", 0.7, (1e-3, 1, 1e4), 100, pumped=False),
    well("flux", "small aquifer", 0.3, (1e-6, 1, 1e6), 10, pumped=False),
    well(0.595, "midpoint", 0.99, (0.05, 1, 20), 10, pumped=False),
    column(1, "rising limb", 0.7, (0.1, 0.5, 2), 10),
    column(1, "rising limb", 1, (0.7, 1, 1.3), 100),
    column("flux", "rising limb", 0.9, (0.25, 0.5, 2), 50, v=2),
    column(0.55, "midpoint", 0.3, (0.01, 1, 100), 30),
    column(1, "tail", 0.7, (1, 100, 1e4, 1e5), 10, pulse=0.1),
    column(1, "peak", 1, (0.8, 1.05, 1.4), 50, pulse=0.2),
    column("flux", "peak and tail", 0.9, (0.6, 1, 10, 1e3), 100, pulse=0.1),
    column(0.63, "peak and tail", 0.99, (0.4, 0.7, 5), 20, pulse=0.2),
    column(1, "peak and tail", "exchange", (1, 3, 20), 20, pulse=0.2),
    column("flux", "tail", "mobile-immobile", (1.2, 10, 1e3), 30, pulse=0.2),
    block("square", "released", "early", 0.5, (1, 100, 1e4), D=1e-4),
    block("square", "mass", "tail", 0.8, (0.1, 1e3, 1e9)),
    block("square", (0.5, 0.5), "node", 0.3, (1e-4, 1, 1e4)),
    block("square", (0.13, 0.71), "off the nodes", 1, (3e-3, 0.03, 0.2)),
    block("square", "flux", "Robin", 0.7, (1e-3, 0.1, 10), transfer=10),
    block("square", "released", "early", 1, (1e-4, 1e-3, 0.1), "quadrilateral"),
    block("square", "flux", "whole curve", 0.9, (1e-3, 0.1, 100), "quadrilateral"),
    block("square", (0.05, 0.25), "midpoint", 0.1, (1e-6, 1, 1e6), "quadrilateral", D=0.01),
    block("finite cylinder", "released", "early", 0.8, (0.01, 1, 24), D=0.01),
    block("finite cylinder", (0, 0.5), "axis", 0.5, (1e-3, 1, 1e6)),
    block("finite cylinder", "flux", "Robin", 0.9, (0.01, 1, 10), size=2, transfer=4),
    block("finite cylinder", "mass", "tail", 0.7, (0.01, 10, 1e6), "quadrilateral"),
    disk("released", "early", 0.7, (1e-4, 0.01, 1)),
    disk((0.31, 0.42), "off the nodes", 0.99, (0.05, 0.3, 3)),
    block("cube", "released", "early", 0.8, (1, 10, 100), D=0.0016),
    block("cube", "mass", "tail", 0.5, (1, 1e4, 1e8)),
    block("cube", (0.5, 0.5, 0.5), "node", 1, (0.02, 0.05, 0.1)),
    block("cube", "released", "early", 0.3, (1, 1e3, 1e6), "hexahedron", D=0.0016),
    block("cube", "flux", "Robin", 0.7, (0.01, 0.1, 10), "hexahedron", transfer=5),
    block("cube", (0.3, 0.45, 0.6), "off the nodes", 0.9, (0.02, 0.2, 20), "hexahedron"),
]
CASES: dict[str, Case] = dict(_ALL)


def judged(case, accuracy, **options):
    """The solution, and at each of the case's times the value, the true error and its estimate."""
    grid = fcn.adaptive(case.times[-1], stops=case.times[:-1])
    solution = fcn.solve(
        case.problem(), grid, case.observe, accuracy={case.name: accuracy}, **options
    )
    levels, exact = np.searchsorted(solution.times, case.times), _exact(case.exact, case.times)
    errors = np.abs(solution.series[case.name][levels] - exact)
    return solution, exact, errors, solution.errors[case.name][levels]


@cache
def _exact(exact, times):
    return np.array([exact(t) for t in times])
