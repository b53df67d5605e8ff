"""Every row of the paper's tables, against the independent computation."""

import numpy as np
from reporting import heading, row, verdict

import fcn_fem as fcn
from support.paper import ROWS, paper_problem

domain, shares = fcn.box([10_000], [np.pi]), {}
for entry in ROWS:
    problem, observe = paper_problem(domain, entry["alpha"], entry["sigma"])
    solution = fcn.solve(problem, fcn.two_part(1, entry["steps"], entry["gamma"]), observe)
    gap = abs(solution.series["error"][1:].max() - entry["independent"])
    shares.setdefault(int(entry["table"]), []).append(gap / (0.01 * entry["independent"] + 3e-8))

heading("Table", "Rows", "Largest gap, over 1% + 3e-8")
for table, found in shares.items():
    row(table, len(found), verdict(f"{max(found):.2f}", max(found) <= 1))
