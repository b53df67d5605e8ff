"""Overrides of a case's keys, as `--set time.steps=400` gives them."""

import re
import tomllib
import unicodedata
from typing import Any

from fcn_fem.case.classes import picked
from fcn_fem.case.keys import FORMS, MEMORY, NAMED, TERMS
from fcn_fem.case.source import COMMA, is_outsized
from fcn_fem.errors import InputError

NAME = r""""[^"]+"|'[^']+'|[^."'=]+"""
SETTING = re.compile(rf"((?:{NAME})(?:\.(?:{NAME})){{0,9}})\s*=(.*)", re.DOTALL)
DISPLACED = {("model", "alpha"): "memory", MEMORY: "alpha"}


def apply_setting(table: dict[str, Any], setting: str) -> tuple[str, ...]:
    """Change `table`, and return the path of the key.

    A key that picks an alternative, as time.steps does, drops the keys of the one it replaces.
    A memory term is named by its place, as in model.memory.2.weight.
    """
    if not (found := SETTING.fullmatch(unicodedata.normalize("NFC", setting))):
        raise InputError(f"--set {setting:.80}: expected KEY=VALUE, as in time.steps=400")
    path = tuple(name.strip().strip("\"'") for name in re.findall(NAME, found[1].strip()))
    value = _value(setting, found[2].strip())
    if path[:2] in DISPLACED:
        table.setdefault("model", {}).pop(DISPLACED[path[:2]], None)
    if path[:2] == MEMORY and path[2:]:
        return _set_in_memory(setting, table["model"], path[2:], value)
    _set(setting, table, path, value, FORMS.get(path[0], {}), 3 if path[0] in NAMED else 2)
    return path


def _set_in_memory(
    setting: str, model: dict[str, Any], rest: tuple[str, ...], value: Any
) -> tuple[str, ...]:
    """The place after the last adds a term, and a lone term needs no place."""
    terms = model.get("memory", [])
    terms = terms if isinstance(terms, list) else [terms]
    if len(terms) <= 1 and not rest[0].isdigit():
        rest = ("1", *rest)
    places = {str(number): term for number, term in enumerate(terms, start=1)}
    if rest[0] not in (*places, str(len(terms) + 1)):
        raise InputError(
            f"--set {setting:.80}: model.memory has {len(terms)} term(s); name one by its place, "
            "counted from 1, as in model.memory.1.weight"
        )
    _set(setting, {"model": {"memory": places}}, (*MEMORY, *rest), value, TERMS.forms, 4)
    model["memory"] = list(places.values())
    return (*MEMORY, *rest)


def _set(
    setting: str,
    entry: dict[str, Any],
    path: tuple[str, ...],
    value: Any,
    forms: dict[str, tuple[str, ...]],
    depth_of_forms: int,
) -> None:
    for depth, name in enumerate(path[:-1], start=1):
        entry = entry.setdefault(name, {})
        if not isinstance(entry, dict):
            raise InputError(f"--set {setting:.80}: {'.'.join(path[:depth])} is not a table")
    key = path[-1]
    if key in forms and len(path) == depth_of_forms:
        old = picked(forms, entry)
        for other in (old, *forms[old]) if old and key not in forms[old] else ():
            if other not in (key, *forms[key]):
                entry.pop(other, None)
    entry[key] = value


def _value(setting: str, text: str) -> Any:
    """A TOML value, or else the text itself, because shells take quotes away."""
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", text):
        raise InputError(f"--set {setting:.80}: {COMMA}, or a list in brackets, as in [1, 5]")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (RecursionError, ValueError):
        return float(text) if re.fullmatch(r"[-+]?(\d+\.?|\.\d+)([eE][-+]?\d+)?", text) else text
    return text if is_outsized(value) else value
