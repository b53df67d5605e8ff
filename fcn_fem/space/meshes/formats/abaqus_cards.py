"""An Abaqus input file as a list of keywords, each with its options and data lines."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fcn_fem.errors import InputError
from fcn_fem.space.meshes.formats.contents import require_line_end
from fcn_fem.text import decode, read_bytes

MESH_KEYWORDS = {"NODE", "ELEMENT", "ELSET", "SURFACE"}
DEEPEST_INCLUDE = 5  # as in Abaqus


@dataclass
class Card:
    """Keywords and option names are in upper case. `rows` are (line number, words)."""

    line: int
    keyword: str
    options: dict[str, str]
    rows: list[tuple[int, list[str]]] = field(default_factory=list)

    def option(self, name: str) -> str:
        """The value of an option that must be there."""
        if not self.options.get(name):
            raise InputError(f"line {self.line}: *{self.keyword} lacks {name}=")
        return self.options[name]

    def numbers(self, kind: Callable[[Any], Any]) -> Iterator[list[Any]]:
        """The data lines as numbers. An empty place is 0, and Fortran's 1D3 is 1E3."""
        for line, words in self.rows:
            try:
                yield [kind(word.upper().replace("D", "E") or 0) for word in words]
            except ValueError:
                got = ", ".join(words)[:80]
                raise InputError(f"line {line}: got {got!r}, expected numbers") from None


def read_cards(path: Path, data: bytes) -> list[Card]:
    """The cards of a file and of the files that it includes."""
    cards: list[Card] = []
    _extend(cards, path.parent, decode(data), DEEPEST_INCLUDE)
    return cards


def _extend(cards: list[Card], folder: Path, text: str, depth: int) -> None:
    if depth < 0:
        raise InputError(f"its files include each other more than {DEEPEST_INCLUDE} deep")
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    for number, line in lines:
        if line.startswith("**") or not line.strip(", "):
            continue
        if not line.startswith("*"):
            if cards:
                cards[-1].rows.append((number, _words(line)))
            continue
        keyword, *options = _words(line[1:])
        card = Card(number, keyword.upper(), {})
        for name, _, value in (option.partition("=") for option in options):
            card.options[name.strip().upper()] = value.strip().strip('"')
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.keyword == "INCLUDE" or (card.keyword in MESH_KEYWORDS and "INPUT" in card.options):
            included = read_bytes(folder / card.option("INPUT"), "the included file")
            _extend(cards, folder, decode(included), depth - 1)
    last = text.rpartition("\n")[2].strip()
    if last.startswith("*"):
        if not last.upper().startswith(("**", "*END")):
            require_line_end(text)
    elif last and cards and cards[-1].keyword in MESH_KEYWORDS:
        require_line_end(text)


def _words(line: str) -> list[str]:
    return [word.strip().strip('"') for word in line.rstrip(", \t").split(",")]
