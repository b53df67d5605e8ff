"""A membrane fills from one side. Its front spreads like t^(α/2), not like √t."""

import fcn_fem as fcn

domain = fcn.box(cells=[20], size=[1.0])
problem = fcn.Problem(
    domain,
    alpha=0.6,
    diffusivity=0.05,
    boundary={"xmin": fcn.Dirichlet(1), "xmax": fcn.Robin(transfer=0.1, ambient=0)},
)

solution = fcn.solve(
    problem,
    end=20,
    observe={"uptake": fcn.Total(), "outflow": fcn.Flux("xmax")},
    accuracy={"uptake": 1e-4, "outflow": 1e-3},
    output=fcn.Results("results/slab1d", times=[0.1, 1, 5, 20], overwrite=True),
    progress=True,
)

if domain.comm.rank == 0:
    uptake, error = solution.series["uptake"][-1], solution.errors["uptake"][-1]
    print(f"Uptake at t = 20: {uptake:.5f} ± {error:.5f}")
    print("See overview.png in results/slab1d, or open fields.xdmf there in ParaView.")
