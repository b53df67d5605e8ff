"""The errors that are allowed, and whether more refinement can still bring them about."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.errors import InputError, finite, unknown
from fcn_fem.observables.values import Error
from fcn_fem.time.adaptive.request import TIGHTEST_TOLERANCE

MOST_SETBACKS = 3
USUAL = 1e-3  # the relative error that stands in where only an absolute one is given
NO_DIGIT = 0.3  # the better of two values is below this share of their distance
NOISE = 1e-8  # of an observable's scale: the solves leave no digit of a smaller value
STALLED = 0.8  # of the error before a refinement


class Allowance(NamedTuple):
    """An error may be max(relative·|value|, absolute)."""

    relative: float
    absolute: float = 0.0


def allowances(accuracy: Any, observe: Any) -> dict[str, Allowance]:
    """By name, from a number, a pair (relative, absolute), or a dict of either.

    The name "*" stands for all others, but for an `Error`, which tends to 0 and has no digits.
    """
    known = dict(observe) if isinstance(observe, Mapping) else {}
    if isinstance(accuracy, Mapping):
        asked = {name: _allowance(f"accuracy {name!r}", entry) for name, entry in accuracy.items()}
    else:
        asked = {"*": _allowance("accuracy", accuracy)}
    if "*" in asked and "*" not in known:
        names = [name for name, entry in known.items() if not isinstance(entry, Error)]
        asked = dict.fromkeys(names, asked.pop("*")) | asked
    if not asked:
        raise InputError(
            "accuracy: it applies to observables, and names none; observe one, such as a total"
        )
    for name in (name for name in asked if name not in known):
        raise InputError(f"accuracy: {unknown('observable', name, known)}")
    return asked


def _allowance(name: str, entry: Any) -> Allowance:
    pair = (entry, 0.0) if isinstance(entry, numbers.Real) else entry
    if not isinstance(pair, list | tuple | np.ndarray) or np.shape(np.array(pair, object)) != (2,):
        raise InputError(
            f"{name}: got {entry!r:.80}, expected a relative error such as 1e-3, or a pair of a "
            "relative and an absolute one"
        )
    relative, absolute = (finite(name, number) for number in pair)
    if absolute < 0:
        raise InputError(f"{name}: got the absolute error {absolute:g}, expected 0 or more")
    if not (TIGHTEST_TOLERANCE <= relative < 1 or (relative == 0 and absolute > 0)):
        raise InputError(
            f"{name}: got {relative:g}, expected a relative error of at least "
            f"{TIGHTEST_TOLERANCE:g} and below 1, such as 1e-2 for 1%"
        )
    return Allowance(relative, absolute)


class Goals:
    """What is `asked` of some of the observables `names`, at the `times` that the user reads.

    Arrays have a row for each name and a column for each time. No refinement gives a relative
    accuracy to a value of zero, or beyond rounding, so such goals are found and `given_up`.
    """

    def __init__(
        self, asked: Mapping[str, Allowance], names: Sequence[str], times: Sequence[float]
    ) -> None:
        self.names, self.times = list(names), np.array(times)
        rows = [asked.get(name, Allowance(0.0, math.inf)) for name in names]
        self._relative, self._absolute = np.array(rows).T[..., None]
        self.tightest = min(entry.relative or USUAL for entry in asked.values())
        self.ceilings = np.full((len(names), len(times)), math.inf)  # a fit may allow less
        self.given_up = np.zeros(self.ceilings.shape, dtype=bool)
        self._setbacks: dict[str, Any] = {}

    def allowed(self, values: np.ndarray) -> np.ndarray:
        return np.fmin(np.fmax(self._relative * np.abs(values), self._absolute), self.ceilings)

    def excess(self, errors: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """The `errors` over those `allowed`, or 0 where nothing can be done about them."""
        with np.errstate(all="ignore"):
            ratios = np.abs(errors) / allowed
        return np.where(self.given_up | np.isnan(ratios), 0.0, np.minimum(ratios, 1e30))

    def note(self, kind: str, better: np.ndarray, errors: np.ndarray, before: np.ndarray) -> None:
        """Learn from a refinement of some `kind`, which set out to cut the errors `before`.

        Those are NaN where it did not. `better` are the best values known.
        """
        has_no_digit = np.abs(better) < NO_DIGIT * np.abs(errors)
        is_setback = (has_no_digit | (np.abs(errors) > STALLED * before)) & ~np.isnan(before)
        self._setbacks[kind] = self._setbacks.get(kind, 0) + is_setback
        self.given_up |= self._setbacks[kind] >= MOST_SETBACKS

    def drop_noise(
        self, values: np.ndarray, errors: np.ndarray, scales: Callable[[], np.ndarray]
    ) -> None:
        """Give up at once where a value and its error are both noise, beside their `scales`."""
        is_vague = (self.excess(errors, self.allowed(values)) > 1) & (errors > 0.1 * abs(values))
        if is_vague.any():
            self.given_up |= is_vague & (np.maximum(errors, np.abs(values)) < NOISE * scales())

    def state(self) -> dict[str, Any]:
        return {"given_up": self.given_up, "setbacks": self._setbacks}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.given_up, self._setbacks = state["given_up"], state["setbacks"]

    def complaints(self, values: np.ndarray, errors: np.ndarray, limit: str | None) -> list[str]:
        """A sentence for each observable that has missed. `limit` is what stopped the search."""
        allowed, said = self.allowed(values), []
        missed = ~(errors <= allowed) & np.isfinite(np.minimum(self._absolute, self.ceilings))
        for row in np.flatnonzero(missed.any(axis=1)):
            with np.errstate(all="ignore"):
                ratios = np.nan_to_num(errors[row] / allowed[row], nan=math.inf)
            at, others = int(np.where(missed[row], ratios, 0).argmax()), missed[row].sum() - 1
            name, value, error = self.names[row], values[row, at], errors[row, at]
            more = f", and it misses at {others} more time(s)" if others else ""
            floor = f"give it an absolute floor, as in {name!r}: (1e-3, {2 * error:.0e})"
            if not math.isfinite(value + error):
                cause = "It is not finite there"
            elif not self.given_up[row, at] and limit:
                cause = f"The search stopped because {limit}"
                cause += f". If the value is zero, {floor}" if error > abs(value) / 2 else ""
            elif error > abs(value) / 10:
                cause = f"It cannot be told from zero, which has no relative error; {floor}"
            else:
                cause = (
                    "Refining has stopped helping, as at rounding or at a front far sharper than "
                    f"the cells, so even ± is unsure. Start from a finer mesh, or {floor}"
                )
            said.append(
                f"accuracy: not met for {name!r} at t = {self.times[at]:g}, where it reached "
                f"{value:.6g} ± {error:.2g} and ± {allowed[row, at]:.2g} was asked{more}. {cause}"
            )
        return said
