"""What a convergence study found: Richardson's estimates, a table and a picture."""

import os
from dataclasses import dataclass

import numpy as np

from fcn_fem.io.pictures import CONVERGENCE_PICTURE
from fcn_fem.plotting.convergence import convergence_figure

NOISE = 1e-9  # of the solution's norm: the accuracy of the linear solves and the history
SLOWEST = 0.1  # a lower order says that the runs do not converge yet


@dataclass(frozen=True, eq=False)
class Study:
    """Runs with ever shorter steps, or ever smaller cells. The first is the run as given."""

    steps: np.ndarray
    unknowns: np.ndarray
    changes: np.ndarray  # the distance from each run to the next
    measured: np.ndarray | None  # the distance from the exact solution, if there is one
    size: float  # the largest norm of the solution
    final: dict[str, np.ndarray]  # each observable at the end of each run

    @property
    def estimates(self) -> np.ndarray:
        """The error that this refinement removes from each run, by Richardson extrapolation.

        If the changes do not shrink, these are only the changes so far, and the last is NaN.
        """
        order = self.estimated_orders[-1]
        rest = self.changes[-1] / (2**order - 1) if order > SLOWEST else np.nan
        return np.append(np.cumsum(self.changes[::-1])[::-1] + np.nan_to_num(rest), rest)

    @property
    def estimated_orders(self) -> np.ndarray:
        """The order of each three runs in a row. NaN where rounding hides it."""
        return self._orders(self.changes)

    @property
    def errors(self) -> np.ndarray:
        """Against the exact solution if there is one, or else the estimates."""
        return self.estimates if self.measured is None else self.measured

    @property
    def orders(self) -> np.ndarray:
        """The observed orders that go with `errors`."""
        return self.estimated_orders if self.measured is None else self._orders(self.measured)

    def _orders(self, errors: np.ndarray) -> np.ndarray:
        return -np.diff(np.log2(np.where(errors > NOISE * self.size, errors, np.nan)))

    def __str__(self) -> str:
        columns = [("steps", self.steps, "d"), ("unknowns", self.unknowns, "d")]
        if self.measured is not None:
            columns += [("error", self.measured, ".3e"), ("order", self.orders, ".2f")]
        columns += [("estimate", self.estimates, ".3e"), ("order", self.estimated_orders, ".2f")]
        columns += [(f"final {name}", values, ".7g") for name, values in self.final.items()]
        texts = []
        for title, values, style in columns:
            cells = ["-" if np.isnan(value) else format(value, style) for value in values]
            cells = [title, *[""] * (len(self.steps) - len(cells)), *cells]
            texts.append([cell.rjust(max(map(len, cells)) + 2) for cell in cells])
        lines = ["".join(row).rstrip() for row in zip(*texts, strict=True)]
        if self.estimated_orders[-1] <= SLOWEST:
            lines.append("  The runs do not converge yet, so the errors exceed these estimates.")
        elif self.measured is not None and self.measured[-1] > 2 * self.estimates[-1] > 0:
            lines.append("  The other part holds the error up, so read the order of the estimate.")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class Convergence:
    """The studies in `time` and in `space`, at `times` or, if None, at every level. Print it."""

    time: Study | None
    space: Study | None
    times: np.ndarray | None
    notes: tuple[str, ...] = ()  # on what was left out

    @property
    def dominant(self) -> str | None:
        """Whether "time" or "space" gives the first run more error. None without both."""
        if self.time is None or self.space is None:
            return None
        return "time" if self.time.estimates[0] > self.space.estimates[0] else "space"

    @property
    def _studies(self) -> dict[str, Study]:
        return {name: study for name in ("time", "space") if (study := getattr(self, name))}

    def __str__(self) -> str:
        studies = self._studies
        first, where = next(iter(studies.values())), "every level"
        if self.times is not None:
            where = "t = " + ", ".join(f"{t:g}" for t in self.times)
        lines = [f"Errors are L2 norms, the largest over {where}."]
        if first.measured is not None:
            lines.append("The error is against the exact solution, so it holds both parts.")
        lines.append("The estimate is the part that is refined, by Richardson extrapolation.")
        for name, study in studies.items():
            lines += ["", f"Refining in {name}", str(study)]
        lines.append("")
        for name, study in studies.items():
            error = study.estimates[0]
            share = f", which is {error / study.size:.2g} of the solution" if study.size else ""
            lines.append(f"The {name} error of the run as given is about {error:.2g}{share}.")
        if all(study.estimates[0] <= NOISE * study.size for study in studies.values()):
            lines.append("That is within rounding: refining changes nothing.")
        elif self.dominant:
            remedy = "take shorter steps" if self.dominant == "time" else "refine the mesh"
            lines.append(f"The {self.dominant} error dominates: {remedy} first.")
        return "\n".join([*lines, *self.notes])

    def plot(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save a picture of the errors and their orders. Call it on one rank.

        It replaces an earlier such picture, and any other file only with `overwrite`.
        """
        CONVERGENCE_PICTURE.save(convergence_figure(self._studies), path, overwrite)
