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


def p_value(tangent: Tangent, spread: Spread, classical_misfit: float, extra: int = 1) -> float:
    """How likely noise alone lets α < 1 lower the misfit this much, if the truth is α = 1.

    The test is one-sided, because α = 1 is the end of the range. With q `extra` values that
    the classical model lacks, it is the bound (P(χ²_(q−1) > gain) + P(χ²_q > gain))/2, which holds
    for any cone of alternatives.
    """
    gain = classical_misfit - tangent.misfit
    if gain <= 0:
        return 1.0
    counts = np.arange(max(extra - 1, 1), extra + 1)
    if spread.uses_deviations:
        return float(special.chdtrc(counts, gain).sum()) / 2
    if not (variance := tangent.misfit / tangent.freedom):
        return 0.0
    return float(special.fdtrc(counts, tangent.freedom, gain / variance / counts).sum()) / 2


def trend_score(times: np.ndarray, residuals: np.ndarray) -> float:
    """How often neighbours in time share a sign: about ±1 for noise, and large for a trend."""
    sums = np.bincount(np.unique(times, return_inverse=True)[1], residuals)
    signs = np.sign(sums[sums != 0])
    return float(signs[1:] @ signs[:-1] / np.sqrt(max(len(signs) - 1, 1)))
