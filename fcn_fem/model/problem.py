"""The problem as the user states it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fcn_fem.errors import InputError, choice, count, finite
from fcn_fem.fem.projection import PROJECTIONS
from fcn_fem.fem.reaction import ReactionLaw
from fcn_fem.fem.space import space_on
from fcn_fem.fem.system import watch_signs
from fcn_fem.mesh import as_domain
from fcn_fem.model.conditions import Boundary
from fcn_fem.model.data import DataReader
from fcn_fem.model.expressions.parser import checked_parameters, parse
from fcn_fem.model.model import Model
from fcn_fem.time.orders import Orders


class Problem:
    """capacity·D^α u − ∇·(diffusivity ∇u) + velocity·∇u = kappa·u + reaction(u) + source.

    `alpha` is an order in (0, 1], `{order: weight}` for several, or `distributed(weight)`. Data are
    numbers, expressions, callables f(x, t) or f(x), UFL expressions, or `{region: any of these}`.
    `boundary` maps names to conditions. Left out, u = 0 all round; given, parts not named are
    insulated. A problem does not change once made: `replace` gives an altered copy. Collective.
    """

    def __init__(
        self,
        domain: Any,
        alpha: Any,
        *,
        kappa: Any = 0.0,
        source: Any = 0.0,
        initial: Any = 0.0,
        diffusivity: Any = 1.0,
        capacity: Any = 1.0,
        velocity: Any = None,
        reaction: Any = None,
        boundary: Any = None,
        parameters: Mapping[str, float] | None = None,
        degree: int = 1,
        coordinates: str = "cartesian",
        projection: str = "auto",
        lumped: bool = False,
        stabilise: bool = True,
        quadrature_degree: int | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        domain, named = as_domain(domain), checked_parameters(parameters)
        orders = _orders(alpha, named)
        choice("projection", projection, PROJECTIONS)
        for name in ("lumped", "stabilise"):
            if not isinstance(given[name], bool | np.bool_):
                raise InputError(f"{name}: got {given[name]!r}, expected true or false")
        space = space_on(domain, degree, coordinates, quadrature_degree)
        if lumped and degree > 1:
            raise InputError(f"lumped: got degree {degree}, expected degree 1 for mass lumping")

        known = {"alpha": orders.values[0]} if len(orders.values) == 1 else {}
        reader = DataReader(domain, known | named)
        conduction, is_anisotropic = reader.scalar_or_matrix("diffusivity", diffusivity)
        model = Model(
            space=space,
            capacity=reader.scalar("capacity", capacity),
            diffusivity=conduction,
            is_anisotropic=is_anisotropic,
            velocity=reader.vector("velocity", 0 if velocity is None else velocity),
            kappa=reader.scalar("kappa", kappa),
            reaction=ReactionLaw(reader, reaction),
            source=reader.scalar("source", source),
            initial=reader.scalar("initial", initial),
            boundary=Boundary(space, reader, boundary),
            lumped=bool(lumped),
            stabilise=bool(stabilise),
            calls_back=reader.calls_back,
        )
        watch_signs(model, list(space.sampler.in_cells(space.quadrature_degree)))
        self._arguments = given | {"domain": domain, "parameters": named}
        self._orders, self._model = orders, model

    def __getattr__(self, name: str) -> Any:
        """Each argument, as it was given."""
        if name.startswith("_") or name not in self._arguments:
            raise AttributeError(f"a Problem has no attribute {name!r}")
        return self._arguments[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"a Problem cannot be changed; use problem.replace({name}=...)")
        super().__setattr__(name, value)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with other arguments. `parameters` need name only the changes. Collective."""
        parameters = self.parameters | checked_parameters(changes.pop("parameters", None))
        arguments: dict[str, Any] = self._arguments | changes | {"parameters": parameters}
        return Problem(**arguments)


def _orders(alpha: Any, parameters: Mapping[str, float]) -> Orders:
    """The orders, where text such as "1 - beta" may stand for any number."""

    def value(entry: Any) -> Any:
        return parse("alpha", entry, (), parameters).value if isinstance(entry, str) else entry

    if not isinstance(alpha, Mapping):
        return Orders.of(value(alpha))
    weights: dict[float, float] = {}
    for order, weight in alpha.items():
        order = finite("alpha", value(order))
        weights[order] = weights.get(order, 0.0) + finite("alpha: a weight", value(weight))
    return Orders.of(weights)


def distributed(
    weight: float | str | Callable[[float], float] = 1.0,
    *,
    low: float = 0.0,
    high: float = 1.0,
    nodes: int = 24,
) -> dict[float, float]:
    """The operator ∫ weight(α) D^α dα from `low` to `high`, as orders and weights for `Problem`.

    `weight` is a number, a callable, or an expression in `alpha`. It should be smooth on the range,
    because the integral is a Gauss rule with `nodes` points.
    """
    if not 0 <= finite("low", low) < finite("high", high) <= 1:
        raise InputError(f"distributed: got orders {low} to {high}, expected 0 <= low < high <= 1")
    if count("nodes", nodes) > 200:
        raise InputError(f"nodes: got {nodes}, expected at most 200")
    formula = parse("distributed", weight, ["alpha"], {}) if isinstance(weight, str) else None
    terms = {}
    for point, share in zip(*np.polynomial.legendre.leggauss(int(nodes)), strict=True):
        order = float(low + (high - low) * (point + 1) / 2)
        value = (
            float(formula(alpha=order))
            if formula
            else weight(order)
            if callable(weight)
            else weight
        )
        terms[order] = finite("distributed: the weight", value) * float(share) * (high - low) / 2
    Orders.of(terms)
    return terms
