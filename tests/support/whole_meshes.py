"""Whole meshes of every shape and degree, and ways to vary them."""

import itertools
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fcn_fem.mesh import box
from fcn_fem.mesh.shapes import CUBE, DIMENSION, facet_corners, lagrange, nearest
from fcn_fem.mesh.transfer import collect
from support.paths import MESHES

SHAPES = [*DIMENSION][1:]
FILES = [path.stem for path in sorted(MESHES.glob("*_[123].msh")) if path.stem[:-2] in SHAPES]


def whole_of(domain):
    return collect(domain.mesh, domain.regions, domain.boundaries)


def whole_box(shape, divisions, size=1.0, origin=0.0):
    n = DIMENSION[shape]
    return whole_of(
        box([divisions] * n, [size] * n, origin=[origin] * n, cell=shape, comm=MPI.COMM_SELF)
    )


def shuffled(whole, seed=0):
    """The same mesh with each cell turned or mirrored at random."""
    shape, n = whole.shape, DIMENSION[whole.shape]
    x = lagrange(shape, whole.degree).points
    if shape in CUBE.values():
        flips = list(itertools.product([0, 1], repeat=n))
        images = [abs(f - x[:, p]) for p in itertools.permutations(range(n)) for f in flips]
    else:
        weights = np.column_stack([x, 1 - x.sum(axis=1)])
        images = [weights[:, p[:n]] for p in itertools.permutations(range(n + 1))]
    turns = nearest(np.array(images), x)
    turns = turns[np.random.default_rng(seed).integers(len(turns), size=len(whole.cells))]
    facets = facet_corners(shape)
    was = nearest(np.sort(turns[:, facets]), np.sort(facets))
    was = (was + len(facets) * np.arange(len(was))[:, None]).ravel()
    boundaries = [g.holding(np.flatnonzero(np.isin(was, g.entities))) for g in whole.boundaries]
    return replace(whole, cells=np.take_along_axis(whole.cells, turns, 1), boundaries=boundaries)


def no_halvings(whole):
    return np.zeros((len(whole.cells), DIMENSION[whole.shape]), dtype=int)


def random_halvings(whole, seed=0):
    random = np.random.default_rng(seed)
    halvings = no_halvings(whole)
    for cell in random.choice(len(halvings), 2, replace=False):
        halvings[cell] = random.integers(3, size=halvings.shape[1])
        halvings[cell, 0] += not halvings[cell].any()
    return halvings
