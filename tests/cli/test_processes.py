"""The command as users start it: in processes of its own, which may be killed."""

import json
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import fcn_fem as fcn
from support.answers import invert, mittag_leffler
from support.paths import ROOT
from support.processes import COMMAND, ENVIRONMENT, is_picture, launch, succeed

pytestmark = pytest.mark.serial
DEMOS = ROOT / "demos"
DECAY = """
mesh = { cells = [64] }
model = { alpha = 0.5, initial = "sin(pi*x)", diffusivity = "1/pi^2" }
time = { end = 1, steps = 32, gamma = 4 }
observe.middle = { probe = [0.5] }
output = { times = [0.25, 1] }
"""


@pytest.fixture
def home(tmp_path):
    (tmp_path / "case.toml").write_text(DECAY)
    return tmp_path


def series(folder):
    return np.genfromtxt(folder / "series.csv", delimiter=",", names=True)


def test_help_and_version_need_no_dolfinx(home):
    hidden = "import sys; sys.modules.update(dolfinx=None, petsc4py=None, mpi4py=None, ufl=None)"
    lines = "['--help'], ['--version'], *([name, '-h'] for name in COMMANDS)"
    script = (
        f"{hidden}\nfrom fcn_fem.cli.main import COMMANDS, main\n"
        f"assert not any(main(words) for words in ({lines}))\nsys.exit(main(['run']))"
    )
    done = launch(home, command=[sys.executable, "-c", script])
    assert f"fcn-fem {fcn.__version__}" in done.stdout and "--resume" in done.stdout
    assert done.returncode == 1 and "pip install" in done.stderr and "Traceback" not in done.stderr


def test_from_init_to_a_picture_and_no_overwriting(tmp_path):
    succeed(tmp_path, "init")
    assert "case.toml is valid" in succeed(tmp_path, "check")
    assert "KSP Residual norm" in succeed(tmp_path, "run", "-ksp_monitor")
    results = tmp_path / "results"
    rows, before = series(results), (results / "series.csv").read_bytes()
    assert rows["mass"][0] == pytest.approx(np.pi / 8 * 0.954, rel=5e-3)  # the Gaussian, cut in y
    assert {0.01, 0.1, 1} <= set(rows["t"]) and is_picture(results / "overview.png")
    again = launch(tmp_path, "run", "--set", "time.end=2")
    assert again.returncode == 2 and "overwrite" in again.stderr
    assert (results / "series.csv").read_bytes() == before


def test_a_killed_run_resumes_on_two_ranks(home):
    settings = ["time.steps=6000", "output.checkpoint_seconds=0.05"]
    words = ["run", *(word for setting in settings for word in ("--set", setting))]
    results = home / "results"
    for more, ending, status in ([], signal.SIGKILL, -9), (["--resume"], signal.SIGTERM, 143):
        with subprocess.Popen(
            [*COMMAND, *words, *more], cwd=home, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True
        ) as process:
            assert "%" in process.stderr.readline()  # the march has begun
            while not any(results.glob("checkpoint*")) and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(ending)
            assert "Traceback" not in process.stderr.read()
        assert process.returncode == status
    assert succeed(home, *words, "--resume", ranks=2).count("Reached t = 1 ") == 1

    case = fcn.read_case(home / "case.toml", [*settings, "time.stops=[0.25]"])
    whole, rows = fcn.solve(case.problem, case.grid, case.observe), series(results)
    assert (rows["t"] == whole.times).all()
    assert rows["middle"] == pytest.approx(whole.series["middle"], abs=1e-7)
    assert rows["middle"] == pytest.approx(mittag_leffler(0.5, -np.sqrt(rows["t"])), abs=2e-4)


def test_a_failed_run_keeps_its_results(home):
    done = launch(home, "run", "--set", "model.source=sqrt(0.5 - t)", "--output", "é t é")
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "the solver failed" in done.stderr and "source" in done.stderr
    assert 0.4 < series(home / "é t é")["t"][-1] < 0.55
    assert "sqrt(0.5 - t)" in json.dumps(json.loads((home / "é t é" / "run.json").read_bytes()))


def test_bad_input_on_two_ranks_is_said_once(home):
    done = launch(home, "run", "--set", "model.aplha=1", ranks=2)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert done.stderr.count("did you mean 'alpha'") == 1


def test_a_fault_on_one_rank_ends_the_others(home):
    script = (
        "import sys; from mpi4py import MPI; from fcn_fem.cli import check, main\n"
        "check.run = lambda _: 1 / 0 if MPI.COMM_WORLD.rank else MPI.COMM_WORLD.recv()\n"
        "sys.exit(main(['check']))"
    )
    done = launch(home, command=[sys.executable, "-c", script], ranks=2)
    assert done.returncode != 0 and "ZeroDivisionError" in done.stderr


def test_converge(home):
    exact = "observe.gap.error=mittag_leffler(0.5, -sqrt(t))*sin(pi*x)"
    out = succeed(home, "converge", "--set", exact, "--set=mesh.cells=8", "--set=time.steps=128")
    tables = [table.split("\n\n")[0] for table in out.split("Refining in ")[1:]]
    orders = [float(re.findall(r"e-\d\d +(-?\d\.\d\d) ", table)[-1]) for table in tables]
    assert orders == pytest.approx([2, 2], abs=0.15)
    assert "largest over t = 0.25, 1" in out and "The space error dominates" in out
    assert is_picture(home / "results" / "convergence.png")


def test_analyse(home):
    out = succeed(home, "analyse", "--set", "output.times=[]", "--sigma", "0.25")
    assert re.search(r"optimal γ for σ = 0.25 +8\n +predicted order for γ = 4 +1\n", out)
    assert re.search(r"ECS +holds", out) and "FAILS" not in out
    assert is_picture(home / "results" / "analysis.png")


def test_fit_reads_a_laboratory_table_and_its_case_runs(home):
    settings = ["model.diffusivity=D/pi^2", "parameters.D=3", "model.alpha=0.9", "time.steps=60"]
    times = np.geomspace(0.01, 1, 8)
    values = mittag_leffler(0.7, -1.5 * times**0.7)
    rows = "".join(f"{t:.8f};{value:.8f}\r\n" for t, value in zip(times, values, strict=True))
    (home / "data.csv").write_text(f"Run 7\r\nt [h];Middle\r\n{rows}".replace(".", ","), "utf-16")
    words = ["fit", "case.toml", "data.csv", "--vary", "alpha,D", *(f"--set={s}" for s in settings)]
    assert succeed(home, *words, ranks=2).count("The data support a fractional model") == 1
    found = json.loads((home / "fit" / "fit.json").read_bytes())["parameters"]
    assert (found["alpha"]["value"], found["D"]["value"]) == pytest.approx((0.7, 1.5), rel=2e-3)
    assert found["D"]["low"] < found["D"]["value"] < found["D"]["high"]
    assert is_picture(home / "fit" / "fit.png") and launch(home, *words).returncode == 2
    succeed(home, "run", "fit/fitted.toml")
    assert series(home / "fit" / "results")["middle"][-1] == pytest.approx(values[-1], rel=1e-3)


def test_the_tablet_is_right_to_one_per_cent(home):
    """Against cubic elements, and quadratic ones on the halved mesh, which agree to 1e-4."""
    out = succeed(home, "run", str(DEMOS / "tablet.toml"), "--output", ".")
    rows = series(home)
    assert rows["mass"][0] == pytest.approx(0.5 * 89.6912, rel=1e-6)
    found = np.interp([1, 4, 12, 24], rows["t"], rows["released"])
    assert found == pytest.approx([0.1668, 0.4761, 0.7627, 0.8820], rel=1e-2)
    assert "released = 0.88" in out and "steps and the mesh together" in out


def test_the_tracer_without_its_lenses_follows_the_laplace_transform():
    case = fcn.read_case(DEMOS / "tracer.toml", ["model.capacity=1", "time.end=40"])
    run = fcn.solve(case.problem, case.grid, case.observe)

    def after_a_step(s):  # 0.2 u'' − u' = (s + 0.15 s^0.6) u, with u(0) = 1/s and u'(10) = 0
        root = (1 + 0.8 * (s + 0.15 * s**0.6)) ** 0.5
        up, down = (1 + root) / 0.4, (1 - root) / 0.4
        return (up - down) * np.e ** (10 * down) / (up - down * np.e ** (10 * (down - up))) / s

    for t in (11, 40):
        exact = invert(after_a_step, t) - invert(after_a_step, t - 1)
        assert np.interp(t, run.times, run.series["breakthrough"]) == pytest.approx(exact, rel=0.02)
