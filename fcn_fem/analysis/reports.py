"""Everything that the theory says about one grid, gathered for printing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fcn_fem.analysis import properties
from fcn_fem.analysis.arguments import dense_levels, theory_order
from fcn_fem.analysis.checks import Check
from fcn_fem.analysis.convergence import apparent_grading, best_order, grading_constant
from fcn_fem.errors import InputError, finite, positive
from fcn_fem.time.schemes import Scheme, scheme_named


@dataclass(frozen=True)
class Report:
    """What `report` found. Print it, or read its fields.

    `checks` has "A1" and "A2"; for Alikhanov's scheme "M1", "I upper", "I lower", "II" and "III";
    and "step limit" if κ > 0. `step_limit` is inf if κ ≤ 0, and None if no theorem gives one.
    `largest_ratio` is ρ (0 for a single step), and `grading_constant` is the C_γ of M2.
    """

    scheme: str
    alpha: float
    kappa: float
    sigma: float
    gamma: float
    steps: int
    end: float
    largest_step: float
    largest_ratio: float
    grading_constant: float
    pi_a: float
    step_limit: float | None
    optimal_grading: float
    predicted_order: float
    checks: dict[str, Check]

    def __str__(self) -> str:
        limit = "unknown, because A1 and A2 do not both hold"
        if self.step_limit is not None:
            limit = (
                f"{self.step_limit:.4g} (sufficient, not necessary)" if self.kappa > 0 else "none"
            )
        proof = "" if self.scheme in ("alikhanov", "l1") else " (no theorem covers this scheme)"
        facts = {
            "largest step": f"{self.largest_step:.4g}",
            f"step limit for κ = {self.kappa:g}": limit,
            "largest step ratio ρ": f"{self.largest_ratio:.4g}",
            "measured π_A": f"{self.pi_a:.4g}",
            f"M2 constant for γ = {self.gamma:.4g}": f"{self.grading_constant:.4g}",
            f"optimal γ for σ = {self.sigma:g}": f"{self.optimal_grading:.4g}",
            f"predicted order for γ = {self.gamma:.4g}": f"{self.predicted_order:.4g}{proof}",
        }
        title = f"Scheme {self.scheme}, α = {self.alpha:g}, {self.steps} steps to t = {self.end:g}"
        lines = [title, *(f"  {name:<31} {fact}" for name, fact in facts.items()), ""]
        return "\n".join(lines + [f"  {name:<11} {check}" for name, check in self.checks.items()])


def report(
    levels: Any,
    alpha: float,
    scheme: str | Scheme = "alikhanov",
    *,
    kappa: float = 0.0,
    sigma: float | None = None,
    gamma: float | None = None,
) -> Report:
    """Test a grid against the paper's conditions, for a solution like t^σ.

    `sigma` defaults to α, as for smooth initial data and no source. The grading `gamma` defaults to
    that of the first two levels, which is exact for graded and two-part grids.
    """
    levels, alpha, scheme = dense_levels(levels), theory_order(alpha), scheme_named(scheme)
    kappa, sigma = finite("kappa", kappa), alpha if sigma is None else positive("sigma", sigma)
    gamma = apparent_grading(levels) if gamma is None else finite("gamma", gamma)
    if gamma < 1:
        raise InputError(f"gamma: got {gamma:g}, expected 1 (uniform) or more")

    checks = properties.kernel_checks(levels, alpha, scheme)
    pi_a = limiting_pi_a = properties.measured_pi_a(checks)
    covered = scheme == properties.ALIKHANOV
    if covered:
        checks = {"M1": properties.ratio_check(levels), **checks}
        limiting_pi_a = max(pi_a, properties.PROVEN_PI_A)
    limit = None
    if (checks["A1"] and checks["A2"]) or (covered and not checks["M1"].fails):
        limit, within = properties.step_check(levels, alpha, 4 * limiting_pi_a * max(kappa, 0))
        if kappa > 0:
            checks["step limit"] = within

    # Every scheme starts with a straight line, so smoothness beyond t² gains nothing.
    best, smoothness = best_order(alpha, scheme), min(sigma, 2.0)
    return Report(
        scheme=scheme.name,
        alpha=alpha,
        kappa=kappa,
        sigma=sigma,
        gamma=gamma,
        steps=len(levels) - 1,
        end=float(levels[-1]),
        largest_step=float(np.diff(levels).max()),
        largest_ratio=float(properties.step_ratios(levels).max(initial=0)),
        grading_constant=grading_constant(levels, gamma),
        pi_a=pi_a,
        step_limit=limit,
        optimal_grading=max(1.0, best / smoothness),
        predicted_order=min(gamma * smoothness, best),
        checks=checks,
    )
