"""The runs of one discretisation, and the errors that show when two of them are compared."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.errors import holding_warnings
from fcn_fem.parallel import largest, summed
from fcn_fem.solver.record import Differentiable, Gradient, Record
from fcn_fem.solver.run import Run
from fcn_fem.solver.step import SolvedStep
from fcn_fem.studies.accuracy.steps import DAMPED, Planned

KEPT = 12  # steps at times that are read, and as many others, in which to look for errors


@dataclass(frozen=True, eq=False)
class March:
    """One run to the end. `values` has a row for each observable, and `reads` are level numbers."""

    grid: Planned
    values: np.ndarray
    reads: np.ndarray
    kept: dict[int, SolvedStep]

    @property
    def read(self) -> np.ndarray:
        return self.values[:, self.reads]

    def kept_near(self, n: int) -> int:
        """The number of the nearest level that was kept, other than 0."""
        return min(sorted(self.kept)[1:], key=lambda other: abs(other - n))


class Difference(NamedTuple):
    """The `errors`, with their signs, of the observables at each level of a `march`."""

    march: March
    errors: np.ndarray

    @property
    def read(self) -> np.ndarray:
        return self.errors[:, self.march.reads]

    @property
    def sizes(self) -> np.ndarray:
        """At the reads. An error may pass through 0 there by chance, so the level before counts."""
        march = self.march
        before = np.maximum(march.reads - 1, 0)
        is_smooth = [n > DAMPED and n not in march.grid.damped for n in before.tolist()]
        with np.errstate(all="ignore"):
            shrunk = np.fmin(np.abs(march.read / march.values[:, before]), 1)
        earlier = np.nan_to_num(np.abs(self.errors[:, before]) * shrunk * is_smooth)
        return np.maximum(np.abs(self.read), earlier / 2)

    def on(self, other: March) -> np.ndarray:
        """At the levels of another march.

        Within the first step after a jump nothing was compared, so the relative error carries over.
        """
        own, levels = self.march.grid, other.grid.levels
        errors = np.array([np.interp(levels, own.levels, row) for row in self.errors])
        after = np.searchsorted(own.levels, levels)
        is_first = np.isin(own.levels[after - 1], own.origins) & (levels < own.levels[after])
        with np.errstate(all="ignore"):
            growth = np.abs(other.values / self.march.values[:, after])
        growth = np.nan_to_num(growth, nan=1, posinf=1).clip(1)
        return np.where(is_first, self.errors[:, after] * growth, errors)


class Candidate:
    """A problem, assembled once and marched over any grids. Its `warnings` are held back.

    `watch` is called with the number of each level. All methods are collective.
    """

    def __init__(
        self,
        problem: Any,
        observe: Mapping[str, Any],
        reads: np.ndarray,
        options: Mapping[str, Any],
        watch: Callable[[int], None],
    ) -> None:
        self.reads, self._watch = reads, watch
        self.warnings: list[str] = []
        with holding_warnings(self.warnings):
            self.run = Run(problem, Planned(np.array([0.0, reads[-1]])), **options)
            with self.run.statistics.timing("setup"):
                self.record = Record(self.run, observe)
        if self.run.bounds is not None:
            self.run.bounds.cuts_sums = False
        self.time_order = self.run.system.memory.convergence_order(self.run.scheme)

    def march(self, grid: Planned, accuracy: float = 0.0) -> March:
        """A relative `accuracy` of the solves is taken if it is looser than the usual one."""
        run, record, levels = self.run, self.record, grid.levels
        reads = np.searchsorted(levels, self.reads)
        others = np.searchsorted(levels, np.geomspace(self.reads[0] / 30, levels[-1], KEPT))
        wanted = {0, *_thinned(reads), *others.clip(1, len(levels) - 1).tolist()}
        kept = {}
        with holding_warnings(self.warnings), run.statistics.timing("output"):
            run.repeat(grid)
            run.solver.relax(accuracy)
            record.clear()
            for step in run.steps():
                record.add(step)
                if step.n in wanted:
                    kept[step.n] = step
                self._watch(step.n)
        return March(grid, record.state()[2:], reads, kept)

    def scales(self, march: March) -> np.ndarray:
        """Σ|weight|·max|u| of each observable at each read, against which the solves are accurate.

        It is NaN for one without a gradient.
        """
        comm, numbers = self.run.space.comm, [march.kept_near(n) for n in march.reads]
        peaks = {n: largest(comm, np.abs(march.kept[n].values())) for n in sorted(set(numbers))}
        last, row = march.kept[numbers[-1]], march.values[:, numbers[-1]]
        gradients = [self.gradient(name, last, row) for name in self.record.columns]
        sums = [np.nan if g is None else np.abs(g.weights).sum() for g in gradients]
        return np.outer(summed(comm, np.array(sums)), [peaks[n] for n in numbers])

    def gradient(self, name: str, step: SolvedStep, values: np.ndarray) -> Gradient | None:
        """That of an observable, if all its parts have one. `values` are the step's row."""
        record, space = self.record, self.run.space
        measured = dict(zip(record.columns, values.tolist(), strict=True))
        weights, lift = np.zeros(space.owned), 0.0
        value = record.row(step.t, measured)[name]
        for source, measure in record.measures.items():
            change = 1e-6 * abs(measured[source]) or 1e-100
            moved = record.row(step.t, measured | {source: measured[source] + change})[name]
            if slope := (moved - value) / change:
                if not isinstance(measure, Differentiable) or not np.isfinite(slope):
                    return None
                own = measure.gradient(step)
                weights, lift = weights + slope * own.weights, lift + slope * own.lift
        return Gradient(weights, lift)


def _thinned(numbers: np.ndarray) -> list[int]:
    """The first few, since layers are thinnest there, and some of the others."""
    rest = np.linspace(0, len(numbers) - 1, KEPT // 2).round().astype(int)
    return numbers.tolist() if len(numbers) <= KEPT else [*numbers[: KEPT // 2], *numbers[rest]]
