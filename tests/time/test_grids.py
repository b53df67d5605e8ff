import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fcn_fem as fcn
from fcn_fem.time.adaptive.landing import Stops
from fcn_fem.time.grids import checked_levels

pytestmark = pytest.mark.serial


def largest_ratio(levels):
    steps = np.diff(levels)
    assert (steps > 0).all()
    return (steps[:-1] / steps[1:]).max(initial=0)


def test_the_grids_follow_their_formulas():
    assert fcn.uniform(2, 4).tolist() == [0, 0.5, 1, 1.5, 2]
    assert fcn.graded(16, 4, 2).tolist() == [0, 1, 4, 9, 16]
    # N_0 = ceil(2·5 / (4 − 1 + 2)) = 2 graded steps up to 1/4
    assert fcn.two_part(1, 5, 2).tolist() == [0, 1 / 16, 0.25, 0.5, 0.75, 1]


def test_stops_that_are_levels_but_for_rounding_add_no_step():
    levels = fcn.uniform(1, 10, stops=[0.1 + 0.2, 0.7, 1, 0])
    assert len(levels) == 11
    assert 0.1 + 0.2 in levels


stop_sets = st.lists(st.floats(1e-9, 1), max_size=6).flatmap(
    lambda times: st.floats(-11, 0).map(lambda gap: times + [t * (1 - 10**gap / 2) for t in times])
)


@given(st.sampled_from([1e-7, 1.0, 9e7]), stop_sets, st.integers(1, 60), st.floats(1, 6))
def test_fixed_grids_land_on_stops_within_the_ratio(end, shares, steps, gamma):
    stops = [end * round(share, 12) for share in shares]
    levels = fcn.graded(end, steps, gamma, stops=stops)
    assert np.isin(stops, levels).all()
    assert (levels[0], levels[-1]) == (0, end)
    assert largest_ratio(levels) <= 7 / 4


@given(stop_sets, st.integers(0, 10**6))
def test_landing_keeps_the_ratio_whatever_steps_are_wished_for(shares, seed):
    stops = sorted({9e7 * round(share, 11) for share in shares} - {0} | {9e7})
    landing, random, levels = Stops(stops), np.random.default_rng(seed), [0.0]
    while levels[-1] < 9e7:
        previous = levels[-1] - levels[-2] if len(levels) > 1 else 0.0
        levels.append(landing.next_level(levels[-1], 9e7 * 10 ** random.uniform(-3, 0), previous))
    assert np.isin(stops, levels).all()
    assert largest_ratio(levels) <= 7 / 4


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fcn.uniform(0, 4), "end: got 0"),
        (lambda: fcn.uniform(1, 2.5), "steps: got 2.5"),
        (lambda: fcn.graded(1, 10, 0.5), "gamma: got 0.5"),
        (lambda: fcn.graded(1, 1000, 200), "vanishes.*at most 93"),
        (lambda: fcn.uniform(1, 4, stops=[2]), "stops: got 2"),
        (lambda: fcn.adaptive(1, 0), "tolerance"),
        (lambda: checked_levels([0, 2, 1]), "unsorted at level 2"),
        (lambda: checked_levels([0, 1, 1]), "repeated at level 2"),
        (lambda: checked_levels([0, 1e-310, 1]), "vanishing step at level 1"),
        (lambda: checked_levels([1, 2]), "expected 0 and then"),
        (lambda: checked_levels([0, np.nan]), "finite"),
        (lambda: checked_levels(5), "list of times"),
    ],
)
def test_bad_grids_are_refused(make, words):
    with pytest.raises(fcn.InputError, match=words):
        make()
