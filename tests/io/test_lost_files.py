"""No writer replaces or removes a file that an earlier run did not write, unless told to."""

import io
import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image, PngImagePlugin

import fcn_fem as fcn
from fcn_fem.cli import main
from fcn_fem.parallel import on_root
from fcn_fem.plotting.figures import figure
from support.answers import COMM
from support.paths import CHECKPOINTS

STORED = CHECKPOINTS / "version-1-graded"
CASE = """
mesh = { cells = [2] }
parameters = { k = 2 }
model = { alpha = 1, kappa = "-k", initial = 1 }
boundary = { xmin = { inflow = 0 } }
time = { end = 1, steps = 8 }
observe = { u = { mean = true } }
"""
# Crank–Nicolson for u' = −u, which the case's grid then fits exactly.
DATA = "t,u,sd\n" + "".join(f"{n / 8},{(15 / 17) ** n},0.05\n" for n in (2, 4, 8))


def png(width=2.0, height=1.0, **options):
    figure(width, height).savefig(content := io.BytesIO(), format="png", **options)
    return content.getvalue()


def hdf5(**arrays):
    with h5py.File(content := io.BytesIO(), "w") as data:
        data.update(arrays)
    return content.getvalue()


def npz():
    np.savez(content := io.BytesIO(), weights=np.ones(3))
    return content.getvalue()


# Each is as like the run's own file as a user's might be.
USERS = {
    "overview.png": png(),
    "series.csv": b"t,u,other\n0.0,0.9,0.0\n0.5,0.25,0.0\n",
    "run.json": b'{"status": "running", "versions": {}}',
    "checkpoint.npz": npz(),
    "fields.xdmf": (STORED / "fields.xdmf").read_bytes().replace(b'"u"', b'"pressure"'),
    "fields/mesh.h5": hdf5(points=np.zeros((7, 3)), cells=np.zeros((6, 2), int)),
    "fields/u_000004.h5": hdf5(u=np.zeros(3)),
}


@pytest.fixture(autouse=True)
def small_overview(monkeypatch):
    blank = figure(0.1, 0.1)
    monkeypatch.setattr("fcn_fem.io.pictures.overview_figure", lambda *_: blank)


@pytest.fixture
def command(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    put(folder / "case.toml", CASE.encode())
    put(folder / "data.csv", DATA.encode())

    def run(line):
        status = main(line.split())
        return status, "".join(COMM.allgather(capsys.readouterr().err))

    return run


def put(path, content):
    def write():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)

    on_root(COMM, write)


def contents(folder):
    paths = folder.rglob("*")
    return on_root(COMM, lambda: {path: path.read_bytes() for path in paths if path.is_file()})


def solve(folder, end=1, at_step_2=None, **flags):
    """u' = −u in steps of 1/4, each of which multiplies u by 7/9."""

    def meddle(step):
        if step.n == 2 and at_step_2:
            at_step_2()
        return 0

    problem = fcn.Problem(fcn.box([2]), 1, kappa=-1, initial=1, boundary={})
    observe = {"u": fcn.Mean(), "other": meddle}
    results = fcn.Results(folder, [0.25, 1], **flags)
    fcn.solve(problem, fcn.uniform(end, 4 * end), observe, output=results, damped_steps=0)
    rows = on_root(COMM, lambda: np.loadtxt(folder / "series.csv", delimiter=",", skiprows=1))
    assert rows[:, 1] == pytest.approx((7 / 9) ** np.arange(4 * end + 1))
    assert json.loads(contents(folder)[folder / "run.json"])["field_times"] == [0.25, 1]


@pytest.mark.parametrize("name", USERS)
def test_a_run_keeps_a_users_file_unless_told(folder, name):
    put(folder / name, USERS[name])
    for resume in False, True:
        with pytest.raises(fcn.InputError, match=f"{name}.*overwrite"):
            solve(folder, resume=resume)
        assert contents(folder) == {folder / name: USERS[name]}
    solve(folder, overwrite=True)
    assert contents(folder)[folder / name] != USERS[name]

    put(folder / name, USERS[name])  # now among the files of a run
    before = contents(folder)
    with pytest.raises(fcn.InputError, match=f"{name}.*overwrite"):
        solve(folder, end=2, resume=True)
    assert contents(folder) == before


@pytest.mark.parametrize("name", USERS)
def test_a_file_that_comes_during_a_run_is_kept_and_the_run_goes_on_later(folder, name):
    with pytest.raises(fcn.InputError, match=f"{name}.*during the run"):
        solve(folder, at_step_2=lambda: put(folder / name, USERS[name]))
    assert contents(folder)[folder / name] == USERS[name]
    on_root(COMM, (folder / name).unlink)
    solve(folder, resume=True)
    resumed_at = json.loads(contents(folder)[folder / "run.json"])["resumed_at"]
    assert resumed_at == [] if name == "checkpoint.npz" else resumed_at[0] >= 0.5


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("series.csv", lambda old: old + b"# checked on Monday\n"),
        ("series.csv", lambda old: old + b"1.5,0.2,0.0\n"),
        ("series.csv", lambda old: old.replace(b"\n0.5,", b"\n0.51,")),
        ("run.json", lambda old: old.replace(b"{", b'{"batch": 7,', 1)),
        ("overview.png", lambda old: old.replace(b"Matplotlib", b"My editor ")),
    ],
)
def test_an_edited_result_is_the_users(folder, name, edit):
    solve(folder)
    put(folder / name, edited := edit(contents(folder)[folder / name]))
    with pytest.raises(fcn.InputError, match=name):
        solve(folder, end=2, resume=True)
    assert contents(folder)[folder / name] == edited


def test_files_named_like_drafts_are_never_touched(folder):
    names = [f"{name}.partial" for name in USERS]
    for name in names:
        put(folder / name, b"mine")
    for flags in {}, {"resume": True, "end": 2}, {"overwrite": True}:
        solve(folder, **flags)
    assert [contents(folder)[folder / name] for name in names] == [b"mine"] * len(names)


@pytest.mark.parametrize("points_to", ["kept.csv", "nothing.csv"])
def test_a_link_is_not_ours_and_is_never_written_through(folder, points_to):
    solve(folder)
    link = folder / "series.csv"
    on_root(COMM, lambda: (link.rename(folder / "kept.csv"), link.symlink_to(points_to)))
    kept = contents(folder)[folder / "kept.csv"]
    with pytest.raises(fcn.InputError, match=r"series\.csv.*link"):
        solve(folder, end=2, resume=True)
    solve(folder, end=2, overwrite=True)
    assert contents(folder)[folder / "kept.csv"] == kept and not (folder / "nothing.csv").exists()


@pytest.mark.serial
def test_a_run_killed_at_any_moment_resumes(tmp_path, monkeypatch):
    """A copy of the folder just before each change to it is what a kill would leave."""
    solve(home := tmp_path / "run")
    moments = []

    def copying(change):
        def copy_and_change(path, *more, **options):
            if os.path.exists(path) and home in Path(path).parents:
                moments.append(shutil.copytree(home, tmp_path / str(len(moments))))
            return change(path, *more, **options)

        return copy_and_change

    with monkeypatch.context() as patch:
        for name in "replace", "unlink":
            patch.setattr(os, name, copying(getattr(os, name)))
        solve(home, overwrite=True)
    assert len(moments) > 15
    for moment in moments:
        solve(moment, resume=True)
        assert len(contents(moment)) == len(contents(home))  # no draft is left


def test_a_row_cut_short_by_a_kill_is_ours(folder):
    with pytest.raises(ZeroDivisionError):
        solve(folder, at_step_2=lambda: 1 / 0)
    put(folder / "series.csv", contents(folder)[folder / "series.csv"] + b"0.5,6.04e-")
    solve(folder, resume=True)


def test_the_files_of_the_first_release_are_ours(folder, command):
    on_root(COMM, lambda: shutil.copytree(STORED, folder, dirs_exist_ok=True))
    put(folder / "overview.png", old := png(9.2, 4.6))
    assert "holds earlier results" in command("run --output .")[1]
    assert command("run --output . --resume --set time.end=2")[0] == 0
    assert contents(folder)[folder / "overview.png"] != old


@pytest.mark.parametrize(
    ("line", "name", "width"),
    [
        ("converge --in-time 2 --in-space 0 --set time.steps=2", "convergence.png", 5),
        ("analyse --set model.alpha=0.5 --set time.steps=2", "analysis.png", 13),
    ],
)
def test_a_picture_is_redrawn_only_over_its_like(folder, command, monkeypatch, line, name, width):
    for module in "plotting.analysis", "plotting.convergence":  # drawing takes most of the time
        monkeypatch.setattr(f"fcn_fem.{module}.figure", lambda *size: figure(*size, layout=None))
    path = folder / "results" / name
    put(path, mine := png(width, 4.2, dpi=100))
    status, message = command(line)
    assert status == 2 and name in message and "--overwrite" in message
    assert message.count("\n") == 1 and contents(folder)[path] == mine
    assert command(f"{line} --overwrite")[0] == 0 and contents(folder)[path] != mine
    assert command(line)[0] == 0
    put(path, released := png(width, 4.2))
    assert command(line)[0] == 0 and contents(folder)[path] != released


@pytest.mark.serial
@pytest.mark.parametrize("name", ["errors", "errors.svg", "errors.pdf"])
def test_a_plot_from_python_in_any_format(tmp_path, name):
    problem = fcn.Problem(fcn.box([2]), 0.5, initial=1)
    found = fcn.converge(problem, fcn.uniform(1, 2), in_time=2, in_space=0)
    found.plot(tmp_path / name)
    found.plot(tmp_path / name)
    (path,) = tmp_path.iterdir()
    if path.suffix == ".png":  # drawn on, by an editor that keeps the remarks
        with Image.open(path) as picture:
            remarks = PngImagePlugin.PngInfo()
            for key, text in picture.text.items():
                remarks.add_text(key, text)
            picture.putpixel((0, 0), 0)
            picture.save(path, pnginfo=remarks, dpi=(130, 130))
    else:
        path.write_bytes(path.read_bytes().replace(b"Matplotlib", b"My editor "))
    edited = path.read_bytes()
    with pytest.raises(fcn.InputError, match="overwrite=True"):
        found.plot(tmp_path / name)
    assert path.read_bytes() == edited


@pytest.mark.parametrize(
    ("name", "line", "cause"),
    [
        ("fit_points.csv", "fit case.toml fit_points.csv --overwrite", "is the input"),
        ("fitted.toml", "fit case.toml fitted.toml --overwrite", "is the input"),
        ("fitted.toml", "fit fitted.toml data.csv --overwrite", "is the input"),
        ("fit.png", "fit case.toml data.csv", "--overwrite"),
    ],
)
def test_a_fit_keeps_its_inputs_and_a_users_file(folder, command, name, line, cause):
    put(folder / name, (CASE if line.startswith(f"fit {name}") else DATA).encode())
    before = contents(folder)
    status, message = command(f"{line} --vary k --output .")
    assert status == 2 and name in message and cause in message and contents(folder) == before


def test_a_file_that_comes_during_a_fit_is_kept_and_so_is_the_fit(folder, command):
    case = fcn.read_case("case.toml")
    observe = case.observe | {"other": lambda step: put(folder / "fit.png", b"mine") or 0}
    with pytest.raises(fcn.InputError, match=r"fit\.png.*This fit is saved in"):
        fcn.fit(case.problem, "data.csv", "k", observe, grid=case.grid, output=".", damped_steps=0)
    files = contents(folder)
    (summary,) = (path for path in files if path.name == "fit.json")
    assert files[folder / "fit.png"] == b"mine" and summary.parent.parent == folder
    assert json.loads(files[summary])["parameters"]["k"]["value"] == pytest.approx(1, rel=1e-2)


def test_init_does_not_write_through_a_link(folder, command):
    on_root(COMM, lambda: (folder / "new.toml").symlink_to("case.toml"))
    assert command("init new.toml")[0] == 2 and command("init new.toml --overwrite")[0] == 0
    assert contents(folder)[folder / "case.toml"] == CASE.encode()
