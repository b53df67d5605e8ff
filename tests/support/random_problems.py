"""Small problems drawn from the whole model, and the exact solution in time of those in 1D.

A case is a body of two layers along x, stated without units. It can be posed in any units.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import mpmath
import numpy as np

import fcn_fem as fcn
from support.answers import random_levels

POWERS = {"cartesian": 0, "cylindrical": 1, "spherical": 2}


class Units(NamedTuple):
    length: float = 1.0
    time: float = 1.0
    amount: float = 1.0
    capacity: float = 1.0


class Datum(NamedTuple):
    """steady + pulsed·(the case's signal)."""

    steady: float
    pulsed: float


class End(NamedTuple):
    kind: str
    datum: Datum
    transfer: float


class Term(NamedTuple):
    """A memory term, with a weight in each layer. Order 0 stands for an exchange."""

    order: float
    rate: float
    weights: tuple

    def transform(self, s):
        """s·k̂(s)"""
        return s * (s + self.rate) ** (self.order - 1) * (1 if self.order else self.rate)


@dataclass
class Case:
    cells: list
    inner: int  # cells along x in the first layer
    orders: dict
    diffusivity: tuple
    capacity: tuple
    initial: tuple
    kappa: float
    velocity: float
    cubic: float  # the reaction is −cubic·u³
    source: Datum
    ends: dict
    doses: tuple  # the period, and when a dose begins and ends in it
    power: float  # if not 0, the signal is t^(−power) and not the doses
    space: dict
    grid: tuple
    options: dict
    tolerance: float
    units: Units
    memory: tuple = ()  # in place of the orders

    @property
    def is_closed(self):
        inflows = [self.source, *(end.datum for end in self.ends.values())]
        is_sealed = all(end.kind == "neumann" for end in self.ends.values())
        is_inert = not (self.kappa or self.velocity or self.cubic)
        return is_sealed and is_inert and not np.any(inflows)

    @property
    def has_transform(self):
        return len(self.cells) == 1 and self.space["degree"] == 1 and not self.cubic

    def layers(self, values, unit, length):
        joint = length * self.inner / self.cells[0]
        return f"where(x < {joint!r}, {values[0] * unit!r}, {values[1] * unit!r})"

    def problem(self, units=Units()):  # noqa: B008
        length, time, amount, capacity = units
        # The time unit goes into the weights, or with a single order into all the rates.
        is_single = len(self.orders) == 1 and not self.memory
        rate = capacity * (time ** -next(iter(self.orders)) if is_single else 1)
        orders = {order: weight * time**order for order, weight in self.orders.items()}
        period, on, off = (time * value for value in self.doses)
        signal = f"(abs(t%{period!r} - {(on + off) / 2!r}) < {(off - on) / 2!r})"
        signal = f"(t/{time!r})^-{self.power}" if self.power else signal

        def text(datum, unit):
            pulsed = f" + {datum.pulsed * unit!r}*{signal}" if datum.pulsed else ""
            return f"{datum.steady * unit!r}{pulsed}"

        def condition(kind, datum, transfer):
            if kind == "neumann":
                return fcn.Neumann(text(datum, amount * rate * length))
            value = text(datum, amount)
            return fcn.Robin(transfer * rate * length, value) if transfer else fcn.Dirichlet(value)

        def term(order, rate, weights):
            weight = self.layers(weights, time ** (order or 1), length)
            if not order:
                return fcn.Exchange(rate / time, weight)
            return fcn.Tempered(order, rate / time, weight) if rate else fcn.Caputo(order, weight)

        return fcn.Problem(
            fcn.box(self.cells, [length] * len(self.cells)),
            None if self.memory else next(iter(self.orders)) if is_single else orders,
            memory=[term(*each) for each in self.memory] or None,
            diffusivity=self.layers(self.diffusivity, rate * length**2, length),
            capacity=self.layers(self.capacity, capacity, length),
            initial=self.layers(self.initial, amount, length),
            kappa=self.kappa * rate,
            velocity=[self.velocity * rate * length] + [0] * (len(self.cells) - 1),
            reaction=self.cubic and f"-{self.cubic * rate * amount!r}*(u/{amount!r})^3",
            source=text(self.source, amount * rate),
            boundary={name: condition(*end) for name, end in self.ends.items()},
            stabilise=False,
            **self.space,
        )

    def levels(self, time=1.0):
        kind, steps, gamma = self.grid
        if kind == "adaptive":
            return fcn.adaptive(time, self.tolerance, stops=[0.3 * time])
        if kind == "random":
            return random_levels(steps, steps, time)
        return getattr(fcn, kind)(time, steps, gamma)

    def exact(self, t):
        """The nodal values at `t` of linear elements, assembled here and inverted by Talbot."""
        with mpmath.workdps(40):
            response = _Transform(self)
            u = _invert(lambda s: response(s, 1 / s, 0, 1), t)
            if not np.any([self.source.pulsed, *(end.datum.pulsed for end in self.ends.values())]):
                return u
            if p := self.power:
                return u + _invert(
                    lambda s: response(s, 0, mpmath.gamma(1 - p) * s ** (p - 1), 0), t
                )
            period, on, off = self.doses
            for begin in np.arange(0, t, period):
                for sign, age in (1, t - begin - on), (-1, t - begin - off):
                    u += sign * _invert(lambda s: response(s, 0, 1 / s, 0), age) if age > 0 else 0
        return u


def _invert(transform, t, nodes=20):
    """By the fixed Talbot contour of Abate and Valkó, for a vector of transforms at once."""
    r = 2 * nodes / (5 * mpmath.mpf(t))
    total = transform(mpmath.mpc(r)) * mpmath.exp(r * t) / 2
    for k in range(1, nodes):
        angle = k * mpmath.pi / nodes
        cot = mpmath.cot(angle)
        s, slope = r * angle * (cot + 1j), 1 + 1j * (angle + (angle * cot - 1) * cot)
        total = total + transform(s) * (mpmath.exp(s * t) * slope)
    return np.array([float(value.real * r / nodes) for value in total])


class _Transform:
    """Solves (Σ c s^α M + K) û = F̂ + Σ c s^(α−1) ∫ capacity·u0 φ, which is tridiagonal."""

    def __init__(self, case):
        self.case, count = case, case.cells[0]
        self.power = POWERS[case.space["coordinates"]]
        points, weights = np.polynomial.legendre.leggauss(4)
        hats = np.array([1 - points, 1 + points]) / 2
        self.elements = []
        for i in range(count):
            measure = weights / (2 * count) * ((i + hats[1]) / count) ** self.power
            loads = hats @ measure
            mass = np.diag(loads) if case.space["lumped"] else (hats * measure) @ hats.T
            slopes = np.array([-count, count], dtype=object)
            layer = int(i >= case.inner)
            conductance = mpmath.mpf(case.diffusivity[layer] * measure.sum())
            stiffness = np.outer(slopes, slopes) * conductance - case.kappa * mass
            stiffness += np.outer([mpmath.mpf(case.velocity * load) for load in loads], slopes)
            stored = case.capacity[layer] * case.initial[layer] * loads
            self.elements.append((case.capacity[layer] * mass, stiffness, loads, stored))

    def __call__(self, s, steady, pulsed, start):
        case, size = self.case, len(self.elements) + 1
        terms = case.memory or [Term(order, 0, (w, w)) for order, w in case.orders.items()]
        memories = [sum(term.weights[i] * term.transform(s) for term in terms) for i in (0, 1)]
        rows, rhs = np.zeros((size, 3), dtype=object), np.zeros(size, dtype=object)
        source = case.source.steady * steady + case.source.pulsed * pulsed
        for i, (mass, stiffness, loads, stored) in enumerate(self.elements):
            memory = memories[int(i >= case.inner)]
            block = mass.astype(object) * memory + stiffness
            rows[i, 1:] += block[0]
            rows[i + 1, :2] += block[1]
            rhs[i : i + 2] += loads.astype(object) * source + stored.astype(object) * (
                start * memory / s
            )
        for name, (kind, datum, transfer) in case.ends.items():
            i, value = 0 if name == "xmin" else -1, datum.steady * steady + datum.pulsed * pulsed
            if kind == "dirichlet":
                rows[i], rhs[i] = (0, 1, 0), value
            else:
                rows[i, 1] += transfer
                rhs[i] += value * (transfer or 1)
        for i in range(1, size):
            factor = rows[i, 0] / rows[i - 1, 1]
            rows[i, 1] -= factor * rows[i - 1, 2]
            rhs[i] -= factor * rhs[i - 1]
        rhs[-1] /= rows[-1, 1]
        for i in reversed(range(size - 1)):
            rhs[i] = (rhs[i] - rows[i, 2] * rhs[i + 1]) / rows[i, 1]
        return rhs


def draw(seed):
    """The case of that number."""
    random = np.random.default_rng([12, seed])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def decades(low, high):
        return float(10 ** random.uniform(low, high))

    def datum(size=1.0):
        steady, pulsed = (size * pick(0, random.uniform(-1, 2)) for _ in range(2))
        return Datum(0, 0) if is_closed else Datum(steady, pulsed)

    def end(kind):
        transfer = decades(-4, 6) if kind == "robin" else 0.0
        return End(kind, datum(), transfer)

    is_closed, dimension = random.random() < 0.2, pick(1, 1, 1, 1, 2, 3)
    cells = [int(random.integers(3, (25, 12, 5)[dimension - 1]))] + [3] * (dimension - 1)
    coordinates = pick("cartesian", "cartesian", *list(POWERS)[: 4 - dimension])
    degree, order = pick(1, 1, 1, 1, 2, 3), pick(1.0, 0.99, *random.uniform(0.05, 1, 4).tolist())
    slow = decades(-2, 2)
    diffusivity = pick((slow, slow), *[(slow, slow * decades(0, 9))] * 2)[:: pick(1, -1)]
    kinds = ["neumann"] if is_closed else ["dirichlet", "neumann", "robin"]
    ends = {"xmax": end(pick(*kinds))}
    ends |= {"xmin": end(pick(*kinds))} if coordinates == "cartesian" else {}
    has_inlet = "xmin" in ends and ends["xmin"].kind == "dirichlet"
    holds_values = any(end.kind == "dirichlet" for end in ends.values())
    period = pick(1.0, 0.37, 0.21)
    on = period * random.uniform(0.05, 0.5)
    kind = pick("graded", "graded", "two_part", "random", "adaptive", "adaptive")
    return Case(
        cells=cells,
        inner=int(random.integers(1, cells[0])),
        orders=pick(
            *[{order: 1.0}] * 3, {order: 1.0, order * random.uniform(0.1, 0.9): decades(-2, 2)}
        ),
        diffusivity=diffusivity,
        capacity=(1.0, pick(1.0, decades(-4, 4))),
        initial=pick((0.0, 0.0), (1.0, 1.0), (1.0, 0.0), (0.0, 1.0))
        if not is_closed
        else pick((1.0, 0.0), (0.0, 1.0)),
        kappa=0.0 if is_closed else pick(0.0, 0.0, -decades(-2, 5)),
        velocity=pick(0.0, slow * decades(-1, 0.7)) if has_inlet else 0.0,
        cubic=0.0 if is_closed else pick(*[0.0] * 7, decades(-1, 1)),
        source=datum(decades(-1, 2)),
        ends=ends,
        doses=(period, on, on + period * decades(-6, -0.4)),
        power=0.0 if holds_values else pick(0.0, 0.0, 0.0, round(random.uniform(0.1, 0.6), 2)),
        space={
            "degree": degree,
            "coordinates": coordinates,
            "lumped": degree == 1 and random.random() < 0.25,
        },
        grid=(kind, int(random.integers(8, 60)), pick(1.0, 2.0, random.uniform(1, 8))),
        options={"scheme": pick(*["alikhanov"] * 6, "l1", "l1-2")},
        tolerance=decades(-3.5, -2),
        units=Units(*(decades(-10, 10) for _ in range(4))),
    )


def draw_with_memory(seed):
    """The case of that number, with kernels that differ between its layers."""
    random = np.random.default_rng([13, seed])

    def term(order, weights):
        rate = float(10 ** random.uniform(-1, 3)) * (order == 0 or random.random() < 0.4)
        return Term(float(order), rate, weights)

    left, right = np.minimum(random.uniform(0.1, 1.2, 2), 1)
    terms = [term(left, (1.0, 0.0)), term(right, (0.0, 1.0))]
    for _ in range(random.integers(3)):
        weights = 10 ** random.uniform(-2, 1, 2) * [1, random.integers(2)]
        terms.append(term(random.choice([0, 0, random.uniform(0.05, 1)]), tuple(weights.tolist())))
    return replace(draw(seed), memory=tuple(terms), options={})
