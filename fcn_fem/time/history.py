"""The past that all kernels share: recent increments, and modes for the older ones."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fcn_fem.time.exponentials import Modes, blocks_of
from fcn_fem.time.memory import Memory
from fcn_fem.time.schemes import Scheme

EXACT = 9  # settled increments that are never folded, and from which steps are predicted
BATCH = 8  # the fewest increments worth a fold
COLUMNS = 2048  # that are folded at once, and stay in the cache


class History:
    """The increments so far, as rows of any width. If `compressed`, old ones become modes.

    Each k_j ∗ u′ at a new step is `weights @ rows`, plus its leading weight times the increment.
    """

    def __init__(self, memory: Memory, scheme: Scheme, width: int, compressed: bool) -> None:
        self.memory, self.scheme, self.compressed = memory, scheme, compressed
        self._blocks = blocks_of(memory.stepped)
        self.levels = [0.0]  # those that bound the increments held exactly
        self.size = 0
        self._modes: Modes | None = None
        self._store = np.empty((BATCH, width))

    @property
    def rows(self) -> np.ndarray:
        return self._store[: self.size]

    def weights(self, upcoming: np.ndarray, offsets: np.ndarray, scheme: Scheme) -> np.ndarray:
        """For step i and each kernel: `size + i` weights of the rows, and the leading one."""
        held, levels = len(self.levels), np.concatenate([self.levels, upcoming])
        recent = self.memory.rows(levels, held, offsets, scheme)
        if self._modes is None:
            return recent
        starts = levels[held - 1 : -1]
        gaps = (starts - levels[0]) + (1 - offsets) * (upcoming - starts)
        older = np.array([self._modes.weights(gaps, kernel) for kernel in self.memory.stepped])
        return np.concatenate([older.swapaxes(0, 1), recent], axis=2)

    def recent(self) -> tuple[np.ndarray, np.ndarray]:
        """The last few increments, and the levels that bound them."""
        count = min(len(self.levels) - 1, EXACT)
        return self._store[self.size - count : self.size], np.array(self.levels[-1 - count :])

    def append(self, t: float, increment: np.ndarray) -> None:
        if self.size == len(self._store):
            self._hold(self.rows, spare=BATCH if self.compressed else self.size)
        self._store[self.size] = increment
        self.size += 1
        self.levels.append(t)

    def pop(self) -> None:
        """Forget the last increment, which must not have been settled."""
        self.size -= 1
        self.levels.pop()

    def fold(self, unsettled: int) -> None:
        """Fold old increments into the modes. The last `unsettled` may still be popped."""
        count = len(self.levels) - 1 - unsettled - EXACT
        if not self.compressed or count < BATCH:
            return
        old, levels = self._modes, np.array(self.levels)
        first = 0 if old is None else len(old.rates)
        recent = self.rows[first + count :]
        del self.levels[:count]
        if not self._blocks:
            self._hold(recent, spare=count)
            return
        modes = Modes.needed(self._blocks, levels[count], levels[count + EXACT] - levels[count])
        update = modes.intake(levels[: count + 2], self.scheme.quadratic_past)
        if old is not None:
            decay = np.exp(modes.rates * (levels[0] - levels[count]))
            update = np.hstack([decay[:, None] * modes.transfer_from(old), update])
        folded, store, self.size = self._store[: first + count + 1], self._store, len(update)
        self.size += len(recent)
        if not self.size + count <= len(store) <= self.size + count + 2 * BATCH:
            store = np.empty((self.size + count + BATCH // 2, store.shape[1]))
        # In place, since the pages of a new array cost as much as the product.
        for start in range(0, store.shape[1], COLUMNS):
            part = slice(start, start + COLUMNS)
            folded_part = update @ folded[:, part]
            store[len(update) : self.size, part] = recent[:, part]
            store[: len(update), part] = folded_part
        self._store, self._modes = store, modes

    def transform(self, change: Callable[[np.ndarray], np.ndarray]) -> None:
        """Rewrite the rows in other coordinates."""
        self._hold(change(self.rows), spare=BATCH)

    def _hold(self, rows: np.ndarray, spare: int) -> None:
        self._store, self.size = np.empty((len(rows) + spare, rows.shape[1])), len(rows)
        self._store[: self.size] = rows

    def state(self) -> dict[str, Any]:
        """All but the rows, as plain numbers."""
        modes = [] if self._modes is None else [self._modes.slow, self._modes.fast]
        return {"levels": list(self.levels), "modes": modes}

    def restore(self, state: dict[str, Any], rows: np.ndarray) -> None:
        self.levels = list(state["levels"])
        self._modes = Modes(self._blocks, *state["modes"]) if state["modes"] else None
        self._hold(rows, spare=BATCH)
