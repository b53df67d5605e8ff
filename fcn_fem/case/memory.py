"""The `memory` of a case: a list of tables, each of which stands for a memory term."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from fcn_fem.case.keys import TERMS, BadKey
from fcn_fem.errors import InputError
from fcn_fem.model.memory import MemoryTerm


def terms_from(model: Mapping[str, Any]) -> list[MemoryTerm]:
    """Those of a checked [model] or species. There are none if it has `alpha`."""
    return [TERMS.build(entry) for entry in model.get("memory", ())]


@contextmanager
def naming_keys(table: Mapping[str, Any]) -> Iterator[None]:
    """Turn the library's error in a term's argument, such as `rate`, into one in its key."""
    try:
        yield
    except InputError as error:
        pattern = r"(?:species '(\w+)': )?memory term (\d+), \w+: (\w*)(.*)"
        if not (found := re.match(pattern, str(error), re.DOTALL)):
            raise
        species, number, word, rest = found.groups()
        is_own = species and "memory" in table["species"][species]
        model = table["species"][species] if is_own else table["model"]
        path = (*(("species", species) if is_own else ("model",)), "memory", number)
        if key := TERMS.key_of(model["memory"][int(number) - 1], word):
            raise BadKey((*path, key), f"{'.'.join(path)}.{key}{rest}") from None
        raise BadKey(path, f"{'.'.join(path)}: {word}{rest}") from None
