"""A first guess of a step's increment, by extrapolating the last levels."""

from functools import lru_cache

from mpi4py import MPI

import numpy as np

from fcn_fem.parallel import summed

GRADING = 3  # u is smoother in t^(1/3) than in t, and graded levels are about even in it
NEARLY_STRAIGHT = 0.02  # of t: over a shorter span t itself serves, and even steps share weights
SAMPLES = 512  # entries, by which the degree is chosen


def predicted(comm: MPI.Comm, increments: np.ndarray, levels: np.ndarray, t: float) -> np.ndarray:
    """The increment up to `t`, from the last owned `increments` and the `levels` around them.

    The levels are expanded in their orthogonal polynomials, short of the least term. That is a fit
    by least squares, which magnifies what each solve has left far less than interpolation does,
    and its degree falls by itself after a jump. Collective.
    """
    count = len(increments)
    if count < 3:
        return np.zeros(increments.shape[1])
    with np.errstate(all="ignore"):
        s = (levels - t) / t
        s = s if s[0] > -NEARLY_STRAIGHT else np.expm1(np.log1p(s) / GRADING)
        terms = _terms((s / s[0]).round(11).tobytes())
        values = terms[1:] @ increments[:, :: 1 + 2 * (increments.shape[1] // (2 * SAMPLES))]
        sizes = summed(comm, (values * values).sum(axis=1))
    if not sizes.sum() < np.inf:
        return np.zeros(increments.shape[1])
    degree = count if (least := sizes.argmin()) == count - 1 else least
    return terms[: degree + 1].sum(axis=0) @ increments


@lru_cache(maxsize=16)
def _terms(places: bytes) -> np.ndarray:
    """Row k has the increments' weights in the term of degree k at 0, for levels from 1 down."""
    from scipy.linalg.lapack import dgeqrf, dorgqr, dtrtrs  # slow to load, and few runs need it

    s = np.frombuffer(places)
    packed, reflectors = dgeqrf(np.vander(1 - 2 * s, increasing=True))[:2]
    at_zero = dtrtrs(packed, np.ones(len(s)), trans=1)[0]
    return -np.cumsum((dorgqr(packed, reflectors)[0] * at_zero).T, axis=1)[:, :-1]
