"""What `fcn-fem run` prints of a solution."""

import math
from typing import Any

MOST_DIGITS = 8


def summary(solution: Any) -> list[str]:
    statistics, width = solution.statistics, max(map(len, solution.series), default=0)
    lines = [
        f"Reached t = {solution.times[-1]:g} in {len(solution.times) - 1} steps, "
        f"with {statistics.unknowns} unknowns."
    ]
    if statistics.error_estimate is not None:
        lines.append(f"The estimate of the relative time error is {statistics.error_estimate:.2g}.")
    errors = {name: column[-1] for name, column in solution.errors.items()}
    for name, values in solution.series.items():
        lines.append(f"  {name:<{width}} = {with_error(values[-1], errors[name])}")
    if errors and statistics.errors_include_mesh:
        lines.append("± is the error of the steps and the mesh together.")
    elif any(map(math.isfinite, errors.values())):
        lines.append("± is the error of the steps alone; [accuracy] counts the mesh's too.")
    elif errors:
        lines.append("Fixed steps give no error estimate; [accuracy] says how many digits hold.")
    return lines


def with_error(value: float, error: float) -> str:
    """As in 0.8124 ± 0.0003. The error is rounded up to one digit, or to two from 1.0 to 1.9."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.{MOST_DIGITS}g}" + (" ± 0" if error == 0 else "")
    size = math.floor(math.log10(max(abs(value), error)))
    place = math.floor(math.log10(error / 1.9 * (1 - 1e-12)))  # of the last digit
    place = max(place, size + 1 - MOST_DIGITS)
    scale = 0 if size >= -4 and place <= 0 else size
    units = [round(value / 10.0**place), math.ceil(error / 10.0**place * (1 - 1e-12))]
    text = " ± ".join(f"{n * 10.0 ** (place - scale):.{scale - place}f}" for n in units)
    return f"({text})e{scale}" if scale else text
