"""The shortest steps that floating point allows, and what they leave unresolved after a jump.

A first step δ after a jump leaves a relative error of about α·δ/s, at the time s after it. If the
data grow like s^(−p) towards the jump, the error is (δ/s)^(1−p), the share of their integral that
the step holds.
"""

import math

from fcn_fem.time.adaptive.error_history import ROUNDING
from fcn_fem.time.grids import SMALLEST_STEP

MARGIN = 30.0  # by which that error must be below the tolerance, before errors are judged again
SETTLING = 100.0  # shortest steps, that the stiff modes need in any case
NEARLY_UNBOUNDED = 0.1  # a solution like t^σ with a smaller σ is resolved by no first step


def shortest_step(t: float) -> float:
    """The shortest step from `t` whose ratio to its neighbours rounding leaves within 0.1%."""
    return max(SMALLEST_STEP, 2048 * math.ulp(t))


def first_step(
    power: float, alpha: float, tolerance: float, first_stop: float, end: float
) -> float:
    """The shortest step worth taking from t = 0, under data like t^(−power).

    The solution is like t^(α − power). If that is unbounded, a step that is too short makes it so
    large that its rounding outweighs all that comes later.
    """
    if power == 0 or alpha - power > NEARLY_UNBOUNDED:
        return SMALLEST_STEP
    negligible = first_stop * (1e-6 * tolerance) ** (1 / max(1 - power, 0.05))
    affordable = end * (10 * ROUNDING / tolerance) ** (1 / max(power - alpha, 0.05))
    return max(negligible, affordable, SMALLEST_STEP)


def unresolved_share(step: float, age: float, power: float) -> float:
    """(δ/s)^(1−p), for the first `step` δ, the `age` s and the `power` p."""
    return (step / max(age, step)) ** max(1 - power, 0)


def is_unresolved(step: float, age: float, power: float, alpha: float, tolerance: float) -> bool:
    """Whether the error of the first `step` may still exceed the tolerance, at that `age`."""
    error = (1 if power else alpha) * unresolved_share(step, age, power)
    return age < SETTLING * step or MARGIN * error > tolerance
