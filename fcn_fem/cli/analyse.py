"""`fcn-fem analyse`: the theory of the scheme, on the time grid of a case."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import fcn_fem as fcn
from fcn_fem import analysis
from fcn_fem.analysis.arguments import dense_levels, theory_order
from fcn_fem.cli.arguments import add_picture_arguments
from fcn_fem.errors import positive
from fcn_fem.io.pictures import Picture
from fcn_fem.plotting.figures import figure
from fcn_fem.time.adaptive import Adaptive

NAME, PICTURE = "analysis.png", Picture("analysis", ((1690, 546),))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_picture_arguments(parser, NAME)
    parser.add_argument(
        "--sigma", type=float, help="the solution behaves like t^SIGMA (default: alpha)"
    )


def run(arguments: argparse.Namespace) -> None:
    from fcn_fem.parallel import on_root

    case = fcn.read_case(arguments.case, arguments.settings)
    path, comm = Path(arguments.output or case.folder, NAME), case.problem.domain.comm
    on_root(comm, PICTURE.target(path, arguments.overwrite).check_ahead)
    with case.source.locating():
        alpha = theory_order(case.problem._orders)
        sigma = alpha if arguments.sigma is None else positive("--sigma", arguments.sigma)
        levels, kappa, notes = _as_run(case)
    scheme = case.options.get("scheme", "alikhanov")

    def analyse() -> None:
        gamma = case.table["time"].get("gamma")
        print(analysis.report(levels, alpha, scheme, kappa=kappa, sigma=sigma, gamma=gamma))
        picture = figure(13.0, 4.2)
        *for_kernels, for_errors = picture.subplots(1, 3)
        _draw_kernels(for_kernels, levels, alpha, scheme)
        for name, check in _draw_errors(for_errors, levels, alpha, scheme, sigma).items():
            print(f"  {name:<11} {check}")
        PICTURE.save(picture, path, arguments.overwrite)

    on_root(comm, analyse)
    print("", *notes, f"The picture is {path}", sep="\n")


def _as_run(case: Any) -> tuple[np.ndarray, float, list[str]]:
    """The levels that a run takes, the most that kappa / capacity reaches, and any caveats."""
    from fcn_fem.solver.run import Run

    prepared, notes = Run(case.problem, case.grid, case.times or (), **case.options), []
    levels = prepared.grid
    if isinstance(levels, Adaptive):
        levels = fcn.solve(case.problem, levels, **case.options).times
        notes.append("The grid is the one that an adaptive run of the case chooses.")
    levels, system = dense_levels(levels), prepared.system
    is_steady = system.model.kappa.is_steady and system.model.capacity.is_steady
    kappa = max(prepared.engine.guard.bound(t) for t in (levels[-1:] if is_steady else levels[1:]))
    if system.reaction is not None or not system.model.velocity.is_zero:
        notes.append("The step limit leaves out reaction and velocity, which no theorem covers.")
    if damped := prepared.statistics.damped_steps:
        notes.append(f"A run takes its first {damped} steps with L1, which the report leaves out.")
    return levels, kappa, notes


def _draw_kernels(panels: list[Any], levels: np.ndarray, alpha: float, scheme: str) -> None:
    steps = len(levels) - 1
    kinds = {"A": analysis.kernels, "P": analysis.complementary_kernels}
    for axes, (symbol, kernels) in zip(panels, kinds.items(), strict=True):
        values = kernels(levels, alpha, scheme)
        for n in sorted({max(1, steps // share) for share in (8, 4, 2, 1)}):
            k, row = np.arange(1, n + 1), values[n - 1, :n]
            (line,) = axes.semilogy(k, np.abs(row), ".-", markersize=3, label=f"n = {n}")
            if (row < 0).any():
                axes.semilogy(k[row < 0], -row[row < 0], "x", c=line.get_color(), label="negative")
        title = "Kernels" if symbol == "A" else "Complementary kernels"
        axes.set(title=title, xlabel="step k", ylabel=rf"${symbol}^{{(n)}}_{{n-k}}$")
        axes.legend()


def _draw_errors(
    axes: Any, levels: np.ndarray, alpha: float, scheme: str, sigma: float
) -> dict[str, analysis.Check]:
    """The truncation error for t^σ, and the checks of its bound if the scheme has one."""
    profile, steps, checks = analysis.Profile.power(sigma), np.arange(1, len(levels)), {}
    if scheme == "alikhanov":
        errors = analysis.consistency(levels, alpha, profile)
        truncation, checks = errors.truncation, errors.checks
        axes.plot(steps, errors.ecs_bound, "k--", label="bound of Theorem 3.4")
    else:
        truncation = analysis.truncation_error(levels, alpha, profile, scheme)
    axes.plot(steps, np.abs(truncation), ".-", markersize=3, label=r"$|\Upsilon^{n}|$")
    if truncation.any():
        axes.set_yscale("log", nonpositive="mask")
    axes.set(title=f"Truncation error for $t^{{{sigma:g}}}$", xlabel="step n")
    axes.legend(title=None if checks else f"no bound is proven for {scheme}")
    return checks
