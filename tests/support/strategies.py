"""Orders and grids for Hypothesis to draw, and a scalar equation to march on them."""

import numpy as np
from hypothesis import strategies as st

from fcn_fem import analysis


def from_ratios(ratios, end=1.0):
    levels = np.cumsum([0, *np.cumprod([1, *(1 / np.array(ratios, dtype=float))])])
    return end * levels / levels[-1]


ALPHAS = st.floats(0.01, 0.99)

RATIOS = st.one_of(st.just(7 / 4), st.floats(0.3, 7 / 4), st.floats(-4, 0).map(lambda x: 10**x))

M1_GRIDS = st.builds(
    from_ratios, st.lists(RATIOS, min_size=1, max_size=14), st.sampled_from([1e-6, 1, 1e7])
)


def march(levels, alpha, rate, source, initial=1.0, scheme="alikhanov", offset=None):
    """The scheme's solution of D^α v = rate·v + source, with the source given for each step."""
    kernels, values = analysis.kernels(levels, alpha, scheme), [initial]
    offset = alpha / 2 if offset is None else offset
    for n, row in enumerate(kernels):
        load = source[n] + rate * values[-1] - row[:n] @ np.diff(values)
        values.append(values[-1] + load / (row[n] - (1 - offset) * rate))
    return np.array(values)
