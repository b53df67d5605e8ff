"""The few times at which to check a datum that varies in time."""

from collections.abc import Callable, Iterator

import numpy as np

from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.model.expressions.intervals import Interval, enclose
from fcn_fem.model.expressions.tree import Node
from fcn_fem.model.fields import Field

SHARES = (0.0127, 0.137, 0.379, 0.618, 0.859, 0.997)  # of the run, off the round times of jumps
EARLIEST = 1e-9  # of the run
MOST_PARTS = 12


def at_telling_times(
    space: ScalarSpace, field: Field, end: float, look: Callable[[float], None]
) -> None:
    """Call `look` at times spread over the run, and where the expressions peak. Collective.

    So the shortest pulse in an expression is seen. `look` must raise on all ranks or none.
    """
    if field.is_steady:
        look(0.0)
        return
    parts = dict.fromkeys(part for formula in field.formulas for part in _parts_in_time(formula))
    peaks = [_peak(space, part, sign, end) for part in [*parts][:MOST_PARTS] for sign in (1, -1)]
    # A trend all the way back to t = 0 is no pulse.
    times = sorted({*(end * share for share in SHARES), *(t for t in peaks if t > EARLIEST * end)})
    if not field.nonseparable:  # a positive multiple of a field tells nothing new
        times = _new_directions([factor for factor, _ in field.terms], times)
    for t in times:
        try:
            look(t)
        except Warning:  # the user has made warnings errors
            raise
        except Exception:
            # A callable need not be defined at times that the run may never ask it for.
            if not any(leaf.nonseparable and not leaf.formulas for _, leaf in field.leaves()):
                raise


def _parts_in_time(node: Node, is_whole: bool = True) -> Iterator[Node]:
    """The expression if it varies in time, and its largest parts that vary in time alone."""
    if "t" in node.variables and (is_whole or len(node.variables) == 1):
        yield node
    if len(node.variables) > 1:
        for argument in node.arguments:
            yield from _parts_in_time(argument, False)


def _peak(space: ScalarSpace, node: Node, sign: int, end: float) -> float:
    """The time at which the bound of sign·node over the body is highest, by repeated division."""
    body = {axis: Interval(*span) for axis, *span in zip("xyz", space.low, space.high)}  # noqa: B905
    edges = end * np.union1d(np.linspace(0, 1, 129)[1:], np.geomspace(EARLIEST / 2, 1, 32))
    for _ in range(4):
        bounds = enclose(node, body | {"t": Interval(edges[:-1], edges[1:])})
        heights = np.nan_to_num(bounds.high if sign > 0 else -bounds.low, nan=-np.inf)
        best = np.flatnonzero(np.broadcast_to(heights == np.max(heights), len(edges) - 1))
        middle = best[len(best) // 2]
        edges = np.linspace(edges[middle], edges[middle + 1], 129)
    return float(edges[64])


def _new_directions(factors: list[Node], times: list[float]) -> list[float]:
    firsts: dict[tuple[float, ...], float] = {}
    for t in times:
        values = np.array([factor(t=t) for factor in factors], dtype=float)
        if 0 < (size := np.abs(values).max()) < np.inf:
            firsts.setdefault(tuple(float(f"{value:.1e}") for value in values / size), t)
    return list(firsts.values())
