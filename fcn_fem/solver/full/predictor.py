"""A first guess of a step's increment, by extrapolating the last levels."""

from mpi4py import MPI

import numpy as np

from fcn_fem.parallel import summed

GRADING = 3  # u is smoother in t^(1/3) than in t, and graded levels are about even in it
SAMPLES = 4096  # entries, by which the degree is chosen


def predicted(
    comm: MPI.Comm, owned: int, increments: np.ndarray, levels: np.ndarray, t: float
) -> np.ndarray:
    """The increment up to `t`, from the last `increments` and the `levels` that bound them.

    The levels are expanded in their orthogonal polynomials, short of the least term. That is a fit
    by least squares, which magnifies what each solve has left far less than interpolation does,
    and its degree falls by itself after a jump. Collective.
    """
    count = len(increments)
    if count < 3:
        return np.zeros(increments.shape[1])
    with np.errstate(all="ignore"):
        s = np.expm1(np.log1p((np.append(levels, t) - t) / t) / GRADING)
        powers = np.vander(1 - 2 * s / s[0], count + 1, increasing=True)
        q, r = np.linalg.qr(powers[:-1])
        # Row k is the term of degree k, as weights of the levels and then of the increments.
        of_levels = (q * np.linalg.solve(r.T, powers[-1])).T
        terms = -np.cumsum(of_levels, axis=1)[:, :-1]
        rows = increments[:, : owned : 1 + 2 * (owned // (2 * SAMPLES))]
        values = terms[1:] @ rows
        sizes = summed(comm, np.einsum("ij,ij->i", values, values))
    if not np.isfinite(sizes).all():
        return np.zeros(increments.shape[1])
    degree = count if sizes.argmin() == count - 1 else sizes.argmin()
    return terms[: degree + 1].sum(axis=0) @ increments
