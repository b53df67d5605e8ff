"""Finding, before a run, where its data jump, pulse or are singular."""

from functools import partial

import numpy as np

from fcn_fem.errors import InputError, warn
from fcn_fem.fem.forcing import Forcing, Formula, Sampled
from fcn_fem.time import events
from fcn_fem.time.adaptive.request import TIGHTEST_TOLERANCE, Adaptive
from fcn_fem.time.events import ForcingEvents
from fcn_fem.time.grids import SAME_TIME, checked_stops

SAMPLES = 2048  # all there are of a callable; an expression gets more where its bounds ask
LEAP = 30  # tolerances: a smaller jump of a boundary value hardly shows in the L2 norm
BOUND_SHARE = 1e-2  # of a datum's bound over the body: its smaller bends come from the bounding
MISSED_SHARE = 0.05  # of a datum's integral, that a fixed grid may get wrong


def look_ahead(forcing: Forcing, request: Adaptive) -> ForcingEvents:
    """The jumps, pulses and singularities of all the data. Collective."""
    end, tolerance = request.end, request.tolerance
    formulas, even = forcing.formulas(), events.sample_times(end, SAMPLES)
    samples = {datum: datum(even) for datum in forcing.sampled()}
    callables = [datum for datum in samples if datum.is_callable]
    pairs = [_switches(formula, end) for formula in formulas]
    for datum in callables:
        pairs.append(events.sampled_jumps(datum, even, samples[datum]))
        _warn_of_lone_samples(datum.name, events.lone_samples(even, samples[datum]), request)
    jumps = _breaks(np.vstack([np.empty((0, 2)), *pairs]), request)
    edges, found = np.concatenate([[0], jumps, [end]]), [np.empty((0, 2))]
    poles: dict[float, float] = {}
    data: list[Formula | Sampled] = [*formulas, *samples]
    for signal in data:
        if isinstance(signal, Formula):
            times = _resolving(signal, edges, tolerance)
            values, share = signal(times), BOUND_SHARE if signal.box else tolerance / 10
        else:
            times, values, share = even, samples[signal], tolerance / 10
        least = share * events.typical_size(times, values)
        found.append(events.pulses(times, values, edges[1:], least))
        if signal in formulas or signal in callables:
            found.append(events.layers(signal, edges, least))
            poles |= events.poles(signal, edges[:-1], end) if signal.is_datum else {}

    def jumping(share: float, *roles: str) -> np.ndarray:
        """The jumps at which a datum of those `roles` changes by that `share` of its size."""
        is_large = np.zeros(len(jumps), dtype=bool)
        for signal in forcing.in_roles(*roles) if len(jumps) else ():
            before, after = (signal(jumps * (1 + side * SAME_TIME)) for side in (-1, 1))
            sizes = np.nan_to_num(np.abs([*signal(even[::16]), *before, *after]))
            is_large |= np.abs(after - before) > share * sizes.max()
        return jumps[is_large]

    pulses = np.vstack(found)
    is_jump = pulses[:, 1] < 100 * SAME_TIME * pulses[:, 0]  # as when a front enters the body
    return ForcingEvents(
        jumps=np.union1d(jumps, pulses[is_jump, 0]),
        flux_jumps=jumping(TIGHTEST_TOLERANCE, "flux", "value"),
        leaps=jumping(LEAP * tolerance, "value"),
        pulses=pulses[~is_jump],
        poles=poles,
    )


def _breaks(pairs: np.ndarray, request: Adaptive) -> np.ndarray:
    """One time for each of the `pairs` of floats around a switch, and the user's own breaks."""
    if len(np.unique(pairs[:, 0])) > request.max_steps:
        raise InputError(
            f"the data switch more than max_steps = {request.max_steps} times before "
            f"t = {request.end:g}"
        )
    # Of the two, the rounder is the time that the user wrote.
    rounder = [min(pair, key=lambda t: len(repr(t))) for pair in pairs.tolist()]
    return checked_stops("breaks", [*rounder, *request.breaks], request.end)


def check_sampling(forcing: Forcing, levels: np.ndarray) -> None:
    """Warn if a fixed grid steps over much of what an expression does. Collective."""
    if len(levels) <= 3:  # one or two steps are a trial, and claim no accuracy
        return
    end = float(levels[-1])
    for formula in (formula for formula in forcing.formulas() if formula.is_datum):
        edges = np.union1d([0, end], _switches(formula, end)[:, 1])
        samples = np.union1d(edges, _resolving(formula, edges, 1e-3))
        errors = events.sampling_errors(formula, samples, levels)
        if errors.sum() > MISSED_SHARE:
            n = int(errors.argmax())
            warn(
                f"{formula.name}: it changes too fast for the grid, which misses about "
                f"{errors.sum():.0%} of it, most between t = {levels[n]:g} and {levels[n + 1]:g}; "
                "use adaptive steps (end=), more steps, or stops at its switches"
            )


def _switches(formula: Formula, end: float) -> np.ndarray:
    pairs, unsearched = events.switches(formula.may_switch, formula.does_switch, end)
    if unsearched > 1e-9 * end:
        warn(
            f"{formula.name}: its conditions switch too often, or compare sides that are nearly "
            f"equal, so a pulse shorter than {unsearched:.1g} may be missed; simplify them"
        )
    return pairs


def _resolving(formula: Formula, edges: np.ndarray, depth: float) -> np.ndarray:
    """Times that show all that the formula does between the `edges`."""
    end = edges[-1]
    beside = np.outer(edges[1:], [1 - SAME_TIME, 1 + SAME_TIME]).ravel()[:-1]
    times = np.union1d(events.sample_times(end, SAMPLES)[:-1], [events.EARLIEST * end, *beside])
    return events.refined(times, partial(formula.varies, depth=depth))


def _warn_of_lone_samples(name: str, times: np.ndarray, request: Adaptive) -> None:
    spacing, breaks = request.end / SAMPLES, np.array(request.breaks)
    unnamed = [t for t in times if not (np.abs(breaks - t) < spacing).any()]
    if unnamed and request.max_step > spacing:
        warn(
            f"{name}: the callable has a pulse at t = {unnamed[0]:g} that is shorter than its "
            f"samples are apart ({spacing:.3g}), so others may be missed; write it as an "
            "expression, name its breaks, or set max_step below a pulse's length"
        )
