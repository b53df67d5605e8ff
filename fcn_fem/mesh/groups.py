"""Named and numbered sets of cells or facets."""

import numbers
import unicodedata
from dataclasses import dataclass

import numpy as np

from fcn_fem.errors import unknown


@dataclass(frozen=True, eq=False)
class Group:
    """A region or a boundary. It has a name, a number or both.

    In a `Domain`, `entities` are the sorted local indices of its cells or facets, ghosts included.
    """

    name: str | None
    number: int | None
    entities: np.ndarray

    @property
    def label(self) -> str:
        """The name, or else the number as text."""
        return str(self.number) if self.name is None else self.name

    def identity(self) -> dict[str, str | int | None]:
        """The name and number, as JSON can hold them."""
        return {"name": self.name, "number": None if self.number is None else int(self.number)}

    def holding(self, entities: np.ndarray) -> "Group":
        """The group of the same name and number with other entities."""
        return Group(self.name, self.number, entities)


def select(groups: list[Group], key: object, kind: str) -> np.ndarray:
    """The entities of the group that `key` names. Text is tried as a name, then as a number."""
    found = []
    if isinstance(key, str):
        name = unicodedata.normalize("NFC", key)
        found = [group for group in groups if group.name == name] or [
            group for group in groups if group.number is not None and str(group.number) == name
        ]
    elif isinstance(key, numbers.Integral) and not isinstance(key, bool):
        found = [group for group in groups if group.number == key]
    if not found:
        known = [group.label for group in groups]
        known += [str(group.number) for group in groups if group.number is not None]
        raise unknown(kind, key, dict.fromkeys(known))
    if len(found) == 1:
        return found[0].entities
    return np.unique(np.concatenate([group.entities for group in found]))
