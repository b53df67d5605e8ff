"""The energy inequality, and the Grönwall and stability bounds."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fcn_fem import AccuracyWarning, InputError, analysis, graded, uniform
from fcn_fem.time.schemes import Scheme
from support.exact_kernels import exact_kernels, precisely
from support.strategies import ALPHAS, M1_GRIDS, from_ratios, march

pytestmark = pytest.mark.serial
GENERATORS = st.integers(0, 10**6).map(np.random.default_rng)


@precisely
def exact_energy_gaps(values, levels, alpha, offset):
    kernels = exact_kernels(levels, alpha, "alikhanov", [offset] * (len(levels) - 1))
    values = np.array(values, dtype=float)
    weighted = offset * values[:-1] + (1 - offset) * values[1:]
    return kernels @ np.diff(values) * weighted - kernels @ np.diff(values**2) / 2


@given(M1_GRIDS, ALPHAS, GENERATORS, st.sampled_from([1e-200, 1, 1e200]))
def test_the_energy_inequality_holds_under_m1(levels, alpha, random, scale):
    values = scale * random.normal(size=(len(levels), random.integers(1, 4)))
    assert analysis.energy_inequality(values, levels, alpha).holds


@pytest.mark.parametrize(
    ("ratios", "offset", "values"),
    [([1, 1], 0.75, [0, 0, 0, 1]), ([4, 1, 4, 1e-3], 0.25, [0, 0, 1, 0, 0, 0])],
)
def test_the_energy_inequality_fails_for_a_late_offset_or_sharp_cuts(ratios, offset, values):
    levels, scheme = from_ratios(ratios), Scheme("shifted", offset, True, False)
    check = analysis.energy_inequality(values, levels, 0.5, scheme)
    assert check.fails
    assert exact_energy_gaps(values, levels, 0.5, offset)[check.index[0] - 1] < 0


@pytest.mark.parametrize(("offset", "sign"), [(0.499, 1), (0.5, 0), (0.501, -1)])
def test_the_energy_inequality_of_one_step_turns_at_an_offset_of_one_half(offset, sign):
    # The gap between its sides is A_0 (1/2 − θ) (v^1 − v^0)².
    check = analysis.energy_inequality([3, 5], [0, 2], 0.3, Scheme("shifted", offset, True, False))
    assert np.sign(check.margin) == sign


def test_the_energy_inequality_is_not_decided_by_rounding():
    levels = graded(1, 10, 30)
    assert analysis.energy_inequality(1e12 + np.arange(11) % 2, levels, 0.5).holds
    assert analysis.energy_inequality(np.ones(11), levels, 0.5).margin == 0


@settings(max_examples=60)
@given(M1_GRIDS, ALPHAS, GENERATORS, st.floats(0, 0.99))
def test_the_gronwall_bound_holds_for_the_fastest_sequence_it_allows(levels, alpha, random, share):
    offset, pi_a = alpha / 2, analysis.report(levels, alpha).pi_a
    rate = share / (2 * math.gamma(2 - alpha) * pi_a * np.diff(levels).max() ** alpha)
    forcing, values = random.exponential(size=len(levels) - 1) / levels[1:] ** alpha, [0.1]
    for n, row in enumerate(analysis.kernels(levels, alpha)):
        weighted = np.polynomial.Polynomial([offset * values[-1], 1 - offset])
        past = row[:n] @ np.diff(np.square(values)) - row[n] * values[-1] ** 2
        equality = rate * weighted**2 + forcing[n] * weighted - [past, 0, row[n]]
        values.append(equality.roots().max())
    bound = analysis.gronwall_bound(levels, alpha, initial=0.1, forcing=forcing, rate=rate)
    assert bound.check(values).holds
    assert (bound.log_sharp <= bound.log_simple).all()


@settings(max_examples=60)
@given(M1_GRIDS, ALPHAS, GENERATORS, st.floats(-5, 0.99))
def test_a_scalar_run_stays_under_the_stability_bound(levels, alpha, random, share):
    kappa = share / (11 * math.gamma(2 - alpha) * np.diff(levels).max() ** alpha)
    source = random.normal(size=len(levels) - 1) / levels[1:] ** alpha
    bound = analysis.stability_bound(levels, alpha, initial=1, source=abs(source), kappa=kappa)
    assert bound.check(abs(march(levels, alpha, kappa, source))).holds
    assert (bound.log_sharp <= bound.log_simple).all()


def test_the_bounds_of_one_step_by_hand():
    # E_(1/2)(z) = exp(z²) erfc(−z), and at t = 4 one step has 1/P = A_0 = √(3/4) / (2 Γ(3/2)).
    def doubled(z):
        return 2 * math.exp(z * z) * math.erfc(-z)

    root_pi, pi_a = math.sqrt(math.pi), 2 / math.sqrt(3)
    bound = analysis.stability_bound([0, 4], 0.5, initial=5, source=lambda t: t, kappa=0.01)
    assert bound.sharp == pytest.approx([10, doubled(0.4) * (5 + 2 * pi_a * root_pi * 3)])
    assert bound.simple == pytest.approx([10, doubled(0.4) * (5 + 6 * root_pi * 2 * 3)])
    bound = analysis.gronwall_bound([0, 4], 0.5, initial=5, forcing=3, rate=0.1)
    assert bound.sharp[1] == pytest.approx(doubled(0.4 * pi_a) * (5 + pi_a * root_pi * 3))
    assert bound.simple[1] == pytest.approx(doubled(0.4 * pi_a) * (5 + pi_a * root_pi * 2 * 3))
    bound = analysis.gronwall_bound([0, 3, 4], 0.5, "l1", initial=1, rate=0.1)  # ρ = 3, π_A = 1
    assert bound.sharp[2] == pytest.approx(doubled(1.2))


def test_a_bound_keeps_the_largest_forcing_so_far():
    bound = analysis.stability_bound([0, 1, 2, 3], 0.5, initial=0, source=[0, 1, 0])
    assert bound.sharp[1] == 0 and bound.sharp[3] == bound.sharp[2] > 0
    assert bound.check([0, 0, 1, 1]).holds and bound.check([0, 1e-9, 1, 1]).fails


def test_a_bound_beyond_floating_point_keeps_its_logarithm():
    bound = analysis.stability_bound(uniform(1, 400), 0.5, initial=1, kappa=2)
    assert bound.log_sharp[-1] == pytest.approx(40**2 + math.log(4), rel=1e-13)
    assert bound.sharp[-1] == math.inf and bound.unmet == ()


def test_a_step_past_the_limit_breaks_the_bound_and_is_reported():
    kappa = (1 - 1e-9) * analysis.kernels([0, 1], 0.9)[0, 0] / 0.55  # all but singular
    with pytest.warns(AccuracyWarning, match="step limit at step 1"):
        bound = analysis.gronwall_bound([0, 1], 0.9, initial=1, rate=2 * kappa)
    assert bound.unmet == ("step limit",)
    assert bound.check(march([0, 1], 0.9, kappa, [0])).fails
    with pytest.warns(AccuracyWarning, match="M1 at step 2, step limit at step 1"):
        analysis.stability_bound([0, 2, 3], 0.5, initial=1, kappa=1)
    with pytest.warns(AccuracyWarning, match="A2"):
        analysis.gronwall_bound(uniform(1, 5), 0.6, "l1-2", initial=1)


def test_a_late_offset_is_unstable_and_breaks_the_stability_bound():
    levels, late = uniform(1, 10), Scheme("late", 0.8, True, False)
    values = march(levels, 0.5, -1e4, np.zeros(10), scheme=late, offset=0.8)
    assert analysis.stability_bound(levels, 0.5, initial=1).check(abs(values)).fails


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"initial": -1}, "initial: got -1"),
        ({"initial": 1, "source": [1, 1, 1]}, "source: got shape .*expected 2 values"),
        ({"initial": 1, "source": lambda t: -t}, "source: got -1.75"),
        ({"initial": 1, "source": "t"}, "source: got"),
        ({"initial": 1, "kappa": math.nan}, "kappa: got nan"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(InputError, match=words):
        analysis.stability_bound([0, 1, 2], 0.5, **options)
