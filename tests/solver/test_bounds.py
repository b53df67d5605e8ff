"""A lumped solution keeps the bounds of the exact one, and any other warns if its sign is lost."""

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.fem.assembling import assembler_of

pytestmark = pytest.mark.filterwarnings("ignore:mesh. too coarse")
EXTREMES = {"low": fcn.Minimum(), "high": fcn.Maximum()}
FED = {"xmin": fcn.Dirichlet(1), "xmax": fcn.Dirichlet(0)}
BINDING = "(20*free*(1 - bound) - 2*bound)"


@pytest.mark.parametrize(
    ("given", "bounds"),
    [
        ({"initial": "0.2 + x"}, (0.2, 1.2)),
        ({"initial": "x - 0.5", "reaction": "u - u^3"}, (-1, 1)),
        ({"initial": "sin(pi*x)/3", "reaction": "u*(2 - u)"}, (0, 2)),
        ({"initial": 1, "kappa": -1}, (0, 1)),
        ({"initial": 1, "source": 4, "reaction": "-u^2"}, (1, 2)),
        ({"initial": 1, "source": "exp(-x*t)"}, (1, np.inf)),
        ({"initial": 1, "source": "sin(20*t)"}, (-np.inf, np.inf)),
        ({"initial": 1, "source": lambda x, t: 1}, (-np.inf, np.inf)),
        ({"initial": 1, "source": "-where(abs(x - 0.43) < 1e-4, 1, 0)"}, (-np.inf, 1)),
        ({"initial": 1, "boundary": fcn.Robin(2, "3*t")}, (0, 3)),
        ({"initial": 1, "boundary": fcn.Neumann(-1)}, (-np.inf, 1)),
        ({"initial": 1, "boundary": fcn.Neumann("-u^2")}, (0, 1)),
        ({"initial": 1, "boundary": fcn.Dirichlet("1 + t")}, (1, 2)),
        ({"initial": "x", "alpha": 1.5}, (-np.inf, np.inf)),
    ],
    ids=str,
)
def test_the_bounds_of_the_exact_solution(given, bounds):
    problem = fcn.Problem(fcn.box([8]), **{"alpha": 0.5, "boundary": {}} | given)
    found = assembler_of(problem)(1.0).bounds.by_name["u"]
    assert np.clip(found, -1e9, 1e9) == pytest.approx(np.clip(bounds, -1e9, 1e9), abs=1e-14)


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_allen_cahn_stays_within_one(alpha):
    def peak(lumped):
        given = {"initial": "sign(sin(7*x)*cos(5*y))*0.9", "diffusivity": 1e-3, "boundary": {}}
        problem = fcn.Problem(fcn.box([12, 12]), alpha, reaction="u - u^3", lumped=lumped, **given)
        return np.abs(
            [*fcn.solve(problem, fcn.graded(20, 16, 1.5), EXTREMES).series.values()]
        ).max()

    assert 0.95 < peak(True) <= 1 and peak(False) > 1.01


@pytest.mark.parametrize("reaction", [None, "-20*u/(0.01 + u)", "-1e8*u^2", "-20*sqrt(u)"])
def test_a_lumped_concentration_stays_within_its_data(reaction):
    problem = fcn.Problem(
        fcn.box([10]),
        0.9,
        initial="x > 0.5",
        kappa=-30,
        reaction=reaction,
        boundary=FED,
        lumped=True,
    )
    observe = EXTREMES | {"probe": fcn.Probe(0.7)}
    values = np.array(
        [*fcn.solve(problem, fcn.uniform(2, 8), observe, damped_steps=0).series.values()]
    )
    assert values.min() == 0 and values.max() == 1


def test_cutting_species_off_keeps_their_amount():
    species = {
        "free": fcn.Species(initial="5*(x < 0.3)", diffusivity=0.1, reaction=f"-{BINDING}"),
        "bound": fcn.Species(diffusivity=0, reaction=BINDING),
    }
    problem = fcn.Problem(fcn.box([20]), 1, species=species, boundary={}, lumped=True)
    observe = {name: fcn.Total(species=name) for name in species}
    observe |= {"low": fcn.Minimum(species="free"), "high": fcn.Maximum(species="bound")}
    series = fcn.solve(problem, fcn.uniform(1, 10), observe, damped_steps=0).series
    assert series["low"].min() >= 0 and series["high"].max() <= 1
    assert series["free"] + series["bound"] == pytest.approx(1.5, rel=1e-8)


def test_a_loss_of_sign_warns_where_it_can_be_seen():
    problem, grid = fcn.Problem(fcn.box([20]), 0.5, boundary=FED), fcn.graded(1, 50, 4)
    message = r"sign lost at t = .*u reaches -0\.\d+, but .* never below 0.*lumped=True"
    with pytest.warns(fcn.AccuracyWarning, match=message):
        fcn.solve(problem, grid, EXTREMES)
    with pytest.warns(fcn.AccuracyWarning, match=message):
        fcn.solve(problem, grid, output=fcn.Snapshots([grid[1]]))
    fcn.solve(problem, grid, {"total": fcn.Total()})
    fcn.solve(problem.replace(source=-1), grid, EXTREMES)  # this one may be negative
    assert fcn.solve(problem.replace(lumped=True), grid, EXTREMES).series["low"].min() == 0


def test_a_failure_after_a_loss_of_sign_names_the_cure():
    problem = fcn.Problem(fcn.box([10]), 0.5, reaction="-1e8*u^2", boundary=FED)
    with pytest.raises(fcn.SolverError, match=r"By then u reaches -.*lumped=True"):
        fcn.solve(problem, fcn.graded(1, 20, 4))
