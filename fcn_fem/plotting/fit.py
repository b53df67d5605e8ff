"""The picture of a fit: for each observable, the data and the curves above their residuals."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from fcn_fem.plotting.figures import figure, plain

if TYPE_CHECKING:
    from fcn_fem.studies.fitting.result import Fit

MOST_ABREAST = 3


def fit_figure(result: "Fit", label: str) -> Any:
    """`label` names the data in the legend."""
    names = list(result.data.columns)
    across = min(len(names), MOST_ABREAST)
    down = -(-len(names) // across)
    page = figure(2.5 + 4.5 * across, 0.5 + 5 * down)
    cells = page.add_gridspec(2 * down, across, height_ratios=[2.4, 1] * down)
    for i, name in enumerate(names):
        row, column = divmod(i, across)
        above = page.add_subplot(cells[2 * row, column])
        below = page.add_subplot(cells[2 * row + 1, column], sharex=above)
        _draw(above, below, result, name, label)
    page.suptitle(_title(result, 25 + 45 * across), fontsize="medium")
    return page


def _draw(above: Any, below: Any, result: "Fit", name: str, label: str) -> None:
    data = result.data
    points = data.columns[name]
    times, values, deviations = data.times[points], data.values[points], data.deviations[points]
    first = data.times[data.times > 0].min()
    is_logarithmic = np.median(np.unique(data.times)) < 0.1 * data.times.max()

    bars = None if np.isnan(deviations).any() else deviations
    above.errorbar(times, values, bars, fmt="o", color="black", ms=3.5, lw=0.8, label=plain(label))
    fits = [(result.curves, "fit", "C0", "-", "o")]
    if result.classical:
        rival = "α = 1" if result.problem.memory is None else "ordinary diffusion"
        fits.append((result.classical.curves, f"best fit with {rival}", "C1", "--", "x"))
    for curves, title, colour, line, marker in fits:
        # A flux is unbounded at the start, which would flatten all the rest.
        shown = curves.times >= (0 if data.times.min() == 0 else first / 2)
        above.plot(curves.times[shown], curves.series[name][shown], line, c=colour, label=title)
        residuals = (values - curves.predicted[points]) / (1 if bars is None else bars)
        below.plot(times, residuals, marker, color=colour, ms=3.5)
    below.axhline(0, color="grey", lw=0.8, zorder=0)

    if is_logarithmic and data.times.min() > 0:
        above.set_xscale("log")
    elif is_logarithmic:
        above.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(first)), linscale=0.4)
        above.set_xlim(-0.1 * 10 ** np.floor(np.log10(first)), 1.3 * data.times.max())
    above.set_ylabel(_with_unit(name, data.units))
    above.tick_params(labelbottom=False)
    above.legend()
    below.set_xlabel(_with_unit("t", data.units))
    below.set_ylabel("data − fit" if bars is None else "(data − fit) / sd")


def _with_unit(name: str, units: dict[str, str]) -> str:
    return plain(f"{name} ({units[name]})" if name in units else name)


def _title(result: "Fit", width: int) -> str:
    parts = []
    for name, estimate in result.parameters.items():
        remark = estimate.status
        if remark == "determined":
            remark = f"{estimate.low:.4g} to {estimate.high:.4g}"
        parts.append(f"{plain(name)} = {estimate.value:.4g} ({remark})".replace(" ", "\u00a0"))
    lines = textwrap.wrap(",  ".join(parts), width)
    return "\n".join(lines + (["See the warnings in fit.json"] if result.warnings else []))
