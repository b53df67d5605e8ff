"""Ending a run whose steps go on, but get nowhere."""

from fcn_fem.time.control import StepFailure

MOST_FAILURES, MOST_TRIES = 60, 5000  # between two judgements
# What a run must gain between them: a share of the time left for each step tried, or else a factor
# on the time since the last jump. Steps that keep failing must gain more.
LEAST_GAINS = {False: (2e-8, 1.5), True: (2e-5, 1e3)}


class StallGuard:
    """Judges the progress of a run to `end`, over many steps at a time.

    Steps may be tiny beside the run while they grow, as in the layer after a jump.
    """

    def __init__(self, end: float) -> None:
        self._end, self._tries, self._failures = end, 0, 0
        self._since: float | None = None
        self._cause = ""

    def note(self, t: float, origin: float, failure: StepFailure | None) -> None:
        """For each step tried from `t`, whose last jump was at `origin`."""
        self._since = t if self._since is None else self._since
        self._tries, self._failures = self._tries + 1, self._failures + (failure is not None)
        self._cause = self._cause if failure is None else str(failure)
        is_failing = self._failures == MOST_FAILURES
        if not is_failing and self._tries < MOST_TRIES:
            return
        share, factor = LEAST_GAINS[is_failing]
        grows = t - origin > factor * (self._since - origin)
        if t - self._since < share * self._tries * (self._end - t) and not grows:
            cause = (
                f"Longer ones fail, because {self._cause}"
                if is_failing
                else "The solution may be blowing up, or a law may jump as u passes some value"
            )
            raise StepFailure(
                f"the run makes no progress: its last {self._tries} steps gained only "
                f"{max(t - self._since, 0):.2g}. {cause}"
            )
        self._since, self._tries, self._failures = t, 0, 0
