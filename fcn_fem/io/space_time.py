"""A thinned record of a 1D run, for its space-time map."""

import numpy as np

from fcn_fem.io.drawing import Drawing
from fcn_fem.solver.step import SolvedStep

MOST_ROWS, MOST_POINTS = 200, 400  # about what the picture can show


class SpaceTimeSamples:
    """Rows of t and then the values at the nodes `columns`, for each label of the picture in turn.

    It goes on from the `earlier` rows of rank 0, and stays empty on a mesh of more dimensions.
    """

    def __init__(self, drawing: Drawing, end: float, earlier: np.ndarray | None = None) -> None:
        self._drawing, nodes = drawing, drawing.nodes
        space, self._comm, self._end = nodes.space, nodes.comm, end
        self.columns = np.unique(np.linspace(0, space.unknowns - 1, MOST_POINTS).astype(int))
        self._local = np.flatnonzero(np.isin(nodes.index[: space.owned], self.columns))
        self._places = 1 + np.searchsorted(self.columns, nodes.index[self._local])[:, None]
        self._places = self._places + len(self.columns) * np.arange(len(drawing.labels))
        self._is_on, self._next = space.dimension == 1, 0.0
        self._rows: list[np.ndarray] = []
        self._width = 1 + len(self.columns) * len(drawing.labels)
        earlier = self._comm.bcast(earlier)
        if earlier is not None and earlier.shape[1] == self._width:
            share = self._comm.rank == 0
            self._rows = [row * share for row in earlier if self._takes(row[0])]

    def add(self, step: SolvedStep) -> None:
        """Not collective: each rank notes its own entries, and zeros for the others."""
        if self._takes(step.t):
            row = np.zeros(self._width)
            row[0] = step.t if self._comm.rank == 0 else 0.0
            row[self._places] = self._drawing.picture(
                self._drawing.table(step.values())[self._local]
            )
            self._rows.append(row)

    def rows(self) -> np.ndarray:
        """Collective."""
        return self._comm.allreduce(np.reshape(self._rows, (-1, self._width)))

    def _takes(self, t: float) -> bool:
        if not self._is_on or t < min(self._next, self._end):
            return False
        self._next = t + self._end / MOST_ROWS
        return True
