"""D^α u − Δu = κu on the unit square, against its exact solution."""

import fcn_fem as fcn

domain = fcn.box(cells=[96, 96])
problem = fcn.Problem(domain, alpha=0.5, kappa=2.0, initial="sin(pi*x)*sin(pi*y)")
exact = "mittag_leffler(alpha, (2 - 2*pi^2)*t^alpha) * sin(pi*x)*sin(pi*y)"

solution = fcn.solve(
    problem,
    fcn.adaptive(end=1.0, tolerance=1e-4),
    observe={"centre": fcn.Probe([0.5, 0.5]), "error": fcn.Error(exact)},
    output=fcn.Results("results/square2d", times=[0, 0.01, 0.1, 1], overwrite=True),
    progress=True,
)

if domain.comm.rank == 0:
    statistics, errors = solution.statistics, solution.series["error"]
    print(f"{statistics.unknowns} unknowns, {statistics.steps} steps, {statistics.solves} solves")
    print(f"L2 error against the exact solution: {errors.max():.2e} at most, {errors[-1]:.2e} last")
    print("See overview.png in results/square2d, or open fields.xdmf there in ParaView.")
