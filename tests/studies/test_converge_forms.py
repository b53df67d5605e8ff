"""A convergence study of a form, which can refine its steps alone."""

import pytest

import fcn_fem as fcn
from support.models import fourth_order


def test_a_form_is_studied_in_time_and_the_report_says_so():
    model, grid = fourth_order(), fcn.graded(1, 12, 3)
    observe = {"mid": fcn.Probe(0.5, of=model.problem.u[0])}
    found = fcn.converge(model.problem, grid, observe, times=[1])
    assert found.space is None and "error in space was not measured" in str(found)
    assert 1.8 < found.time.orders[-1] < 2.5
    errors = found.time.final["mid"] - model.exact(1)
    assert 3.5 < errors[-2] / errors[-1] < 5.5
    for counts in {"in_space": 3}, {"in_time": 0}:
        with pytest.raises(fcn.InputError, match="mesh of a form cannot be refined"):
            fcn.converge(model.problem, grid, **counts)
