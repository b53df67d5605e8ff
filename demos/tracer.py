"""A tracer's breakthrough curve: stagnant pores give it a heavy tail. Units: m and days.

The model is that of tracer.toml, solved with and without the stagnant pores.
"""

from pathlib import Path

from matplotlib.figure import Figure

import fcn_fem as fcn

case = fcn.read_case(Path(__file__).with_suffix(".toml"))
results = fcn.Results("results/tracer", case.times, overwrite=True)
grid = fcn.adaptive(200, stops=[6, 8, 12, 20, 30, 50, 70, 100])  # the accuracy holds along the plot
trapped = fcn.solve(case.problem, grid, case.observe, output=results, progress=True, **case.options)
ordinary = fcn.solve(trapped.problem.replace(alpha=1), grid, case.observe, **case.options)

if case.problem.domain.comm.rank == 0:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for label, run in {"with stagnant pores": trapped, "ordinary dispersion": ordinary}.items():
        curve = run.series["breakthrough"]
        axes.loglog(run.times, curve.clip(1e-9), label=label)
        print(f"{label}: peak {curve.max():.4f} near day {run.times[curve.argmax()]:.0f}")
    late, last = trapped.times[trapped.times > 80], trapped.series["breakthrough"][-1]
    axes.loglog(late, 1.5 * last * (late / late[-1]) ** -1.6, "k:", label="$t^{-1.6}$")
    axes.set(xlim=(6, 200), ylim=(1e-4, 0.3), xlabel="days", ylabel="outflow over inflow")
    axes.set_title("Concentration at the outlet after a one-day pulse")
    axes.legend()
    figure.savefig("results/tracer/breakthrough.png", dpi=130)
    print("See breakthrough.png in results/tracer, or open fields.xdmf there in ParaView.")
