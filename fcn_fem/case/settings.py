"""Overrides of a case's keys, as `--set time.steps=400` gives them."""

import re
import tomllib
import unicodedata
from typing import Any

from fcn_fem.case.classes import picked
from fcn_fem.case.keys import FORMS, NAMED, TERMS
from fcn_fem.case.source import COMMA, is_outsized
from fcn_fem.errors import InputError

NAME = r""""[^"]+"|'[^']+'|[^."'=]+"""
SETTING = re.compile(rf"((?:{NAME})(?:\.(?:{NAME})){{0,9}})\s*=(.*)", re.DOTALL)
DISPLACED = {"alpha": "memory", "memory": "alpha"}


def apply_setting(table: dict[str, Any], setting: str) -> tuple[str, ...]:
    """Change `table`, and return the path of the key.

    A key that picks an alternative, as time.steps does, drops the keys of the one it replaces.
    A memory term is named by its place, as in model.memory.2.weight.
    """
    if not (found := SETTING.fullmatch(unicodedata.normalize("NFC", setting))):
        raise InputError(f"--set {setting:.80}: expected KEY=VALUE, as in time.steps=400")
    path = tuple(name.strip().strip("\"'") for name in re.findall(NAME, found[1].strip()))
    value = _value(setting, found[2].strip())
    depth = {"model": 1, "species": 2}.get(path[0], 0)
    home, rest = path[:depth], path[depth:]
    if depth and rest and rest[0] in DISPLACED:
        (equation := _table_at(setting, table, home)).pop(DISPLACED[rest[0]], None)
        if rest[0] == "memory" and rest[1:]:
            return _set_in_memory(setting, equation, (*home, "memory"), rest[1:], value)
    if depth == 2 and rest[:1] == ("boundary",):
        _set(setting, table, path, value, FORMS["boundary"], 5)
        return path
    _set(setting, table, path, value, FORMS.get(path[0], {}), 3 if path[0] in NAMED else 2)
    return path


def _set_in_memory(
    setting: str, model: dict[str, Any], home: tuple[str, ...], rest: tuple[str, ...], value: Any
) -> tuple[str, ...]:
    """The place after the last adds a term, and a lone term needs no place."""
    terms = model.get("memory", [])
    terms = terms if isinstance(terms, list) else [terms]
    if len(terms) <= 1 and not rest[0].isdigit():
        rest = ("1", *rest)
    places = {str(number): term for number, term in enumerate(terms, start=1)}
    if rest[0] not in (*places, str(len(terms) + 1)):
        raise InputError(
            f"--set {setting:.80}: {'.'.join(home)} has {len(terms)} term(s); name one by its "
            f"place, counted from 1, as in {'.'.join(home)}.1.weight"
        )
    _table_at(setting, nested := dict[str, Any](), home[:-1])["memory"] = places
    _set(setting, nested, (*home, *rest), value, TERMS.forms, len(home) + 2)
    model["memory"] = list(places.values())
    return (*home, *rest)


def _set(
    setting: str,
    entry: dict[str, Any],
    path: tuple[str, ...],
    value: Any,
    forms: dict[str, tuple[str, ...]],
    depth_of_forms: int,
) -> None:
    entry, key = _table_at(setting, entry, path[:-1]), path[-1]
    if key in forms and len(path) == depth_of_forms:
        old = picked(forms, entry)
        for other in (old, *forms[old]) if old and key not in forms[old] else ():
            if other not in (key, *forms[key]):
                entry.pop(other, None)
    entry[key] = value


def _table_at(setting: str, entry: dict[str, Any], path: tuple[str, ...]) -> dict[str, Any]:
    """It is made if it is not there."""
    for depth, name in enumerate(path, start=1):
        entry = entry.setdefault(name, {})
        if not isinstance(entry, dict):
            raise InputError(f"--set {setting:.80}: {'.'.join(path[:depth])} is not a table")
    return entry


def _value(setting: str, text: str) -> Any:
    """A TOML value, or else the text itself, because shells take quotes away."""
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", text):
        raise InputError(f"--set {setting:.80}: {COMMA}, or a list in brackets, as in [1, 5]")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (RecursionError, ValueError):
        return float(text) if re.fullmatch(r"[-+]?(\d+\.?|\.\d+)([eE][-+]?\d+)?", text) else text
    return text if is_outsized(value) else value
