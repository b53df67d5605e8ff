"""The errors and the warning that users see, and the checks of plain arguments."""

import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """Input that cannot be solved as given. Raised on every rank together."""


class NotFinite(InputError):
    """Data that are NaN or infinite. Once a run has begun, this becomes a `SolverError`."""


class SolverError(RuntimeError):
    """A run that could not go on. Raised on every rank together.

    `step` is the step that failed and `time` the last time reached. `solve` attaches the
    results up to that time as `solution`.
    """

    step: int | None = None
    time: float | None = None
    solution: Any = None


class AccuracyWarning(UserWarning):
    """The run goes on, but its result may be less accurate than asked."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the caller's code rather than ours."""
    package, frame, level = os.path.dirname(__file__), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


@contextmanager
def noting_warnings(notes: list[str]) -> Iterator[None]:
    """Add the text of each accuracy warning to `notes`, and show it as usual."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if issubclass(category, AccuracyWarning) and str(message) not in notes:
                notes.append(str(message))
            show(message, category, *place, **more)

        warnings.showwarning = note
        yield


@contextmanager
def holding_warnings(notes: list[str]) -> Iterator[None]:
    """Add the text of each accuracy warning to `notes`, in place of showing or raising it."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", AccuracyWarning)
        show = warnings.showwarning

        def note(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, AccuracyWarning):
                show(message, category, *place, **more)
            elif str(message) not in notes:
                notes.append(str(message))

        warnings.showwarning = note
        yield


@contextmanager
def naming_warnings(prefix: str) -> Iterator[None]:
    """Put `prefix` before each accuracy warning, which is issued when the block ends."""
    with holding_warnings(notes := list[str]()):
        yield
    for note in notes:
        warn(prefix + note)


def unknown(kind: str, got: object, known: Iterable[object]) -> InputError:
    """The error for a name that does not exist: it suggests the nearest and lists the rest."""
    names = [str(name) for name in known]
    by_lower_case = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(got).lower(), by_lower_case, n=1)
    hint = f" (did you mean {by_lower_case[close[0]]!r}?)" if close else ""
    choices = f"expected one of: {', '.join(names)}" if names else "there are none"
    return InputError(f"unknown {kind} {got!r}{hint}; {choices}")


def choice(name: str, value: object, known: Iterable[str]) -> str:
    """`value`, if it is one of the words in `known`."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise unknown(name, value, known)
    return value


def finite(name: str, value: object) -> float:
    """`value` as a float, if it is a finite real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name}: got {value!r}, expected a finite number")
    return float(value)


def positive(name: str, value: object) -> float:
    """`value` as a float, if it is a finite number above zero."""
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name}: got {value!r}, expected a number above 0")
    return number


def count(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    number = finite(name, value)
    if number != int(number) or number < least:
        raise InputError(f"{name}: got {value!r}, expected a whole number of at least {least}")
    return int(number)
