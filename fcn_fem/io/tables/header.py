"""What each column of a table holds, from its title and the labels below that."""

import difflib
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from fcn_fem.errors import InputError, unknown
from fcn_fem.io.tables.labels import DEVIATION, Label, key, read_labels, replicates
from fcn_fem.io.tables.sheets import cell_at
from fcn_fem.io.tables.units import ANY_TIME, are_same, is_per_cent, name_and_unit, time_unit_in

UNNAMED = re.compile(r"Unnamed: \d+")  # what pandas makes of an empty title
# Not taken for the time, but the values after it may well belong to it.
LIKE_TIME = re.compile(rf"(?:t|time)_?(?:\d+|{ANY_TIME})|times|zeit|temps|tiempo|minutes|hours")


@dataclass
class Header:
    """The positions of the columns that are fitted, and the titles of those that are not.

    An observable with replicates has several `values`.
    """

    time: int
    values: dict[str, list[int]] = field(default_factory=dict)
    deviations: dict[str, int] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    unused: dict[int, str] = field(default_factory=dict)
    titles: dict[int, str] = field(default_factory=dict)  # of the fitted columns, for messages


def titles_of(cells: Sequence[Any]) -> list[str]:
    titles = (" ".join(str(cell).lstrip("#").split()) for cell in cells)
    return ["" if UNNAMED.fullmatch(title) else title for title in titles]


def time_columns(titles: list[str], between: Sequence[int] = ()) -> list[int]:
    """A capital T counts last, because it may be the temperature.

    Beside a column `t`, one named `time` counts only if it stands `between` columns of values.
    """
    names = [name_and_unit(title)[0] for title in titles]
    short, long, capital = (
        [position for position, name in enumerate(names) if name in wanted]
        for wanted in ({"t"}, {"time", "Time", "TIME"}, {"T"})
    )
    parting = [i for i in long if between and between[0] < i < between[-1]]
    if short and between and long and long[0] < between[0] < short[0] < between[-1]:
        parting.append(long[0])
    return sorted(short + parting) if short else long or capital


def observable_columns(titles: list[str], observables: Collection[str]) -> list[int]:
    return [i for i, title in enumerate(titles) if title and _matches(title, observables)]


def read_header(
    titles: list[str], lower_rows: list[list[Any]], observables: Collection[str]
) -> Header:
    width = max(map(len, [titles, *lower_rows]))
    titles = [cell_at(titles, i) for i in range(width)]
    header, previous = Header(time_columns(titles)[0]), None
    lower = [[str(cell_at(row, i)) for i in range(width)] for row in [[], *lower_rows]]
    labels = read_labels(lower, header.time)
    clock = labels[header.time]
    clock = Label(unit=clock.unit or time_unit_in(clock.text) or clock.text)
    header.units["t"] = _unit(titles[header.time], [clock])
    header.titles[header.time] = titles[header.time]
    deviation_units: dict[str, str] = {}
    for title, group in _groups(titles, labels, header.time):
        matches = _matches(title, observables) if title else []
        name = None if title in observables else _deviation_of(title, observables, previous)
        if name is None and len(matches) > 1:
            raise InputError(f"the column {title!r} may be any of {', '.join(matches)}")
        values: list[int] = []
        deviations = [min(group)] if name else []
        if name is None and matches:
            name = previous = matches[0]
            values, deviations = _sort_out(title, group)
        elif name is None:
            previous = None
        for i, label in group.items():
            full = f"{title} {label.text}".strip() if len(group) > 1 or not title else title
            (header.titles if i in values + deviations else header.unused)[i] = full
        if name is None:
            continue
        if values:
            if name in header.values:
                raise _repeated(name, titles[header.values[name][0]], title)
            header.values[name] = values
            header.units[name] = _unit(title, [group[i] for i in values])
        for i in deviations:
            if name in header.deviations:
                raise _repeated(name, header.titles[header.deviations[name]], header.titles[i])
            header.deviations[name] = i
            deviation_units[name] = group[i].unit or name_and_unit(title)[1]
    _check_unused(header, titles, labels, observables)
    _check_deviations(header, deviation_units)
    return header


def _groups(
    titles: list[str], labels: list[Label], time: int
) -> Iterator[tuple[str, dict[int, Label]]]:
    """Each title with the columns that it spans. A merged cell is saved once, or in each column."""
    title, group = "", dict[int, Label]()
    for i, label in enumerate(labels):
        if title and i - 1 in group and label.text and titles[i] in ("", title):
            group[i] = label
        elif i != time and (titles[i] or label.text):
            if group:
                yield title, group
            title, group = titles[i], {i: label}
    if group:
        yield title, group


def _sort_out(title: str, group: dict[int, Label]) -> tuple[list[int], list[int]]:
    """Under an observable's title, the columns of its values and those of its deviations."""
    deviations = [i for i, label in group.items() if label.is_deviation]
    others = {i: label for i, label in group.items() if i not in deviations}
    if len(others) <= 1:
        return list(others), deviations
    if len(repeats := replicates(others)) > 1 and all(label.text for label in others.values()):
        return repeats, []  # their mean and deviation would count them twice
    means = [i for i, label in others.items() if label.is_mean or not label.text]
    is_numbered = any(label.numbering for label in others.values())
    if len(means) == 1 and (others[means[0]].text or not is_numbered):
        return means, deviations
    listed = ", ".join(repr(label.text) for label in group.values())
    raise InputError(
        f"{title!r} spans the columns {listed}; keep one, or label them as replicates "
        "(rep 1, rep 2, ...) or as mean and sd"
    )


def _unit(title: str, labels: list[Label]) -> str:
    """The one unit that a title and its labels state."""
    stated = [label.unit for label in labels]
    if len(labels) == 1 and not (labels[0].is_mean or labels[0].numbering or any(stated)):
        return name_and_unit(title)[1] or labels[0].text  # a unit that is not known as one
    first, *others = [unit for unit in (name_and_unit(title)[1], *stated) if unit] or [""]
    for other in others:
        if not (are_same(first, other) or are_same(other, "")):
            raise InputError(f"the column {title!r} is said to be in {first} and in {other}")
    return first


def _check_unused(
    header: Header, titles: list[str], labels: list[Label], observables: Collection[str]
) -> None:
    absent = [key(name) for name in observables if name not in header.values]
    values = [i for columns in header.values.values() for i in columns]
    for i, title in header.unused.items():
        name, label = key(name_and_unit(titles[i])[0]), labels[i]
        if difflib.get_close_matches(name, absent, cutoff=0.85) and name not in absent:
            raise unknown("column", titles[i], observables)
        if re.fullmatch(DEVIATION, name) and len(header.values) == 1 and not header.deviations:
            (only,) = header.values
            raise InputError(f"{title!r} does not follow the column {only!r}; name it {only}_sd")
        is_bare = not titles[i] and title == label.text
        if is_bare and values and (label.is_mean or label.is_deviation or label.numbering):
            raise InputError(f"the column {title!r} has no title above it; name its observable")
        follows_gap = i > header.time and not (titles[i - 1] or labels[i - 1].text)
        if (LIKE_TIME.fullmatch(name) or follows_gap) and values and min(values) < i < max(values):
            raise InputError(
                f"the column {title!r} may be the time of the values after it; name it t if so, "
                "or else move it to the end"
            )


def _check_deviations(header: Header, units: dict[str, str]) -> None:
    for name, position in header.deviations.items():
        title, unit = header.titles[position], units[name]
        if name not in header.values:
            raise InputError(f"got the column {title!r}, but none named {name!r}")
        wanted = header.units[name]
        is_stated = not (are_same(unit, "") or are_same(wanted, ""))
        if is_per_cent(unit):
            differs = not is_per_cent(wanted)
        else:
            differs = is_stated and not are_same(unit, wanted)
        if differs:
            raise InputError(f"{title!r} is in {unit}, expected the unit of {name!r}")


def _repeated(name: str, first: str, second: str) -> InputError:
    return InputError(
        f"the columns {first!r} and {second!r} are both for {name!r}; keep one, or give "
        "replicates as further rows, or label them rep 1, rep 2, ... in a second header row"
    )


def _matches(title: str, observables: Collection[str]) -> list[str]:
    name = name_and_unit(title)[0]
    exact = [text for text in (title, name) if text in observables]
    return exact[:1] or [other for other in observables if key(other) == key(name) != ""]


def _deviation_of(title: str, observables: Collection[str], previous: str | None) -> str | None:
    """The observable whose standard deviations this is: mass_sd, sd(mass), or sd after mass."""
    bare = name_and_unit(title)[0]
    if any(key(name) == key(title) for name in observables):
        return None
    for text in (title, bare):
        if match := re.fullmatch(f"(.+)_{DEVIATION}|{DEVIATION}_(.+)", key(text)):
            named = _matches(match[1] or match[2], observables)
            exact = [name for name in named if name in text]
            if named:
                return (exact or named)[0]
    return previous if re.fullmatch(DEVIATION, key(bare)) and bare not in observables else None
