"""The discrete kernels from their definition, in high precision."""

import mpmath
import numpy as np

from fcn_fem.time.grids import graded

precisely = mpmath.workdps(150)
GRIDS = {
    "graded from 1e-30": graded(1, 10, 30),
    "a jump from 1e-30": np.array([0, 1e-30, 4e-30, 1, 2, 2.6, 3, 9]),
    "shrinking fast": np.cumsum([0, 1e-30, 1, 0.4, 0.1, 1e-4, 1e-9, 3, 1e-3]),
    "uniform in seconds": np.linspace(0, 1e7, 8),
}


def omega(beta, t):
    return t ** (beta - 1) * mpmath.rgamma(beta) if t > 0 else 0


def moments(start, stop, time, alpha):
    """The integrals of ω_(1−α)(time − s), and of it times s − midpoint, over one interval."""
    top, middle = min(stop, time), (start + stop) / 2
    far, near = omega(2 - alpha, time - start), omega(2 - alpha, time - top)
    ends = (start - middle) * far - (top - middle) * near
    return far - near, ends + omega(3 - alpha, time - start) - omega(3 - alpha, time - top)


@precisely
def exact_kernels(levels, alpha, scheme, offsets=None):
    """An array of mpmath numbers, laid out as the kernels are."""
    t, alpha = [mpmath.mpf(level) for level in levels], mpmath.mpf(alpha)
    steps = np.diff(t)
    kernels = np.zeros((len(steps), len(steps)), dtype=object)
    if offsets is None:
        offsets = [alpha / 2 if scheme == "alikhanov" else 0] * len(steps)
    for n, offset in enumerate(offsets):
        for k in range(n + 1):
            mean, moment = moments(t[k], t[k + 1], t[n + 1] - offset * steps[n], alpha)
            kernels[n, k] += mean / steps[k]
            if (scheme != "l1" and k < n) or (scheme == "l1-2" and n > 0):
                left = min(k, n - 1)  # the quadratic spans this interval and the next
                curvature = 2 * moment / (steps[left] + steps[left + 1])
                kernels[n, left] -= curvature / steps[left]
                kernels[n, left + 1] += curvature / steps[left + 1]
    return kernels
