"""The problem as the user states it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from fcn_fem.errors import InputError, choice, count, finite
from fcn_fem.mesh import Domain, as_domain
from fcn_fem.mesh.quadrature import RADIAL_POWERS, Sampler
from fcn_fem.model.equation import read_model
from fcn_fem.model.expressions.parser import checked_parameters, parse
from fcn_fem.model.memory import checked_terms
from fcn_fem.model.species import ARGUMENTS, Species, checked_species, naming_species
from fcn_fem.time.kernels import Kernel

PROJECTIONS = ("auto", "ritz", "l2", "interpolate")
HIGHEST_DEGREE, HIGHEST_QUADRATURE = 3, 20
SETTINGS = ("degree", "coordinates", "projection", "lumped", "stabilise", "quadrature_degree")


class Problem:
    """capacity·D^α u − ∇·(diffusivity ∇u) + velocity·∇u = kappa·u + reaction(u) + source.

    `alpha` is an order in (0, 2), `{order: weight}` for several, or `distributed(weight)`. In its
    place, `memory` is a list of terms such as `Caputo`, `Tempered` and `Exchange`. Data are
    numbers, expressions, callables f(x, t) or f(x), UFL expressions, or `{region: any of these}`.
    `boundary` maps names to conditions. Left out, u = 0 all round; given, parts not named are
    insulated. Text for `diffusivity`, `Neumann` and `Robin` may hold u. An order above 1 starts at
    the `initial_rate`. `species` is `{name: Species(...)}` for several fields, whose defaults are
    the arguments here. A problem does not change once made: `replace` gives an altered copy.
    Collective.
    """

    _highest_degree = HIGHEST_DEGREE

    def __init__(
        self,
        domain: Any,
        alpha: Any = None,
        *,
        memory: Any = None,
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
        initial_rate: Any = 0.0,
        species: Mapping[str, Species] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        domain, named = as_domain(domain), checked_parameters(parameters)
        if memory is not None:
            given["memory"] = checked_terms(memory)
        settings = {name: given[name] for name in SETTINGS}
        sampler = _checked_sampler(domain, self._highest_degree, **settings)
        defaults = {name: given[name] for name in ARGUMENTS}
        read = partial(read_model, domain, sampler, settings, named)
        if species is None:
            self._models = [read(None, "u", defaults)]
        else:
            given["species"] = species = checked_species(species, named)
            self._models = []
            for name, entry in species.items():
                with naming_species(name):
                    self._models.append(read([*species], name, defaults, entry._given()))
        self._model = self._models[0]  # all have its mesh and its settings
        self._arguments = given | {"domain": domain, "parameters": named}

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
        """A copy with other arguments. `parameters` need name only the changes. Collective.

        A new `alpha` displaces `memory`, and the other way round.
        """
        if changes.get("alpha") is not None or changes.get("memory") is not None:
            changes = {"alpha": None, "memory": None} | changes
        parameters = self.parameters | checked_parameters(changes.pop("parameters", None))
        arguments: dict[str, Any] = self._arguments | changes | {"parameters": parameters}
        return Problem(**arguments)


class _Enriched(Problem):
    """For the runs that measure the error of the highest degree."""

    _highest_degree = HIGHEST_DEGREE + 2


def with_degree(problem: Problem, degree: int, arguments: dict[str, Any] | None = None) -> Problem:
    """The problem, or one of these other `arguments`, on elements of `degree`. Collective."""
    changes = {"degree": degree, "lumped": problem.lumped and degree == 1}
    if (given := problem.quadrature_degree) is not None:
        more = 2 * (degree - problem.degree)
        changes["quadrature_degree"] = min(given + more, HIGHEST_QUADRATURE)
    kind = Problem if degree <= HIGHEST_DEGREE else _Enriched
    return kind(**(arguments or problem._arguments) | changes)


def _checked_sampler(
    domain: Domain,
    highest: int,
    degree: int,
    coordinates: str,
    quadrature_degree: int | None,
    **more: Any,
) -> Sampler:
    """Check the choices of the discretisation, and give the points at which data are read."""
    choice("projection", more["projection"], PROJECTIONS)
    for name in ("lumped", "stabilise"):
        if not isinstance(more[name], bool | np.bool_):
            raise InputError(f"{name}: got {more[name]!r}, expected true or false")
    if count("degree", degree) > highest:
        raise InputError(f"degree: got {degree!r}, expected 1, 2 or 3")
    if more["lumped"] and degree > 1:
        raise InputError(f"lumped: got degree {degree}, expected degree 1 for mass lumping")
    power = RADIAL_POWERS[choice("coordinates", coordinates, RADIAL_POWERS)]
    if domain.dimension + power > 3:
        raise InputError(
            f"coordinates: got {coordinates!r} on a {domain.dimension}D mesh, expected a mesh of "
            f"dimension {3 - power}{' or less' if power == 1 else ''} whose x is the radius"
        )
    if (asked := quadrature_degree) is not None and not (
        2 * degree <= count("quadrature_degree", asked) <= HIGHEST_QUADRATURE
    ):
        raise InputError(f"quadrature_degree: got {asked}, expected {2 * degree} to 20")
    sampler = Sampler(domain.mesh, power)
    if power and sampler.low[0] < -1e-10 * sampler.diameter:
        raise InputError(
            f"coordinates: x is the radius, but the mesh reaches x = {sampler.low[0]:g}; "
            "expected x >= 0"
        )
    return sampler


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
    Kernel.of(terms)
    return terms
