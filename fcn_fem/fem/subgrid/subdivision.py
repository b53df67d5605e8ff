"""Adaptive quadrature within elements, by dividing their unit cubes into boxes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from fcn_fem.fem.subgrid.profiles import Profile
from fcn_fem.fem.subgrid.support import Support, lattice
from fcn_fem.mesh.quadrature import tabulate
from fcn_fem.parallel import largest, summed, together

TOLERANCE = 1e-5  # a box's error, over the largest excess mass of an element
SMALLEST = 1e-12  # a box's size, over its element's largest coordinate
SEARCHED_BOXES = 512
BLOCK = 2048  # boxes that are sampled together
# How far values in these elements, the least and the greatest, lie outside the background.
Excess = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def _from_powers(count: int) -> np.ndarray:
    return np.linalg.inv(np.vander(gauss(count)[0], increasing=True))


def _lagrange(count: int, s: np.ndarray) -> np.ndarray:
    """The Lagrange polynomials of Gauss's nodes at `s`, along a new last axis."""
    powers = np.vander(s.ravel(), count, increasing=True)
    return (powers @ _from_powers(count)).reshape(*s.shape, count)


def _transform(tensors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Apply matrices[box, axis], of shape (new, old), along each axis of the flattened tensors."""
    count, dimension, new, old = matrices.shape
    size = tensors.shape[1]
    for axis in range(dimension):
        size = size // old * new
        rows = tensors.reshape(count, old, size // new).swapaxes(1, 2)
        tensors = (rows @ matrices[:, axis].swapaxes(1, 2)).reshape(count, size)
    return tensors


@dataclass(frozen=True)
class Boxes:
    """Boxes in the unit cubes of the elements `owner`, from `low` to `low + size`."""

    owner: np.ndarray
    low: np.ndarray
    size: np.ndarray

    def __getitem__(self, which: np.ndarray | slice) -> "Boxes":
        return Boxes(self.owner[which], self.low[which], self.size[which])

    def __len__(self) -> int:
        return len(self.owner)

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """The cube's coordinates of `nodes` in (0, 1), with the axes (box, axis, node)."""
        return self.low[..., None] + self.size[..., None] * nodes

    def divided(self, parts: np.ndarray) -> "Boxes":
        """Each box cut into parts[box, axis] equal parts along each axis."""
        counts = parts.prod(axis=1)
        parent = np.repeat(np.arange(len(self)), counts)
        number = np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]
        strides = (np.cumprod(parts, axis=1) // parts)[parent]
        size = (self.size / parts)[parent]
        low = self.low[parent] + size * (number[:, None] // strides % parts[parent])
        return Boxes(self.owner[parent], low, size)


@dataclass(frozen=True)
class Integrals:
    """For each element: ∫ f φ_i, ∫ |f|, ∫ excess, the largest excess met, and the error left."""

    moments: np.ndarray
    size: np.ndarray
    mass: np.ndarray
    peak: np.ndarray
    doubt: np.ndarray


class Subdivision:
    """The profile f on some `elements` of a support, which are numbered from 0 here."""

    def __init__(self, support: Support, elements: np.ndarray, profile: Profile) -> None:
        self.support, self.elements, self.profile = support, elements, profile
        self.comm, self.dimension = support.comm, support.dimension
        sampler, count = support.sampler, len(elements)
        self.whole = Boxes(
            np.arange(count), np.zeros((count, self.dimension)), np.ones((count, self.dimension))
        )
        # Position and Jacobian are polynomials on the cube, kept as values at Gauss's nodes.
        self._order = sampler.shape.degree + 2 - sampler.is_affine
        s = lattice(gauss(self._order)[0], self.dimension)
        x = support.points(s, elements)
        self._origin, self._reach = x[..., 0], np.abs(x).max(axis=(0, 2), initial=0)
        self._geometry = np.stack([*(x - x[..., :1]), support.jacobians(s, elements)], axis=-1)

    def search(self, excess: Excess, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Follow the boxes whose bounds allow a much higher excess than is `known`. Collective.

        Gives for each element the highest excess met, and the highest bound that was not refuted.
        """
        boxes, peak, unrefuted = self.whole, known.copy(), np.zeros(len(known))
        while active := self.comm.allreduce(len(np.unique(boxes.owner))):
            corners = self._map(boxes, np.array([0.0, 1.0]))[0]
            middle = self.profile.values(corners.mean(axis=2))
            np.maximum.at(peak, boxes.owner, excess(boxes.owner, middle, middle))
            bound = excess(boxes.owner, *self.profile.bounds(*self.support.box(corners)))
            bound[bound <= 4 * peak[boxes.owner]] = 0
            order = np.lexsort((-bound, boxes.owner))
            boxes, bound, parts = boxes[order], bound[order], self._parts(boxes, corners)[order]
            rank = np.arange(len(boxes)) - np.searchsorted(boxes.owner, boxes.owner)
            goes_on = (rank <= SEARCHED_BOXES // active) & (parts.max(axis=1) > 1) & (bound > 0)
            np.maximum.at(unrefuted, boxes.owner[~goes_on], bound[~goes_on])
            boxes = boxes[goes_on].divided(parts[goes_on])
        return peak, unrefuted

    def integrate(self, excess: Excess, height: float, most_boxes: int) -> Integrals:
        """Divide the boxes with large errors, while there are at most `most_boxes`. Collective.

        In the error that is left, no bound counts for more than the excess `height`.
        """
        count, boxes = len(self.elements), self.whole
        if not self.profile.has_bounds:  # only close samples can find the datum
            each = most_boxes / 4 / self.comm.allreduce(count)
            parts = np.clip(int(each ** (1 / self.dimension)), 1, 64)
            boxes = boxes.divided(np.full(boxes.low.shape, parts))
        nodes = self.support.space.degree + 1
        totals = np.zeros((count, 2 + nodes**self.dimension))
        peak, doubt = np.zeros(count), np.zeros(count)
        while self.comm.allreduce(len(boxes)):
            with together(self.comm):
                starts = range(0, max(len(boxes), 1), BLOCK)
                blocks = [self._sample(boxes[i : i + BLOCK], excess, nodes) for i in starts]
            sums, peaks, rough, unmet, volume, parts = map(
                np.concatenate, zip(*blocks, strict=True)
            )
            np.maximum.at(peak, boxes.owner, peaks)
            mass = totals[:, 1] + np.bincount(boxes.owner, sums[:, 1], count)
            # The floor stops the division of rounding errors.
            allowed = np.maximum(TOLERANCE * largest(self.comm, mass), 1e-12 * sums[:, 0])
            is_open = rough + volume * np.minimum(unmet, 1e200) > allowed
            goes_on = is_open & (parts.max(axis=1) > 1)
            (coming,) = summed(self.comm, np.array([parts[goes_on].prod(axis=1).sum()]))
            goes_on &= coming <= most_boxes
            left = is_open & ~goes_on
            errors = rough + volume * np.minimum(unmet, height)
            doubt += np.bincount(boxes.owner[left], errors[left], count)
            np.add.at(totals, boxes.owner[~goes_on], sums[~goes_on])
            boxes = boxes[goes_on].divided(parts[goes_on])
        moments = self._moments(totals[:, 2:], nodes)
        return Integrals(moments, totals[:, 0], totals[:, 1], peak, doubt)

    def is_smooth(self, least: np.ndarray, most: np.ndarray, tolerance: float) -> np.ndarray:
        """Whether samples explain these extremes, and two rules agree to a share of f's range."""
        _, fine, weights, gap = self._two_rules(self.whole)
        is_close = gap <= tolerance * np.ptp(fine, axis=1) * weights.sum(axis=1)
        return is_close & (_unsampled(fine, least, most) == 0)

    def long_axes(self) -> np.ndarray:
        """For each element and axis of its cube, whether to cut that axis to follow the datum."""
        return self._parts(self.whole, self._map(self.whole, np.array([0.0, 1.0]))[0]) > 1

    def _sample(self, boxes: Boxes, excess: Excess, nodes: int) -> tuple[np.ndarray, ...]:
        """For each box: its integrals, largest excess, two errors, volume, and how to divide it.

        The integrals are of |f|, the excess, and f times each Lagrange polynomial on the cube.
        The errors are the gap between two Gauss rules, and the height that both may miss.
        """
        s, fine, weights, gap = self._two_rules(boxes)
        amounts, beyond = fine * weights, excess(boxes.owner[:, None], fine, fine)
        sums = np.column_stack([
            np.abs(amounts).sum(axis=1),
            (beyond * weights).sum(axis=1),
            _transform(amounts, _lagrange(nodes, s).swapaxes(2, 3)),
        ])  # fmt: skip
        corners, unmet = self._map(boxes, np.array([0.0, 1.0]))[0], np.zeros(len(boxes))
        if self.profile.has_bounds:
            unmet = _unsampled(fine, *self.profile.bounds(*self.support.box(corners)))
        parts = self._parts(boxes, corners)
        return sums, beyond.max(axis=1), gap, unmet, weights.sum(axis=1), parts

    def _two_rules(self, boxes: Boxes) -> tuple[np.ndarray, ...]:
        """Gauss's rule of three nodes, and how far that of two nodes is from it."""
        (s, fine, weights), (_, coarse, others) = (self._gauss(boxes, count) for count in (3, 2))
        level = fine[:, :1]  # on curved cells, the rules differ even for a constant
        gap = ((fine - level) * weights).sum(axis=1) - ((coarse - level) * others).sum(axis=1)
        # Across a jump the two sums can agree by chance, but not the values point by point.
        between = reduce(np.kron, [_lagrange(3, gauss(2)[0])] * self.dimension)
        misfit = (np.abs(coarse - fine @ between.T) * others).sum(axis=1)
        return s, fine, weights, np.maximum(np.abs(gap), misfit / 50)

    def _gauss(self, boxes: Boxes, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes on each axis, the values and the physical weights of a product rule."""
        nodes, weights = gauss(count)
        s, (x, jacobian) = boxes.at(nodes), self._map(boxes, nodes)
        factors = boxes.size[..., None] * weights
        if self.support.is_simplex:
            factors = factors * (1 - s) ** np.arange(self.dimension)[::-1, None]
        product = reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), a.shape[1] * count),
            factors.swapaxes(0, 1),
        )
        measure = product * jacobian * self.support.sampler.radial_weight(x)
        return s, np.nan_to_num(self.profile.values(x)), measure

    def _map(self, boxes: Boxes, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and the Jacobian at the product of `nodes` in each box."""
        _, points, rows = self._geometry.shape
        tensors = self._geometry[boxes.owner].reshape(len(boxes), points * rows)
        found = _transform(tensors, _lagrange(self._order, boxes.at(nodes)))
        found = found.reshape(len(boxes), rows, len(nodes) ** self.dimension).swapaxes(0, 1)
        return self._origin[:, boxes.owner, None] + found[:-1], found[-1]

    def _parts(self, boxes: Boxes, corners: np.ndarray) -> np.ndarray:
        """Into how many parts to cut each axis: the long ones only, so that boxes stay round."""
        corners = corners[self.profile.axes(len(corners))]  # a flat layer is cut across only
        corners = corners.reshape(*corners.shape[:2], *[2] * self.dimension)
        others = (0, *range(2, corners.ndim))
        edges = [np.abs(np.diff(corners, axis=axis)).max(axis=others) for axis in others[1:]]
        lengths = np.column_stack(edges)
        longest = lengths.max(axis=1, keepdims=True)
        is_long = (lengths > 0.5773 * longest) & (
            longest > SMALLEST * self._reach[boxes.owner, None]
        )
        return np.where(is_long, 16 if self.dimension == 1 else 2, 1)

    def _moments(self, weights: np.ndarray, nodes: int) -> np.ndarray:
        """∫ f φ_i = Σ_q φ_i(s_q) ∫ f ℓ_q, since φ_i is a polynomial on the cube too."""
        support, s = self.support, lattice(gauss(nodes)[0], self.dimension)
        moments = np.zeros((len(weights), support.sampler.element.dim))
        for side, which in support.by_side(self.elements):
            basis = tabulate(support.sampler.element, support.reference(s, side))[0]
            moments[which] = weights[which] @ basis
        return moments


def _unsampled(values: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """How far the bounds lie beyond each row of `values`, by more than its slope explains."""
    low, high = values.min(axis=1), values.max(axis=1)
    with np.errstate(invalid="ignore"):
        return np.fmax(np.fmax(most - high, low - least) - 2 * (high - low), 0)
