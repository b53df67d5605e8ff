"""What the commands print and refuse, called in this process, on any number of ranks."""

import json
import re
import signal
from pathlib import Path

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.cli import main
from fcn_fem.cli.arguments import with_petsc_settings
from fcn_fem.cli.summary import with_error
from fcn_fem.parallel import on_root
from support.answers import COMM
from support.paths import MESHES, ROOT

CYLINDER = """
mesh = { cells = [4, 6], size = [2, 3] }
model = { alpha = 0.5, initial = 1, coordinates = "cylindrical", kappa = 3, capacity = 6 }
boundary = { ymax = { value = "t" }, "x > 1.99 and y < 1.01" = { inflow = 2 } }
time = { end = 1, steps = 8, gamma = 2 }
"""
LEVELS = fcn.graded(1, 40, 2).tolist()
COLUMN = f"""
mesh.cells = [8]
parameters.lam = 2
time.levels = {LEVELS}
observe.mass.total = true
[model]
initial = "sin(pi*x)"
diffusivity = 0.2
memory = [
  {{ order = 1 }},
  {{ order = 0.6, tempered = "lam", weight = "x" }},
  {{ exchange = 4, weight = 2 }},
]
"""


@pytest.fixture
def command(folder, capsys, monkeypatch):
    """Runs a command line beside a case, and gives its status and all that any rank printed."""
    monkeypatch.chdir(folder)
    on_root(COMM, lambda: Path("case.toml").write_text(CYLINDER))

    def run(*words):
        status = main([str(word) for word in words])
        assert COMM.allgather(status) == [status] * COMM.size
        out, err = ("".join(COMM.allgather(text)) for text in capsys.readouterr())
        return status, out, err

    return run


def row(text, title):
    """The count, the size and the remarks in a table of `check`."""
    (found,) = re.findall(rf"^  {re.escape(title)} +(\d+) +(\S+) *(.*)$", text, re.MULTILINE)
    return int(found[0]), pytest.approx(float(found[1]), rel=1e-5), found[2]


def test_check_gives_the_sizes_and_conditions_of_a_cylinder(command):
    status, out, err = command("check")
    assert (status, err) == (0, "")
    assert row(out, "whole mesh") == (48, 12 * np.pi, "")
    assert row(out, "xmin (1)") == (6, 0, "axis of symmetry")
    assert row(out, "xmax (2)") == (6, 12 * np.pi, "inflow = 2 on 2 facets; insulated on 4 facets")
    assert row(out, "ymin (3)") == (4, 4 * np.pi, "insulated")
    assert row(out, "ymax (4)") == (4, 4 * np.pi, "u = t")
    assert row(out, "x > 1.99 and y < 1.01") == (2, 4 * np.pi, "inflow = 2")
    assert "capacity·D^0.5 u − ∇·(diffusivity ∇u) = kappa·u\n" in out
    assert "35 unknowns" in out and re.search(r"Memory: about \d+ MiB", out)
    assert not Path("results").exists()


@pytest.mark.parametrize(("name", "facets"), [("interval_1", 1), ("tetrahedron_1", 2)])
def test_check_describes_a_mesh_file(command, name, facets):
    status, out, _ = command("check", MESHES / f"{name}.msh")
    assert status == 0
    assert row(out, "left (1)")[1] == 0.5 and row(out, "whole body (3)")[1] == 1
    assert row(out, "ends (3)") == (2 * facets, 2, "")
    assert row(out, "séparation (2)") == (facets, 1, "inside the body")


@pytest.mark.parametrize(
    ("mesh", "regions", "boundaries"),
    [
        (ROOT / "meshes" / "aquifer.msh", ["sand", "clay"], ["inlet", "outlet", "walls"]),
        (MESHES / "triangle_1.msh", "D", ["inlet", "4"]),  # its groups overlap
        (MESHES / "save_all.msh", ["left", "*"], ["inlet"]),
    ],
)
def test_init_writes_a_valid_case_for_a_mesh(command, mesh, regions, boundaries):
    assert command("init", mesh, "new folder")[0] == 0
    problem = fcn.read_case("new folder/case.toml").problem
    assert list(problem.diffusivity) == list(regions) and list(problem.boundary) == boundaries
    assert command("check", "new folder/case.toml")[0] == 0


def test_init_overwrites_only_when_asked(command):
    status, _, err = command("init")
    assert status == 2 and "--overwrite" in err
    assert on_root(COMM, Path("case.toml").read_text) == CYLINDER
    assert command("init", "--overwrite")[0] == 0
    assert fcn.read_case("case.toml").times == [0.01, 0.1, 1]


@pytest.mark.serial
@pytest.mark.long
def test_the_example_case_prints_errors_that_meet_its_accuracy(command):
    assert command("init", "--overwrite")[0] == 0
    assert "Accuracy: released to 0.01 or ± 1e-06" in command("check")[1]
    status, out, err = command("run", "--set", "mesh.cells=[8, 4]")
    ((value, error),) = re.findall(r"released = (\S+) ± (\S+)\n", out)
    # 0.28631 is from 48 by 24 quadratic elements.
    assert abs(float(value) - 0.28631) < 2 * float(error) < 0.02 * float(value)
    assert status == 0 and "warning" not in err and len(value) == len(error)
    out = command("run", "--set", "accuracy=false", "--overwrite")[1]
    assert "the steps alone" in out
    status, _, err = command("run", "--set", "mesh.file=results/refined_mesh.msh", "--overwrite")
    assert status == 2 and "is the input" in err


@pytest.mark.serial
def test_a_case_with_accuracy_is_fitted_and_run_on_a_finer_mesh(command):
    Path("case.toml").write_text("""
        mesh.cells = [10]
        parameters.D = 2e-4
        model = { alpha = 0.6, initial = 1, diffusivity = "D" }
        time.end = 8
        observe = { mass = { total = true }, released = "1 - mass/mass_0" }
        accuracy.released = 1e-3
    """)
    times = np.array([0.1, 1, 3, 8])
    exact = 0.02 * times**0.3 / 0.8974707  # from two half-spaces with D = 1e-4
    np.savetxt("data.txt", np.c_[times, exact, exact / 50], header="t released sd", comments="")
    assert command("fit", "case.toml", "data.txt", "--vary", "D")[0] == 0
    told = json.loads(Path("fit/fit.json").read_bytes())
    assert told["parameters"]["D"]["value"] == pytest.approx(1e-4, rel=3e-3)
    assert not told["warnings"] and abs(told["mesh_error"]["D"]) < 2e-7
    assert command("run", "fit/fitted.toml")[0] == 0
    t, _, released = np.genfromtxt("fit/results/series.csv", delimiter=",")[1:].T
    assert released[np.isin(t, times)] == pytest.approx(exact, rel=3e-3)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("accuracy.relased=1e-2", "did you mean 'released'"),
        ("accuracy.released=5", "below 1"),
        ("accuracy.released=1%", "expected a relative error"),
        ("accuracy.released=[1e-2, 0, 1]", "[relative, absolute]"),
        ("solver.accuracy=1e-2", "write a section [accuracy]"),
        ("solver.max_unknowns=-1", "max_unknowns"),
    ],
)
def test_bad_accuracy_is_found_by_check(command, setting, cause):
    command("init", "--overwrite")
    status, _, err = command("check", "--set", setting)
    assert status == 2 and cause in err


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.812449, 2.6e-4, "0.8124 ± 0.0003"),
        (0.812449, 1.21e-3, "0.8124 ± 0.0013"),
        (0.812449, 9.4e-3, "0.812 ± 0.010"),
        (-123456.0, 420.0, "(-1.235 ± 0.005)e5"),
        (1.145e-9, 3e-12, "(1.145 ± 0.003)e-9"),
        (-2e-16, 3e-13, "(0 ± 3)e-13"),
        (2.0, 1e-15, "2.0000000 ± 0.0000001"),
        (0.0, 0.0, "0 ± 0"),
        (1 / 3, np.nan, "0.33333333"),
        (np.inf, 1.0, "inf"),
    ],
)
def test_only_digits_that_mean_something_are_printed(value, error, text):
    assert with_error(np.float64(value), np.float64(error)) == text


def test_analyse_uses_the_growth_rate_and_the_grid_of_a_run(command):
    status, out, _ = command("analyse", "--set", "solver.scheme=l1")
    assert status == 0 and "step limit for κ = 0.5" in out
    assert re.search(r"predicted order for γ = 2 +1\n", out)
    settings = ["time.tolerance=1e-2", "output.times=[0.3]"]
    out = command("analyse", "--set", settings[0], "--set", settings[1])[1]
    run = fcn.solve(fcn.read_case("case.toml").problem, fcn.adaptive(1, 1e-2, stops=[0.3]))
    assert f"α = 0.5, {len(run.times) - 1} steps to t = 1" in out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rnu", "did you mean 'run'"),
        ("run --resum", "unrecognized arguments: --resum"),
        ("run -resume", "unrecognized arguments: -resume"),
        ("run --resume --overwrite", "not allowed with"),
        ("run absent.toml", "does not exist"),
        ("run --set observe.a.flux=top", "--set observe.a.flux=top: observe 'a'"),
        ("run -pc_type lux", "PETSc refused"),
        ("check --set observe.a.probe=[9,9]", "outside the mesh"),
        ("check --set observe.a=b/2", "unknown name 'b'"),
        ("check --set solver.scheme=l2", "unknown scheme"),
        ("init part.stl new.toml", "part.stl"),
        ("converge --in-space 30", "cannot fit in memory"),
        ("converge --output case.toml/pictures", "cannot write"),
        ("analyse --set model.alpha=1", "theorems cover nothing else"),
        ("analyse --set model.memory={order=0.5,tempered=1}", "memory: expected one order"),
        ("analyse --set model.memory={order=0.5,weight='1+x'}", "memory: expected one order"),
        ("analyse --set model.memory=[{order=0.5},{order=1,weight='x'}]", "memory: expected one"),
        ("analyse --set time.steps=6000", "at most 5000"),
    ],
)
def test_bad_input_gets_one_message(command, line, cause):
    status, out, err = command(*line.split())
    assert (status, out) == (2, "")
    assert err.startswith("fcn-fem: error: ") and err.count("\n") == 1 and cause in err
    assert not Path("results").exists()


@pytest.mark.long
def test_the_commands_know_memory(command):
    on_root(COMM, lambda: Path("case.toml").write_text(COLUMN))
    out = command("check")[1]
    assert "Equation: D^1 u + w2·(k2 ∗ u′) + w3·(k3 ∗ u′) − ∇·(diffusivity ∇u) = 0\n" in out
    assert "  k2 = Tempered(order = 0.6; rate = lam)\n  w2 = x\n" in out
    assert command("converge", "--in-time", 2, "--in-space", 0)[0] == 0

    assert command("run", "--output", "whole")[0] == 0
    assert command("run", "--set", f"time.levels={LEVELS[:21]}")[0] == 0
    for change in ("2.tempered=3", "2.weight=1-x", "3.exchange=1"):
        status, _, err = command("run", "--resume", "--set", f"model.memory.{change}")
        assert status == 2 and re.search("memory|weight of kernel", err)
    assert command("run", "--resume")[0] == 0
    whole, resumed = (
        np.genfromtxt(f"{name}/series.csv", delimiter=",")[1:] for name in ("whole", "results")
    )
    np.testing.assert_allclose(resumed, whole, rtol=1e-7)
    stored = json.loads(Path("results/run.json").read_bytes())["case"]
    assert stored["model"] == fcn.read_case("case.toml").table["model"]

    on_root(COMM, lambda: np.savetxt("data.txt", whole[8::4], header="t mass", comments=""))
    words = ["fit", "case.toml", "data.txt", "--vary"]
    status, _, err = command(*words, "alpha")
    assert status == 2 and "memory in place of alpha" in err
    assert command(*words, "lam", "--set", "parameters.lam=3")[0] == 0
    fitted = fcn.read_case("fit/fitted.toml")
    assert fitted.table["model"] == stored["model"]
    assert fitted.problem.parameters["lam"] == pytest.approx(2, rel=1e-3)


@pytest.mark.serial
def test_analyse_takes_one_plain_term_as_alpha(command):
    status, out, _ = command("analyse", "--set", "model.memory.order=0.4")
    assert status == 0 and "α = 0.4, 8 steps to t = 1" in out


def test_a_warning_is_one_plain_line(command):
    status, _, err = command("check", "--set", "time.levels=[0, 0.01, 0.011]")
    assert status == 0 and re.fullmatch(r"fcn-fem: warning: the step ratio is 10 .*\n", err)


@pytest.mark.serial
def test_an_interruption_before_the_run_has_the_status_of_its_signal(command, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("fcn_fem.case.reading.read_case", interrupt)
    assert command("run") == (128 + signal.SIGINT, "", "fcn-fem: interrupted: SIGINT\n")


def test_petsc_options_are_told_from_the_rest():
    words = [
        "run",
        "-ksp_monitor",
        "a.toml",
        "-pc_type",
        "lu",
        "-mat_shift",
        "-1e-3",
        "-ksp_view",
        "--resume",
    ]
    translated = with_petsc_settings(words)
    assert translated[:3] == ["run", "a.toml", "--resume"] and set(translated[3::2]) == {"--set"}
    assert [word.removeprefix("solver.petsc_options.") for word in translated[4::2]] == [
        "ksp_monitor=true",
        'pc_type="lu"',
        'mat_shift="-1e-3"',
        "ksp_view=true",
    ]
