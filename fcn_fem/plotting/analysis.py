"""The picture of the theory on a time grid: the discrete kernels, and the truncation error."""

from typing import Any

import numpy as np

from fcn_fem import analysis
from fcn_fem.plotting.figures import figure


def analysis_figure(
    levels: np.ndarray,
    alpha: float,
    scheme: str,
    sigma: float,
    truncation: np.ndarray,
    bound: np.ndarray | None,
) -> Any:
    """`truncation` is the error of each step for t^σ. Its `bound` is None if none is proven."""
    picture = figure(13.0, 4.2)
    *for_kernels, axes = picture.subplots(1, 3)
    _draw_kernels(for_kernels, levels, alpha, scheme)
    steps = np.arange(1, len(levels))
    if bound is not None:
        axes.plot(steps, bound, "k--", label="bound of Theorem 3.4")
    axes.plot(steps, np.abs(truncation), ".-", markersize=3, label=r"$|\Upsilon^{n}|$")
    if truncation.any():
        axes.set_yscale("log", nonpositive="mask")
    axes.set(title=f"Truncation error for $t^{{{sigma:g}}}$", xlabel="step n")
    axes.legend(title=f"no bound is proven for {scheme}" if bound is None else None)
    return picture


def _draw_kernels(panels: list[Any], levels: np.ndarray, alpha: float, scheme: str) -> None:
    steps = len(levels) - 1
    kinds = {"A": analysis.kernels, "P": analysis.complementary_kernels}
    for axes, (symbol, kernels) in zip(panels, kinds.items(), strict=True):
        values = kernels(levels, alpha, scheme)
        for n in sorted({max(1, steps // share) for share in (8, 4, 2, 1)}):
            k, row = np.arange(1, n + 1), values[n - 1, :n]
            (line,) = axes.semilogy(k, np.abs(row), ".-", markersize=3, label=f"n = {n}")
            if (row < 0).any():
                axes.semilogy(k[row < 0], -row[row < 0], "x", c=line.get_color(), label="negative")
        title = "Kernels" if symbol == "A" else "Complementary kernels"
        axes.set(title=title, xlabel="step k", ylabel=rf"${symbol}^{{(n)}}_{{n-k}}$")
        axes.legend()
