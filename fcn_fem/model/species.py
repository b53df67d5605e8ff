"""One of several fields in a problem, as the user states it."""

import keyword
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

from fcn_fem.errors import InputError
from fcn_fem.model.expressions.parser import RESERVED


@dataclass(frozen=True, kw_only=True)
class Species:
    """One field of a `Problem`. An argument that is left out takes the value of the problem's.

    Parameters
    ----------
    alpha, memory
        Its own order, or its own memory terms. Either replaces both of the problem's.
    diffusivity
        It may name any species. With 0 the species is immobile, and has no boundary conditions.
    reaction, source, kappa
        They may name any species. `u` is this one, unless another has that name.
    boundary
        Its own conditions. `Neumann` and `Robin` may name any species.
    initial, initial_rate, capacity, velocity
        As for a `Problem`.
    """

    alpha: Any = None
    memory: Any = None
    kappa: Any = None
    source: Any = None
    initial: Any = None
    initial_rate: Any = None
    diffusivity: Any = None
    capacity: Any = None
    velocity: Any = None
    reaction: Any = None
    boundary: Any = None

    def _given(self) -> dict[str, Any]:
        """The arguments that replace the problem's."""
        own = {name: value for name in ARGUMENTS if (value := getattr(self, name)) is not None}
        return ({"alpha": None, "memory": None} if own.keys() & {"alpha", "memory"} else {}) | own


ARGUMENTS = tuple(field.name for field in fields(Species))


def checked_species(species: Any, parameters: Collection[str]) -> dict[str, Species]:
    """A copy of `species`, if expressions can use all their names."""
    if not isinstance(species, Mapping) or not species:
        raise InputError(f"species: got {species!r:.80}, expected {{name: fcn.Species(...)}}")
    taken = [*(name for name in RESERVED if name != "u"), "alpha"]
    for name, entry in species.items():
        is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_name or unicodedata.normalize("NFKC", name) in taken:
            raise InputError(
                f"species: got the name {name!r}, expected letters, digits and underscores, and "
                f"none of {', '.join(taken)}"
            )
        if name in parameters:
            raise InputError(f"species: {name!r} is also a parameter; rename one of the two")
        if not isinstance(entry, Species):
            raise InputError(f"species {name!r}: got {entry!r:.80}, expected an fcn.Species")
    return dict(species)


@contextmanager
def naming_species(name: str) -> Iterator[None]:
    """Say in an error whose data it is about."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"species {name!r}: {error}") from None
