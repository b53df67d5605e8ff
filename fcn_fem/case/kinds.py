"""The kinds of value that a key of a case file may hold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Kind:
    """`words` follow "expected" in the error for a value that the kind does not admit."""

    words: str
    admits: Callable[[Any], bool]
    is_list: bool = False  # a lone value stands for a list of one

    def or_true(self) -> "Kind":
        if self.admits(True):
            return self
        return Kind(f"true, or {self.words}", lambda v: v is True or self.admits(v), self.is_list)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_numbers(value: Any) -> bool:
    return all(map(is_number, value if isinstance(value, list) else [value]))


def _is_data(value: Any) -> bool:
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        return bool(parts) and all(map(_is_data, parts))
    return is_number(value) or isinstance(value, str)


def _is_options(value: Any) -> bool:
    return isinstance(value, dict) and all(isinstance(v, str | int | float) for v in value.values())


def _is_tables(value: Any) -> bool:
    tables = value if isinstance(value, list) else [value]
    return bool(tables) and all(isinstance(table, dict) for table in tables)


NUMBER = Kind("a number", is_number)
NUMBERS = Kind("a list of numbers", _is_numbers, is_list=True)
TEXT = Kind("text in quotes", lambda value: isinstance(value, str) and bool(value.strip()))
SWITCH = Kind("true or false", lambda value: isinstance(value, bool))
TRUE = Kind("true", lambda value: value is True)
DATA = Kind("a number, an expression in quotes, or a list or table of these", _is_data)
PLACE = Kind("true, a name or a number", lambda v: isinstance(v, str | int) and v is not False)
ALLOWANCE = Kind(
    "a relative error such as 1e-2, or [relative, absolute]",
    lambda value: _is_numbers(value) and (is_number(value) or len(value) == 2),
)
TERM_LIST = Kind(
    'a list of terms, as in [{ order = 1 }, { exchange = 2, weight = "c" }]', _is_tables, True
)
OPTIONS = Kind("a table of PETSc options", _is_options)
TABLE = Kind("a table of conditions, as in [boundary]", lambda value: isinstance(value, dict))
