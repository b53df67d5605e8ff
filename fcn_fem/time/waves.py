"""Orders between 1 and 2, by the symmetric reduction of the order (Lyu and Vong).

With β = α/2 and v = D^β(u − t·u′(0)), the derivative D^α u is D^β v, and v(0) = 0. Both halves take
the usual formula at t_(n−θ). The first holds node by node, so it gives the increment e of v from
the increment d of u:

    v + (1 − θ) e = A_0 d + past(u) − u′(0)·t^(1−β)/Γ(2 − β)

So D^α u = A_0 e + past(v) is A_0²/(1 − θ)·d plus a known part, and a step keeps the unknowns and
the symmetry of diffusion.
"""

import math
from typing import NamedTuple

import numpy as np

from fcn_fem.time.kernels import Kernel


class WaveStep(NamedTuple):
    """The increment of v is `known` + `slope`·d, and the derivative is `past` + its lead·d."""

    known: np.ndarray
    slope: float
    past: np.ndarray


def wave_step(
    kernel: Kernel,
    lead: float,
    offset: float,
    t: float,
    pasts: tuple[np.ndarray, np.ndarray],
    v: np.ndarray,
    initial_rate: np.ndarray,
) -> WaveStep:
    """`lead` is the A_0 of order β, `pasts` are those of u and of v, and `t` is t_(n−θ)."""
    weight, order, _ = kernel.parts[0]
    of_start = t ** (1 - order / 2) / math.gamma(2 - order / 2)
    known = (pasts[0] - of_start * initial_rate - v) / (1 - offset)
    return WaveStep(known, lead / (1 - offset), weight * (lead * known + pasts[1]))
