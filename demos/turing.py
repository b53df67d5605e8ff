"""A Turing pattern with memory: two chemicals form spots from a nearly even mixture.

The reactions are Schnakenberg's. The substrate spreads forty times as fast as the activator, which
makes the even state unstable.
"""

import fcn_fem as fcn

domain = fcn.box(cells=[72, 72], size=[36, 36])
problem = fcn.Problem(
    domain,
    alpha=0.9,
    boundary={},  # insulated
    parameters={"a": 0.1, "b": 0.9},
    species={
        "activator": fcn.Species(
            diffusivity=0.5,
            reaction="a - activator + activator^2*substrate",
            initial="a + b + 0.02*sin(x^2/9 + y)*sin(y^2/7 - 2*x)",
        ),
        "substrate": fcn.Species(
            diffusivity=20, reaction="b - activator^2*substrate", initial="b/(a + b)^2"
        ),
    },
)

solution = fcn.solve(
    problem,
    fcn.uniform(150, 300),
    observe={
        "highest activator": fcn.Maximum(species="activator"),
        "mean substrate": fcn.Mean(species="substrate"),
    },
    output=fcn.Results("results/turing", times=range(0, 151, 15), overwrite=True),
    progress=True,
)

if domain.comm.rank == 0:
    print(f"The activator peaks at {solution.series['highest activator'][-1]:.1f}, from 1.")
    print("See overview.png in results/turing, or open fields.xdmf there in ParaView.")
