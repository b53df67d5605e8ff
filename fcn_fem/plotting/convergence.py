"""The picture of a convergence study: the errors against the steps, and against the unknowns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fcn_fem.plotting.figures import figure

if TYPE_CHECKING:
    from fcn_fem.studies.convergence_report import Study


def convergence_figure(studies: Mapping[str, "Study"]) -> Any:
    """A panel for each of the `studies`, which are named "time" and "space"."""
    picture = figure(5.0 * len(studies), 4.2)
    panels = picture.subplots(1, len(studies), sharey=True, squeeze=False)[0]
    for axes, (name, study) in zip(panels, studies.items(), strict=True):
        counts = study.steps if name == "time" else study.unknowns
        if study.measured is not None:
            _curve(axes, counts, study.measured, study.orders, "against the exact solution", 1)
        _curve(axes, counts, study.estimates, study.estimated_orders, f"{name} part alone", -1)
        axes.set(title=f"Refining in {name}", xlabel="steps" if name == "time" else "unknowns")
        axes.set_xscale("log")
        axes.set_xticks(counts, [str(n) for n in counts])
        axes.set_xticks([], minor=True)
        axes.margins(0.12)
        axes.grid(alpha=0.3)
        axes.legend()
    panels[0].set_ylabel("L2 error")
    return picture


def _curve(axes: Any, x: Any, errors: np.ndarray, orders: Any, label: str, side: int) -> None:
    """The errors, with each order on that `side` of the segment that ends its runs."""
    colour = "C0" if side < 0 else "C1"
    axes.plot(x, np.where(errors > 0, errors, np.nan), "o-", color=colour, label=label)
    if (errors > 0).any():
        axes.set_yscale("log")
    for k, order in enumerate(orders, start=len(x) - len(orders)):
        if np.isfinite(order * errors[k]):
            middle = np.sqrt(x[k - 1] * float(x[k])), np.sqrt(errors[k - 1] * errors[k])
            place = {"ha": "left", "va": "bottom"} if side > 0 else {"ha": "right", "va": "top"}
            shift = {"xytext": (3 * side, 3 * side), "textcoords": "offset points"}
            axes.annotate(f"order {order:.2f}", middle, color=colour, **shift, **place)
