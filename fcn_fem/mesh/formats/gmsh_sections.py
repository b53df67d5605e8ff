"""The sections of a gmsh file, and the numbers in them, whether text or binary."""

import re
import warnings
from collections.abc import Iterator

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.mesh.formats.contents import check_claim

SECTION_START = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)


def sections(data: bytes) -> Iterator[tuple[str, bytes, int]]:
    """The name, content and starting offset of each section."""
    position = 0
    while start := SECTION_START.search(data, position):
        name = start[1].decode()
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise InputError(f"it is truncated: ${name} has no $End{name}")
        yield name, data[start.end() : end], start.end()
        position = end + len("$End" + name)
    if data[position:].lstrip().startswith(b"$"):
        raise InputError("it is truncated in the name of a section")


class TextNumbers:
    """The numbers of a section in order. Kinds are "int", "size" and "real"."""

    def __init__(self, section: str, body: bytes, first_line: int) -> None:
        self.section, self.position = section, 0
        try:
            with warnings.catch_warnings(action="error"):  # older NumPy only warns, and stops
                self.values = np.fromstring(body, sep=" ") if body.strip() else np.empty(0)
        except (ValueError, DeprecationWarning):
            raise _not_a_number(body, first_line) from None

    def take(self, kind: str, count: int) -> np.ndarray:
        """The next `count` numbers."""
        check_claim(count, f"numbers in ${self.section}", self.left(kind))
        values = self.values[self.position : self.position + count]
        self.position += count
        return values if kind == "real" else self.whole(values)

    def whole(self, values: np.ndarray) -> np.ndarray:
        """Values that must be whole numbers, as such."""
        if len(bad := values[~(np.abs(values) < 2**53) | (values != np.round(values))]):
            raise InputError(f"${self.section} has {bad[0]:g} where a whole number belongs")
        return values.astype(np.int64)

    def labelled(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The next `count` rows of one integer and `width` reals."""
        rows = self.take("real", count * (1 + width)).reshape(count, 1 + width)
        return self.whole(rows[:, 0]), rows[:, 1:]

    def line_count(self) -> int:
        """A count that binary files too give as a line of text."""
        return int(self.take("int", 1)[0])

    def left(self, kind: str) -> int:
        """How many more numbers of this kind there can be."""
        return len(self.values) - self.position


class BinaryNumbers:
    """The same for a binary section. `endian` is "<" or ">"."""

    def __init__(self, section: str, body: bytes, endian: str, size_bytes: int) -> None:
        self.section, self.body, self.position = section, body, 0
        codes = {"int": "i4", "size": f"i{size_bytes}", "real": "f8"}
        self.types = {kind: np.dtype(endian + code) for kind, code in codes.items()}

    def take(self, kind: str, count: int) -> np.ndarray:
        return self._next(self.types[kind], count).astype(float if kind == "real" else np.int64)

    def labelled(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        row = np.dtype([("label", self.types["int"]), ("values", self.types["real"], (width,))])
        rows = self._next(row, count)
        return rows["label"].astype(np.int64), rows["values"].astype(float)

    def line_count(self) -> int:
        start, self.position = self.position, self.body.index(b"\n", self.position) + 1
        return int(self.body[start : self.position])

    def left(self, kind: str) -> int:
        return (len(self.body) - self.position) // self.types[kind].itemsize

    def _next(self, dtype: np.dtype, count: int) -> np.ndarray:
        room = (len(self.body) - self.position) // dtype.itemsize
        check_claim(count, f"numbers in ${self.section}", room)
        values = np.frombuffer(self.body, dtype, count, self.position)
        self.position += values.nbytes
        return values


Numbers = TextNumbers | BinaryNumbers


def _not_a_number(body: bytes, first_line: int) -> InputError:
    for number, line in enumerate(body.split(b"\n"), first_line):
        for word in line.decode(errors="replace").split():
            try:
                float(word)
            except ValueError:
                hint = " (write a decimal point, not a comma)" if "," in word else ""
                return InputError(f"line {number}: got {word[:40]!r}, expected a number{hint}")
    return InputError(f"the section from line {first_line} holds something other than numbers")
