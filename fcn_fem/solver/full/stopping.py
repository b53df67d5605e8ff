"""When the corrections of a nonlinear step are small enough.

An error e in the increment is a residual of about A_0·e, which changes the solution by A_0/rate·e
if it lasts. So each field may keep an error of `ACCURACY`·rate/A_0 of its size.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from fcn_fem.fem.affine import Scaled
from fcn_fem.fem.system import System
from fcn_fem.parallel import largest, summed
from fcn_fem.time.trajectory import StepEquation

ACCURACY, PLAIN_ACCURACY = 5e-7, 1e-10
LARGE = 20_000  # unknowns. On fewer, more digits cost little, and a fit's differences need them
# A growth rate over the rate of the whole run: from the first it magnifies errors in proportion,
# and from the second, as measured on fronts, about as its fourth power.
HARMLESS_GROWTH, STEEP_GROWTH = 4.0, 15.0
FAR_TAIL, TAIL_SHARE = 1e-6, 5e-3  # of a field's peak, and of the unknowns that lie below that
ROUNDING = 1e-14  # of a field: a correction this small is the last
STALLED = 1e-8  # of the solution: corrections that stop falling below this are rounding too
TAIL = 1e-2  # a field that has decayed below this share of its peak is rounded like that size


class Correction(NamedTuple):
    """It `moves` each field by up to `excess` times what may stay. Rounding goes by `sizes`."""

    vector: np.ndarray
    moves: np.ndarray
    sizes: np.ndarray
    excess: float

    def suffices(self, rate: float) -> bool:
        """Whether all later corrections together may be left out, if they fall at that `rate`."""
        return rate < 1 and self.excess * rate <= 1 - rate


class StoppingRule:
    """Judges each field alone, since their units differ. All methods are collective."""

    def __init__(self, system: System, is_loose: bool) -> None:
        self.system, self.space = system, (space := system.space)
        self._members = np.array([field[: space.owned] for field in space.fields], dtype=float)
        self._accuracy = is_loose * ACCURACY * min(space.unknowns / LARGE, 1)
        self._magnification, self.grows_from_tails = 1.0, False
        self._noise, self._peaks = np.full(len(space.fields), ROUNDING), np.zeros(len(space.fields))

    def lengths(self, *vectors: np.ndarray) -> np.ndarray:
        """A row for each vector, with the length of each field."""
        owned = [vector[: self.space.owned] for vector in vectors]
        if len(self._members) == 1:
            squares = [[vector.dot(vector)] for vector in owned]
        else:
            squares = [self._members.dot(vector * vector) for vector in owned]
        return np.sqrt(summed(self.space.comm, np.array(squares)))

    def judged(self, step: StepEquation, free: np.ndarray, correction: np.ndarray) -> Correction:
        """A small disturbance may grow, so it counts against its own change, if that is less."""
        change = free + correction
        moves, changes, sizes, before = self.lengths(correction, change, step.u + change, step.u)
        self._peaks = np.maximum(self._peaks * (step.start > 0), before)
        allowed = PLAIN_ACCURACY * sizes
        if step.end > step.start:
            accuracy = max(self._accuracy / self._magnification, PLAIN_ACCURACY)
            lasting = changes * (step.end / (step.end - step.start))
            allowed = accuracy * step.rate / step.lead * np.minimum(sizes, lasting)
        sizes = np.maximum(sizes, TAIL * self._peaks)
        ratios = moves / np.maximum(allowed, self._noise * sizes)
        return Correction(
            correction, moves, sizes, float(np.max(ratios, initial=0, where=moves > 0))
        )

    def is_rounding(self, found: Correction, last: Correction | None = None) -> bool:
        """`last` is the correction before, if this one has an exact Jacobian."""
        if (found.moves <= self._noise * found.sizes).all():
            return True
        if last is None or not last.excess / 2 < found.excess < 1.5 * last.excess:
            return False
        judged = self.system.is_differential
        if not math.hypot(*found.moves[judged]) <= STALLED * math.hypot(*found.sizes[judged]):
            return False
        self._noise = np.fmax(self._noise, np.minimum(2 * found.moves / found.sizes, STALLED))
        return True

    def forget_noise(self, share: float) -> None:
        """Keep only that `share` of the rounding that stalled corrections have shown."""
        self._noise = np.maximum(share * self._noise, ROUNDING)

    def heed_growth(self, linearised: Scaled, u: np.ndarray, t: float) -> None:
        """Growth under K − N′(u) magnifies the errors made before it.

        Ahead of a front it `grows_from_tails`, where no norm shows an error that will matter.
        """
        system, space, rates = self.system, self.space, np.zeros(self.space.owned)
        if not self._accuracy:
            return
        # Component by component, or one that feeds another would pass for growth.
        block = space.functions.dofmap.index_map_bs if len(space.fields) == 1 else 1
        for field, component in itertools.product(space.fields, range(block)):
            own = field & (np.arange(space.size) % block == component)
            rates -= system.apply(linearised, 1.0 * own) * own[: space.owned]
        masses, ones = system.diagonal(system.mass, t), np.ones(space.size)
        volumes = (
            masses
            * space.dot(ones, system.apply(system.mass.at(t), ones))
            / space.dot(ones, masses)
        )
        rates = np.nan_to_num(system.restrict(rates / volumes), posinf=0) / system.memory.rate(
            system.end
        )
        growth = min(largest(space.comm, rates), 1e9)
        magnification = growth / HARMLESS_GROWTH * max(growth / STEEP_GROWTH, 1.0) ** 3
        self._magnification = max(self._magnification, magnification)
        self.grows_from_tails = False
        if growth > STEEP_GROWTH:
            sizes = np.abs(u[: space.owned])
            peaks = np.array([largest(space.comm, sizes * own) for own in self._members])
            in_tails = (rates > STEEP_GROWTH) & (sizes < FAR_TAIL * peaks @ self._members)
            self.grows_from_tails = (
                space.comm.allreduce(in_tails.sum()) > TAIL_SHARE * space.unknowns
            )
