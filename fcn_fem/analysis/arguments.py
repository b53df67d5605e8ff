"""Checks of the arguments that the analysis functions share."""

from typing import Any

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.time.grids import checked_levels
from fcn_fem.time.kernels import Kernel

MOST_DENSE_STEPS = 5000  # 200 MB an array


def dense_levels(levels: Any) -> np.ndarray:
    """The checked levels, if there are few enough to hold a number for each pair."""
    levels = checked_levels(levels)
    if (steps := len(levels) - 1) > MOST_DENSE_STEPS:
        raise InputError(
            f"levels: got {steps} steps, expected at most {MOST_DENSE_STEPS}: an array over all "
            f"pairs of levels would take {8e-9 * steps**2:.2g} GB"
        )
    return levels


def theory_order(alpha: Any) -> float:
    """α, if the paper's theorems cover it."""
    kernel = Kernel.of(alpha)
    if kernel.single_order in (None, 1) or kernel.weights[0] != 1:
        shown = {part.order: part.weight for part in kernel.parts}
        raise InputError(
            f"alpha: got {1 if shown == {1: 1} else shown!r:.80}, expected one order with "
            "0 < alpha < 1 and no weight; the theorems cover nothing else"
        )
    return kernel.parts[0].order


def samples(name: str, values: Any, length: int, each: str) -> np.ndarray:
    """`values` as finite floats, with `length` entries along the first axis: one for `each`."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name}: got {values!r:.80}, expected an array of real numbers")
    if array.shape[:1] != (length,):
        raise InputError(f"{name}: got shape {array.shape}, expected {length} values, one a {each}")
    if not np.isfinite(array).all():
        raise InputError(f"{name}: got {array[~np.isfinite(array)][0]}, expected finite numbers")
    return array.astype(float)


def sizes(name: str, values: Any, length: int, each: str) -> np.ndarray:
    """`length` numbers, none below zero. A single number stands for all of them."""
    array = samples(name, [values] * length if np.isscalar(values) else values, length, each)
    if array.ndim > 1:
        raise InputError(f"{name}: got shape {array.shape}, expected one number a {each}")
    if array.min() < 0:
        raise InputError(f"{name}: got {array.min():g}, expected 0 or more")
    return array
