"""Cutting a sheet into blocks, each with one time column under a header of its own."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from fcn_fem.errors import InputError
from fcn_fem.io.tables.cells import (
    FAULT,
    holds_numbers,
    is_comment,
    is_missing,
    is_number,
    starts_as_number,
)
from fcn_fem.io.tables.header import observable_columns, time_columns, titles_of
from fcn_fem.io.tables.sheets import Row, cell_at
from fcn_fem.io.tables.units import as_unit, time_unit_in

MOST_HEADER_ROWS = 3


@dataclass(frozen=True)
class Block:
    """The `titles` in row `number`, the rows of `labels` below them, and the `rows` below those.

    Columns keep their places in the sheet. `captions` are the cells of text just above the header.
    """

    number: int
    titles: list[str]
    labels: list[Row]
    rows: list[Row]
    captions: list[str]


def has_header(rows: list[Row], observables: Collection[str]) -> bool:
    return any(
        observable_columns(titles, observables) for titles in _headers(rows, observables).values()
    )


def find_blocks(rows: list[Row], observables: Collection[str], notes: list[str]) -> list[Block]:
    """Every block, whether they lie one below another or side by side."""
    blocks: list[Block] = []
    for strip in _strips(rows, observables):
        headers = _headers(strip, observables)
        starts = list(headers)
        captions = _captions(strip[: starts[0]])
        _check_above(strip[: starts[0]], observables, notes)
        for start, end in itertools.pairwise([*starts, len(strip)]):
            number, below = strip[start][0], strip[start + 1 : end]
            if start != starts[0] and any(map(is_number, strip[start][1])):
                raise InputError(
                    f"row {number}: a header shares its row with numbers; leave an empty column "
                    "between tables that stand side by side"
                )
            next_captions = _captions(below) if end < len(strip) else []
            below = below[: len(below) - len(next_captions)]
            for columns in _abreast(number, headers[start], observables):
                ((_, titles),) = _cut([(number, headers[start])], columns)
                texts = [str(cell) for _, cells in _cut(captions, columns) for cell in cells]
                blocks.append(_block(number, titles, _cut(below, columns), texts, observables))
            captions = next_captions
    return blocks


def _headers(rows: list[Row], observables: Collection[str]) -> dict[int, list[str]]:
    """The titles, by the index of each row that starts a header."""
    found: dict[int, list[str]] = {}
    for i, (_, cells) in enumerate(rows):
        titles = titles_of(cells)
        if not (times := time_columns(titles)):
            continue
        if found and is_comment(cells) and not _fits_below(rows, i):
            continue
        if observable_columns(titles, observables):
            found[i] = titles
            continue
        # The time may have its title in a lower row than the observables have theirs.
        for top in range(i - 1, max(i - MOST_HEADER_ROWS, -1), -1):
            above = titles_of(rows[top][1])
            if top in found or any(map(is_number, above)):
                break
            if observable_columns(above, observables) and not any(cell_at(above, t) for t in times):
                width = range(max(len(above), len(titles)))
                found[top] = [titles[k] if k in times else cell_at(above, k) for k in width]
                break
        # A table of other quantities ends the one above it too.
        is_label = found and not any(holds_numbers(row) for _, row in rows[max(found) + 1 : i])
        is_text = sum(map(bool, titles)) > 1 and not any(map(starts_as_number, cells))
        if is_text and not is_label and _fits_below(rows, i):
            found[i] = titles
    return found


def _fits_below(rows: list[Row], index: int) -> bool:
    """Whether the numbers below reach the last cell of a row, as they would not for a sentence."""
    below = (cells for _, cells in itertools.islice(rows, index + 1, None) if holds_numbers(cells))
    return any(len(cells) >= len(rows[index][1]) for cells in below)


def _strips(rows: list[Row], observables: Collection[str]) -> list[list[Row]]:
    """The sheet, cut at each empty column that has a header on both sides."""
    filled = {i for _, cells in rows for i, cell in enumerate(cells) if str(cell)}
    edges = [i for i in sorted(filled) if i - 1 not in filled] + [max(filled) + 1]
    parts = [range(*ends) for ends in itertools.pairwise(edges)]
    cuts = [part.start for part in parts if _headers(_cut(rows, part), observables)][1:]
    return [_cut(rows, range(*ends)) for ends in itertools.pairwise([0, *cuts, edges[-1]])]


def _abreast(number: int, titles: list[str], observables: Collection[str]) -> Iterator[slice]:
    """The columns that go with each time column of one header."""
    values = observable_columns(titles, observables)
    times = time_columns(titles, between=values)
    if len(times) == 1 or not values:
        cuts = []
    elif times[0] < values[0]:
        cuts = times[1:]
    else:
        cuts = [time + 1 for time in times[:-1]]
    for first, last in itertools.pairwise([0, *cuts, None]):
        own = range(len(titles))[first:last]
        # With the time at the end of each block, a value after the last belongs to none.
        is_stray = cuts and values[0] < times[0] and values[-1] > times[-1]
        if cuts and (is_stray or sum(bool(titles[i]) for i in own) < 2):
            raise InputError(
                f"row {number}: the columns {titles[times[0]]!r} and {titles[times[1]]!r} are both "
                "for the time; keep one, or put each just before its own values"
            )
        yield slice(first, last)


def _cut(rows: list[Row], columns: range | slice) -> list[Row]:
    """The rows that have something in these columns, with all other cells emptied."""
    kept = [(n, cells[columns.start : columns.stop]) for n, cells in rows]
    return [(n, [""] * columns.start + cells) for n, cells in kept if any(map(str, cells))]


def _block(
    number: int,
    titles: list[str],
    below: list[Row],
    captions: list[str],
    observables: Collection[str],
) -> Block:
    time, values = time_columns(titles)[0], observable_columns(titles, observables)
    labels, rows = [], []
    for k, (n, cells) in enumerate(below):  # the time's title may stand in any row of the header
        cells = [
            "" if i == time and titles_of([c]) == [titles[i]] else c for i, c in enumerate(cells)
        ]
        if all(map(is_missing, cells)):
            continue
        if _is_remark(cells, time):
            rows.append((n, cells))
        elif _is_label_row(cells, titles, time, values):
            labels.append((n, cells))
        else:
            rows += below[k:]
            break
    return Block(number, titles, labels, rows, captions)


def _is_remark(cells: list[Any], time: int) -> bool:
    given = [(i, str(cell)) for i, cell in enumerate(cells) if str(cell)]
    if is_comment(cells):  # but replicates may be labelled #1, #2
        return given[0][0] <= time or given[0][1] != "#1"
    if len(given) != 1 or given[0][0] > time or starts_as_number(given[0][1]):
        return False
    return as_unit(given[0][1]) is None and time_unit_in(given[0][1]) is None


def _is_label_row(cells: list[Any], titles: list[str], time: int, values: Sequence[int]) -> bool:
    own = [str(cell_at(cells, i)) for i in (time, *values)]
    if starts_as_number(own[0]) or any(map(FAULT.fullmatch, own)):
        return False
    if not any(map(is_number, own)):
        return True
    # Replicates may be labelled 1, 2, 3, where one title spans them.
    numbers = {i: str(cell) for i, cell in enumerate(cells) if is_number(cell)}
    spans = any(cell_at(titles, i) in ("", cell_at(titles, i - 1)) for i in numbers)
    return spans and as_unit(own[0]) is not None and _is_count(list(numbers.values()))


def _is_count(numbers: list[str]) -> bool:
    steps = itertools.pairwise(["0", *numbers])
    return "2" in numbers and all(b in ("1", str(int(a) + 1)) for a, b in steps)


def _captions(rows: list[Row]) -> list[Row]:
    """The last rows, as far up as they are text."""

    def is_text(row: Row) -> bool:
        spoilt = [c for c in row[1] if starts_as_number(c) or FAULT.fullmatch(str(c))]
        return len(spoilt) < 2 and not holds_numbers(row[1])

    return list(itertools.takewhile(is_text, reversed(rows)))


def _check_above(rows: list[Row], observables: Collection[str], notes: list[str]) -> None:
    """Numbers above the first header may be an instrument's settings, but not measurements."""
    titles: list[str] = []
    numbers = []
    for number, cells in rows:
        given = [cell for cell in cells if str(cell)]
        if len(given) > 1 and not holds_numbers(given):
            titles = titles_of(given)
        elif holds_numbers(given[:1]) and (len(given) > 1 or not is_number(given[0])):
            numbers.append(number)
            is_bare = not titles and all(holds_numbers([cell]) for cell in given)
            if is_bare or (len(numbers) > 1 and observable_columns(titles, observables)):
                raise InputError(
                    f"row {numbers[0]}: got numbers above the first header with a column t; give "
                    "them such a header too"
                )
    if numbers:
        notes.append(f"The numbers above the header, from row {numbers[0]}, are unused.")
