"""The one norm by which step control judges a solution of several fields."""

from typing import Any

import numpy as np

from fcn_fem.time.control import StepFailure, Trial

ABOVE_ROUNDING = 1e9  # a field is held to no less than this many times its rounding


class ErrorNorm:
    """max_f weights_f·‖u_f‖. The solution counts as at least `least` in it.

    Each field is measured against its own size, so units do not matter. Fields with no time
    derivative follow from the others, and are left out, as is usual for a pressure.
    """

    def __init__(self, fields: int) -> None:
        self.weights, self.least = np.ones(fields), 0.0

    def __call__(self, norms: np.ndarray) -> np.ndarray:
        """From the L2 norms of the fields, along the last axis."""
        return norms[..., 0] if len(self.weights) == 1 else (norms * self.weights).max(axis=-1)

    def balance(self, sizes: np.ndarray, rounding: np.ndarray, is_judged: np.ndarray) -> None:
        """Weigh the fields by their `sizes`, unless those are little more than `rounding`."""
        floors = ABOVE_ROUNDING * rounding
        sizes = np.maximum(sizes, floors)
        self.weights = is_judged / np.where(sizes > 0, sizes, sizes.max() or 1.0)
        self.least = float(self(floors))

    def trial(self, norms: np.ndarray) -> Trial:
        """From the norms of the fields in each of a `Trial`'s four vectors."""
        if not np.isfinite(norms).all():
            raise StepFailure("the solution is no longer finite")
        size, *errors = self(norms).tolist()
        return Trial(max(size, self.least), *errors)

    def state(self) -> dict[str, Any]:
        return {"weights": self.weights.tolist(), "least": self.least}

    def restore(self, state: dict[str, Any]) -> None:
        self.weights, self.least = np.array(state["weights"]), state["least"]
