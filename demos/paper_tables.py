"""The paper's four tables, beside its printed errors and an independent computation.

Usage: paper_tables.py [MOST_STEPS]. docs/verification.md says why the printed figures differ.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fcn_fem as fcn

ROWS = np.genfromtxt(Path(__file__).parent / "data/paper-tables.csv", delimiter=",", names=True)
EXACT = "(1 + t^sigma/gamma(1 + sigma)) * sin(x)"
SOURCE = f"t^(sigma - alpha)/gamma(1 + sigma - alpha) * sin(x) - {EXACT}"
# The paper's mesh, and a space whose own error does not show in the orders.
LINEAR, CUBIC = (fcn.box([10_000], [np.pi]), 1), (fcn.box([200], [np.pi]), 3)


def error(row, domain, degree, output=()):
    data = {"initial": "sin(x)", "source": SOURCE, "parameters": {"sigma": row["sigma"]}}
    problem = fcn.Problem(domain, row["alpha"], kappa=2, degree=degree, **data)
    grid = fcn.two_part(1, row["steps"], row["gamma"])
    return fcn.solve(problem, grid, {"e": fcn.Error(EXACT)}, output=output).series["e"][1:].max()


def say(text):
    if LINEAR[0].comm.rank == 0:
        print(text, flush=True)


def column(rows, axes):
    title = "α = {alpha:g}, σ = {sigma:g}, γ = {gamma:.3g}".format_map(rows[0])
    say(f"\nTable {rows[0]['table']:.0f}: {title}")
    say("     N    printed  independent     fcn-fem  order")
    ours, finer = [], []
    for row in rows:
        ours.append(error(row, *LINEAR))
        finer.append(error(row, *CUBIC))
        order = f"{np.log2(finer[-2] / finer[-1]):7.2f}" if len(finer) > 1 else ""
        published = "{steps:6.0f}{printed:11.2e}{independent:13.4e}".format_map(row)
        say(f"{published}{ours[-1]:12.4e}{order}")
    (line,) = axes.loglog(rows["steps"], ours, "o-", markersize=4, label=title)
    axes.loglog(rows["steps"], rows["printed"], "x", color=line.get_color())


chosen = ROWS[ROWS["steps"] <= int(sys.argv[1])] if len(sys.argv) > 1 else ROWS
figure = Figure(figsize=(10, 8), layout="constrained")
for number, axes in enumerate(figure.subplots(2, 2).flat, start=1):
    table = chosen[chosen["table"] == number]
    for key in np.unique(table[["sigma", "gamma"]]):
        column(table[table[["sigma", "gamma"]] == key], axes)
    axes.set(title=f"Table {number} (crosses: as printed)", xlabel="steps N", ylabel="L2 error")
    axes.legend()

error(ROWS[0], *LINEAR, output=fcn.Results("results/paper_tables", overwrite=True))
if LINEAR[0].comm.rank == 0:
    figure.savefig("results/paper_tables/tables.png", dpi=120)
say("\nSee tables.png in results/paper_tables. fields.xdmf there holds the first row's run.")
