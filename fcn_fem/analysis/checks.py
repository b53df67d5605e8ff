"""The outcome of testing an inequality, with a third answer for when rounding cannot tell."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

ROUNDING = 1e-12  # the kernels are tested to this relative accuracy
UNDERFLOW = 1e-305


@dataclass(frozen=True)
class Check:
    """An inequality, tested at every index.

    `margin` is the smallest relative gap between its two sides: above 0 if it holds, below 0 if it
    fails, and exactly 0 if rounding could account for the gap. `index` is where that happens:
    (n,) or (n, k), numbered as in the paper, or () if the grid leaves nothing to test.
    """

    statement: str
    margin: float
    index: tuple[int, ...]

    @property
    def holds(self) -> bool:
        return self.margin > 0

    @property
    def fails(self) -> bool:
        return self.margin < 0

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        if not self.index:
            return f"holds      {self.statement} (nothing to test)"
        verdict = "holds" if self.holds else "FAILS" if self.fails else "undecided"
        gap = f"margin {self.margin:.3g}" if self.holds or self.fails else "equal to rounding"
        where = ", ".join(f"{name} = {i}" for name, i in zip("nk", self.index, strict=False))
        return f"{verdict:<10} {self.statement} ({gap} at {where})"


def compare(
    statement: str,
    smaller: Any,
    larger: Any,
    *indices: np.ndarray,
    scale: Any = None,
    noise: Any = 0.0,
) -> Check:
    """Test `smaller` ≤ `larger`. Entry i belongs to the index made of entry i of all `indices`.

    Neither side may come from a subtraction, unless `noise` bounds its error. Gaps are relative
    to `scale`, which is the greater side unless given.
    """
    if not len(indices[0]):
        return Check(statement, math.inf, ())
    if scale is None:
        scale = np.maximum(np.abs(smaller), np.abs(larger))
    gap = larger - smaller
    unclear = np.abs(gap) <= ROUNDING * scale + noise + UNDERFLOW
    margins = np.where(unclear, 0.0, gap / np.maximum(scale, UNDERFLOW))
    worst = margins.argmin()
    return Check(statement, float(margins[worst]), tuple(int(index[worst]) for index in indices))
