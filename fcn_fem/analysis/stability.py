"""The discrete Grönwall bound, and the stability bound that follows from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcn_fem.analysis import properties
from fcn_fem.analysis.arguments import dense_levels, sizes, theory_order
from fcn_fem.analysis.checks import Check, compare
from fcn_fem.analysis.convolution import accumulate, level_weights, offset_times
from fcn_fem.errors import InputError, finite, warn
from fcn_fem.special import log_mittag_leffler
from fcn_fem.time.kernels import Kernel
from fcn_fem.time.schemes import Scheme, scheme_named


@dataclass(frozen=True, eq=False)
class Bound:
    """Two upper bounds with one entry a level, 0 included, held as natural logarithms.

    The sharp form sums the forcing against P, and the simple form takes its weighted maximum.
    `unmet` names the hypotheses of the theorem that the grid breaks; if any, nothing is proven.
    """

    log_sharp: np.ndarray
    log_simple: np.ndarray
    unmet: tuple[str, ...]

    @property
    def sharp(self) -> np.ndarray:
        """The sharp form itself, or inf where it overflows."""
        return _exp(self.log_sharp)

    @property
    def simple(self) -> np.ndarray:
        """The simple form itself, or inf where it overflows."""
        return _exp(self.log_simple)

    def check(self, norms: Any) -> Check:
        """Whether `norms`, one a level, stay under the sharp form."""
        norms = sizes("norms", norms, len(self.log_sharp), "level")
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.where(norms > 0, np.log(norms) - self.log_sharp, -np.inf)
        shares = np.exp(np.minimum(excess, 700))
        return compare("the norm is under its bound", shares, 1.0, np.arange(len(norms)))


def gronwall_bound(
    levels: Any,
    alpha: float,
    scheme: str | Scheme = "alikhanov",
    *,
    initial: float,
    forcing: Any = 0.0,
    rate: float = 0.0,
) -> Bound:
    """Theorem 1.1, with the grid's own ρ and π_A. It warns if the grid breaks a hypothesis.

    It bounds any v ≥ 0 with D(v²) ≤ λ (v^(n−θ))² + v^(n−θ) ξ^n. `initial` is v^0, `rate` is λ,
    and `forcing` is ξ: a number, or one for each step.
    """
    levels, alpha, scheme = dense_levels(levels), theory_order(alpha), scheme_named(scheme)
    initial, rate = _size("initial", initial), _size("rate", rate)
    forcing = sizes("forcing", forcing, len(levels) - 1, "step")
    checks = properties.kernel_checks(levels, alpha, scheme)
    if math.isinf(pi_a := properties.measured_pi_a(checks)):
        raise InputError(
            f"levels: got a grid on which A1 does not hold for {scheme.name!r} (at n, k = "
            f"{checks['A1'].index}), expected positive kernels: the bound needs a finite π_A"
        )
    _, within = properties.step_check(levels, alpha, 2 * pi_a * rate)
    growth = 2 * properties.step_ratios(levels).max(initial=1) * pi_a * rate
    hypotheses = {"A2": checks["A2"], "step limit": within}
    return _bound(levels, alpha, scheme, initial, forcing, growth, pi_a, hypotheses)


def stability_bound(
    levels: Any,
    alpha: float,
    *,
    initial: float,
    source: Any | Callable[[float], float] = 0.0,
    kappa: float = 0.0,
) -> Bound:
    """Theorem 2.4: a bound on the L2 norm of the solution by Alikhanov's scheme.

    `initial` is the norm of the discrete initial value. `source` is the norm of f: a number, a
    function of time, or one value for each t_(n−θ). It warns if the grid breaks a hypothesis.
    """
    levels, alpha = dense_levels(levels), theory_order(alpha)
    initial, kappa = _size("initial", initial), max(finite("kappa", kappa), 0.0)
    if callable(source):
        source = [source(time) for time in offset_times(levels, alpha / 2)]
    forcing = 2 * sizes("source", source, len(levels) - 1, "step")
    _, within = properties.step_check(levels, alpha, 11 * kappa)
    hypotheses = {"M1": properties.ratio_check(levels), "step limit": within}
    # The theorem rounds its constants up: 77/4 to 20, and π_A to 3.
    return _bound(levels, alpha, properties.ALIKHANOV, initial, forcing, 20 * kappa, 3, hypotheses)


def _bound(
    levels: np.ndarray,
    alpha: float,
    scheme: Scheme,
    initial: float,
    forcing: np.ndarray,
    growth: float,
    pi_a: float,
    hypotheses: dict[str, Check],
) -> Bound:
    unmet = tuple(name for name, check in hypotheses.items() if check.fails)
    if unmet:
        places = (f"{name} at step {hypotheses[name].index[0]}" for name in unmet)
        warn(f"the bound is not proven for this grid, which breaks: {', '.join(places)}")
    powers = levels**alpha
    log_factor = math.log(2) + log_mittag_leffler(alpha, growth * powers)

    def logarithm(loads: np.ndarray) -> np.ndarray:
        data = initial + np.maximum.accumulate(np.append(0.0, loads))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(data > 0, log_factor + np.log(data), -np.inf)

    sharp = accumulate(level_weights(levels, Kernel.of(alpha), scheme), forcing)
    simple = pi_a * math.gamma(1 - alpha) * powers[1:] * forcing
    return Bound(logarithm(sharp), logarithm(simple), unmet)


def _size(name: str, value: float) -> float:
    if finite(name, value) < 0:
        raise InputError(f"{name}: got {value!r}, expected 0 or more")
    return float(value)


def _exp(logarithms: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(logarithms)
