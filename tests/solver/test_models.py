"""Second order, and the tolerance, for the forms and memories that have exact answers."""

import numpy as np
import pytest

import fcn_fem as fcn
from support.answers import orders
from support.models import FORMS, MEMORIES

each_model = pytest.mark.parametrize("make", [*FORMS, *MEMORIES], ids=lambda make: make.__name__)


@each_model
def test_second_order_in_time(make):
    model, errors = make(), []
    for steps in 64, 128:
        solution = fcn.solve(
            model.problem, fcn.graded(1, steps, 2 / model.power), {"r": model.read}
        )
        at = [steps // 4, steps // 2, steps]
        exact = [model.exact(t) for t in solution.times[at]]
        errors.append(np.abs(solution.series["r"][at] - exact).max())
        assert solution.statistics.basis_size > 0
    # With a constraint the quadratic is centred at t_n, and its order is 3 − α.
    assert 1.8 < orders(errors)[0] < 2.7 and errors[-1] < 2e-4


@each_model
@pytest.mark.parametrize("tolerance", [1e-3, pytest.param(5e-5, marks=pytest.mark.long)])
def test_adaptive_steps_meet_the_tolerance(make, tolerance):
    model, times = make(), [1e-4, 1e-2, 0.1, 0.4, 1]
    solution = fcn.solve(model.problem, fcn.adaptive(1, tolerance, stops=times), {"r": model.read})
    found = solution.series["r"][np.searchsorted(solution.times, times)]
    assert np.abs(found - [model.exact(t) for t in times]).max() < tolerance
    assert solution.statistics.steps < 6 / np.sqrt(tolerance)
    held = solution.u.x.array.copy()
    solution.u.x.scatter_forward()  # ghosts must already agree with their owners
    assert solution.u.x.array == pytest.approx(held, abs=1e-10)


@pytest.mark.long
@pytest.mark.parametrize("make", [FORMS[1], *MEMORIES], ids=lambda make: make.__name__)
def test_the_history_stays_flat(make):
    few, many = (fcn.solve(make().problem, fcn.graded(1, n, 3)).statistics for n in (150, 900))
    assert many.history_vectors <= few.history_vectors + 8 < 90
