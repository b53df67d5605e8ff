"""One picture of a run: the field, the observables and the steps."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fcn_fem.plotting.figures import figure, plain
from fcn_fem.plotting.slices import Sheet

if TYPE_CHECKING:
    from fcn_fem.solver.solution import Solution

MOST_PANELS = 11  # of observables; the table holds the rest
MOST_STRETCH = 8  # a body more slender than this is not drawn to scale
SHADES = 65
LINE = "#2a5d9f"


def overview_figure(
    solution: "Solution", fields: Mapping[str, Sheet | tuple[np.ndarray, ...]]
) -> Any:
    """Each of the `fields`, by its label, is a sheet at the last level, or x, t and u in 1D."""
    names = list(solution.series)[:MOST_PANELS]
    columns = math.ceil((len(names) + 1) / 3)
    rows = math.ceil((len(names) + 1) / columns)
    down = 1 if len(fields) < 3 else 2
    across = math.ceil(len(fields) / down)
    widths = [5.6 if across == 1 else 4.8 * across, 3.6 * columns]
    height = 7.4 if down > 1 else 4.6 if rows < 3 else 5.4
    picture = right = figure(sum(widths), height)
    if fields:
        left, right = picture.subfigures(1, 2, width_ratios=widths)
    for place, (label, field) in enumerate(fields.items(), 1):
        axes = left.add_subplot(down, across, place)
        if isinstance(field, Sheet):
            colours = _draw_sheet(axes, label, field, solution.times[-1])
        else:
            colours = _draw_map(axes, label, *field)
        left.colorbar(colours, cax=axes.inset_axes([1.03, 0, 0.04, 1]), label=label)

    panels = [right.add_subplot(rows, columns, 1 + i) for i in range(len(names) + 1)]
    for panel, name in zip(panels, names, strict=False):
        _draw_line(panel, solution.times, solution.series[name], plain(_short(name)), "t")
        _look_past_a_spike(panel, solution.times, solution.series[name])
        if name in solution.errors:
            _draw_band(panel, solution.times, solution.series[name], solution.errors[name])
    steps, left_out = np.diff(solution.times), len(solution.series) - len(names)
    _draw_line(panels[-1], 1 + np.arange(len(steps)), steps, "step size", "step")
    if len(steps) and steps.max() > 20 * steps.min():
        panels[-1].set_yscale("log")
    elif len(steps):
        panels[-1].set_ylim(0, 1.15 * steps.max())
    remarks = [f"{left_out} more in series.csv"] if left_out else []
    if any(np.isfinite(column).any() for column in solution.errors.values()):
        cause = "steps and the mesh" if solution.statistics.errors_include_mesh else "steps alone"
        remarks.append(f"bands: ± the error of the {cause}")
    if remarks:
        right.supxlabel("; ".join(remarks), fontsize="small")
    return picture


def _draw_sheet(axes: Any, label: str, sheet: Sheet, t: float) -> Any:
    x, y, u = sheet.rows.T
    palette = _palette(u)
    # Contours, because shading draws streaks beyond the slivers of a slice.
    margin = 1e-6 * (palette["vmax"] - palette["vmin"])
    levels = np.linspace(palette["vmin"] - margin, palette["vmax"] + margin, SHADES)
    axes.tricontourf(x, y, sheet.triangles, u, levels, **palette)
    colours = axes.scatter([], [], c=[], **palette)  # gives the colour bar round ticks
    if 1 / MOST_STRETCH <= np.ptp(x) / np.ptp(y) <= MOST_STRETCH:
        axes.set_aspect("equal")
    axes.margins(0)
    title = f"{label} at t = {t:.6g}" + (f", in the plane {sheet.plane}" if sheet.plane else "")
    axes.set(xlabel=sheet.axes[0], ylabel=sheet.axes[1], title=title)
    return colours


def _draw_map(axes: Any, label: str, x: np.ndarray, t: np.ndarray, u: np.ndarray) -> Any:
    axes.set(xlabel="x", ylabel="t", title=f"{label} in space and time")
    return axes.pcolormesh(x, t, u, shading="gouraud", **_palette(u))


def _palette(u: np.ndarray) -> dict[str, Any]:
    """Two hues about zero if both signs matter. Rounding in a constant field gets no colours."""
    low, high = float(u.min()), float(u.max())
    size = max(-low, high)
    most_low, most_high = np.quantile(u, [0.002, 0.998])  # a wiggle at a jump is no second sign
    if min(-most_low, most_high) > 0.1 * size:
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    margin = 0.0 if high - low > 1e-9 * size else 0.05 * size or 1.0
    return {"cmap": "viridis", "vmin": low - margin, "vmax": high + margin}


def _draw_line(axes: Any, x: np.ndarray, y: np.ndarray, title: str, label: str) -> None:
    axes.plot(x, y, color=LINE, linewidth=1.6, marker="." if len(x) < 30 else "")
    known = y[np.isfinite(y)]
    if len(known) and 0 < np.ptp(known) < 1e-9 * abs(known[0]):  # conserved, but for rounding
        axes.set_ylim(sorted([0.95 * known[0], 1.05 * known[0]]))
    axes.set_title(title, loc="right", fontsize="medium")
    axes.set_xlabel(label, labelpad=1)
    axes.tick_params(labelsize="small")
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_band(axes: Any, t: np.ndarray, y: np.ndarray, errors: np.ndarray) -> None:
    """The curve alone sets the limits, since the first errors of a flux can be huge."""
    axes.set_ylim(axes.get_ylim())
    if (is_known := np.isfinite(y) & np.isfinite(errors)).any():
        t, y, errors = t[is_known], y[is_known], errors[is_known]
        axes.fill_between(t, y - errors, y + errors, color=LINE, alpha=0.25, linewidth=0)


def _look_past_a_spike(axes: Any, t: np.ndarray, y: np.ndarray) -> None:
    """A flux may be unbounded at the start, which would flatten all the rest."""
    size, later = np.nan_to_num(np.abs(y)), t >= t[-1] / 200
    if 0 < 10 * size[later].max() < size.max() < np.inf and np.isfinite(y[later]).all():
        axes.set_ylim(1.5 * min(y[later].min(), 0), 1.5 * max(y[later].max(), 0))


def _short(name: str) -> str:
    return name if len(name) <= 32 else name[:31] + "…"
