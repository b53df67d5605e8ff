"""What a run cost, and what it chose."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass
class Statistics:
    """Counts and timings of a run. The costs include any attempts that were repeated."""

    unknowns: int = 0
    projection: str = ""  # that made the start
    steps: int = 0  # accepted
    rejected: int = 0
    attempts: int = 1
    error_estimate: float | None = None  # of an adaptive run, on the scale of its tolerance
    errors_include_mesh: bool = False  # or else `Solution.errors` are the time errors alone
    unresolved: list[float] = field(default_factory=list)  # jumps too sharp for floating point
    damped_steps: int = 0
    step_limit: float | None = None  # the paper's sufficient limit, if kappa > 0
    solves: int = 0  # by KSP
    iterations: int = 0
    preconditioners: int = 0  # built
    newton_iterations: int = 0
    basis_size: int = 0  # the largest; 0 if the run used none
    compressions: int = 0
    history_vectors: int = 0  # the most held
    seconds: dict[str, float] = field(default_factory=dict)  # by phase, on this rank

    def __post_init__(self) -> None:
        self._phase: str | None = None
        self._since = 0.0

    def _add_costs(self, other: "Statistics") -> None:
        """Those of another run that this one needed."""
        for name in ("solves", "iterations", "preconditioners", "newton_iterations"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for phase, seconds in other.seconds.items():
            self.seconds[phase] = self.seconds.get(phase, 0.0) + seconds

    def enter(self, phase: str | None) -> str | None:
        """Count the time from now on towards `phase`, and return the phase that ends."""
        now, ended = time.perf_counter(), self._phase
        if ended is not None:
            self.seconds[ended] = self.seconds.get(ended, 0.0) + now - self._since
        self._phase, self._since = phase, now
        return ended

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        outer = self.enter(phase)
        try:
            yield
        finally:
            self.enter(outer)
