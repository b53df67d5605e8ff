"""From the checked sections of a case to the objects of the library."""

from typing import Any

import numpy as np

import fcn_fem as fcn
from fcn_fem.case.keys import OBSERVABLES, BadKey, form_of
from fcn_fem.case.memory import naming_keys, terms_from
from fcn_fem.errors import InputError, count
from fcn_fem.model.expressions.parser import checked_parameters, parse
from fcn_fem.studies.accuracy.goals import allowances
from fcn_fem.time.adaptive.request import Adaptive
from fcn_fem.time.grids import checked_levels, with_stops

CONDITIONS = {"value": "Dirichlet", "inflow": "Neumann", "transfer": "Robin"}


def grid_from(time: dict[str, Any]) -> Adaptive | np.ndarray:
    stops = time.get("stops", ())
    if "levels" in time:
        try:
            levels = checked_levels(time["levels"])
        except InputError as error:
            raise InputError(str(error).replace("grid:", "levels:", 1)) from None
        return with_stops(levels, stops)
    if "steps" not in time:
        return fcn.adaptive(**time)
    make = fcn.two_part if time.get("two_part") else fcn.graded
    return make(time["end"], time["steps"], time.get("gamma", 1.0), stops=stops)


def problem_from(table: dict[str, Any], domain: Any) -> Any:
    """Collective."""
    parameters = checked_parameters(table.get("parameters"))
    shared = table["model"] | {key: table[key] for key in ("boundary",) if key in table}
    arguments = _arguments(("model",), shared, parameters)
    if table.get("species"):
        arguments["species"] = {
            name: fcn.Species(**_arguments(("species", name), entry, parameters))
            for name, entry in table["species"].items()
        }
    with naming_keys(table):
        return fcn.Problem(domain, parameters=parameters, **arguments)


def _arguments(path: tuple[str, ...], keys: dict[str, Any], parameters: dict[str, float]) -> Any:
    """Those of the `Problem` or of a `Species`."""
    arguments = dict(keys)
    if "memory" in keys:
        arguments["memory"] = terms_from(keys)
    if "alpha" in keys:
        arguments["alpha"] = _orders((*path, "alpha"), keys["alpha"], parameters)
    if "boundary" in keys:
        arguments["boundary"] = {
            name: getattr(fcn, CONDITIONS[str(form_of("boundary", entry))])(**entry)
            for name, entry in keys["boundary"].items()
        }
    return arguments


def _orders(path: tuple[str, ...], alpha: Any, parameters: dict[str, float]) -> Any:
    if not isinstance(alpha, dict):
        return alpha
    if "distributed" in alpha:
        limits = {key: value for key, value in alpha.items() if key != "distributed"}
        known = {name: value for name, value in parameters.items() if name != "alpha"}
        weight = parse("alpha", str(alpha["distributed"]), ["alpha"], known)
        try:
            return fcn.distributed(lambda order: float(weight(alpha=order)), **limits)
        except InputError as error:
            raise BadKey(path, error) from None
    orders: dict[str, Any] = {}
    for order, weight in alpha.items():
        if isinstance(weight, dict):  # TOML reads an unquoted 0.5 = w as the key 5 in a table 0
            orders |= {f"{order}.{decimals}": share for decimals, share in weight.items()}
        else:
            orders[order] = weight
    return orders


def observables_from(observe: dict[str, Any]) -> dict[str, Any]:
    return {
        name: entry if isinstance(entry, str) else OBSERVABLES.build(entry)
        for name, entry in observe.items()
    }


def options_from(table: dict[str, Any], observe: dict[str, Any]) -> dict[str, Any]:
    options = dict(table.get("solver", {}))
    if "petsc_options" in options:
        # A bare flag means true to PETSc, whereas ksp_monitor would take "true" for a file's name.
        given = options["petsc_options"].items()
        options["petsc_options"] = {k: None if v is True or v == "" else v for k, v in given}
    if "max_unknowns" in options:
        options["max_unknowns"] = count("max_unknowns", options["max_unknowns"])
    for name, entry in table.get("accuracy", {}).items():
        try:
            allowances({name: entry}, observe)
        except InputError as error:
            raise BadKey(("accuracy", name), error) from None
    return options | ({"accuracy": table["accuracy"]} if "accuracy" in table else {})
