"""Species and waves in case files, results, checkpoints, accuracy, convergence and fits."""

from mpi4py import MPI

import h5py
import mpmath
import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.case.description import describe_case
from fcn_fem.case.writing import case_text
from fcn_fem.parallel import on_root
from support.answers import COMM, invert, nodal
from support.processes import is_picture
from support.results import Crash, Stopper, table

CASE = """
mesh = { cells = [12] }
parameters = { on = 3, a = 0.9 }
model = { alpha = 0.7, diffusivity = 0.2 }
time = { end = 1, steps = 20, gamma = 3 }
output = { times = [0.5, 1] }

[boundary]
xmin = { value = 1 }

[species.free]
reaction = "-on*free*(1 - bound) + bound"

[species.bound]
memory = [{ order = "a" }]
diffusivity = 0
reaction = "on*free*(1 - bound) - bound"

[species.signal]
alpha = 1.5
initial_rate = "x"
diffusivity = "1 + free"

[species.signal.boundary]
xmax = { transfer = "1 + bound", ambient = "free" }

[observe]
held = { total = true, species = "bound" }
entering = { flux = "xmin", species = "free" }
heard = { probe = 0.5, species = "signal" }
"""


def case_in(folder, text=CASE, settings=()):
    on_root(COMM, lambda: (folder / "case.toml").write_text(text))
    return fcn.read_case(folder / "case.toml", settings)


def same_problem(comm=COMM, on=3):
    binding = f"({on}*free*(1 - bound) - bound)"
    species = {
        "free": fcn.Species(reaction=f"-{binding}"),
        "bound": fcn.Species(alpha=0.9, diffusivity=0, reaction=binding),
        "signal": fcn.Species(
            alpha=1.5,
            initial_rate="x",
            diffusivity="1 + free",
            boundary={"xmax": fcn.Robin("1 + bound", "free")},
        ),
    }
    boundary = {"xmin": fcn.Dirichlet(1)}
    return fcn.Problem(
        fcn.box([12], comm=comm), 0.7, diffusivity=0.2, boundary=boundary, species=species
    )


def test_a_case_is_the_problem_and_its_results_hold_every_species(folder):
    case, snapshots = case_in(folder), fcn.Snapshots([1])
    results = fcn.Results(case.folder, case.times)
    solution = fcn.solve(case.problem, case.grid, case.observe, output=[results, snapshots])
    direct = fcn.solve(same_problem(), solution.times)

    def stored():
        with h5py.File(max(case.folder.glob("fields/u_*.h5"))) as file:
            return {name: file[name][:] for name in case.problem.species}

    for name, values in on_root(COMM, stored).items():
        assert values == pytest.approx(nodal(direct.fields[name])[1], abs=1e-8)
        assert values == pytest.approx(snapshots.fields[name][0], abs=1e-14)
    assert on_root(COMM, lambda: is_picture(case.folder / "overview.png"))
    again = fcn.Results(case.folder, case.times, overwrite=True)  # it knows its own files
    fcn.solve(case.problem, case.grid, output=again)
    assert case_in(folder, case_text(case.table)).table == case.table
    assert "Equation: D^1.5 signal − ∇·(diffusivity ∇signal) = 0" in str(describe_case(case))


def test_settings_reach_into_a_species(folder):
    settings = [
        "species.bound.alpha=a/2",
        "species.free.memory.order=0.4",
        "species.signal.boundary.xmax.value=2",
    ]
    species = case_in(folder, settings=settings).problem.species
    assert (species["bound"].alpha, species["bound"].memory) == ("a/2", None)
    assert species["free"].memory == [fcn.Caputo(0.4)]
    assert species["signal"].boundary == {"xmax": fcn.Dirichlet(2)}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "diffusivity = 0\n",
            "diffusivity = -1\n",
            "line 16: species 'bound': diffusivity: got -1",
        ),
        ("diffusivity = 0\n", "degree = 2\n", r"line 16: .*'degree'.* belongs in \[model\]"),
        ("diffusivity = 0\n", "difusivity = 0\n", "line 16: .*did you mean 'diffusivity'"),
        ('order = "a"', "order = 3", "line 15: species.bound.memory.1.order: got 3"),
        ('"1 + bound", amb', '"1 + bond", amb', "line 25: .*unknown name 'bond'"),
        ("transfer = ", "value = ", "line 25: .*ambient cannot be used with value"),
        ('species = "bound"', 'species = "bond"', "line 28: .*unknown species 'bond'"),
        ("alpha = 0.7, ", "", r"\[model\] needs alpha"),
    ],
)
def test_a_faulty_species_names_its_line(folder, old, new, message):
    with pytest.raises(fcn.InputError, match=message):
        describe_case(case_in(folder, CASE.replace(old, new)))


def wave(comm):
    return fcn.Problem(fcn.box([5, 4], comm=comm), 1.6, initial_rate="x*y", source="t*x")


@pytest.mark.parametrize(
    ("problem", "grid"),
    [
        (same_problem, fcn.graded(1, 40, 3)),
        (wave, fcn.graded(1, 70, 2)),
        (wave, fcn.adaptive(1, 1e-2)),
    ],
    ids=["species", "wave", "adaptive wave"],
)
@pytest.mark.filterwarnings("ignore:mesh. too coarse")
def test_a_run_from_one_rank_goes_on_unchanged_on_all(folder, monkeypatch, problem, grid):
    monkeypatch.setattr("fcn_fem.io.recorder.draw_overview", lambda *_: None)

    def run(comm, *more, **flags):
        results = fcn.Results(folder, [1], checkpoint_seconds=0, **flags)
        return fcn.solve(problem(comm), grid, {"norm": fcn.Norm()}, output=[results, *more])

    def begin():
        with pytest.raises(Crash):
            run(MPI.COMM_SELF, Stopper(0.6))

    on_root(COMM, begin)
    whole = fcn.solve(problem(COMM), grid, {"norm": fcn.Norm()})
    other = same_problem(on=4) if problem is same_problem else wave(COMM).replace(initial_rate="x")
    with pytest.raises(fcn.InputError, match=r"(reaction of free|initial_rate) differs"):
        fcn.solve(other, grid, {"norm": fcn.Norm()}, output=fcn.Results(folder, [1], resume=True))
    run(COMM, resume=True)
    assert table(folder)[1][:, 1] == pytest.approx(whole.series["norm"], abs=1e-7)


def sorbing(cells, law="k*free", **more):
    """A slab fed from one face, in which an immobile species takes up the free one."""
    species = {
        "free": fcn.Species(reaction=f"bound - {law}"),
        "bound": fcn.Species(alpha=1, diffusivity=0, reaction=f"{law} - bound"),
    }
    given = {"boundary": {"xmin": fcn.Dirichlet(1)}, "parameters": {"k": 30}} | more
    return fcn.Problem(fcn.box(cells), 0.7, species=species, **given)


def sorbed(t):
    def transform(s):
        root = mpmath.sqrt(s**0.7 + 30 * s / (s + 1))
        return 30 / (s + 1) * mpmath.tanh(root) / (s * root)

    return invert(transform, t)


HELD = {"held": fcn.Total(species="bound")}


@pytest.mark.long
@pytest.mark.parametrize(("cells", "law"), [([3], "k*free"), ([3, 1], "k*free*(1 + 0*free)")])
def test_accuracy_refines_for_a_species(cells, law):
    solution = fcn.solve(sorbing(cells, law), fcn.adaptive(1, stops=[0.05]), HELD, accuracy=1e-3)
    found = np.interp([0.05, 1], solution.times, solution.series["held"])
    assert found == pytest.approx([sorbed(0.05), sorbed(1)], rel=1e-3)
    assert solution.statistics.errors_include_mesh


@pytest.mark.long
def test_accuracy_refines_for_a_wave_and_for_a_diffusivity_in_u():
    fed = {"boundary": {"xmin": fcn.Dirichlet(1)}}
    found = fcn.solve(
        fcn.Problem(fcn.box([3]), 1.4, **fed), end=0.1, observe={"m": fcn.Total()}, accuracy=1e-3
    )
    assert found.series["m"][-1] == pytest.approx(invert(lambda s: s**-1.7, 0.1), rel=1e-3)
    # Until it meets the far side, the porous medium's uptake grows like √t.
    porous = fcn.Problem(fcn.box([3]), 1, diffusivity="u", **fed)
    found = fcn.solve(porous, end=0.04, observe={"m": fcn.Total()}, accuracy=1e-2)
    assert found.series["m"][-1] == pytest.approx(0.8875 * 0.2, rel=1e-2)


@pytest.mark.long
def test_converge_sees_second_order_in_species():
    problem = sorbing(
        [8], "k*free*(1 - bound)", boundary={}, initial="0.5 + 0.4*cos(pi*x)", parameters={"k": 2}
    )
    study = fcn.converge(problem, fcn.graded(1, 16, 3), HELD, in_time=2, times=[1])
    assert [study.time.orders[-1], study.space.orders[-1]] == pytest.approx([2, 2], abs=0.3)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The (time grid|mesh) is too coarse")  # for data without noise
def test_fits_find_a_rate_of_binding_and_an_order_above_one():
    times = np.geomspace(0.05, 3, 8)
    start = sorbing([10], degree=3).replace(alpha=0.5, parameters={"k": 10})
    data = {"t": times, "held": [sorbed(t) for t in times]}
    found = fcn.fit(start, data, ["alpha", "k"], HELD, grid=fcn.graded(3, 60, 3))
    assert found.values == pytest.approx({"alpha": 0.7, "k": 30}, rel=1e-2)

    swing = fcn.Problem(fcn.box([2]), 1.2, kappa=-1, initial_rate=1, boundary={})
    data = {"t": times, "u": [invert(lambda s: s**-0.4 / (s**1.6 + 1), t) for t in times]}
    found = fcn.fit(swing, data, ["alpha"], {"u": fcn.Mean()}, grid=fcn.graded(3, 80, 2))
    assert found.values["alpha"] == pytest.approx(1.6, rel=2e-3) and found.classical.supports_memory
