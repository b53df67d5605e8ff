"""Find α and D of the 3D tablet from a release curve.

The data are SYNTHETIC: a run of tablet.toml, with 2% noise added.
"""

from pathlib import Path

import numpy as np

import fcn_fem as fcn

case = fcn.read_case(Path(__file__).with_name("tablet.toml"))
hours = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24])
truth = fcn.solve(
    case.problem, fcn.adaptive(24, stops=hours), case.observe, accuracy={"released": 1e-2}
)
released = truth.series["released"][np.isin(truth.times, hours)]
noise = 0.02 * released * np.random.default_rng(1).standard_normal(len(hours))
data = {"t": hours, "released": released + noise, "released_sd": 0.02 * released}

result = fcn.fit(
    case.problem.replace(alpha=0.5, parameters={"D": 0.1}),
    data,
    vary=["alpha", "D"],
    observe=case.observe,
    grid=fcn.graded(24, 40, gamma=3),
    accuracy={"released": 1e-2},
    output="results/fit_tablet",
    overwrite=True,
    label="synthetic data",
    progress=True,
)

if case.problem.domain.comm.rank == 0:
    print(result)
    print(f"The synthetic data came from alpha = 0.8 and D = {case.problem.parameters['D']}.")
    print("See fit.png in results/fit_tablet.")
