"""The Mittag-Leffler function against its series and its asymptotic expansion in mpmath."""

import math

import mpmath
import numpy as np
import pytest

from fcn_fem.errors import InputError
from fcn_fem.special import log_mittag_leffler, mittag_leffler

pytestmark = pytest.mark.serial


def exact_mittag_leffler(alpha, z):
    size = abs(mpmath.mpf(z)) ** (1 / alpha)
    with mpmath.workdps(30 + int(min(size, 60))):
        alpha, z = mpmath.mpf(alpha), mpmath.mpf(z)
        if size < 60:
            terms = int((3.5 * size + 25) / alpha) if abs(z) > 0.9 else 500
            return mpmath.fsum(z**k * mpmath.rgamma(1 + alpha * k) for k in range(terms))
        terms = int(min(50 / alpha, 4 + 80 / mpmath.log(abs(z))))
        tail = -mpmath.fsum(z**-k * mpmath.rgamma(1 - alpha * k) for k in range(1, terms))
        size = abs(z) ** (1 / alpha)
        if z > 0:
            return tail + mpmath.exp(size) / alpha
        wave = mpmath.exp(size * mpmath.expjpi(1 / alpha)).real / alpha if alpha >= 1 else 0
        return tail + (2 * wave if alpha > 1 else mpmath.exp(z) if alpha == 1 else 0)


@pytest.mark.parametrize("alpha", [0.01, 0.1, 1 / 3, 0.5, 0.75, 0.99, 1, 1.3, 1.9, 2])
def test_values_from_far_left_to_overflow(alpha):
    right = [size**alpha for size in (70, 700)]
    points = [-1e12, -1e5, -300, -28, -3, -1, -1e-9, 0, 0.5, *right]
    exact = [float(exact_mittag_leffler(alpha, z)) for z in points]
    # At α = 2 the function is cos √−z, which loses digits with the size of its argument.
    np.testing.assert_allclose(mittag_leffler(alpha, points), exact, 1e-9 if alpha > 1.5 else 1e-12)


def test_a_number_gives_a_float_and_an_array_keeps_its_shape():
    value = mittag_leffler(0.5, -28)
    assert type(value) is float
    assert value == pytest.approx(0.020136801964214277, rel=1e-14, abs=0)
    edges = mittag_leffler(0.7, [[-np.inf, np.nan], [1e4, np.inf]])
    np.testing.assert_array_equal(edges, [[0, np.nan], [np.inf, np.inf]])


@pytest.mark.parametrize("alpha", [0.25, 1])
@pytest.mark.parametrize("size", [0.1, 49, 51, 1e3, 1e40])
def test_the_logarithm_goes_on_past_overflow(alpha, size):
    exact = float(mpmath.log(exact_mittag_leffler(alpha, size**alpha)))
    assert log_mittag_leffler(alpha, size**alpha) == pytest.approx(exact, rel=1e-12)
    assert math.isinf(mittag_leffler(alpha, size**alpha)) == (size > 710)


@pytest.mark.parametrize(
    ("function", "alpha", "z", "words"),
    [
        (mittag_leffler, 0, 1, "alpha: got 0"),
        (mittag_leffler, 2.5, 1, "alpha: got 2.5"),
        (mittag_leffler, 0.5, 1j, "expected real numbers"),
        (log_mittag_leffler, 0.5, -1, "z: got -1"),
    ],
)
def test_bad_arguments(function, alpha, z, words):
    with pytest.raises(InputError, match=words):
        function(alpha, z)
