"""A drug that binds in tissue advances as a sharp front. The model is that of binding.toml."""

from pathlib import Path

import numpy as np

import fcn_fem as fcn

case = fcn.read_case(Path(__file__).with_suffix(".toml"))
results = fcn.Results("results/binding", case.times, overwrite=True)
solution = fcn.solve(case.problem, case.grid, case.observe, output=results, **case.options)

if case.problem.domain.comm.rank == 0:
    occupied = np.interp(case.times, solution.times, solution.series["occupied"])
    for hours, share in zip(case.times, occupied, strict=True):
        print(f"Receptors occupied after {hours} h: {share:.1%}")
    print("See overview.png in results/binding.")
