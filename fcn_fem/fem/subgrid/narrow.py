"""Finding the parts of a datum that are too narrow for the mesh, and integrating them."""

from dataclasses import dataclass, replace

import numpy as np

from fcn_fem.fem.subgrid.background import REACH, Background, Criteria
from fcn_fem.fem.subgrid.profiles import Profile
from fcn_fem.fem.subgrid.screening import screen
from fcn_fem.fem.subgrid.subdivision import Integrals, Subdivision
from fcn_fem.fem.subgrid.support import Support
from fcn_fem.parallel import largest, summed, together

WELL_SAMPLED = 4  # samples of a callable's narrow part, in one element
TALL = 10  # times the background's height
MOST_DOUBT = 0.25  # of the narrow parts' mass; the true error is about a tenth of the doubt


@dataclass(frozen=True)
class NarrowParts:
    """The `elements` in and around the narrow parts, with an entry for each in the other arrays.

    `moments` are the accurate ∫ f φ_i, and `error` is Σ_i of the usual quadrature's errors in
    them. It can be compared with `size`, ∫ |f|, or with `mass`, the integral of the excess in the
    fullest element nearby. `is_lost` marks what could not be integrated.
    """

    support: Support
    elements: np.ndarray
    moments: np.ndarray
    error: np.ndarray
    size: np.ndarray
    mass: np.ndarray
    is_lost: np.ndarray

    def place(self, where: np.ndarray) -> str | None:
        """The middle of the worst element at which `where` holds, if any does. Collective."""
        if not self.support.any(where):
            return None
        middles = self.support.nodes(self.elements[where]).mean(axis=2)
        return self.support.space.place_of_largest(self.error[where], middles)


def narrow_parts(
    support: Support, profile: Profile, most_boxes: int, criteria: Criteria
) -> NarrowParts | None:
    """The narrow parts of the profile, or None if there are none. Collective."""
    comm, near = support.comm, np.arange(len(support.cells))
    is_suspect = np.ones(len(near), dtype=bool)
    if profile.has_bounds:
        if (screened := screen(support, profile, REACH + 1)) is None:
            return None
        near, is_suspect = screened
    background = Background(support, near, profile, criteria)
    bound = np.where(is_suspect, background.peak(..., *background.extremes), 0)
    if not support.any(bound > 0):
        return None
    rows = np.flatnonzero(bound)
    peak, is_hidden = np.zeros(len(near)), np.zeros(len(near), dtype=bool)
    bound[rows[_is_smooth(support, near, rows, profile, background)]] = 0
    rows = np.flatnonzero(bound)
    peak[rows], is_hidden[rows] = _search(support, near, rows, profile, background)
    if not support.any((peak > 0) | is_hidden):
        return None

    rows, height = np.flatnonzero(background.spread(bound > 0, 2)), largest(comm, peak)
    found = Subdivision(support, near[rows], profile).integrate(
        lambda i, *span: background.excess(rows[i], *span), height, most_boxes
    )
    mass, is_seen = np.zeros(len(near)), peak > 0
    mass[rows] = found.mass
    is_seen[rows] |= found.peak > background.margin[rows]
    error, volume = _usual_errors(support, near[rows], profile, found)
    error = np.where(background.spread(is_seen, 1)[rows] > 0, error, 0) + found.doubt / 10

    # An ordinary jump nearby adds to the doubt, and is no less accurate than elsewhere.
    allowed = MOST_DOUBT * found.mass + 0.03 * background.variation[rows] * volume
    (surplus,) = summed(comm, np.array([(found.doubt - allowed).sum()]))
    is_lost = (found.doubt > 0) & (surplus > 0)
    if largest(comm, found.peak) <= TALL * max(background.height, height):
        is_lost |= is_hidden[rows]
    if not profile.has_bounds:  # what few samples meet, they may miss in the next element
        hits = (background.peak(..., background.samples, background.samples) > 0).sum(axis=0)
        is_rare = background.spread(hits, 1) < WELL_SAMPLED
        is_lost |= (is_rare & (peak > 4 * background.margin))[rows]
    mass = background.spread(mass, 2)[rows]
    return NarrowParts(support, near[rows], found.moments, error, found.size, mass, is_lost)


def _usual_errors(
    support: Support, elements: np.ndarray, profile: Profile, found: Integrals
) -> tuple[np.ndarray, np.ndarray]:
    """What assembly gets wrong in each element, and the element's volume. Collective.

    A barrier acts by its resistance ∫ 1/D, and assembly gives it volume² / ∫ D.
    """
    error, volume = np.zeros((2, len(elements)))
    with together(support.comm), np.errstate(all="ignore"):
        for which, block in support.quadrature(elements):
            values, volume[which] = profile.values(block.x), block.weights.sum(axis=1)
            if profile.is_reciprocal:
                usual = volume[which] ** 2 / np.nansum(block.weights / values, axis=1)
                error[which] = np.abs(found.size[which] - usual)
            else:
                usual = (np.nan_to_num(values) * block.weights) @ block.rule.basis[0]
                error[which] = np.abs(found.moments[which] - usual).sum(axis=1)
    return error, volume


def _is_smooth(
    support: Support, near: np.ndarray, rows: np.ndarray, profile: Profile, background: Background
) -> np.ndarray:
    """Where a peak is only a steep slope, or a diffusivity that falls to zero. Collective."""
    least, most = (extreme[rows] for extreme in background.extremes)
    with together(support.comm), np.errstate(all="ignore"):
        plain = Subdivision(support, near[rows], replace(profile, is_reciprocal=False))
        span = (1 / most, 1 / least) if profile.is_reciprocal else (least, most)
        return plain.is_smooth(*span, background.criteria.roughness)


def _search(
    support: Support, near: np.ndarray, rows: np.ndarray, profile: Profile, background: Background
) -> tuple[np.ndarray, np.ndarray]:
    """The highest peak met in each of `rows`, and whether a tall one may hide there. Collective."""
    samples = background.samples[:, rows]
    peak = background.peak(rows, samples, samples).max(axis=0)
    if not profile.has_bounds or not support.any(rows >= 0):
        return peak, np.zeros(len(rows), dtype=bool)
    search = Subdivision(support, near[rows], profile).search
    peak, left = search(lambda i, *span: background.peak(rows[i], *span), peak)
    # Bounds are loose near 0/0, so they are believed if they are tall and did not shrink.
    low, high = support.box(support.nodes(near[rows]))
    slack = 1e-6 * (high - low)
    is_firm = 2 * left > background.peak(rows, *profile.bounds(low - slack, high + slack))
    is_tall = left > TALL * max(background.height, largest(support.comm, peak))
    return peak, is_tall & (is_firm | (background.span == 0))
