"""What a fit found, as numbers and as words."""

import math
import textwrap
from dataclasses import dataclass, field

from fcn_fem.model.problem import Problem
from fcn_fem.studies.fitting.measurements import Measurements
from fcn_fem.studies.fitting.misfit import Curves

WIDTH = 100


def rival_name(problem: Problem) -> str:
    """What the classical fit is "with"."""
    return "alpha = 1" if problem.memory is None else "ordinary diffusion"


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% interval. `low` and `high` are None if no interval would be honest.

    `status` is "determined", "poorly determined", "undetermined", "at a bound" or "not converged".
    """

    value: float
    low: float | None
    high: float | None
    status: str

    def __str__(self) -> str:
        if self.low is None or self.high is None:
            return f"{self.value:<12.4g} {self.status}: no interval"
        # Enough digits to tell the ends apart.
        narrowness = abs(self.value) / ((self.high - self.low) or math.inf)
        digits = min(8, max(4, 2 + math.ceil(math.log10(narrowness or 1))))
        remark = "" if self.status == "determined" else f" ({self.status})"
        interval = f"95% interval {self.low:.{digits}g} to {self.high:.{digits}g}"
        return f"{self.value:<12.{digits}g} {interval}{remark}"


@dataclass(frozen=True)
class Residual:
    """`sum_of_squares` is of the scaled residuals: χ², given deviations. `rms` is unscaled."""

    sum_of_squares: float
    rms: dict[str, float]
    points: int
    degrees_of_freedom: int


@dataclass(frozen=True)
class Classical:
    """The best fit with ordinary diffusion, and what the data support against it.

    `supports_memory` and `supports_fractional` are None if the comparison cannot tell. They differ
    only for a model with exchange, whose success says nothing of fractional orders.
    """

    values: dict[str, float]
    residual: Residual
    p_value: float
    supports_fractional: bool | None
    verdict: str
    curves: Curves = field(repr=False, compare=False)
    supports_memory: bool | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`, the same on every rank. Print it for a summary.

    `problem` holds the fitted values. `classical` is None if the model has no memory. Each of the
    `warnings` is a reason not to take the values as they stand. `time_error` and `mesh_error` are
    how far the steps and the mesh move each value. With `accuracy`, `problem` has the mesh that was
    used. `runs` counts the solver's runs by purpose, with their "total".
    """

    parameters: dict[str, Estimate]
    correlations: dict[str, dict[str, float | None]]
    residual: Residual
    converged: bool
    classical: Classical | None
    time_error: dict[str, float]
    runs: dict[str, int]
    warnings: list[str]
    notes: list[str]
    problem: Problem = field(repr=False)
    data: Measurements = field(repr=False)
    curves: Curves = field(repr=False)
    mesh_error: dict[str, float] = field(default_factory=dict)

    @property
    def values(self) -> dict[str, float]:
        return {name: estimate.value for name, estimate in self.parameters.items()}

    def __str__(self) -> str:
        runs, residual = self.runs, self.residual
        checks = runs["grid"] + runs.get("mesh", 0)
        width = max(map(len, self.parameters))
        rms = ", ".join(f"{value:.3g} in {name}" for name, value in residual.rms.items())
        if self.data.has_deviations:
            rms += (
                f"; chi-squared is {residual.sum_of_squares:.4g} for "
                f"{residual.degrees_of_freedom} degrees of freedom"
            )
        paragraphs = [
            f"The rms residual is {rms}.",
            *([self.classical.verdict] if self.classical else []),
            *(f"Note: {note}" for note in self.notes),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(
            [
                f"{'Fitted' if self.converged else 'Failed to fit'} {residual.points} points in "
                f"{runs['total']} runs ({runs['fit']} to fit, {runs['classical']} with "
                f"{rival_name(self.problem)}, {checks} for the steps and the mesh):",
                *(f"  {name:<{width}} = {entry}" for name, entry in self.parameters.items()),
                *(textwrap.fill(text, WIDTH, subsequent_indent="  ") for text in paragraphs),
            ]
        )
