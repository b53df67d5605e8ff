"""Release from a coated tablet, on an unstructured 3D mesh. Units: mm, hours and mg."""

from pathlib import Path

import fcn_fem as fcn

domain = fcn.read_mesh(Path(__file__).parents[1] / "meshes" / "tablet.msh")
problem = fcn.Problem(
    domain,
    alpha=0.8,
    diffusivity={"core": 0.9, "coating": 0.09},  # mm²/h^α
    initial={"core": 0.5, "coating": 0},  # mg/mm³
    boundary={"surface": fcn.Dirichlet(0)},  # a stirred bath
)

solution = fcn.solve(
    problem,
    end=24,
    observe={"mass": fcn.Total(), "released": "1 - mass/mass_0"},
    accuracy=1e-2,
    output=fcn.Results("results/tablet3d", times=[1, 4, 12, 24], overwrite=True),
    progress=True,
)

if domain.comm.rank == 0:
    for hours in (1, 4, 12, 24):
        (n,) = (solution.times == hours).nonzero()[0]
        released, error = solution.series["released"][n], solution.errors["released"][n]
        print(f"Released after {hours:2} h: {released:.1%} ± {error:.2%}")
    print("See overview.png in results/tablet3d, or open fields.xdmf there in ParaView.")
