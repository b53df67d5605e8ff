"""A fractional Fisher front: a colony grows from a seed, and is held back by a hostile disk."""

import fcn_fem as fcn

domain = fcn.box(cells=[60, 30], size=[40, 20])
problem = fcn.Problem(
    domain,
    alpha=0.8,
    diffusivity=0.5,
    reaction="where((x - 18)^2 + (y - 12)^2 < 16, -u, u*(1 - u))",
    initial="exp(-(x^2 + (y - 10)^2)/4)",
    boundary={},  # insulated
)

solution = fcn.solve(
    problem,
    end=20,
    observe={"occupied": fcn.Mean()},
    accuracy=1e-2,
    output=fcn.Results("results/fisher_front", times=range(0, 21, 4), overwrite=True),
    progress=True,
)

if domain.comm.rank == 0:
    print(f"Occupied at t = 20: {solution.series['occupied'][-1]:.1%}")
    print("See overview.png in results/fisher_front, or open fields.xdmf there in ParaView.")
