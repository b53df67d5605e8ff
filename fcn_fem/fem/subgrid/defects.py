"""What the usual quadrature misplaces where data jump inside a cell.

Two degrees cannot be trusted to show it: the points of both may put a jump at the same wrong place.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fcn_fem.fem.instants import at_telling_times
from fcn_fem.fem.subgrid.profiles import Profile
from fcn_fem.fem.subgrid.resolution import MOST_BOXES, Correction, Resolution
from fcn_fem.fem.subgrid.subdivision import TOLERANCE, Subdivision
from fcn_fem.fem.subgrid.support import Support, lattice
from fcn_fem.model.expressions.separation import separate
from fcn_fem.model.expressions.tree import Node
from fcn_fem.model.fields import Field
from fcn_fem.parallel import largest, summed, together

ROUGHNESS = 1e-3  # of a datum's range in an element, by which two rules differ if it is not smooth
BOXES_EACH = 256
FAINT = 1e-3  # of a datum's peak: a lower jump counts for less
NEAR_THE_FACES = (1e-7, 0.27, 0.53, 0.77, 1 - 1e-7)  # where a callable is sampled for its range


class Defect(NamedTuple):
    """The volumes that quadrature gives to the wrong side of jumps, over the datum's own volume.

    `shares` has a row for each owned cell, and a column for each axis that a cube can be cut along.
    Those of a curved jump mostly cancel, so `total` is max(|Σ d|, 2·√Σ d²).
    """

    name: str
    shares: np.ndarray
    total: float


def defects(
    resolution: Resolution, field: Field, facets: np.ndarray | None, role: str, extra: int = 0
) -> Iterator[Defect]:
    """For the "load", "coefficient" or "diffusivity" `field`, with `extra` quadrature degrees.

    A jump that travels is left out, since its errors average out in time. Collective.
    """
    for support, leaf, datum in resolution.data(field, facets, extra_degree=extra):
        profiles: list[Profile] = []
        if isinstance(datum, Node):
            profiles += [Profile(shape) for _, shape in separate(datum)[0]]
        else:
            times: list[float] = []
            at_telling_times(resolution.space, leaf, resolution.end, times.append)
            profiles += [Profile(datum, t) for t in times[1::3] or times]
        if role == "diffusivity":  # a barrier acts by its resistance
            profiles.append(Profile(datum, resolution.end / 2, is_reciprocal=True))
        for profile in profiles:
            correction = Correction(resolution, leaf.name, support, profile.datum, MOST_BOXES)
            is_corrected = role == "load" and correction.is_needed(profile.t)
            if found := _defect(support, profile, correction if is_corrected else None):
                yield Defect(leaf.name, *found)


def _defect(
    support: Support, profile: Profile, correction: Correction | None
) -> tuple[np.ndarray, float] | None:
    comm, every = support.comm, np.arange(len(support.cells))
    sizes, peaks = np.zeros((2, len(every)))
    used = np.zeros((len(every), support.sampler.element.dim))
    with together(comm), np.errstate(all="ignore"):
        for which, block in support.quadrature(every):
            values = np.nan_to_num(profile.values(block.x))
            values = values + (correction(block, profile.t) if correction else 0)
            used[which] = (values * block.weights) @ block.rule.basis[0]
            peaks[which] = np.abs(values).max(axis=1)
            sizes[which] = (np.abs(values) * block.weights).sum(axis=1)
        rough = np.concatenate([_rough(support, profile, part) for part in _batches(every)])
    if not (count := comm.allreduce(len(rough))):
        return None
    division = Subdivision(support, rough, profile)
    found = division.integrate(
        lambda _, low, high: np.maximum(abs(low), abs(high)),
        0.0,
        min(max(BOXES_EACH * count, 16 * BOXES_EACH), MOST_BOXES),
    )
    sizes[rough], peaks[rough] = found.size, np.maximum(peaks[rough], found.peak)
    # A jump in the very middle of an element has the right mass, but not the right moments.
    gaps = used[rough] - found.moments
    errors = np.maximum(np.abs(gaps.sum(axis=1)), np.abs(gaps).sum(axis=1) / 8)
    errors[errors <= 2 * TOLERANCE * largest(comm, found.size)] = 0
    if not support.any(errors != 0):
        return None
    (whole,), peak = summed(comm, np.array([sizes.sum()])), largest(comm, peaks)
    scales = peak / np.maximum(peaks[rough], FAINT * peak) / (whole or largest(comm, errors))
    masses, errors = gaps.sum(axis=1) * scales * (errors > 0), errors * scales
    signed, squares = summed(comm, np.array([masses.sum(), errors @ errors]))
    axes = np.ones((len(rough), 1 if support.is_simplex else support.space.dimension))
    if axes.shape[1] == support.dimension > 1:
        axes = division.long_axes()
    shares = np.zeros((support.sampler.cell_count, axes.shape[1]))
    np.add.at(shares, support.cells[rough], errors[:, None] * axes)
    return shares, max(abs(signed), 2 * squares**0.5)


def _batches(elements: np.ndarray) -> list[np.ndarray]:
    return np.split(elements, range(8192, len(elements), 8192))


def _rough(support: Support, profile: Profile, elements: np.ndarray) -> np.ndarray:
    """Those of the `elements` in which the datum may jump."""
    if not len(elements):
        return elements
    if profile.has_bounds:
        least, most = profile.bounds(*support.box(support.nodes(elements)))
    else:
        points = support.points(lattice(NEAR_THE_FACES, support.dimension), elements)
        values = np.nan_to_num(profile.values(points))
        least, most = values.min(axis=1), values.max(axis=1)
    is_smooth = Subdivision(support, elements, profile).is_smooth(least, most, ROUGHNESS)
    return elements[~is_smooth & (most > least)]
