"""Checkpoints of forms, and of the memory terms."""

import shutil

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary

import fcn_fem as fcn
from fcn_fem.parallel import on_root
from support.answers import COMM
from support.elements import ELEMENTS, ramp
from support.models import FORMS, MEMORIES, held, space, two_regions
from support.paths import CHECKPOINTS
from support.results import Crash, Stopper, report, table
from support.stored_runs import STORED_RUNS


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    monkeypatch.setattr("fcn_fem.io.recorder.draw_overview", lambda *_: None)


def stopped_and_resumed(folder, make, grid):
    """Up to t = 0.2 on one rank, up to 0.6 on all, and to the end on one again."""

    def run(comm, *stopper):
        problem, observe = make(comm)
        results = fcn.Results(folder, [], checkpoint_seconds=np.inf, resume=True)
        writers = [results, *(Saver(results, t) for t in stopper)]
        return fcn.solve(problem, grid, observe, output=writers)

    def stop(comm, t):
        with pytest.raises(Crash):
            run(comm, t)

    on_root(COMM, lambda: stop(MPI.COMM_SELF, 0.2))
    stop(COMM, 0.6)
    on_root(COMM, lambda: run(MPI.COMM_SELF) and None)
    assert len(report(folder)["resumed_at"]) == 2 and report(folder)["resumed_at"][0] > 0.2
    return table(folder)[1].T


class Saver(Stopper):
    """Has just one checkpoint written, before the crash."""

    def __init__(self, results, t):
        super().__init__(t)
        self.results = results

    def write(self, step):
        if step.t > self.t:
            self.results._recorder.save()
        super().write(step)


@pytest.mark.long
@pytest.mark.parametrize(
    "grid", [fcn.graded(1, 24, 3), fcn.adaptive(1, 1e-2)], ids=["fixed", "free"]
)
@pytest.mark.parametrize("model", FORMS + MEMORIES)
def test_each_model_goes_on_unchanged_on_other_ranks(folder, model, grid):
    def make(comm):
        built = model(comm)
        return built.problem, {"read": built.read, "norm": fcn.Norm()}

    times, *columns = stopped_and_resumed(folder, make, grid)
    problem, observe = make(COMM)
    whole = fcn.solve(problem, grid, observe)
    assert times == pytest.approx(whole.times, rel=1e-12)
    for column, values in zip(columns, whole.series.values(), strict=True):
        assert column == pytest.approx(values, abs=1e-7 * np.abs(values).max())


@pytest.mark.parametrize("name", ELEMENTS)
def test_each_element_goes_on_exactly_on_other_ranks(folder, name):
    def make(comm):
        model = ramp(name, comm)
        slopes = [" + ".join(map("{}*{}".format, row, axes)) for row in model.slopes]
        exact = [f"t*(1 + {text})" for text in slopes]
        error = fcn.Error(exact if model.problem.u.ufl_shape else exact[0])
        return model.problem, {"error": error, "norm": fcn.Norm()}

    axes = "xyz"[: len(ELEMENTS[name][0])]
    times, errors, norms = stopped_and_resumed(folder, make, fcn.uniform(1, 8))
    assert len(times) == 9 and errors.max() < 1e-7 * norms.max()


def two_fields(cells=8, degree=1, side="xmin", of=0, size=1.0, comm=COMM, **changes):
    """The second field is a trillionth of the first, and so is the diffusivity on the right."""
    domain = two_regions(cells, comm) if size == 1 else fcn.box([cells], [size])
    mesh, both = domain.mesh, fem.Function(space(domain, 1, degree))
    given = {"weight": 1, "left": 1, "right": 1, "source": 1, "cubic": 1, "value": 1, "when": 0.5}
    c = {name: fem.Constant(mesh, float(changes.get(name, value))) for name, value in given.items()}
    (u, w), (v, q) = ufl.split(both), ufl.TestFunctions(both.function_space)
    x, t = ufl.SpatialCoordinate(mesh)[0], fem.Constant(mesh, 0.0)
    both.sub(0).interpolate(lambda x: x[0])
    both.sub(1).interpolate(lambda x: 1e-12 * changes.get("start", 1) * x[0])
    D = ufl.conditional(x < 0.5, c["left"], 1e-12 * c["right"])
    F = (fcn.Dt(u, changes.get("order", 0.5)) + c["cubic"] * u**3 - ufl.sin(x * t)) * v
    F += c["weight"] * fcn.Dt(w, 0.8) * q + D * u.dx(0) * v.dx(0) + w.dx(0) * q.dx(0)
    F -= 1e-12 * c["source"] * ufl.max_value(t - c["when"], 0) * q
    where = 0.0 if side == "xmin" else size
    facets = locate_entities_boundary(mesh, 0, lambda x: x[0] == where)
    first = both.function_space.sub(0)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(first, 0, facets), first)
    problem = fcn.FormProblem(F * ufl.dx, both, [(bc, c["value"] * t)], t, domain=domain)
    return problem, {"total": fcn.Total(of=both[of])}


CHANGES = [
    ({"cells": 10}, "cell count was 8"),
    ({"size": 1.01}, "nodes or cells differ"),
    ({"degree": 2}, r"element was '\[P1, P1\]' and is '\[P1, P2\]'"),
    ({"order": 0.51}, "memory was"),
    ({"weight": 1.001}, r"written: the weight of kernel \d in F differs\."),
    ({"left": 1.001}, r"written: a coefficient of u in F differs\."),
    ({"right": 1.001}, r"written: a coefficient of u in F differs\."),
    ({"source": 1.001}, r"written: a source in F differs\."),
    ({"when": 0.501}, r"written: a source in F differs\."),
    ({"cubic": 1.001}, r"written: the nonlinear part of F differs\."),
    ({"value": 1.001}, r"written: a value in bcs differs\."),
    ({"side": "xmax"}, "the place of a condition in bcs differs"),
    ({"start": 1.001}, r"written: the start in u differs\."),
    ({"of": 1}, "the of= of total differs"),
]


def test_a_changed_form_is_refused_by_name_and_the_same_one_goes_on(folder):
    def run(end, **changes):
        problem, observe = two_fields(**changes)
        observe["clock"] = lambda step: float(problem.time.value) - step.t
        results = fcn.Results(folder, resume=True, checkpoint_seconds=0)
        return fcn.solve(problem, fcn.uniform(end, 4 * end), observe, output=results)

    on_root(COMM, lambda: run(1, comm=MPI.COMM_SELF) and None)
    for changes, cause in CHANGES:
        with pytest.raises(fcn.InputError, match=cause):
            run(2, **changes)
    with pytest.raises(fcn.InputError, match="it was a FormProblem"):
        results = fcn.Results(folder, resume=True)
        fcn.solve(fcn.Problem(fcn.box([8]), 0.5), fcn.uniform(2, 8), output=results)
    assert not run(2).series["clock"].any() and report(folder)["resumed_at"] == [1]


def test_a_start_that_jumps_under_two_kernels_goes_on_to_a_later_end(folder):
    """Its projection, and so the load that remembers it, depend a little on the end."""
    domain = fcn.box([8])
    u, v = fem.Function(functions := space(domain, 1)), ufl.TestFunction(functions)
    u.x.array[:] = 1
    F = (fcn.Dt(u, 0.8) * v + (fcn.Dt(u.dx(0), 0.3) + u.dx(0)) * v.dx(0)) * ufl.dx
    problem = fcn.FormProblem(F, u, held(domain, functions))
    for end in 1, 50:
        fcn.solve(problem, fcn.graded(end, 12, 3), output=fcn.Results(folder, [], resume=True))
    assert report(folder)["resumed_at"] == [1]


@pytest.mark.parametrize("name", STORED_RUNS)
def test_stored_checkpoints_of_version_2_open(folder, name):
    """These folders are the format's witnesses. Add to them, and never write them again."""
    on_root(COMM, lambda: shutil.copytree(CHECKPOINTS / name, folder, dirs_exist_ok=True))
    stored, earlier = STORED_RUNS[name](), table(folder)[1]
    results = fcn.Results(folder, [0.5, 2], resume=True)
    run = fcn.solve(stored.problem, stored.grid(2), stored.observe, output=results)
    assert (table(folder)[1][: len(earlier)] == earlier).all()
    assert (report(folder)["resumed_at"], report(folder)["field_times"]) == ([1], [0.5, 2])
    exact = [stored.exact(t) for t in run.times[len(earlier) :]]
    assert run.series["read"][len(earlier) :] == pytest.approx(exact, rel=2e-3)
