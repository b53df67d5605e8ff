"""What each column of a table holds, from its name."""

import difflib
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from fcn_fem.errors import InputError, unknown

UNIT = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|\s/\s(.*))", re.DOTALL)
DEVIATION = r"(?:sd|s_d|std|stdev|std_dev|stddev|standard_deviation|sigma|σ|se|sem|err|error|±)"


@dataclass
class Header:
    """The positions of the columns that are fitted, and the titles of those that are not."""

    time: int
    values: dict[str, int] = field(default_factory=dict)
    deviations: dict[str, int] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)


def is_header(cells: Sequence[Any], observables: Collection[str]) -> bool:
    titles = _titles(cells)
    return bool(_time_columns(titles)) and any(_matches(title, observables) for title in titles)


def names_the_time(cells: Sequence[Any]) -> bool:
    return bool(_time_columns(_titles(cells)))


def read_header(cells: Sequence[Any], observables: Collection[str]) -> Header:
    titles = _titles(cells)
    time, *others = _time_columns(titles)
    header = Header(time)
    if others:
        raise _repeated("the time", titles[header.time], titles[others[0]])
    header.units["t"] = _name_and_unit(titles[header.time])[1]
    previous = None
    for position, title in enumerate(titles):
        if position == header.time or not title:
            continue
        matches = _matches(title, observables)
        name = None if title in observables else _deviation_of(title, observables, previous)
        places = header.deviations
        if name is None and len(matches) > 1:
            raise InputError(f"the column {title!r} may be any of {', '.join(matches)}")
        if name is None and matches:
            places, name = header.values, matches[0]
            previous, header.units[name] = name, _name_and_unit(title)[1]
        if name is None:
            header.unused.append(title)
            previous = None
        elif name in places:
            raise _repeated(repr(name), titles[places[name]], title)
        else:
            places[name] = position
    _check(header, titles, observables)
    return header


def _check(header: Header, titles: list[str], observables: Collection[str]) -> None:
    absent = [_key(name) for name in observables if name not in header.values]
    for title in header.unused:
        key = _key(_name_and_unit(title)[0])
        if difflib.get_close_matches(key, absent, cutoff=0.85) or not header.values:
            raise unknown("column", title, observables)
        if re.fullmatch(DEVIATION, key) and len(header.values) == 1 and not header.deviations:
            (name,) = header.values
            raise InputError(f"{title!r} does not follow the column {name!r}; name it {name}_sd")
    for name, position in header.deviations.items():
        if name not in header.values:
            raise InputError(f"got the column {titles[position]!r}, but none named {name!r}")
        unit = _name_and_unit(titles[position])[1]
        if unit == "%" and header.units[name] != "%":
            raise InputError(f"{titles[position]!r} is in %, expected the unit of {name!r}")


def _repeated(what: str, first: str, second: str) -> InputError:
    return InputError(
        f"the columns {first!r} and {second!r} are both for {what}; keep one, and give "
        "replicates as further rows"
    )


def _titles(cells: Sequence[Any]) -> list[str]:
    return [" ".join(str(cell).lstrip("#").split()) for cell in cells]


def _name_and_unit(title: str) -> tuple[str, str]:
    match = UNIT.fullmatch(title)
    return (match[1], (match[2] or match[3] or match[4] or "").strip()) if match else (title, "")


def _key(name: str) -> str:
    return "_".join(re.findall(r"[^\W_]+|±", name.casefold()))


def _time_columns(titles: list[str]) -> list[int]:
    """A capital T counts last, because it may be the temperature."""
    names = [_name_and_unit(title)[0] for title in titles]
    for wanted in ({"t"}, {"time", "Time", "TIME"}, {"T"}):
        if found := [position for position, name in enumerate(names) if name in wanted]:
            return found
    return []


def _matches(title: str, observables: Collection[str]) -> list[str]:
    name = _name_and_unit(title)[0]
    exact = [text for text in (title, name) if text in observables]
    return exact[:1] or [other for other in observables if _key(other) == _key(name) != ""]


def _deviation_of(title: str, observables: Collection[str], previous: str | None) -> str | None:
    """The observable whose standard deviations this is: mass_sd, sd(mass), or sd after mass."""
    bare = _name_and_unit(title)[0]
    if any(_key(name) == _key(title) for name in observables):
        return None
    for text in (title, bare):
        if match := re.fullmatch(f"(.+)_{DEVIATION}|{DEVIATION}_(.+)", _key(text)):
            named = _matches(match[1] or match[2], observables)
            exact = [name for name in named if name in text]
            if named:
                return (exact or named)[0]
    return previous if re.fullmatch(DEVIATION, _key(bare)) and bare not in observables else None
