"""Intervals and tests, from the linearised model at the optimum."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fcn_fem.studies.fitting.optimiser import Tangent

QUANTILE = 0.975  # of a two-sided 95% interval
IMPLAUSIBLE = 0.01  # the chance below which a misfit contradicts the standard deviations


@dataclass(frozen=True, eq=False)
class Spread:
    """The 95% half-widths of the coordinates, and their correlations.

    `uses_deviations` tells whether they rest on the given deviations or on the residuals.
    """

    half_widths: np.ndarray
    correlations: np.ndarray
    uses_deviations: bool


def spread_of(tangent: Tangent, has_deviations: bool) -> Spread:
    covariance = tangent.inverse @ tangent.inverse.T
    errors = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.clip(covariance / np.outer(errors, errors), -1, 1)
    if has_deviations and special.chdtrc(tangent.freedom, tangent.misfit) > IMPLAUSIBLE:
        return Spread(special.ndtri(QUANTILE) * errors, correlations, True)
    return Spread(_from_the_residuals(tangent), correlations, False)


def _from_the_residuals(tangent: Tangent) -> np.ndarray:
    """Half-widths that hold whether the noise is constant or grows with the signal.

    Each residual stands for the noise of its own point (the HC2 estimate), and the degrees of
    freedom are Satterthwaite's, which fall when few points decide a value.
    """
    jacobian, inverse = tangent.jacobian, tangent.inverse
    leverages = np.einsum("ij,ji->i", jacobian, inverse)
    # A point that the fit must pass through shows no noise, so it takes the others' mean.
    is_pinned, slack = leverages > 0.999, np.maximum(1 - leverages, 1e-3)
    variances = np.where(is_pinned, tangent.misfit / tangent.freedom, tangent.residuals**2 / slack)
    widths = np.zeros(len(inverse))
    for i, influence in enumerate(inverse**2):
        weights = np.where(is_pinned, 0.0, influence / slack)
        mixed = inverse @ (weights[:, None] * jacobian)
        scatter = weights**2 @ (1 - 2 * leverages) + np.sum(mixed * mixed.T)
        freedom = influence.sum() ** 2 / scatter if scatter > 0 else np.inf
        quantile = special.stdtrit(np.clip(freedom, 1, tangent.freedom), QUANTILE)
        widths[i] = quantile * np.sqrt(influence @ variances)
    return widths


def p_value(tangent: Tangent, spread: Spread, classical_misfit: float) -> float:
    """How likely noise alone lets α < 1 lower the misfit this much, if the truth is α = 1.

    The test is one-sided, because α = 1 is the end of the range.
    """
    gain = classical_misfit - tangent.misfit
    if gain <= 0:
        return 1.0
    if spread.uses_deviations:
        return float(special.chdtrc(1, gain)) / 2
    variance = tangent.misfit / tangent.freedom
    return float(special.fdtrc(1, tangent.freedom, gain / variance)) / 2 if variance else 0.0


def trend_score(times: np.ndarray, residuals: np.ndarray) -> float:
    """How often neighbours in time share a sign: about ±1 for noise, and large for a trend."""
    sums = np.bincount(np.unique(times, return_inverse=True)[1], residuals)
    signs = np.sign(sums[sums != 0])
    return float(signs[1:] @ signs[:-1] / np.sqrt(max(len(signs) - 1, 1)))
