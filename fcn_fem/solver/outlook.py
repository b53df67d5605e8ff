"""What an adaptive run learns before it starts: where the data change, and how large u gets."""

import numpy as np

from fcn_fem.errors import InputError, NotFinite
from fcn_fem.solver.engine import Engine
from fcn_fem.space import signals
from fcn_fem.space.model import Model
from fcn_fem.time.adaptive import Adaptive
from fcn_fem.time.control import StepFailure
from fcn_fem.time.features import MOST_JUMPS, Outlook, around, crossings, pulses, sample_times
from fcn_fem.time.grids import SMALLEST_STEP
from fcn_fem.time.orders import Orders
from fcn_fem.time.schemes import SCHEMES
from fcn_fem.time.track import Track

SAMPLES = 8192  # of a factor of time
MOVING_SAMPLES = 2048  # of data that must be evaluated in space too
LEAP = 30  # tolerances: a smaller jump of a boundary value hardly shows in the L2 norm
MOST_CENTRES = 200  # a signal with more zeros than this is periodic, and even samples see it


def look_ahead(model: Model, request: Adaptive) -> Outlook:
    """Collective."""
    end, tolerance = request.end, request.tolerance
    times, jumps = np.union1d(sample_times(end, SAMPLES), [0, end]), []
    sparse = sample_times(end, MOVING_SAMPLES)
    for signal, is_jump in signals.switches(model):
        pairs = crossings(signal, times)
        if is_jump:
            # Of the two neighbouring floats, the rounder is the time that the user wrote.
            jumps += [min(pair, key=lambda t: len(repr(t))) for pair in pairs.tolist()]
            times = np.union1d(times, pairs)
        elif len(pairs) <= MOST_CENTRES:
            close = np.clip(around(pairs[:, 1], end / MOVING_SAMPLES), 0, end)
            times = np.union1d(times, close)
            sparse = np.union1d(sparse, close) if len(close) < MOVING_SAMPLES / 2 else sparse
    if len(jumps) > MOST_JUMPS:
        raise InputError(f"the data jump more than {MOST_JUMPS} times before t = {end:g}")
    times, sparse = (t[np.diff(t, prepend=0) > 1e-13 * t] for t in (times, sparse))
    samples = [(times, signal(times)) for signal in signals.factors(model)]
    samples += [(sparse, values) for values in signals.moving_integrals(model, sparse)]
    found = np.vstack([np.empty((0, 2)), *(pulses(*sample, tolerance) for sample in samples)])
    # A known jump looks like a pulse too, but the steps there are set by the solution.
    known = np.array([*jumps, *request.breaks])
    is_new = [not (np.abs(known - time) <= 2 * width).any() for time, width in found]
    later = np.array([t for t in jumps if t > 1e-200 * end])
    is_leap = np.zeros(len(later), dtype=bool)
    for signal in signals.boundary_factors(model):
        gaps = signal(np.nextafter(later, np.inf)) - signal(np.nextafter(later, 0))
        is_leap |= np.abs(gaps) > LEAP * tolerance * np.nan_to_num(np.abs(signal(times))).max()
    return Outlook(later, later[is_leap], found[np.array(is_new, bool)])


def pilot_norm(
    engine: Engine, start: np.ndarray, orders: Orders, request: Adaptive, outlook: Outlook
) -> float:
    """The largest norm in a rough L1 run, or 0 where the start already sets the scale.

    A solution that grows from nothing has no size yet to judge its first errors by. Collective.
    """
    system, end = engine.system, request.end
    (u,) = engine.adopt(lambda: [start], end / 2)
    if system.load.is_zero and system.values.is_zero and engine.frame.norms(u[None])[0] > 0:
        return 0.0
    jumps = np.sort([*outlook.jumps, *request.breaks])[:16]
    when, width = outlook.pulses[:: 1 + len(outlook.pulses) // 8].T
    marks = [end * np.linspace(0, 1, 9) ** 3, jumps, jumps * (1 - 1e-9), when - width, when]
    levels = np.unique(np.clip(np.concatenate(marks), 0, end))
    track = Track(u, orders, SCHEMES["l1"], flat=True)
    engine.tracks, norm = [track], 0.0
    try:
        for t in levels[1:][np.diff(levels) > np.maximum(1e-12 * levels[1:], SMALLEST_STEP)]:
            track.plan([t])
            engine.advance(track)
            track.settle(track.levels[-1].n)
            norm = max(norm, float(engine.frame.norms(track.levels[-1].u[None])[0]))
    except (StepFailure, NotFinite):
        pass  # the real run will meet it, and can say when
    return norm
