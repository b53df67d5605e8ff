"""Overrides of a case's keys, as `--set time.steps=400` gives them."""

import re
import tomllib
import unicodedata
from typing import Any

from fcn_fem.case.keys import FORMS, NAMED, form_of
from fcn_fem.case.source import COMMA, is_outsized
from fcn_fem.errors import InputError

NAME = r""""[^"]+"|'[^']+'|[^."'=]+"""
SETTING = re.compile(rf"((?:{NAME})(?:\.(?:{NAME})){{0,9}})\s*=(.*)", re.DOTALL)


def apply_setting(table: dict[str, Any], setting: str) -> tuple[str, ...]:
    """Change `table`, and return the path of the key.

    A key that picks an alternative, as time.steps does, drops the keys of the one it replaces.
    """
    if not (found := SETTING.fullmatch(unicodedata.normalize("NFC", setting))):
        raise InputError(f"--set {setting:.80}: expected KEY=VALUE, as in time.steps=400")
    path = tuple(name.strip().strip("\"'") for name in re.findall(NAME, found[1].strip()))
    entry = table
    for depth, name in enumerate(path[:-1], start=1):
        entry = entry.setdefault(name, {})
        if not isinstance(entry, dict):
            raise InputError(f"--set {setting:.80}: {'.'.join(path[:depth])} is not a table")
    forms, key = FORMS.get(path[0], {}), path[-1]
    if key in forms and len(path) == (3 if path[0] in NAMED else 2):
        old = form_of(path[0], entry)
        for other in (old, *forms[old]) if old else ():
            if other not in (key, *forms[key]):
                entry.pop(other, None)
    entry[key] = _value(setting, found[2].strip())
    return path


def _value(setting: str, text: str) -> Any:
    """A TOML value, or else the text itself, because shells take quotes away."""
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", text):
        raise InputError(f"--set {setting:.80}: {COMMA}, or a list in brackets, as in [1, 5]")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (RecursionError, ValueError):
        return float(text) if re.fullmatch(r"[-+]?(\d+\.?|\.\d+)([eE][-+]?\d+)?", text) else text
    return text if is_outsized(value) else value
