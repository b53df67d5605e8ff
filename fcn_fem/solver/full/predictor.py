"""A first guess of a step's increment, by extrapolating the last levels."""

from mpi4py import MPI

import numpy as np

from fcn_fem.parallel import summed

GRADING = 3  # u is smoother in t^(1/3) than in t, and graded levels are about even in it


def predicted(
    comm: MPI.Comm, owned: int, increments: np.ndarray, levels: np.ndarray, t: float
) -> np.ndarray:
    """The increment up to `t`, from the last `increments` and the `levels` that bound them.

    It is Newton's interpolation series from the last level backwards, up to its least term. So
    the order falls by itself after a jump, and where the levels are noisy. Collective.
    """
    count = len(increments)
    with np.errstate(all="ignore"):
        s = np.expm1(np.log1p((levels[::-1] - t) / t) / GRADING)  # 0 at t
        gaps = s[None, :] - s[:, None]
        np.fill_diagonal(gaps, 1.0)
        # Row k − 1 is the term of order k, as weights of the levels and then of the increments.
        of_levels = np.tril(np.cumprod(-s[:-1])[:, None] / np.cumprod(gaps, axis=0)[1:], 1)
        terms = -np.cumsum(of_levels[:, :0:-1], axis=1)
        rows = increments[:, :owned]
        sizes = np.abs(((terms @ summed(comm, rows @ rows.T)) * terms).sum(axis=1))
    if not count or not np.isfinite(sizes).all():
        return np.zeros(increments.shape[1])
    return terms[: sizes.argmin() + 1].sum(axis=0) @ increments
