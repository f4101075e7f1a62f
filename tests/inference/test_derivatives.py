"""Numerical derivatives against the complex step, which is exact to rounding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustreg as rr
from robustreg.inference.derivatives import differentiate


def slopes(function, at, errors):
    with np.errstate(all="ignore"):
        return differentiate(lambda p: np.atleast_1d(function(*p)), np.array(at), np.array(errors))[0]


def assert_exact(function, at, errors):
    """To 1e-7 of what the slopes add to the standard error."""
    steps = 1e-30 * np.abs(at)
    want = np.array([function(*(at + 1j * np.diag(steps)[j])).imag / steps[j] for j in range(len(at))])
    error = np.abs(slopes(function, at, errors) - want) @ errors
    assert error <= 1e-7 * (np.abs(want) @ errors), (at, errors)


ANY_SCALE = {
    "ratio": lambda a, b: a / b,
    "product": lambda a, b: a * b,
    "sum": lambda a, b: a + b,
    "log": lambda a, b: np.log(a) - 2 * np.log(b),
    "root": lambda a, b: np.sqrt(a),
    "share": lambda a, b: a / (a + b),
}
SMALL = {
    "exp": lambda a, b: np.exp(a),
    "percent": lambda a, b: 100 * (np.exp(a) - 1),
    "long run": lambda a, b: b / (1 - a),
    "logistic": lambda a, b: 1 / (1 + np.exp(-a - b)),
    "log of one plus": lambda a, b: np.log(1 + a),
    "shifted": lambda a, b: 1e6 + a + b,
    "sine": lambda a, b: np.sin(a + 1),
    "power": lambda a, b: (1 + a) ** 30,
}


def draws(low, high, n=12):
    rng = np.random.default_rng(0)
    for exponent in np.linspace(low, high, n):
        at = 10.0**exponent * rng.uniform(0.2, 3, 2)
        yield at, at * 10.0 ** rng.uniform(-8, 4)


@pytest.mark.parametrize("name", ANY_SCALE)
def test_homogeneous_functions_at_any_scale(name):
    for at, errors in draws(-140, 140):
        assert_exact(ANY_SCALE[name], at, errors)


@pytest.mark.parametrize("name", SMALL)
def test_functions_whose_own_scale_is_one(name):
    for at, errors in [*draws(-20, 0.5), *draws(-140, -30, 2)]:
        assert_exact(SMALL[name], at, errors)


@pytest.mark.parametrize("size", [1e-12, 1e-10, 1e-8, 1e-6, 1e-3])
def test_a_step_that_is_lost_to_rounding_in_part_of_the_function(size):
    assert_allclose(slopes(lambda a: np.exp(a) - 1 + a, [1.3 * size], [size]), 1 + np.exp(1.3 * size), rtol=1e-7)


@pytest.mark.parametrize("distance", [1e-2, 1e-5, 1e-8])
def test_close_to_a_pole_or_the_edge_of_the_domain(distance):
    for function in (lambda a: 1 / (1 - a), lambda a: np.log(1 - a)):
        assert_exact(function, np.array([1 - distance]), np.array([0.1]))


def test_a_faint_pole_is_not_missed_for_the_straight_line_around_it():
    assert_exact(lambda a: a + 1e-13 / (1 - a), np.array([1 - 1e-5]), np.array([0.1]))


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_smooth_here_though_not_elsewhere(unit):
    at, errors = [2 * unit, unit], [unit, unit]
    for function, want in [
        (lambda a, b: abs(a) + b, [1, 1]),
        (lambda a, b: max(a, b), [1, 0]),
        (lambda a, b: np.sign(a) * b, [0, 1]),
        (lambda a, b: np.clip(a, unit, 3 * unit) + a, [2, 0]),
        (lambda a, b: abs(a - 2.0001 * unit), [-1, 0]),
        (lambda a, b: (a - 2 * unit) ** 2 / unit + b, [0, 1]),
        (lambda a, b: a + unit * np.tanh(a / unit - 2), [2, 0]),
    ]:
        assert_allclose(slopes(function, at, errors), want, atol=1e-7)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize(
    "function",
    [
        lambda u: abs(u),
        lambda u: max(u, 0.0),
        lambda u: u + 1e-3 * abs(u),
        lambda u: u + min(abs(u), 1.0),
        lambda u: u + (u >= 0),
        lambda u: u + np.sign(u),
        lambda u: u + np.cbrt(u),
        lambda u: u + np.sqrt(abs(u)),
        lambda u: np.sqrt(u),
        lambda u: 1 / u if u else 0.0,
    ],
)
def test_kinks_jumps_and_poles_are_refused(function, unit):
    with pytest.raises(rr.HypothesisError, match="not differentiable"):
        slopes(lambda a, b: function((a - 2 * unit) / unit) + b, [2 * unit, 1.0], [unit, 1.0])


def test_any_exception_away_from_the_estimate_marks_the_domain():
    def odds(p):
        assert 0 < p["a"] < 1
        return p["a"] / (1 - p["a"])

    assert_allclose(rr.Estimates({"a": 0.5}, [[0.01]]).nlcom(odds).bse, 0.4, rtol=1e-7)


def test_single_precision_is_refused_rather_than_given_a_wrong_slope():
    with pytest.raises(rr.HypothesisError, match="too few digits"):
        slopes(lambda a, b: float(np.exp(np.float32(a))) + b, [0.3, 1.0], [0.1, 0.1])
