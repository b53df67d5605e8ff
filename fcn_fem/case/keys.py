"""Every key that a case file may hold, and the check of a table against them."""

from collections.abc import Iterator, Mapping
from typing import Any

from fcn_fem.case.classes import Family, exported_classes, picked
from fcn_fem.case.kinds import (
    ALLOWANCE,
    DATA,
    NUMBER,
    NUMBERS,
    OPTIONS,
    SWITCH,
    TABLE,
    TERM_LIST,
    TEXT,
    Kind,
    is_number,
)
from fcn_fem.errors import InputError, unknown
from fcn_fem.model.species import ARGUMENTS

OBSERVABLES = Family(exported_classes("observables", "bind"))
FAMILIES = {"observe": OBSERVABLES}  # the sections whose keys are the fields of classes
# Any number of a memory term may be text or a table by region. Its path ends in "memory" and its
# place in the list, from 1.
TERMS = Family(exported_classes("model", "parts"), DATA)

# In the sections of NAMED the user chooses the names, and these are the keys of each entry.
NAMED = ("boundary", "observe", "species")
OF_ONE_KIND = {"parameters": NUMBER, "accuracy": ALLOWANCE}  # and the user names the keys
KEYS: dict[str, dict[str, Kind]] = {
    "mesh": {
        "file": TEXT, "scale": NUMBER, "region_field": TEXT,
        "cells": NUMBERS, "size": NUMBERS, "origin": NUMBERS, "cell": TEXT, "refine": NUMBER,
    },
    "parameters": {},
    "model": {
        "alpha": DATA, "kappa": DATA, "source": DATA, "initial": DATA, "diffusivity": DATA,
        "capacity": DATA, "velocity": DATA, "reaction": DATA, "degree": NUMBER,
        "coordinates": TEXT, "projection": TEXT, "lumped": SWITCH, "stabilise": SWITCH,
        "quadrature_degree": NUMBER, "memory": TERM_LIST, "initial_rate": DATA,
    },
    "species": {},
    "boundary": {"value": DATA, "inflow": DATA, "transfer": DATA, "ambient": DATA},
    "time": {
        "end": NUMBER, "stops": NUMBERS, "levels": NUMBERS,
        "steps": NUMBER, "gamma": NUMBER, "two_part": SWITCH,
        "tolerance": NUMBER, "breaks": NUMBERS, "max_step": NUMBER, "max_steps": NUMBER,
    },
    "solver": {
        "scheme": TEXT, "fast": SWITCH, "weighted_source": SWITCH, "damped_steps": NUMBER,
        "petsc_options": OPTIONS, "max_unknowns": NUMBER,
    },
    "observe": OBSERVABLES.kinds,
    "accuracy": {},
    "output": {"folder": TEXT, "times": NUMBERS, "checkpoint_seconds": NUMBER},
}  # fmt: skip
KEYS["species"] = {key: KEYS["model"].get(key, TABLE) for key in ARGUMENTS}
DISTRIBUTED = {"distributed": DATA, "low": NUMBER, "high": NUMBER, "nodes": NUMBER}

# Alternatives: the key that picks each, with the other keys that it can use.
FORMS: dict[str, dict[str, tuple[str, ...]]] = {
    "mesh": {
        "file": ("scale", "region_field", "refine"),
        "cells": ("size", "origin", "cell", "refine"),
    },
    "time": {
        "steps": ("end", "stops", "gamma", "two_part"),
        "levels": ("stops",),
        "tolerance": ("end", "stops", "breaks", "max_step", "max_steps"),
    },
    "boundary": {"value": (), "inflow": (), "transfer": ("ambient",)},
    "observe": OBSERVABLES.forms,
}
EXAMPLES = {
    "boundary": "{ value = 0 }",
    "observe": "{ total = true }, or a formula in quotes",
    "species": "{ diffusivity = 0 }, or a section [species.name]",
}


class BadKey(InputError):
    """An error in the key at `path`, such as ("time", "end")."""

    def __init__(self, path: tuple[str, ...], complaint: object) -> None:
        super().__init__(str(complaint))
        self.path = path


def check_keys(table: dict[str, Any]) -> None:
    """Refuse an unknown key or a value of the wrong kind. A lone value becomes a list of one."""
    if table.get("accuracy") is False or table.get("accuracy") == {}:
        del table["accuracy"]
    elif ALLOWANCE.admits(table.get("accuracy")):
        table["accuracy"] = {"*": table["accuracy"]}
    elif not isinstance(given := table.get("accuracy", {}), dict):
        raise BadKey(("accuracy",), f"accuracy: got {given!r:.80}, expected {ALLOWANCE.words}")
    for section, content in table.items():
        if section not in KEYS:
            raise _unknown((section,), "section", KEYS)
        if not isinstance(content, dict):
            raise BadKey((section,), f"{section}: got {content!r:.80}, expected [{section}]")
        if section in OF_ONE_KIND:
            _check((section,), content, dict.fromkeys(content, OF_ONE_KIND[section]))
    for section, path, entry in _entries(table):
        family = FAMILIES.get(section)
        _check(path, entry, family.kinds_in(entry) if family else KEYS[section])
    for path, equation in equations(table):
        if isinstance(alpha := equation.get("alpha"), dict) and "distributed" in alpha:
            _check((*path, "alpha"), alpha, DISTRIBUTED)
    for path, term in _terms(table):
        _check_term_keys(path, term)


def check_forms(table: dict[str, Any]) -> None:
    """Refuse keys that exclude each other, or that lack the key which would use them."""
    for section, path, entry in _entries(table):
        if family := FAMILIES.get(section):
            check_member(path, entry, family)
        elif forms := FORMS.get(section):
            _check_form(path, entry, forms)
    for path, term in _terms(table):
        check_member(path, term, TERMS)


def check_member(path: tuple[str, ...], entry: dict[str, Any], family: Family) -> None:
    """Refuse the table at `path` unless `family` can build it."""
    _check(path, entry, family.kinds_in(entry))
    form = _check_form(path, entry, family.forms)
    if missing := family.missing_from(entry):
        raise BadKey(path, f"{'.'.join(path)}: {form} also needs {' and '.join(missing)}")


def form_of(section: str, entry: Mapping[str, Any]) -> str | None:
    return picked(FORMS[section], entry)


def equations(table: dict[str, Any]) -> Iterator[tuple[tuple[str, ...], dict[str, Any]]]:
    """The [model] and each species of a checked table, with its path."""
    yield ("model",), table.get("model", {})
    yield from ((("species", name), entry) for name, entry in table.get("species", {}).items())


def _entries(table: dict[str, Any]) -> Iterator[tuple[str, tuple[str, ...], dict[str, Any]]]:
    """Each table whose keys are fixed, with the section that has those keys, and its path."""
    for section, content in table.items():
        if section in NAMED:
            yield from _named_entries((section,), content)
        elif section not in OF_ONE_KIND:
            yield section, (section,), content


def _named_entries(
    parent: tuple[str, ...], content: dict[str, Any]
) -> Iterator[tuple[str, tuple[str, ...], dict[str, Any]]]:
    section = parent[-1]
    for name, entry in content.items():
        path = (*parent, name)
        if isinstance(entry, dict):
            yield section, path, entry
            if section == "species":
                yield from _named_entries((*path, "boundary"), entry.get("boundary", {}))
        elif not (section == "observe" and isinstance(entry, str)):
            expected = f"expected a table such as {EXAMPLES[section]}"
            raise BadKey(path, f"{'.'.join(path)}: got {entry!r:.80}, {expected}")


def _terms(table: dict[str, Any]) -> Iterator[tuple[tuple[str, ...], dict[str, Any]]]:
    for path, equation in equations(table):
        for number, term in enumerate(equation.get("memory", ()), start=1):
            yield (*path, "memory", str(number)), term


def _check_term_keys(path: tuple[str, ...], term: dict[str, Any]) -> None:
    for key in (key for key in term if key not in TERMS.kinds):
        complaint = f"unknown key in [{'.'.join(path)}]: {key!r}"
        if keys := TERMS.keys_holding(key):
            raise BadKey((*path, key), f"{complaint}; write the {key} as {' or '.join(keys)}")
        if key in KEYS["model"] and key not in ("alpha", "memory"):
            raise BadKey(
                (*path, key), f"{complaint}; it belongs in [{'.'.join(path[:-2])}], above the terms"
            )
    _check(path, term, TERMS.kinds_in(term))


def _check(path: tuple[str, ...], entry: dict[str, Any], known: dict[str, Kind]) -> None:
    for key, value in entry.items():
        if key not in known:
            raise _unknown((*path, key), f"key in [{'.'.join(path)}]:", known)
        if not known[key].admits(value):
            name = ".".join((*path, key))
            raise BadKey((*path, key), f"{name}: got {value!r:.80}, expected {known[key].words}")
        if known[key].is_list and (is_number(value) or isinstance(value, dict)):
            entry[key] = [value]


def _check_form(
    path: tuple[str, ...], entry: dict[str, Any], forms: dict[str, tuple[str, ...]]
) -> str:
    form = picked(forms, entry)
    if form is None:
        raise BadKey(path, f"{'.'.join(path)}: expected one of: {', '.join(forms)}")
    for key in (key for key in entry if key not in (form, *forms[form])):
        owners = [name for name, others in forms.items() if key in others]
        advice = f"it goes with {' or '.join(owners)}" if owners else "give one of them"
        raise BadKey((*path, key), f"{'.'.join(path)}: {key} cannot be used with {form}; {advice}")
    return form


def _unknown(path: tuple[str, ...], kind: str, known: Mapping[str, Any]) -> BadKey:
    if path[1:] == ("accuracy",):
        return BadKey(
            path, f'unknown {kind} "accuracy"; write a section [accuracy], with "*" = 1e-2'
        )
    if path[0] == "species" and len(path) == 3 and path[2] in KEYS["model"]:
        return BadKey(
            path, f"unknown {kind} {path[2]!r}; all species share it, so it belongs in [model]"
        )
    for section, keys in KEYS.items():
        if path[-1] in keys and section not in NAMED and len(path) <= 2:
            return BadKey(path, f"unknown {kind} {path[-1]!r}; it belongs in [{section}]")
    return BadKey(path, unknown(kind, path[-1], known))
