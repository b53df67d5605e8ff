"""Reading a results folder, and stopping a run on its way."""

import csv
import json
import signal

import numpy as np

from fcn_fem.parallel import on_root
from support.answers import COMM


def table(folder):
    text = on_root(COMM, lambda: (folder / "series.csv").read_text(encoding="utf-8"))
    names, *rows = csv.reader(text.splitlines())
    return names, np.array(rows, dtype=float)


def report(folder):
    return json.loads(on_root(COMM, (folder / "run.json").read_bytes))


class Crash(Exception):
    pass


class Stopper:
    """Ends a run once it has passed `t`: by a signal to the last rank, or with no warning."""

    stops = ()

    def __init__(self, t, number=None):
        self.t, self.number = t, number

    def open(self, run, record):
        self.comm = run.space.comm

    def write(self, step):
        if step.t > self.t:
            self.t = np.inf
            if self.number is None:
                raise Crash
            if self.comm.rank == self.comm.size - 1:
                signal.raise_signal(self.number)

    def close(self, solution, error):
        pass
