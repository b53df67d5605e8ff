"""Figures that need no display, and names that stay text in them."""

from typing import Any


def figure(width: float = 7.0, height: float = 4.5, **options: Any) -> Any:
    """A matplotlib `Figure` of this size in inches, which pyplot and its back end never see."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    made = Figure(figsize=(width, height), **{"dpi": 130, "layout": "constrained", **options})
    FigureCanvasAgg(made)
    return made


def plain(text: object) -> str:
    """`text` as a label: never read as mathtext, nor left out of a legend for a leading `_`."""
    label = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label
