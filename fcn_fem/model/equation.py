"""Reading the arguments of one species into its model."""

from collections.abc import Mapping
from typing import Any

from fcn_fem.errors import InputError, finite, warn
from fcn_fem.mesh import Domain
from fcn_fem.mesh.quadrature import Sampler
from fcn_fem.model.conditions import Boundary, Neumann
from fcn_fem.model.data import DataReader
from fcn_fem.model.expressions.parser import parse
from fcn_fem.model.fields import Field
from fcn_fem.model.laws import Laws
from fcn_fem.model.memory import WeightedKernel, checked_terms, read_memory
from fcn_fem.model.model import Model
from fcn_fem.time.kernels import Kernel


def read_model(
    domain: Domain,
    sampler: Sampler,
    settings: dict[str, Any],
    parameters: dict[str, float],
    species: list[str] | None,
    name: str,
    defaults: dict[str, Any],
    own: Mapping[str, Any] = {},
) -> Model:
    """The equation of one of the `species`, or of the one u if there are none."""
    data = defaults | dict(own)
    kernels = _read_kernels(DataReader(domain, parameters), data["alpha"], data["memory"])
    order = kernels[0].kernel.single_order if len(kernels) == 1 else None
    reader = DataReader(domain, ({} if order is None else {"alpha": order}) | parameters)
    laws = Laws(reader, species or [name], name)
    laws.read_reaction(data["reaction"])
    for key in ("kappa", "source") if species else ():
        if laws.are_in(key, data[key]):
            laws.read_rate(key, data[key])
            data[key] = 0.0
    for key in ("kappa", "source", "capacity", "velocity", "initial", "initial_rate"):
        if laws.are_in(key, data[key]):
            raise InputError(
                f"{key}: it holds the solution, which only reaction, diffusivity, Neumann and "
                "Robin may" + "; write this term as reaction" * (key in ("kappa", "source"))
            )
    if laws.are_in("diffusivity", data["diffusivity"]):
        laws.read_diffusivity(data["diffusivity"])
        data["diffusivity"] = 0.0
    diffusivity, is_anisotropic = reader.scalar_or_matrix("diffusivity", data["diffusivity"])
    velocity = reader.vector("velocity", 0 if data["velocity"] is None else data["velocity"])
    is_immobile = bool(species) and diffusivity.is_zero and not laws.diffusivity
    if is_immobile and not velocity.is_zero and "velocity" not in own and "diffusivity" in own:
        warn(
            f"species {name!r}: it has no diffusivity, but the problem's velocity carries it; "
            "give it velocity=0 to keep it in place, or that velocity as its own"
        )
    is_immobile &= velocity.is_zero
    boundary = Boundary(sampler, laws, own.get("boundary", {}) if is_immobile else data["boundary"])
    if is_immobile and (
        laws.inflows or any(part.condition != Neumann() for part in boundary.parts)
    ):
        raise InputError("boundary: nothing carries this species to a boundary, so leave it out")
    rate = reader.scalar("initial_rate", data["initial_rate"])
    if not rate.is_zero and not any(kernel.is_wave for kernel, _ in kernels):
        if not species or "initial_rate" in own:
            raise InputError(
                "initial_rate: it needs an order above 1; at lower ones u′(0) is not free"
            )
        rate = Field("initial_rate")
    model = Model(
        reader=reader,
        sampler=sampler,
        memory=kernels,
        capacity=reader.scalar("capacity", data["capacity"]),
        diffusivity=diffusivity,
        is_anisotropic=is_anisotropic,
        velocity=velocity,
        kappa=reader.scalar("kappa", data["kappa"]),
        laws=laws,
        source=reader.scalar("source", data["source"]),
        initial=reader.scalar("initial", data["initial"]),
        initial_rate=rate,
        boundary=boundary,
        settings=settings,
        parameters=parameters,
        calls_back=reader.calls_back,
        is_species=bool(species),
    )
    model.watch_signs(list(sampler.in_cells(model.quadrature_degree)))
    return model


def _read_kernels(reader: DataReader, alpha: Any, memory: Any) -> list[WeightedKernel]:
    if (alpha is None) == (memory is None):
        got = "neither" if alpha is None else "both"
        raise InputError(f"alpha and memory: got {got}, expected one of the two")
    if memory is not None:
        return read_memory(reader, checked_terms(memory))
    return [WeightedKernel(kernel, None) for kernel in _kernel(alpha, reader.parameters).split()]


def _kernel(alpha: Any, parameters: Mapping[str, float]) -> Kernel:
    """That of the orders, where text such as "1 - beta" may stand for any number."""

    def value(entry: Any) -> Any:
        return parse("alpha", entry, (), parameters).value if isinstance(entry, str) else entry

    if not isinstance(alpha, Mapping):
        return Kernel.of(value(alpha), waves=True)
    weights: dict[float, float] = {}
    for order, weight in alpha.items():
        order = finite("alpha", value(order))
        weights[order] = weights.get(order, 0.0) + finite("alpha: a weight", value(weight))
    return Kernel.of(weights, waves=True)
