"""Showing how far a run has come: a bar on a terminal, and plain lines in a log."""

import sys
import time
from typing import Any

from fcn_fem.solver.record import Record
from fcn_fem.solver.run import Run
from fcn_fem.solver.step import SolvedStep

LINE_SECONDS = 30.0  # the longest silence in a log


class Progress:
    """A writer that speaks from rank 0."""

    stops = ()

    def open(self, run: Run, record: Record) -> None:
        self._run, self._bar = run, None
        self._speaks = run.space.comm.rank == 0
        self._began = self._spoke = time.monotonic()
        self._first: float | None = None
        self._tenths = 0
        if self._speaks and sys.stderr.isatty():
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}, {remaining} left]"
            self._bar = tqdm(total=1.0, bar_format=layout)

    def write(self, step: SolvedStep) -> None:
        if not self._speaks:
            return
        done = self._run.control.progress(step.n, step.t)
        place = f"step {step.n}, t = {step.t:.4g}"
        if step.n == 0 and self._run.statistics.attempts > 1:
            self._say("the error estimate was above the tolerance: repeating with shorter steps")
            self._began, self._first, self._tenths = time.monotonic(), None, 0
        if self._first is None:
            self._first = done
        if self._bar is not None:
            self._bar.set_description_str(place, refresh=False)
            self._bar.update(done - self._bar.n)
        elif int(10 * done) > self._tenths or time.monotonic() - self._spoke > LINE_SECONDS:
            self._tenths, self._spoke = int(10 * done), time.monotonic()
            left = (self._spoke - self._began) * (1 - done) / max(done - self._first, 1e-9)
            self._say(
                f"{done:4.0%}  {place}" + (f", about {left:.0f} s left" if 1 < left < 1e7 else "")
            )

    def _say(self, line: str) -> None:
        if self._bar is None:
            print(line, file=sys.stderr, flush=True)
        else:
            self._bar.write(line, file=sys.stderr)

    def close(self, solution: Any, error: BaseException | None) -> None:
        if self._bar is not None:
            self._bar.close()
