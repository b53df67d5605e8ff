"""The column of column.toml under three memories: the peaks are alike, and the tails are not."""

from pathlib import Path

from matplotlib.figure import Figure

import fcn_fem as fcn

case = fcn.read_case(Path(__file__).with_suffix(".toml"))
stagnant = {
    "Caputo": (fcn.Caputo(0.5, weight="b"), "a power law"),
    "Tempered": (fcn.Tempered(0.5, rate="lam", weight="b"), "a power law that ends"),
    "Exchange": (fcn.Exchange(rate=0.4, weight=0.35), "one exponential"),
}
grid = fcn.adaptive(200, stops=[0.8, 1, 1.5, 2, 3, 5, 10, 20, 30, 50, 100])  # along the plot
runs = {
    name: fcn.solve(
        case.problem.replace(memory=[fcn.Caputo(1), term]), grid, case.observe, **case.options
    )
    for name, (term, _) in stagnant.items()
}

if case.problem.domain.comm.rank == 0:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, run in runs.items():
        curve = run.series["outlet"]
        axes.loglog(run.times, curve.clip(1e-12), label=f"{name}: {stagnant[name][1]}")
        print(f"{name}: peak {curve.max():.3f} after about {run.times[curve.argmax()]:.1f} h")
    axes.set(xlim=(0.8, 200), ylim=(1e-7, 1), xlabel="hours", ylabel="outlet over inlet")
    axes.set_title("Concentration at the outlet after a half-hour pulse")
    axes.legend()
    Path("results/column").mkdir(parents=True, exist_ok=True)
    figure.savefig("results/column/tails.png", dpi=130)
    print("See tails.png in results/column.")
