"""Each key of a case file does what the Python argument does, however the file was saved."""

import inspect
import re
import shutil
import unicodedata
from dataclasses import fields

import numpy as np
import pytest
import tomli_w

import fcn_fem as fcn
from fcn_fem.case.keys import DISTRIBUTED, FORMS, KEYS
from fcn_fem.parallel import on_root
from support.answers import COMM, mittag_leffler
from support.paths import ROOT

MESH = ROOT / "tests" / "data" / "meshes" / "triangle_1.msh"
SLAB = """
mesh = { cells = [8] }
model = { alpha = 0.5, initial = 1 }
time = { end = 2 }
"""
PART = """# Lengths in µm
[mesh]
file = "pièce à part.msh"
refine = 1
scale = 2

[parameters]
D = 0.25

[model]
alpha = { "0.6" = 1, 0.3 = "D" }
diffusivity = { left = [["D", 0.1], [0.1, 1]], 2 = "D/2" }
capacity = { left = 2, "*" = 1 }
velocity = ["D", 0]
kappa = -0.5
source = "t*x"
initial = 1.5
lumped = true
stabilise = false
projection = "l2"
quadrature_degree = 3

[boundary]
"séparation" = { value = "t" }
4 = { transfer = 2, ambient = "D" }
"y < 1e-9" = { inflow = 0.5 }

[time]
end = 1.5
steps = 6
gamma = 2
stops = [0.7]

[solver]
scheme = "l1"
fast = false
weighted_source = true
damped_steps = 0
petsc_options = { ksp_type = "gmres", ksp_gmres_modifiedgramschmidt = true }

[observe]
mass = { total = true }
stored = { total = "whole body", weight = { left = 2, right = 1 } }
mean = { mean = "left" }
low = { minimum = 1 }
high = { maximum = true }
norm = { norm = "right" }
"à mi-chemin" = { probe = [0.5, 1] }
out = { flux = 4, at = "offset" }
gap = { error = "x*t", region = "left" }
released = "1 - mass/mass_0"
"""


def read(folder, text, *settings, encoding="utf-8"):
    def write():
        (folder / "my case.toml").write_bytes(text.encode(encoding))
        shutil.copy(MESH, folder / "pièce à part.msh")

    on_root(COMM, write)
    return fcn.read_case(folder / "my case.toml", settings)


def series(case):
    return fcn.solve(case.problem, case.grid, case.observe, **case.options).series


def test_the_keys_are_all_that_python_offers():
    def arguments(function, *without):
        return set(inspect.signature(function).parameters) - set(without)

    assert list(KEYS) == [
        "mesh",
        "parameters",
        "model",
        "species",
        "boundary",
        "time",
        "solver",
        "observe",
        "accuracy",
        "output",
    ]
    meshes = arguments(fcn.box, "comm") | arguments(fcn.read_mesh, "path", "comm")
    assert set(KEYS["mesh"]) == meshes | {"file", "refine"}
    assert set(KEYS["model"]) == arguments(
        fcn.Problem, "domain", "boundary", "parameters", "species"
    )
    assert set(KEYS["species"]) == arguments(fcn.Species)
    assert set(DISTRIBUTED) == arguments(fcn.distributed, "weight") | {"distributed"}
    conditions = (fcn.Dirichlet, fcn.Neumann, fcn.Robin)
    assert set(KEYS["boundary"]) == {field.name for kind in conditions for field in fields(kind)}
    grids = arguments(fcn.adaptive) | arguments(fcn.graded)
    assert set(KEYS["time"]) == grids | {"two_part", "levels"}
    assert set(KEYS["solver"]) == {"max_unknowns"} | arguments(
        fcn.march, "problem", "grid", "end", "tolerance"
    )
    observables = [name for name in fcn.__all__ if hasattr(getattr(fcn, name), "bind")]
    assert set(FORMS["observe"]) == {name.lower() for name in observables}
    assert set(KEYS["output"]) == {"folder", "times", "checkpoint_seconds"}


@pytest.mark.serial
def test_the_manual_names_every_key():
    quoted = " ".join(re.findall(r"`[^`\n]+`", (ROOT / "docs" / "cases.md").read_text("utf-8")))
    keys = {key for section in (*KEYS.values(), DISTRIBUTED) for key in section}
    assert keys <= set(re.findall(r"\w+", quoted))


@pytest.mark.filterwarnings("ignore:velocity. the flow enters through an insulated")
@pytest.mark.filterwarnings("ignore:mesh. too coarse")
def test_a_case_gives_what_python_gives(folder):
    problem = fcn.Problem(
        fcn.read_mesh(MESH, scale=2).refine(),
        {0.6: 1, 0.3: 0.25},
        diffusivity={"left": [[0.25, 0.1], [0.1, 1]], "right": 0.125},
        capacity={"left": 2, "right": 1},
        velocity=[0.25, 0],
        kappa=-0.5,
        source=lambda x, t: t * x[0],
        initial=1.5,
        boundary={2: fcn.Dirichlet("t"), 4: fcn.Robin(2, 0.25), "y < 1e-9": fcn.Neumann(0.5)},
        lumped=True,
        stabilise=False,
        projection="l2",
        quadrature_degree=3,
    )
    observe = {
        "mass": fcn.Total(),
        "stored": fcn.Total(weight="where(x < 1, 2, 1)"),
        "mean": fcn.Mean("left"),
        "low": fcn.Minimum("left"),
        "high": fcn.Maximum(),
        "norm": fcn.Norm("right"),
        "à mi-chemin": fcn.Probe([0.5, 1]),
        "out": fcn.Flux(4, at="offset"),
        "gap": fcn.Error("x*t", "left"),
    }
    grid = fcn.graded(1.5, 6, 2, stops=[0.7])
    expected = fcn.solve(problem, grid, observe, scheme="l1", weighted_source=True).series
    expected["released"] = 1 - expected["mass"] / expected["mass"][0]
    found = series(read(folder, PART))
    assert list(found) == list(expected)
    for name, values in expected.items():
        assert found[name] == pytest.approx(values, rel=1e-6, abs=1e-9), name


def test_a_sphere_decays_like_its_first_mode(folder):
    case = read(
        folder,
        SLAB,
        *("mesh.cells=16", "model.degree=2", "model.coordinates=spherical", "time.end=0.1"),
        *("model.initial=sin(pi*x)/(pi*x + 1e-300) + (x == 0)", "observe.half.probe=0.5"),
    )
    exact = 2 / np.pi * mittag_leffler(0.5, -(np.pi**2) * 0.1**0.5)
    assert series(case)["half"][-1] == pytest.approx(exact, rel=1e-3)


def test_every_kind_of_grid_and_order(folder):
    def grid(*settings):
        return read(folder, SLAB, *(f"time.{setting}" for setting in settings)).grid

    assert grid() == fcn.adaptive(2)
    assert grid("tolerance=1e-3", "stops=1", "breaks=[0.5]", "max_step=.25", "max_steps=99") == (
        fcn.adaptive(2, 1e-3, stops=[1], breaks=[0.5], max_step=0.25, max_steps=99)
    )
    assert grid("max_step=1", "tolerance=0.1", "steps=4").tolist() == [0, 0.5, 1, 1.5, 2]
    assert grid("steps=2", "gamma=3").tolist() == [0, 0.25, 2]
    assert (grid("steps=9", "gamma=3", "two_part=true") == fcn.two_part(2, 9, 3)).all()
    assert grid("steps=9", "gamma=3", "levels=[0, 1, 3]").tolist() == [0, 1, 3]
    spread = 'model.alpha={distributed = "c*alpha", low = 0.2, high = 0.8, nodes = 5}'
    orders = read(folder, SLAB, spread, "parameters.c=3").problem.alpha
    assert len(orders) == 5 and sum(orders.values()) == pytest.approx(1.5 * (0.8**2 - 0.2**2))


def test_no_boundary_section_holds_zero_and_an_empty_one_insulates(folder):
    settings = "time.steps=4", "observe.mass.total=true"
    assert series(read(folder, SLAB, *settings))["mass"][-1] < 0.2
    assert series(read(folder, SLAB + "[boundary]", *settings))["mass"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("encoding", "change"),
    [
        ("utf-8-sig", lambda text: text.replace("\n", "\r\n")),
        ("utf-16", str),
        ("latin-1", str),
        ("utf-8", lambda text: unicodedata.normalize("NFD", text)),
    ],
)
def test_a_case_as_people_save_it(folder, encoding, change):
    assert read(folder, change(PART), encoding=encoding).table == read(folder, PART).table


def test_the_table_can_be_saved_elsewhere(folder):
    case = read(folder, PART, "output.times=[0.5]", 'boundary."y < 1e-9".value=1')
    assert case.table["boundary"]["y < 1e-9"] == {"value": 1}
    assert (case.folder, case.times) == (folder.resolve() / "results", [0.5])
    copy = folder / "elsewhere" / "copy.toml"
    on_root(
        COMM, lambda: (copy.parent.mkdir(), copy.write_text(tomli_w.dumps(case.table), "utf-8"))
    )
    assert fcn.read_case(copy).table == case.table


def test_a_parameter_that_nothing_uses_is_pointed_out(folder):
    with pytest.warns(fcn.AccuracyWarning, match="parameter kappa has no effect"):
        read(folder, SLAB + "parameters = { kappa = 2 }")
