"""An Abaqus input file as a list of keywords, each with its options and data lines.

By Abaqus's input syntax rules, a keyword line ignores case and blanks, goes on after a final
comma, and needs only as many letters of a word as tell it from the others.
"""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fcn_fem.errors import InputError
from fcn_fem.mesh.formats.contents import require_line_end
from fcn_fem.text import decode, read_bytes

MESH_KEYWORDS = {"NODE", "ELEMENT", "ELSET", "SURFACE"}
GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
PARAMETERS = {  # of the keywords that bear on the mesh
    "NODE": ["INPUT", "NSET", "SYSTEM"],
    "ELEMENT": ["ELSET", "INPUT", "TYPE"],
    "ELSET": ["ELSET", "GENERATE", "INPUT", "INSTANCE", "INTERNAL", "UNSORTED"],
    "SURFACE": ["COMBINE", "CROP", "INPUT", "INTERNAL", "NAME", "TYPE"],
    "INCLUDE": ["INPUT"],
    "PART": ["NAME"],
    "ASSEMBLY": ["NAME"],
    "INSTANCE": ["NAME", "PART"],
    **{keyword: [] for keyword in ["ENDPART", "ENDINSTANCE", "SYSTEM", *sorted(GENERATORS)]},
}
DEEPEST_INCLUDE = 5  # as in Abaqus
COMMA_OUTSIDE_QUOTES = re.compile(r',(?=(?:[^"]*"[^"]*")*[^"]*$)')


@dataclass
class Card:
    """Keywords and option names are `plain` and spelt out. `rows` are (line number, words).

    Words and the values of options keep their quotes.
    """

    line: int
    keyword: str
    options: dict[str, str]
    rows: list[tuple[int, list[str]]] = field(default_factory=list)

    def option(self, name: str) -> str:
        """The value of an option that must be there."""
        if not self.options.get(name, "").strip('"'):
            raise InputError(f"line {self.line}: *{self.keyword} lacks {name}=")
        return self.options[name]

    def choice(self, name: str, values: list[str]) -> str:
        """The value of an option, spelt out if it is one of `values`. The first is the default."""
        return _spelt_out(self.options.get(name) or values[0], values, self.line)

    def numbers(self, kind: Callable[[Any], Any]) -> Iterator[list[Any]]:
        """The data lines as numbers. An empty place is 0, and Fortran's 1D3 is 1E3."""
        for line, words in self.rows:
            try:
                yield [kind(word.upper().replace("D", "E") or 0) for word in words]
            except ValueError:
                got = ", ".join(words)[:80]
                raise InputError(f"line {line}: got {got!r}, expected numbers") from None


def plain(word: str) -> str:
    """A word in upper case, without blanks and quotes."""
    return "".join(word.replace('"', "").upper().split())


def read_cards(path: Path, data: bytes) -> list[Card]:
    """The cards of a file and of the files that it includes."""
    cards: list[Card] = []
    _extend(cards, path.parent, decode(data), DEEPEST_INCLUDE)
    return cards


def _extend(cards: list[Card], folder: Path, text: str, depth: int) -> None:
    if depth < 0:
        raise InputError(f"its files include each other more than {DEEPEST_INCLUDE} deep")
    numbered = enumerate(map(str.strip, text.split("\n")), 1)
    lines = [(n, line) for n, line in numbered if line.strip(", \t") and not line.startswith("**")]
    lines.reverse()
    while lines:
        number, line = lines.pop()
        if not line.startswith("*"):
            if cards:
                cards[-1].rows.append((number, _words(line)))
            continue
        word = plain(_words(line[1:])[0])
        keyword = word if word == "END" else _spelt_out(word, PARAMETERS, number)
        while line.endswith(",") and lines and _continues(keyword, lines[-1][1], cards):
            line += lines.pop()[1]
        card = Card(number, keyword, {})
        for name, _, value in (option.partition("=") for option in _words(line)[1:] if option):
            card.options[_spelt_out(name, PARAMETERS.get(keyword, []), number)] = value.strip()
        if keyword != "INCLUDE":
            cards.append(card)
        if keyword == "INCLUDE" or (keyword in MESH_KEYWORDS and "INPUT" in card.options):
            included = read_bytes(folder / card.option("INPUT").strip('"'), "the included file")
            _extend(cards, folder, decode(included), depth - 1)
    last = text.rpartition("\n")[2].strip()
    if last.startswith("*"):
        if not last.upper().startswith(("**", "*END")):
            require_line_end(text)
    elif last and cards and cards[-1].keyword in MESH_KEYWORDS:
        require_line_end(text)


def _spelt_out(word: str, known: Collection[str], line: int) -> str:
    """The known word that starts with this one, or else the word itself."""
    word = plain(word)
    fitting = [full for full in known if word and full.startswith(word)]
    if len(fitting) > 1:
        raise InputError(f"line {line}: {word} may stand for {' or '.join(fitting)}; spell it out")
    return fitting[0] if fitting else word


def _continues(keyword: str, line: str, cards: list[Card]) -> bool:
    """Whether a line after a final comma holds options: some programs put data there."""
    if line.startswith(("*", '"')):
        return False
    word = plain(_words(line)[0])
    if "=" in word:
        return True
    is_option = bool(word) and any(name.startswith(word) for name in PARAMETERS.get(keyword, []))
    return is_option and all(plain(card.options.get("ELSET", "")) != word for card in cards)


def _words(line: str) -> list[str]:
    line = line.rstrip(", \t")
    words = COMMA_OUTSIDE_QUOTES.split(line) if '"' in line else line.split(",")
    return [word.strip() for word in words]
