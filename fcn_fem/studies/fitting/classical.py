"""The fit with ordinary diffusion, and whether the data call for anything else."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fcn_fem.studies.fitting.judgement import BLIND, residual_of
from fcn_fem.studies.fitting.misfit import Misfit
from fcn_fem.studies.fitting.optimiser import Tangent
from fcn_fem.studies.fitting.ordinary import at_rest, has_memory, is_fractional, rival_of
from fcn_fem.studies.fitting.result import Classical, Estimate, rival_name
from fcn_fem.studies.fitting.search import Optimum, search
from fcn_fem.studies.fitting.uncertainty import p_value
from fcn_fem.studies.fitting.unknowns import altered, values_at

SIGNIFICANCE = 0.025  # one-sided, as the 95% interval of α is
NEARLY_ONE = 0.01  # the mesh's own error can move the order this far
NEARLY_EQUAL = 1e-3  # and a curve this far, relative to the data
SHARE = 0.1  # of a standard error: only the misfit is needed, and that is flat at a minimum
FARTHEST_GUESS = 20.0
NO_WORSE = 1.01  # the factor in the misfit that two searches for one minimum may differ by


class ClassicalFit(NamedTuple):
    misfit: Misfit
    optimum: Optimum

    @property
    def values(self) -> dict[str, float]:
        return values_at(self.misfit.unknowns, self.optimum.tangent.point)


def fit_classical(misfit: Misfit, optimum: Optimum, most_trials: int) -> ClassicalFit:
    """Collective."""
    tangent, unknowns, experiment = optimum.tangent, misfit.unknowns, misfit.experiment
    fitted = altered(misfit.problem, values_at(unknowns, tangent.point))
    times = experiment.data.times[experiment.data.times > 0]
    rival = rival_of(fitted, unknowns, experiment.observe, float(np.exp(np.log(times).mean())))
    kept = np.array([unknown in rival.unknowns for unknown in unknowns])
    start = tangent.point
    if not rival.sizes:
        # A diffusivity's unit holds time^−α, so the start follows the misfit's valley to α = 1.
        rise = [
            u.coordinate(1.0) if u.is_order else x for u, x in zip(unknowns, start, strict=True)
        ]
        guess = _making_up(tangent, kept, rise - start)
        is_sound = optimum.spread.half_widths < FARTHEST_GUESS
        start = np.clip(start + np.where(is_sound, guess, 0.0), *misfit.limits)
    classical = Misfit(experiment, rival.problem, rival.unknowns + rival.sizes, "classical")
    start = np.append(start[kept], np.zeros(len(rival.sizes)))
    found = ClassicalFit(classical, search(classical, start, SHARE, most_trials))
    for name, default in reversed(rival.defaults.items()):
        found = _held_if_redundant(found, name, default, most_trials)
    return found


def _making_up(tangent: Tangent, kept: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The move of the `kept` coordinates that best undoes a `change` of the others."""
    effect = tangent.jacobian[:, ~kept] @ change[~kept]
    guess = -replace(tangent, jacobian=tangent.jacobian * kept).inverse @ effect
    return np.where(np.abs(guess) < FARTHEST_GUESS, guess, 0.0)


def _held_if_redundant(
    fit: ClassicalFit, name: str, value: float, most_trials: int
) -> ClassicalFit:
    """Without flow, for one, only the diffusivity over the retardation has an effect."""
    misfit, tangent = fit.misfit, fit.optimum.tangent
    kept = np.array([unknown.name != name for unknown in misfit.unknowns])
    if tangent.blind[index := int(kept.argmin())] <= BLIND:
        return fit
    change = misfit.unknowns[index].coordinate(value) - tangent.point
    start = np.clip(tangent.point + _making_up(tangent, kept, change), *misfit.limits)
    others = [unknown for unknown in misfit.unknowns if unknown.name != name]
    held = Misfit(misfit.experiment, altered(misfit.problem, {name: value}), others, "classical")
    optimum = search(held, start[kept], SHARE, most_trials)
    is_as_good = optimum.converged and optimum.tangent.misfit <= NO_WORSE * tangent.misfit
    return ClassicalFit(held, optimum) if is_as_good else fit


def only_orders_remember(misfit: Misfit) -> bool:
    """Whether some orders vary, and the model is ordinary where they are all 1. Collective."""
    orders = {unknown.name: 1.0 for unknown in misfit.unknowns if unknown.is_order}
    return bool(orders) and not has_memory(altered(at_rest(misfit.problem), orders))


def compare(
    misfit: Misfit, optimum: Optimum, found: dict[str, Estimate], rival: ClassicalFit
) -> Classical:
    """Collective."""
    problem, classical, values = misfit.problem, rival.optimum, rival.values
    ours, theirs = optimum.tangent.misfit, classical.tangent.misfit
    extra = max(1, len(found.keys() - values.keys()))
    chance = p_value(optimum.tangent, optimum.spread, theirs, extra)
    evidence = (
        f"the best fit with {rival_name(problem)} has {theirs / ours if ours else 1:.3g} times the "
        f"sum of squares ({'p < 1e-06' if chance < 1e-6 else f'p = {chance:.2g}'})"
    )
    orders = {u.name: found[u.name] for u in misfit.unknowns if u.is_order}
    # Beside other new values, an order may have a wide interval although they are needed together.
    are_one = [
        abs(o.value - 1) < NEARLY_ONE or ((o.low or 2) <= 1 <= (o.high or 0) and extra == 1)
        for o in orders.values()
    ]
    gap = np.linalg.norm(optimum.tangent.residuals - classical.tangent.residuals)
    model = "a fractional model" if is_fractional(problem) else "a model with memory"
    supported: bool | None = False
    if not optimum.converged or not classical.converged:
        which = f"the fit with {rival_name(problem)}" if optimum.converged else "the fit"
        verdict = f"Whether the data support {model} is open: {which} did not converge."
        supported = None
    elif chance >= SIGNIFICANCE:
        verdict = f"The data do not support {model}: {evidence}."
    elif all(are_one) and only_orders_remember(misfit):
        names = "alpha" if problem.alpha is not None else " and ".join(orders)
        verdict = f"The data do not support {model}: {names} cannot be told from 1."
    elif problem.memory is not None and gap < NEARLY_EQUAL * misfit.size:
        verdict = (
            f"The data do not support {model}: it differs from ordinary diffusion by less than "
            f"{NEARLY_EQUAL:.1%}, as the mesh's own error may."
        )
    else:
        supported, verdict = True, f"The data support {model}: {evidence}."
    residual = residual_of(misfit.experiment.data, classical)
    fractional = None if supported and not is_fractional(problem) else supported
    return Classical(values, residual, chance, fractional, verdict, classical.curves, supported)
