"""How often the ranks compare their clocks, and the signals that only some have seen."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fcn_fem.solver.statistics import Statistics

SYNC_SECONDS = 0.05
MOST_QUIET_STEPS = 256
FLUSH_SECONDS = 0.25
IMPATIENT_SECONDS = 1.0  # an earlier second signal is the launcher passing on the first


class Interrupted(KeyboardInterrupt):
    """A run that `signal` stopped, after its checkpoint was written. Raised on every rank."""

    def __init__(self, number: int, circumstance: str = "") -> None:
        self.signal = signal.Signals(number)
        super().__init__(f"stopped by {self.signal.name} {circumstance}".strip())


class Due(NamedTuple):
    flush: bool
    checkpoint: bool
    signal: int


class Synchroniser:
    """Decides what is due, the same on every rank.

    A step with a KSP solve communicates anyway. Between the cheap steps without one, the ranks
    count down a number that they agreed on when they last synchronised.
    """

    def __init__(self, comm: MPI.Comm, statistics: Statistics, checkpoint_seconds: float) -> None:
        self.comm, self.statistics, self.checkpoint_seconds = comm, statistics, checkpoint_seconds
        self.synchronised = self.flushed = self.checkpointed = time.monotonic()
        self._solves, self._steps, self._quiet = statistics.solves, 0, 1
        self._signal, self._signalled = 0, 0.0

    def is_due(self) -> bool:
        """Count a step. Not collective, but all ranks get the same answer."""
        self._steps += 1
        return self._steps >= self._quiet or self.statistics.solves != self._solves

    def synchronise(self) -> Due:
        """Collective."""
        now = time.monotonic()
        ages = [now - then for then in (self.synchronised, self.flushed, self.checkpointed)]
        shared = np.array([*ages, self._signal])
        self.comm.Allreduce(MPI.IN_PLACE, shared, op=MPI.MAX)
        elapsed, unflushed, unsaved, number = shared.tolist()
        fitting = self._steps * min(SYNC_SECONDS, self.checkpoint_seconds) / max(elapsed, 1e-9)
        self._quiet = int(min(fitting, 2 * self._steps, MOST_QUIET_STEPS))
        self.synchronised, self._solves, self._steps = now, self.statistics.solves, 0
        return Due(unflushed >= FLUSH_SECONDS, unsaved >= self.checkpoint_seconds, int(number))

    def note(self, checkpoint: bool) -> None:
        """Restart the clocks once the files are written, so that slow disks leave time to solve."""
        self.flushed = time.monotonic()
        self.checkpointed = self.flushed if checkpoint else self.checkpointed

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Hold back SIGTERM and Ctrl-C for `synchronise`, which only the main thread may do."""
        is_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        before = {number: signal.signal(number, self._note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: Any) -> None:
        if not self._signal:
            self._signal, self._signalled = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._signalled > IMPATIENT_SECONDS:
            raise KeyboardInterrupt
