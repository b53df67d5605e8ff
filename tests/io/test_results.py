"""The files of a run, read back by other programs' readers."""

import json

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.parallel import on_root
from support.answers import COMM, mittag_leffler
from support.results import report, table


def decay(cells=(32,), **more):
    return fcn.Problem(fcn.box(cells), 0.5, initial="sin(pi*x)", diffusivity="1/pi^2", **more)


def read_with_vtk(path):
    """For each time: the points, the values, and the integrals of 1 and of u."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
    from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader, found = vtkXdmfReader(), {}
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for t in reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()):
        reader.UpdateTimeStep(t)
        grid, integrator = reader.GetOutputDataObject(0), vtkIntegrateAttributes()
        integrator.SetInputData(grid)
        integrator.Update()
        sums = integrator.GetOutput()
        found[t] = (
            vtk_to_numpy(grid.GetPoints().GetData()).copy(),
            vtk_to_numpy(grid.GetPointData().GetArray("u")).copy(),
            sums.GetCellData().GetArray(0).GetValue(0),
            sums.GetPointData().GetArray("u").GetValue(0),
        )
    return found


@pytest.mark.parametrize(
    ("cells", "cell", "degree"),
    [
        ([5], "simplex", 3),
        ([3, 2], "simplex", 1),
        ([3, 2], "quadrilateral", 2),
        ([2, 2, 1], "simplex", 3),
        ([2, 2, 1], "hexahedron", 2),
    ],
)
def test_vtk_reads_the_fields_at_exactly_the_times_asked(folder, cells, cell, degree):
    pytest.importorskip("vtkmodules.vtkIOXdmf2")
    plane = " + ".join(f"{i + 1}*{axis}" for i, axis in enumerate("xyz"[: len(cells)]))
    problem = fcn.Problem(
        fcn.box(cells, [2.0] * len(cells), cell=cell),
        0.5,
        source=f"t^0.5/gamma(1.5)*({plane})",
        boundary={"*": fcn.Dirichlet(f"t*({plane})")},
        degree=degree,
    )
    home = folder / "é & <b>"
    fcn.solve(problem, fcn.uniform(1, 7), output=fcn.Results(home, [0.1, 1 / 3, 1]))
    fields = on_root(COMM, lambda: read_with_vtk(home / "fields.xdmf"))
    assert list(fields) == [0.1, 1 / 3, 1]
    for t, (points, values, size, total) in fields.items():
        assert len(points) == np.prod(degree * np.array(cells) + 1)
        assert values == pytest.approx(t * points @ [1, 2, 3], abs=1e-6)
        assert size == pytest.approx(2 ** len(cells))
        assert total == pytest.approx(t * size * sum(range(len(cells) + 1)), rel=1e-6)
    assert on_root(COMM, (home / "overview.png").read_bytes).startswith(b"\x89PNG")


def test_the_series_has_every_digit_and_names_stay_text(folder):
    observe = {'a,"b"': fcn.Total(), "=1+1": fcn.Norm(), "$\\frac é": fcn.Probe([0.5])}
    results = fcn.Results(folder, case={"note": float("inf")})
    options = {"fast": False, "petsc_options": {"pc_tpye": "lu"}}
    with pytest.warns(fcn.AccuracyWarning, match="no solver read"):
        solution = fcn.solve(decay(), fcn.graded(1, 40, 4), observe, output=results, **options)
    names, rows = table(folder)
    assert names == ["t", 'a,"b"', "'=1+1", "$\\frac é"]
    assert ([solution.times, *solution.series.values()] == rows.T).all()
    assert rows[:, 3] == pytest.approx(mittag_leffler(0.5, -np.sqrt(rows[:, 0])), abs=5e-4)
    said = report(folder)
    assert (said["status"], said["field_times"], said["ranks"]) == ("finished", [0, 1], COMM.size)
    assert said["statistics"]["steps"] == 40 and said["case"] == {"note": "inf"}
    assert "pc_tpye" in said["warnings"][0] and said["versions"]["fcn_fem"] == fcn.__version__


def test_rows_are_on_the_disk_while_the_run_goes(folder, monkeypatch):
    monkeypatch.setattr("fcn_fem.io.synchronisation.FLUSH_SECONDS", 0)
    observe = {"rows": lambda step: len(table(folder)[1]) if step.n == 9 else 0}
    run = fcn.solve(decay(), fcn.uniform(1, 10), observe, output=fcn.Results(folder), fast=False)
    assert run.series["rows"][9] == 9


def test_a_repeated_run_leaves_only_its_last_attempt(folder):
    problem = fcn.Problem(fcn.box([8]), 0.9, kappa=6, initial=1, boundary={})
    results, fields = fcn.Results(folder, [0.5, 1]), fcn.Snapshots([0.5])
    run = fcn.solve(problem, end=1, tolerance=1e-2, output=[results, fields])
    assert run.statistics.attempts > 1
    assert (table(folder)[1][:, 0] == run.times).all() and fields.times.tolist() == [0.5]
    assert on_root(COMM, lambda: len(list(folder.glob("fields/u_*")))) == 2


def test_earlier_results_and_other_files_are_kept(folder):
    on_root(COMM, lambda: (folder / "notes.txt").write_text("mine"))
    fcn.solve(decay(), fcn.uniform(1, 4), output=fcn.Results(folder, [0.25, 0.5]))
    with pytest.raises(fcn.InputError, match="holds earlier results"):
        fcn.solve(decay(), fcn.uniform(1, 2), output=fcn.Results(folder))
    replacing = fcn.Results(folder, [1], overwrite=True)
    for fault in {"observe": {"p": fcn.Probe([2])}}, {"petsc_options": {"pc_type": "lux"}}:
        with pytest.raises(fcn.InputError):
            fcn.solve(decay(), fcn.uniform(1, 2), output=replacing, **fault)
        assert len(table(folder)[1]) == 5
    fcn.solve(decay(), fcn.uniform(1, 2), output=replacing)
    assert len(table(folder)[1]) == 3 and (folder / "notes.txt").read_text() == "mine"
    assert on_root(COMM, lambda: len(list(folder.glob("fields/u_*")))) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"times": [2]}, "from 0 to the end"),
        ({"times": [-1]}, "0 or later"),
        ({"times": "1"}, "list of times"),
        ({"resume": True, "overwrite": True}, "one of them"),
        ({"checkpoint_seconds": -1}, "0 or more"),
    ],
)
def test_bad_arguments(folder, arguments, cause):
    with pytest.raises(fcn.InputError, match=cause):
        fcn.solve(decay(), fcn.uniform(1, 2), output=fcn.Results(folder, **arguments))


def test_snapshots_are_an_array_by_time_and_point():
    every, some = fcn.Snapshots(), fcn.Snapshots([0, 0.3])
    run = fcn.solve(decay([16], degree=2), end=1, tolerance=1e-4, output=[every, some])
    assert (every.times == run.times).all() and some.times.tolist() == [0, 0.3]
    for fields in every, some:
        assert fields.points[:, 0] == pytest.approx(np.linspace(0, 1, 33))
        amplitudes = mittag_leffler(0.5, -np.sqrt(fields.times))
        exact = np.outer(amplitudes, np.sin(np.pi * fields.points[:, 0]))
        assert fields.values == pytest.approx(exact, abs=2e-4)


def test_snapshots_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr("fcn_fem.io.snapshots.machine_memory", lambda: 10_000)
    with pytest.raises(fcn.InputError, match="cannot fit in memory"):
        fcn.solve(decay(), fcn.uniform(1, 100), output=fcn.Snapshots())


def test_the_warnings_of_the_set_up_are_in_the_report(folder):
    with pytest.warns(fcn.AccuracyWarning, match="single step"):
        fcn.solve(fcn.Problem(fcn.box([4]), 1), (0, 1), output=fcn.Results(folder))
    (said,) = json.loads((folder / "run.json").read_text())["warnings"]
    assert "single step" in said
