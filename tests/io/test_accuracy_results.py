"""The results folder of a run with `accuracy`, and going on from it."""

import csv
import shutil
import signal

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.parallel import on_root
from support.answers import COMM
from support.paths import CHECKPOINTS
from support.results import Crash, Stopper, report, table

OBSERVE = {"mass": fcn.Total(), "released": "1 - mass/mass_0"}
EXACT = 2 * 1e-3 / 0.8974706963  # released from two half-spaces at t = 1, with Γ(1.3)


def run(folder, *writers, end=1, times=(0.01, 1), cells=10, observe=OBSERVE, data=None, **options):
    flags = {key: options.pop(key) for key in ("resume", "overwrite") if key in options}
    results = fcn.Results(folder, times, checkpoint_seconds=0 if writers else 600, **flags)
    problem = fcn.Problem(
        fcn.box([cells]), 0.6, **{"initial": 1, "diffusivity": 1e-6} | (data or {})
    )
    options = {"accuracy": {"released": 1e-3}} | options
    return fcn.solve(problem, end=end, observe=observe, output=[results, *writers], **options)


def contents(folder):
    return on_root(COMM, lambda: {p.name: p.read_bytes() for p in folder.rglob("*") if p.is_file()})


def error_table(folder):
    names, *rows = csv.reader(contents(folder)["series_errors.csv"].decode().splitlines())
    return names, np.array(rows, dtype=float)


@pytest.mark.long
def test_the_files(folder):
    solution = run(folder)
    (names, rows), (others, errors) = table(folder), error_table(folder)
    assert names == others == ["t", "mass", "released"] and (rows[:, 0] == errors[:, 0]).all()
    assert (errors[:, 2] == solution.errors["released"]).all()
    assert abs(rows[-1, 2] - EXACT) < 2 * errors[-1, 2] < 2e-3 * EXACT

    told = report(folder)
    assert told["statistics"]["errors_include_mesh"] and told["status"] == "finished"
    assert told["accuracy"]["asked"] == {"released": [1e-3, 0]}
    domain = fcn.read_mesh(folder / told["accuracy"]["mesh"])
    again = fcn.Problem(
        domain,
        0.6,
        initial=1,
        diffusivity=1e-6,
        degree=told["accuracy"]["degree"],
        boundary=dict.fromkeys(["xmin", "xmax"], fcn.Dirichlet(0)),
    )
    assert fcn.solve(again, rows[:, 0], OBSERVE).series["released"][-1] == pytest.approx(
        EXACT, 1e-3
    )


def test_an_ordinary_run_has_errors_if_its_steps_are_adaptive(folder):
    problem = fcn.Problem(fcn.box([20]), 0.6, initial="sin(pi*x)")
    fcn.solve(problem, end=1, observe=OBSERVE, output=fcn.Results(folder))
    solution = fcn.solve(problem, end=2, observe=OBSERVE, output=fcn.Results(folder, resume=True))
    assert (error_table(folder)[1][:, 1] == solution.errors["mass"]).all()
    fcn.solve(problem, fcn.uniform(1, 4), OBSERVE, output=fcn.Results(folder, overwrite=True))
    assert "series_errors.csv" not in contents(folder)


@pytest.mark.long
@pytest.mark.parametrize(
    ("calls", "number"),
    [
        pytest.param(100, None, marks=pytest.mark.serial),
        pytest.param(300, None, marks=pytest.mark.serial),
        (300, signal.SIGTERM),
        (None, None),
        pytest.param(None, signal.SIGTERM, marks=pytest.mark.serial),
    ],
)
def test_a_stopped_run_goes_on_to_the_same_numbers(folder, calls, number):
    count = []

    def stopping(step):
        count.append(0)
        if len(count) == limit and number is None:
            raise Crash
        if len(count) == limit and COMM.rank == COMM.size - 1:
            signal.raise_signal(number)
        return 0

    observe, limit = OBSERVE | {"zero": stopping}, None
    whole = run(folder / "whole", observe=observe)
    total, limit = len(count), len(count) + calls if calls else None
    with pytest.raises(KeyboardInterrupt if number else Crash):
        run(folder / "cut", *[Stopper(0.1, number)] * (calls is None), observe=observe)
    assert report(folder / "cut")["status"] == (
        "interrupted" if number else "running" if calls else "failed"
    )
    before = len(count)
    resumed = run(folder / "cut", observe=observe, resume=True)
    assert len(count) - before < total or calls == 100
    assert resumed.times == pytest.approx(whole.times, rel=1e-9)
    assert table(folder / "cut")[1] == pytest.approx(table(folder / "whole")[1], abs=1e-8)
    assert error_table(folder / "cut")[1] == pytest.approx(
        error_table(folder / "whole")[1], abs=1e-8
    )
    assert report(folder / "cut")["field_times"] == [0.01, 1]


@pytest.mark.long
def test_a_later_end_or_more_digits_keep_the_earlier_fields(folder):
    run(folder, accuracy={"released": 1e-2})
    solution = run(folder, end=32, times=[32], resume=True, accuracy={"released": 1e-4})
    assert report(folder)["field_times"] == [0.01, 1, 32]
    found = np.interp([1, 32], solution.times, solution.series["released"])
    assert found == pytest.approx([EXACT, EXACT * 32**0.3], rel=1e-4)
    again = run(folder, end=32, times=[32], resume=True, accuracy={"released": 1e-4})
    assert (again.series["released"] == solution.series["released"]).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"data": {"diffusivity": 2e-6}}, "diffusivity differs"),
        ({"data": {"degree": 2}}, "degree was 1"),
        ({"cells": 11}, "the mesh has changed"),
        ({"accuracy": None}, "was given accuracy"),
        ({"end": 0.5, "times": []}, "field at t = 1, beyond the end"),
        ({"resume": False}, "holds earlier results"),
    ],
    ids=str,
)
def test_a_refusal_changes_no_file(folder, change, words):
    run(folder, accuracy=1e-2)
    before = contents(folder)
    with pytest.raises(fcn.InputError, match=words):
        run(folder, **{"resume": True} | change)
    assert contents(folder) == before


@pytest.mark.parametrize("end", [1, 32])
def test_the_stored_folder_opens(folder, end):
    """It is the format's witness. Never write it again."""
    stored = CHECKPOINTS / "version-2-accuracy"
    on_root(COMM, lambda: shutil.copytree(stored, folder, dirs_exist_ok=True))
    earlier = table(folder)[1]
    solution = run(folder, end=end, resume=True, accuracy={"released": 1e-2})
    assert solution.series["released"][-1] == pytest.approx(EXACT * end**0.3, rel=1e-2)
    assert report(folder)["field_times"] == [0.01, 1]
    assert end > 1 or (table(folder)[1] == earlier).all()


def test_an_ordinary_run_is_not_resumed_with_accuracy(folder):
    run(folder, accuracy=None, data={"diffusivity": 1})
    with pytest.raises(fcn.InputError, match="was not given accuracy"):
        run(folder, resume=True, data={"diffusivity": 1})


@pytest.mark.parametrize("name", ["refined_mesh.msh", "refinement.npz", "series_errors.csv"])
def test_a_strangers_file_is_kept(folder, name):
    on_root(COMM, lambda: (folder / name).write_text("mine"))
    with pytest.raises(fcn.InputError, match=name):
        run(folder, resume=True)
    problem = fcn.Problem(fcn.box([4]), 0.5)
    fcn.solve(problem, fcn.uniform(1, 2), output=fcn.Results(folder, overwrite=True))
    assert contents(folder)[name] == b"mine"


@pytest.mark.long
def test_a_damaged_search_is_refused(folder):
    run(folder, accuracy=1e-2)
    path = folder / "refinement.npz"
    on_root(COMM, lambda: path.write_bytes(path.read_bytes()[:500]))
    with pytest.raises(fcn.InputError, match=r"refinement\.npz' is damaged"):
        run(folder, resume=True, accuracy=1e-2)


@pytest.mark.long
def test_an_ordinary_run_overwrites_all_but_the_mesh_that_it_may_be_on(folder):
    run(folder, accuracy=1e-2)
    problem = fcn.Problem(fcn.read_mesh(folder / "refined_mesh.msh"), 0.5)
    fcn.solve(problem, fcn.uniform(1, 2), output=fcn.Results(folder, overwrite=True))
    names = contents(folder).keys()
    assert "refined_mesh.msh" in names and "refinement.npz" not in names
