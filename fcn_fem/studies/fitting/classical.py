"""The fit with α = 1, and whether the data call for anything else."""

from dataclasses import replace

import numpy as np

from fcn_fem.studies.fitting.judgement import residual_of
from fcn_fem.studies.fitting.misfit import Misfit
from fcn_fem.studies.fitting.result import Classical, Estimate
from fcn_fem.studies.fitting.search import Optimum, search
from fcn_fem.studies.fitting.uncertainty import p_value
from fcn_fem.studies.fitting.unknowns import altered, values_at

SIGNIFICANCE = 0.025  # one-sided, as the 95% interval of α is
NEARLY_ONE = 0.99  # the mesh's own error can move the order this far
SHARE = 0.1  # of a standard error: only the misfit is needed, and that is flat at a minimum
FARTHEST_GUESS = 20.0


def fit_classical(misfit: Misfit, optimum: Optimum, most_trials: int) -> tuple[Misfit, Optimum]:
    """Collective."""
    tangent, unknowns = optimum.tangent, misfit.unknowns
    kept = np.array([not unknown.is_order for unknown in unknowns])
    # A diffusivity's unit holds time^−α, so the start follows the valley of the misfit to α = 1.
    rise = [u.coordinate(1.0) - x for u, x in zip(unknowns, tangent.point, strict=True)]
    change = tangent.jacobian[:, ~kept] @ np.array(rise)[~kept]
    guess = -replace(tangent, jacobian=tangent.jacobian * kept).inverse @ change
    is_sound = np.abs(guess) < FARTHEST_GUESS
    is_sound &= optimum.spread.half_widths < FARTHEST_GUESS
    start = np.clip(tangent.point + np.where(is_sound, guess, 0.0), *misfit.limits)[kept]

    orders = {unknown.name: 1.0 for unknown in unknowns if unknown.is_order}
    problem = altered(misfit.problem, orders).replace(alpha=1.0)
    rest = [unknown for unknown in unknowns if not unknown.is_order]
    classical = Misfit(misfit.experiment, problem, rest, "classical")
    return classical, search(classical, start, SHARE, most_trials)


def compare(
    optimum: Optimum, order: Estimate | None, misfit: Misfit, classical: Optimum
) -> Classical:
    """`order` is the estimate of α, if it was varied."""
    ours, theirs = optimum.tangent.misfit, classical.tangent.misfit
    chance = p_value(optimum.tangent, optimum.spread, theirs)
    values = values_at(misfit.unknowns, classical.tangent.point)
    evidence = (
        f"the best fit with alpha = 1 has {theirs / ours if ours else 1:.3g} times the sum of "
        f"squares ({'p < 1e-06' if chance < 1e-6 else f'p = {chance:.2g}'})"
    )
    supported: bool | None = None
    if not optimum.converged or not classical.converged:
        which = "the fit with alpha = 1" if optimum.converged else "the fit"
        verdict = f"Whether the data support a fractional model is open: {which} did not converge."
    elif chance >= SIGNIFICANCE:
        supported, verdict = False, f"The data do not support a fractional model: {evidence}."
    elif order is not None and (order.value > NEARLY_ONE or order.high == 1):
        supported = False
        verdict = "The data do not support a fractional model: alpha cannot be told from 1."
    else:
        supported, verdict = True, f"The data support a fractional model: {evidence}."
    residual = residual_of(misfit.experiment.data, classical)
    return Classical(values, residual, chance, supported, verdict, classical.curves)
