"""The fields of forms, in files and in `Snapshots`."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

import fcn_fem as fcn
from fcn_fem.parallel import on_root
from support.answers import COMM
from support.elements import ELEMENTS, ramp, ramp_on
from support.results import report, table

GRID = fcn.uniform(1, 4)
PAD = -1  # a component that only the file has
# The number of points, and the components of the solution that each attribute holds.
FILES = {
    "nested": (12 * 10, {"u_0_0": [0], "u_0_1": [1, 2, PAD], "u_1": [3, 4, PAD], "u_2": [5]}),
    "edges": (24 * 10, {"u": [0, 1, 2]}),
    "tensor": (10 * 7, {"u": [0, 1, PAD, 2, 3, PAD, PAD, PAD, PAD]}),
    "broken": (4 * 3, {"u": [0]}),
}


def read_with_vtk(path, t):
    """The points, each attribute at them, and the size of the body."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader, integrator = vtkXdmfReader(), vtkIntegrateAttributes()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    reader.UpdateTimeStep(t)
    integrator.SetInputData(grid := reader.GetOutputDataObject(0))
    integrator.Update()
    arrays = map(grid.GetPointData().GetArray, range(grid.GetPointData().GetNumberOfArrays()))
    return (
        vtk_to_numpy(grid.GetPoints().GetData()).copy(),
        {array.GetName(): vtk_to_numpy(array).copy() for array in arrays},
        integrator.GetOutput().GetCellData().GetArray(0).GetValue(0),
    )


@pytest.mark.parametrize("name", ELEMENTS)
def test_vtk_and_snapshots_have_every_part(folder, name):
    pytest.importorskip("vtkmodules.vtkIOXdmf2")
    model, kept, (count, parts) = ramp(name), fcn.Snapshots([0.5]), FILES[name]
    fcn.solve(model.problem, GRID, output=[fcn.Results(folder, [0.5, 1]), kept])
    points, arrays, size = on_root(COMM, lambda: read_with_vtk(folder / "fields.xdmf", 0.5))
    assert (len(points), arrays.keys(), size) == (count, parts.keys(), pytest.approx(1))
    exact = np.pad(0.5 * model.at(points), [(0, 0), (0, 1)])
    for part, columns in parts.items():
        assert arrays[part].reshape(count, -1) == pytest.approx(exact[:, columns], rel=1e-6)
    assert kept.values.shape == (1, count, *model.problem.u.ufl_shape)
    assert kept.values.reshape(count, -1) == pytest.approx(0.5 * model.at(kept.points), rel=1e-6)
    assert on_root(COMM, (folder / "overview.png").read_bytes).startswith(b"\x89PNG")


@pytest.mark.parametrize("gone", [["fields.xdmf", "run.json"], ["checkpoint.npz", "fields.xdmf"]])
def test_a_forms_own_files_are_known_and_no_others(folder, monkeypatch, gone):
    import h5py

    monkeypatch.setattr("fcn_fem.io.recorder.draw_overview", lambda *_: None)
    problem, other = ramp("tensor").problem, folder / "fields/u_000009.h5"
    unknowns = fcn.solve(problem, GRID, output=fcn.Results(folder)).statistics.unknowns
    on_root(COMM, lambda: [(folder / name).unlink() for name in gone])

    def put(shape):
        with h5py.File(other, "w") as file:
            file.update(u=np.zeros(shape), t=0.0)

    for shape in (unknowns,), (70,), (70, 3):
        on_root(COMM, lambda shape=shape: put(shape))
        with pytest.raises(fcn.InputError, match=r"u_000009\.h5' exists, and is not as"):
            fcn.solve(problem, GRID, output=fcn.Results(folder))
    on_root(COMM, other.unlink)
    with pytest.raises(fcn.InputError, match="holds earlier results"):
        fcn.solve(problem, GRID, output=fcn.Results(folder))


def test_what_cannot_be_drawn_still_has_its_series_and_checkpoint(folder):
    mesh = fcn.box([4]).mesh
    model = ramp_on(fem.functionspace(mesh, basix.ufl.quadrature_element("interval", degree=3)))
    for end in 1, 2:
        with pytest.warns(fcn.AccuracyWarning, match="u cannot be drawn") as said:
            results = fcn.Results(folder, resume=True)
            fcn.solve(model.problem, fcn.uniform(end, 4 * end), {"m": fcn.Mean()}, output=results)
        assert len(said) == len(report(folder)["warnings"]) == 1
    t, mean = table(folder)[1].T
    assert mean == pytest.approx(1.5 * t) and report(folder)["resumed_at"] == [1]
    names = on_root(COMM, lambda: sorted(path.name for path in folder.iterdir()))
    assert names == ["checkpoint.npz", "overview.png", "run.json", "series.csv"]
    with pytest.raises(fcn.InputError, match="Snapshots: u cannot be drawn"):
        fcn.solve(model.problem, GRID, output=fcn.Snapshots())
