"""What a number or a name in an Abaqus file refers to.

A part and the assembly each have their own nodes, elements, sets and surfaces, so the same number
or name may mean two things. The assembly reaches those of the part through the instance's name.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from fcn_fem.errors import InputError
from fcn_fem.mesh.formats.abaqus_cards import Card, plain

PART, ASSEMBLY = "part", "assembly"


class Scopes:
    """Where each card stands. A file without an instance is all one part."""

    def __init__(self, cards: list[Card]) -> None:
        names = {card.keyword: card.options.get("NAME", "").strip('"') for card in cards}
        self.instance = names.get("INSTANCE")
        assembly, instance = plain(names.get("ASSEMBLY", "")), plain(self.instance or "")
        of_part = [plain(names.get("PART", "")), instance, f"{assembly}.{instance}"]
        self._prefixes = {assembly: ASSEMBLY} | dict.fromkeys(of_part, PART)
        self._cards: list[tuple[Card, str]] = []
        scope = outside = PART if self.instance is None else ASSEMBLY
        for card in cards:
            if card.keyword in ("PART", "INSTANCE", "ENDPART", "ENDINSTANCE"):
                scope = outside if card.keyword.startswith("END") else PART
            self._cards.append((card, scope))

    def cards(self, keyword: str) -> Iterator[tuple[Card, str]]:
        """The cards with this keyword, each with its scope."""
        return (entry for entry in self._cards if entry[0].keyword == keyword)

    def of_members(self, card: Card, scope: str) -> str:
        """The scope of what a card lists, which INSTANCE= changes."""
        if "INSTANCE" not in card.options or self.instance is None:
            return scope
        if self._prefixes.get(plain(name := card.option("INSTANCE"))) != PART:
            raise InputError(f"line {card.line}: got instance {name}, expected {self.instance}")
        return PART

    def readings(self, word: str, scope: str) -> Iterator[tuple[str, str]]:
        """The scopes and unqualified words that a word may mean, the likeliest first."""
        yield scope, word
        for at in (at for at, letter in enumerate(word) if letter == "."):
            named = PART if self.instance is None else self._prefixes.get(plain(word[:at]))
            if named:
                rest = word[at + 1 :].strip()
                yield named, '"' + rest.strip('"') + '"' if rest.endswith('"') else rest
        yield PART, word  # Abaqus wants the instance named, but there is only one


class Numbers:
    """The rows, counted through the whole file, of the nodes or of the elements."""

    def __init__(self, scopes: Scopes, kind: str) -> None:
        self.scopes, self.kind, self.count = scopes, kind, 0
        self._rows: dict[str, dict[int, int]] = {PART: {}, ASSEMBLY: {}}

    def define(self, labels: Iterable[int], scope: str) -> range:
        """Give the next rows to these labels."""
        first, rows = self.count, self._rows[scope]
        for label in labels:
            if rows.setdefault(label, self.count) != self.count:
                raise InputError(f"{self.kind} {label} is defined twice")
            self.count += 1
        return range(first, self.count)

    def find(self, word: str, scope: str) -> int | None:
        """The row that a word such as 7 or Plate-1.7 means, if any."""
        if word.isdecimal() and (row := self._rows[scope].get(int(word))) is not None:
            return row  # by far the most common
        for where, rest in self.scopes.readings(word, scope):
            digits = rest.strip('"+')
            if digits.isdecimal() and (row := self._rows[where].get(int(digits))) is not None:
                return row
        return None

    def row(self, word: str, scope: str) -> int:
        """The same, for a word that must be defined."""
        if (row := self.find(word, scope)) is None:
            raise InputError(f"it refers to {self.kind} {word[:80]}, which it does not define")
        return row


@dataclass
class NamedSet:
    """An element set or a surface, with its name as it was first spelt, quotes included."""

    word: str
    scope: str
    members: set[int] = field(default_factory=set)
    is_shown: bool = True

    @property
    def name(self) -> str:
        return self.word.strip('"')

    def is_called(self, word: str) -> bool:
        """Blanks count if either name is in quotes, and case if both are."""
        quoted = self.word.startswith('"') + word.startswith('"')
        same = (plain, str.upper, str)[quoted]
        return same(self.name) == same(word.strip('"'))


class Names:
    """The element sets, or the surfaces."""

    def __init__(self, scopes: Scopes) -> None:
        self.scopes = scopes
        self.sets: list[NamedSet] = []
        self._alike: dict[tuple[str, str], list[NamedSet]] = defaultdict(list)

    def define(self, word: str, scope: str) -> NamedSet:
        """The set of this name, which is new or is to be added to."""
        alike = self._alike[scope, plain(word)]
        if found := next((each for each in alike if each.is_called(word)), None):
            return found
        alike.append(NamedSet(word, scope))
        self.sets.append(alike[-1])
        return alike[-1]

    def find(self, word: str, scope: str) -> NamedSet | None:
        """The set that a word such as Core or Plate-1.Core means, if any."""
        for where, rest in self.scopes.readings(word, scope):
            if alike := self._alike.get((where, plain(rest))):
                return next((each for each in alike if each.is_called(rest)), alike[0])
        return None
