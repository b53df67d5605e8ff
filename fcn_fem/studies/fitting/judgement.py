"""How far an optimum can be trusted, in plain words."""

import math

import numpy as np

from fcn_fem.studies.fitting.measurements import Measurements
from fcn_fem.studies.fitting.misfit import Misfit
from fcn_fem.studies.fitting.refining import OnMesh
from fcn_fem.studies.fitting.result import Estimate, Residual
from fcn_fem.studies.fitting.search import Optimum
from fcn_fem.studies.fitting.uncertainty import trend_score
from fcn_fem.studies.fitting.unknowns import Unknown

BLIND = 1e-3  # the share of a coordinate that the data do not see, above which it is undetermined
WIDE = math.log(10) / 2  # a half-width that spans a factor of 10, or ±0.23 in α
ALIKE = 0.9  # the correlation at which two poorly determined values stand in for each other
TREND, VISIBLE = 2.8, 5e-3  # a score that noise rarely reaches, and a share of the largest value


def estimates(unknowns: list[Unknown], optimum: Optimum) -> dict[str, Estimate]:
    found, spread = {}, optimum.spread
    for i, unknown in enumerate(unknowns):
        x, half = optimum.tangent.point[i], spread.half_widths[i]
        value, low, high = (unknown.value(at) for at in (x, x - half, x + half))
        is_wide = half > WIDE
        if unknown.stride is not None and not unknown.is_order:
            # A value near 0 has no size to compare with, so it is judged by its partners.
            is_wide = low < 0 < high and np.sum(np.abs(spread.correlations[i]) > 0.99) > 1
        status, has_interval = "poorly determined" if is_wide else "determined", True
        if not optimum.converged:
            status, has_interval = "not converged", False
        elif optimum.tangent.blind[i] > BLIND or not math.isfinite(high - low):
            status, has_interval = "undetermined", False
        elif value in (unknown.low, unknown.high):
            # α = 1 is an answer in its own right, unlike a bound that the user chose.
            status, has_interval = "at a bound", unknown.is_order and value == 1
        interval: tuple[float | None, float | None] = (low, high) if has_interval else (None, None)
        found[unknown.name] = Estimate(value, *interval, status)
    return found


def residual_of(data: Measurements, optimum: Optimum) -> Residual:
    gaps = optimum.curves.predicted - data.values
    rms = {name: float(np.sqrt(np.mean(gaps[at] ** 2))) for name, at in data.columns.items()}
    return Residual(optimum.tangent.misfit, rms, len(gaps), optimum.tangent.freedom)


def doubts(mesh: OnMesh, found: dict[str, Estimate]) -> list[str]:
    misfit, optimum = mesh.misfit, mesh.optimum
    if not optimum.converged:
        coarse = [_of_the_mesh(mesh, found)] if mesh.is_gross else []
        failure = f" The last trial that failed said: {misfit.failure}." if misfit.failure else ""
        return [
            "The optimiser did not converge, so the values are only the best that it reached. "
            f"Start from them or from others, allow more trials, or vary fewer.{failure}",
            *coarse,
        ]
    said = [*_of_separation(optimum, found), *_of_bounds(misfit, found)]
    said += _of_the_model(misfit.experiment.data, optimum)
    if shifted := [name for name, flag in zip(found, optimum.is_shifted, strict=True) if flag]:
        said.append(
            f"The time grid is too coarse: its error moves {_listed(shifted)} by more than a tenth "
            "of the way to the interval's end. Use more steps, or an adaptive grid."
        )
    said += [_of_the_mesh(mesh, found)] if mesh.is_shifted.any() else []
    said += mesh.doubts
    return said + [f"At the optimum, {warning}." for warning in optimum.curves.warnings]


def _of_the_mesh(mesh: OnMesh, found: dict[str, Estimate]) -> str:
    shifted = [name for name, flag in zip(found, mesh.is_shifted, strict=True) if flag]
    effect = f"moves {_listed(shifted)} by more than a tenth of the way to the interval's end"
    effect = "is over a tenth of the data, so no value can be trusted" if mesh.is_gross else effect
    return (
        f"The mesh is too coarse: its error {effect}. Give accuracy=1e-2 ([accuracy] in a case "
        "file) with enough max_unknowns, or use a finer mesh or a higher degree."
    )


def _of_separation(optimum: Optimum, found: dict[str, Estimate]) -> list[str]:
    names, blind, said = list(found), optimum.tangent.blind, []
    idle = [name for name, share in zip(names, blind, strict=True) if share > 1 - BLIND]
    tied = [name for name, share in zip(names, blind, strict=True) if BLIND < share <= 1 - BLIND]
    if idle:
        said.append(
            f"The data do not determine {_listed(idle)}: near the value shown, a change has no "
            "effect on what was measured. Start from another value, or do not vary it."
        )
    for i, name in enumerate(names):
        if blind[i] > BLIND or found[name].status not in ("poorly determined", "undetermined"):
            continue
        alike = np.abs(optimum.spread.correlations[i]) > ALIKE
        partners = [other for j, other in enumerate(names) if alike[j] and j != i]
        cause = f" The data cannot tell it apart from {_listed(partners)}." if partners else ""
        said.append(
            f"{name} is {found[name].status}: values far from this one fit nearly as well.{cause}"
        )
    if tied:
        said.append(
            f"The data cannot tell {_listed(tied)} apart: other combinations fit equally well. "
            "Hold one at a known value, or measure another observable."
        )
    return said


def _of_bounds(misfit: Misfit, found: dict[str, Estimate]) -> list[str]:
    said = []
    ordinary = "ordinary diffusion" if misfit.problem.memory is None else "an ordinary derivative"
    for unknown in misfit.unknowns:
        name, estimate = unknown.name, found[unknown.name]
        if estimate.status != "at a bound":
            continue
        side = "lower" if estimate.value == unknown.low else "upper"
        said.append(
            f"{name} is at its upper bound, 1, which is {ordinary}. The model cannot "
            "follow data that call for more. To fit a wave, start above 1."
            if estimate.low is not None
            else f"{name} is stuck at its {side} bound, {estimate.value:g}: the data call for a "
            "value beyond it. It is no estimate, and any other values depend on that bound."
        )
    return said


def _of_the_model(data: Measurements, optimum: Optimum) -> list[str]:
    said, residual = [], residual_of(data, optimum)
    if data.has_deviations and not optimum.spread.uses_deviations:
        excess = math.sqrt(residual.sum_of_squares / residual.degrees_of_freedom)
        said.append(
            f"The residuals are {excess:.3g} times the standard deviations: either those are too "
            "small, or the model does not describe the data. The intervals use the residuals."
        )
    for name, points in data.columns.items():
        share = residual.rms[name] / (np.abs(data.values[points]).max() or math.inf)
        score = trend_score(data.times[points], optimum.tangent.residuals[points])
        if share > VISIBLE and (score > TREND or share > 0.25):
            said.append(
                f"The residuals of {name} are too {'large' if share > 0.25 else 'regular'} to be "
                "noise: the model may not describe the data, and then the intervals do not hold. "
                "Look at the plot, and check the units."
            )
    return said


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
