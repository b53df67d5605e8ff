"""The steps after a jump that keep the stiff modes from ringing.

A step multiplies a mode of rate λ by about (A_0 − θλ)/(A_0 + (1 − θ)λ), which tends to −θ/(1 − θ).
So at α = 1 a stiff mode flips its sign for ever, where it should vanish. An L1 step has θ = 0, and
a fixed number of them keeps second order (Rannacher's remedy).
"""

import math
from typing import NamedTuple

import numpy as np

from fcn_fem.time.adaptive.resolution import shortest_step
from fcn_fem.time.memory import Memory

RINGING = 0.75  # the order from which a stiff mode keeps over 60% of itself a step
FIRST_JUDGED, LAST_JUDGED = 16, 1000  # levels after the jump
ALLOWED = 0.1  # over the level's number: twice what two L1 steps leave on a uniform grid
GROWTH = 0.5  # of the time since a jump; steps that grow so leave exp(−π²/(2 ln 1.5)) = 5e-6
WAVE_MARGIN = 0.7  # of the power at which ringing would keep pace with the solution


class Settling(NamedTuple):
    """After each of the `origins`, adaptive steps grow slowly from a `step` that no mode outruns.

    Every mode then meets steps for which its factor is near 0, so none needs an L1 step.
    """

    origins: frozenset[float] = frozenset()
    step: float = math.inf
    growth: float = GROWTH

    def longest_step(self, origin: float, t: float) -> float:
        return max(self.step, self.growth * (t - origin)) if origin in self.origins else math.inf


def settling_of_waves(jumps: np.ndarray, memory: Memory) -> Settling:
    """After boundary values jump, the half derivative v starts like τ^(−α/2), and rings.

    It keeps θ/(1 − θ) of itself a step, so a step may grow by less than that to the power −1/α.
    """
    offset = max(memory.kernels[j].parts[0][1] for j in memory.waves) / 4
    growth = (offset / (1 - offset)) ** (-WAVE_MARGIN / (4 * offset)) - 1
    step = 2 * shortest_step(jumps.max())
    return Settling(frozenset(jumps.tolist()), step, min(growth, GROWTH))


def steps_to_damp(levels: np.ndarray, memory: Memory, stiffest: float) -> int:
    """The fewest L1 steps from `levels[0]` that silence all modes up to the rate `stiffest`.

    A mode's part in a flux grows like √λ, so that weighs what is left of it. Two steps suffice on
    a uniform grid. A graded one needs more, as its first steps are too short to damp much.
    """
    ages = levels[1 : LAST_JUDGED + 1] - levels[0]
    leads, offset = memory.rate(np.diff(ages, prepend=0)), memory.largest_offset
    least = 2 if 2 * offset >= RINGING and stiffest > 4 * leads[0] else 0
    if not stiffest > leads.min():
        return least
    rates = np.geomspace(leads.min(), min(stiffest, 1e8 * leads.min()), 48)[:, None]
    factors = (leads - offset * rates) / (leads + (1 - offset) * rates)
    plain, damped = (
        np.cumsum(np.log(np.maximum(np.abs(each), 1e-30)), axis=1)
        for each in (factors, leads / (leads + rates))
    )
    numbers = np.arange(1, len(ages) + 1)
    excess = plain + np.log(np.sqrt(rates / memory.rate(ages)) * numbers / ALLOWED)
    excess[(factors > 0) | (numbers < min(FIRST_JUDGED, len(ages)))] = -np.inf
    # Column m is for m damped steps, and holds the worst of the levels after them.
    later = np.maximum.accumulate(excess[:, ::-1], axis=1)[:, ::-1]
    gain = np.pad(damped - plain, [(0, 0), (1, 0)])[:, :-1]
    needed = int(np.append((later + gain).max(axis=0) <= 0, True).argmax())
    return max(needed, 2) if needed else least
