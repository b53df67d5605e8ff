"""Answers that the solver did not produce, and ways to compare with them."""

from mpi4py import MPI

import mpmath
import numpy as np
import pymittagleffler

COMM = MPI.COMM_WORLD


def mittag_leffler(alpha, z):
    z = np.asarray(z, dtype=float)
    if alpha == 1:
        return np.exp(z)
    return pymittagleffler.mittag_leffler(np.append(z, 0j), alpha, 1.0).real[:-1].reshape(z.shape)


def invert(transform, t):
    """The function of time whose Laplace transform is given."""
    return float(mpmath.invertlaplace(transform, t, method="talbot"))


def sine_series(coefficient, alpha, x, t, modes=2000):
    """The solution on (0, 1), held at zero, that starts as Σ coefficient(k) sin(kπx)."""
    k = np.arange(1, modes + 1)
    amplitudes = coefficient(k) * mittag_leffler(alpha, -((k * np.pi) ** 2) * t**alpha)
    return np.sin(np.pi * np.outer(x, k)) @ amplitudes


def orders(errors):
    """The observed orders, for errors under successive halving."""
    errors = np.abs(errors)
    return np.log2(errors[:-1] / errors[1:])


def nodal(u):
    """All nodes' coordinates and values, on every rank, in an order that no partition changes."""
    space = u.function_space
    owned = space.dofmap.index_map.size_local
    local = np.column_stack([space.tabulate_dof_coordinates()[:owned], u.x.array[:owned]])
    table = np.vstack(space.mesh.comm.allgather(local))
    keys = np.round(table[:, :3] / np.abs(table[:, :3]).max() * 123456.789)
    table = table[np.lexsort(keys.T)]
    return table[:, :3], table[:, 3]


def largest_gap(first, second, weights=1.0):
    """The largest nodal distance between two runs at any level, over the largest nodal norm."""
    gap = size = 0.0
    for a, b in zip(first, second, strict=True):
        assert a.t == b.t
        owned = a.u.function_space.dofmap.index_map.size_local
        u, v = ((weights * step.u.x.array)[:owned] for step in (a, b))
        squares = COMM.allreduce(np.array([(u - v) @ (u - v), v @ v]))
        assert np.isfinite(squares).all()
        gap, size = max(gap, squares[0]), max(size, squares[1])
    return np.sqrt(gap / size) if gap else 0.0


def random_levels(seed, steps, end=1.0):
    """Steps that wander, and now and then shrink by the full 4/7."""
    growth = np.exp(np.random.default_rng(seed).uniform(-0.7, 0.8, steps)).clip(4 / 7)
    levels = np.append(0, np.cumsum(np.cumprod(growth)))
    return levels * (end / levels[-1])
