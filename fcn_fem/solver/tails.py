"""Warning when a power-law tail is lost in the time error, which counts against the peak."""

import numpy as np

from fcn_fem.solver.record import Record
from fcn_fem.time.grids import SAME_TIME

NO_DIGIT = 0.1  # the relative error from which no digit is sure
FALLEN = 100.0  # the factor below an earlier value at which a tail begins


def lost_tails(record: Record) -> list[str]:
    """A sentence for each observable whose tail has no sure digit at a stop or at the end."""
    run, times, said = record.run, np.array(record.times), []
    parts = [part for kernel in run.system.memory.kernels for part in kernel.parts]
    # Any other memory lets a value decay to nothing, and nobody reads digits there.
    if record.known is not None or not any(0 < p.order < 1 and not p.rate for p in parts):
        return []
    reads = np.searchsorted(times, np.array([*run.grid.stops, times[-1]]) * (1 - 10 * SAME_TIME))
    for name in record.columns if record.has_errors else ():
        sizes, errors = np.abs(record.columns[name]), np.array(record.errors[name])
        with np.errstate(invalid="ignore"):  # by √t, as the singular start of a flux is no peak
            weighted = sizes * np.sqrt(times)
            peaks = np.fmax.accumulate(np.where(errors < NO_DIGIT * sizes, weighted, 0))
        # A value that passes through zero has its digits at the level before, and a tail has not.
        before = sizes[reads - 1] * (times[reads - 1] / times[reads]) ** 2
        is_lost = errors[reads] > NO_DIGIT * np.maximum(sizes[reads], before)
        for n in reads[is_lost & (peaks[reads] > FALLEN * weighted[reads])][:1]:
            said.append(
                f"observe {name!r}: its tail has no sure digit at t = {times[n]:g}, where it is "
                f"{record.columns[name][n]:.2g} ± {errors[n]:.1g}, because the tolerance counts "
                "against the peak. Give accuracy=1e-2 ([accuracy] in a case file)"
            )
    return said
