"""Stopping a run and going on from its checkpoint."""

import errno
import os
import shutil
import signal

from mpi4py import MPI

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.io.checkpoint import archive
from fcn_fem.parallel import on_root
from support.answers import COMM, invert, mittag_leffler, nodal
from support.paths import CHECKPOINTS
from support.results import Crash, Stopper, report, table

STORED = CHECKPOINTS
OBSERVE = {"mass": fcn.Total(), "out": fcn.Flux("xmin"), "left": "mass/mass_0"}
TIMES = [0.01, 0.4, 1]
RUNS = {
    "graded": ({}, fcn.graded(1, 80, 3), {}),
    "adaptive": ({"source": "where(t < 0.5, 9*x, 0)"}, fcn.adaptive(1, 2e-3), {}),
    "plain": ({"degree": 2}, fcn.graded(1, 30, 2), {"fast": False}),
    "reaction": ({"reaction": "u*(1 - u)"}, fcn.graded(1, 30, 2), {"scheme": "l1-2"}),
    "damped": ({"alpha": {1: 1, 0.4: 1}, "source": "sin(9*x*t)"}, fcn.uniform(1, 40), {}),
}


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    monkeypatch.setattr("fcn_fem.io.recorder.draw_overview", lambda *_: None)


def plate(comm=COMM, cells=(7, 5), **changes):
    arguments = {
        "alpha": 0.6,
        "initial": "1 + x*y",
        "diffusivity": "D*(1 + x)",
        "parameters": {"D": 0.2},
        "boundary": {"xmin": fcn.Dirichlet("t"), "ymax": fcn.Robin(2, 0)},
    }
    return fcn.Problem(fcn.box(cells, comm=comm), **arguments | changes)


def assert_same_run(folder, resumed, whole):
    assert (resumed.times == whole.times).all() and (table(folder)[1][:, 0] == whole.times).all()
    for column, values in zip(table(folder)[1].T[1:], whole.series.values(), strict=True):
        scale = np.abs(values[whole.times > 0.01]).max()
        assert column == pytest.approx(values, abs=1e-7 * scale, rel=1e-7, nan_ok=True)
    assert nodal(resumed.u)[1] == pytest.approx(nodal(whole.u)[1], abs=1e-7)
    assert report(folder)["field_times"] == TIMES
    assert on_root(COMM, lambda: len(list(folder.glob("fields/u_*")))) == len(TIMES)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore:mesh. too coarse")
def test_a_run_from_one_rank_goes_on_unchanged_on_all(folder, name):
    changes, grid, options = RUNS[name]

    def run(comm, *more, **flags):
        results = fcn.Results(folder, TIMES, checkpoint_seconds=0, **flags)
        return fcn.solve(plate(comm, **changes), grid, OBSERVE, output=[results, *more], **options)

    def begin():
        with pytest.raises(Crash):
            run(MPI.COMM_SELF, Stopper(0))

    on_root(COMM, begin)
    with pytest.raises(Crash):
        run(COMM, Stopper(0.45), resume=True)
    resumed = run(COMM, resume=True)
    assert 0.45 < report(folder)["resumed_at"][1] < 0.6
    whole = fcn.solve(plate(**changes), grid, OBSERVE, output=fcn.Snapshots(TIMES), **options)
    assert_same_run(folder, resumed, whole)


def test_what_came_after_the_last_checkpoint_is_not_doubled(folder):
    grid = fcn.graded(1, 60, 2, stops=TIMES)
    with pytest.raises(Crash):
        fcn.solve(plate(), grid, OBSERVE, output=[fcn.Results(folder, TIMES), Stopper(0.7)])
    assert table(folder)[1][-1, 0] > 0.7 and report(folder)["status"] == "failed"
    resumed = fcn.solve(plate(), grid, OBSERVE, output=fcn.Results(folder, TIMES, resume=True))
    assert_same_run(folder, resumed, fcn.solve(plate(), grid, OBSERVE))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_one_rank_stops_all_with_a_checkpoint(folder, number):
    grid, before = fcn.graded(1, 1000, 2, stops=TIMES), signal.getsignal(number)
    with pytest.raises(KeyboardInterrupt, match=number.name):
        writers = [fcn.Results(folder, TIMES), Stopper(0.1, number)]
        fcn.solve(plate(), grid, OBSERVE, output=writers)
    assert report(folder)["status"] == "interrupted" and signal.getsignal(number) == before
    resumed = fcn.solve(plate(), grid, OBSERVE, output=fcn.Results(folder, TIMES, resume=True))
    assert 0.1 < report(folder)["resumed_at"][0] < 1
    assert_same_run(folder, resumed, fcn.solve(plate(), grid, OBSERVE))


@pytest.mark.parametrize(
    "grid", [lambda end: fcn.adaptive(end, 1e-4), lambda end: fcn.graded(end, 200, 4)]
)
def test_a_finished_run_is_extended_with_its_memory(folder, grid):
    problem = fcn.Problem(fcn.box([6]), 0.5, kappa=-1, initial=1, boundary={})
    for end in (1, 1, 1.05, 30):
        results = fcn.Results(folder, resume=True)
        run = fcn.solve(problem, grid(end), {"u": fcn.Mean()}, output=results)
        assert run.times[-1] == end
    assert run.series["u"] == pytest.approx(mittag_leffler(0.5, -np.sqrt(run.times)), abs=1e-4)
    assert report(folder)["field_times"] == [0, 1, 1.05, 30]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"cells": (5, 7)}, "mesh has changed.*nodes or cells differ"),
        ({"cells": (8, 5)}, "mesh has changed.*cell count"),
        ({"alpha": 0.61}, "alpha was 0.6 and is 0.61"),
        ({"parameters": {"D": 0.3}}, "parameter D was 0.2 and is 0.3"),
        ({"initial": lambda x: 1 + x[0] * x[1] * 1.001}, "initial differs"),
        ({"source": "where(abs(t - 0.5) < 0.01, 1, 0)"}, "source differs"),
        ({"reaction": "-u^2"}, "reaction differs"),
        ({"boundary": {"xmin": fcn.Dirichlet("t"), "ymax": fcn.Robin(2, 1)}}, "ambient differs"),
        ({"degree": 2}, "degree was 1"),
        ({"scheme": "l1"}, "scheme was 'alikhanov'"),
        ({"observe": {"mass": fcn.Mean()}}, "observables have changed"),
        ({"grid": fcn.uniform(1, 9)}, "grid has changed"),
        ({"grid": fcn.uniform(0.5, 4)}, "beyond the end"),
    ],
)
@pytest.mark.filterwarnings("ignore:source.*too fast for the grid")
def test_a_change_is_refused_by_name_and_loses_nothing(folder, changes, cause):
    run = {"grid": fcn.uniform(1, 8), "observe": OBSERVE, "scheme": "alikhanov"}
    fcn.solve(plate(), output=fcn.Results(folder), **run)
    before = on_root(COMM, lambda: contents(folder))
    problem = plate(**{key: value for key, value in changes.items() if key not in run})
    run |= {key: value for key, value in changes.items() if key in run}
    with pytest.raises(fcn.InputError, match=cause):
        fcn.solve(problem, output=fcn.Results(folder, resume=True), **run)
    assert on_root(COMM, lambda: contents(folder)) == before


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_same_model_in_other_words_is_no_change(folder):
    fcn.solve(plate(), fcn.uniform(1, 4), output=fcn.Results(folder))
    problem = plate(initial=lambda x: x[1] * x[0] + 1, diffusivity="D + x*D")
    run = fcn.solve(problem, fcn.uniform(2, 8), output=fcn.Results(folder, resume=True))
    assert report(folder)["resumed_at"] == [1] and len(run.times) == 9


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[: (at := data.index(b"vector_1.npy") + 200)] + b"?!" + data[at + 2 :],
    ],
)
def test_a_damaged_checkpoint_is_refused(folder, damage):
    fcn.solve(plate(), fcn.uniform(1, 4), output=fcn.Results(folder))
    path = folder / "checkpoint.npz"
    on_root(COMM, lambda: path.write_bytes(damage(path.read_bytes())))
    with pytest.raises(fcn.InputError, match=r"checkpoint\.npz' is damaged"):
        fcn.solve(plate(), fcn.uniform(2, 8), output=fcn.Results(folder, resume=True))


def test_a_later_format_is_refused(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 99)
        fcn.solve(plate(), fcn.uniform(1, 4), output=fcn.Results(folder))
    with pytest.raises(fcn.InputError, match="format version 99"):
        fcn.solve(plate(), fcn.uniform(2, 8), output=fcn.Results(folder, resume=True))


def test_a_full_disk_leaves_the_last_checkpoint(folder, monkeypatch):
    fcn.solve(plate(), fcn.uniform(0.5, 4), OBSERVE, output=fcn.Results(folder, []))
    before = on_root(COMM, (folder / "checkpoint.npz").read_bytes)

    def full(file, array, **_):
        file.write(b"half an array")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    grid, results = fcn.uniform(1, 8), fcn.Results(folder, [], resume=True)
    with monkeypatch.context() as patch, pytest.raises(fcn.SolverError, match="No space left"):
        patch.setattr(np.lib.format, "write_array", full)
        fcn.solve(plate(), grid, OBSERVE, output=results)
    assert on_root(COMM, (folder / "checkpoint.npz").read_bytes) == before
    resumed = fcn.solve(plate(), grid, OBSERVE, output=results)
    assert resumed.series["mass"] == pytest.approx(fcn.solve(plate(), grid, OBSERVE).series["mass"])


@pytest.mark.parametrize("stored", sorted(STORED.glob("version-1-*/")), ids=lambda path: path.name)
def test_stored_checkpoints_open(folder, stored):
    """These folders were written by releases. Add to them, and never write them again."""
    on_root(COMM, lambda: shutil.copytree(stored, folder, dirs_exist_ok=True))
    case, earlier = fcn.read_case(folder / "case.toml", ["time.end=2"]), table(folder)[1]
    results = fcn.Results(folder, [0.5, 2], resume=True)
    run = fcn.solve(case.problem, case.grid, case.observe, output=results)
    assert (table(folder)[1][: len(earlier)] == earlier).all()
    assert (report(folder)["resumed_at"], report(folder)["field_times"]) == ([1], [0.5, 2])
    exact = invert(lambda s: (s**-0.5 + 1 / s**2) / (s**0.5 + 1), 2)
    assert run.series["mean"][-1] == pytest.approx(exact, rel=2e-3)
