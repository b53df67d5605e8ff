"""The two inequalities behind stability: the energy inequality and the bounds on P."""

import math
from typing import Any

import numpy as np

from fcn_fem.analysis.arguments import dense_levels, samples, theory_order
from fcn_fem.analysis.checks import Check, compare
from fcn_fem.analysis.convolution import accumulate, kernels, level_weights
from fcn_fem.analysis.properties import kernel_checks, measured_pi_a
from fcn_fem.errors import InputError, positive
from fcn_fem.time.kernels import Kernel
from fcn_fem.time.schemes import Scheme, scheme_named


def energy_inequality(
    values: Any, levels: Any, alpha: float, scheme: str | Scheme = "alikhanov"
) -> Check:
    """Corollary 2.3 for `values`: a number or a vector at each level, in the Euclidean norm."""
    levels, orders, scheme = (
        dense_levels(levels),
        Kernel.of(theory_order(alpha)),
        scheme_named(scheme),
    )
    vectors = samples("values", values, len(levels), "level").reshape(len(levels), -1)
    vectors = np.ldexp(vectors, -np.frexp(np.abs(vectors).max(initial=0))[1])  # squares stay finite
    oldest = kernels(levels, orders, scheme)[:, 0].copy()
    weights = level_weights(levels, orders, scheme)

    # Summed by parts, twice the gap between the sides is −Σ weight_k |v^k − v^(n−θ)|², whose terms
    # are as small as the gap. The sides themselves can agree to every digit.
    against, towards = np.zeros((2, len(weights)))
    for row, offset in enumerate(orders.offsets(np.diff(levels), scheme)):
        newest = vectors[row + 1]
        distances = (vectors[: row + 2] - newest) + offset * (newest - vectors[row])
        terms = np.append(-oldest[row], weights[row, : row + 1]) * (distances**2).sum(axis=1)
        against[row], towards[row] = terms[terms > 0].sum(), -terms[terms < 0].sum()
    return compare("⟨D v, v^(n−θ)⟩ ≥ D |v|² / 2", against, towards, np.arange(1, len(levels)))


def complementary_bounds(
    levels: Any, alpha: float, scheme: str | Scheme = "alikhanov", *, pi_a: float | None = None
) -> tuple[Check, Check]:
    """The paper's two bounds on sums of P, for m = 0 and m = 1.

    `pi_a` defaults to the measured π_A, which makes the bounds as tight as the theory allows.
    """
    levels, alpha, scheme = dense_levels(levels), theory_order(alpha), scheme_named(scheme)
    if pi_a is not None:
        pi_a = positive("pi_a", pi_a)
    elif math.isinf(pi_a := measured_pi_a(kernel_checks(levels, alpha, scheme))):
        raise InputError(
            f"pi_a: got None, expected a number, because A1 does not hold for {scheme.name!r} on "
            "this grid and so there is none to measure"
        )
    weights, powers = level_weights(levels, Kernel.of(alpha), scheme), levels[1:] ** alpha
    singular = accumulate(weights, 1 / powers) / math.gamma(1 - alpha)
    plain, integral = accumulate(weights, np.ones(len(powers))), powers / math.gamma(1 + alpha)
    steps = np.arange(1, len(levels))
    return (
        compare("Σ P ω_(1−α)(t_j) ≤ π_A", singular, pi_a, steps),
        compare("Σ P ≤ π_A ω_(1+α)(t_n)", plain, pi_a * integral, steps),
    )
