"""The kernels, against SciPy's Bessel functions and dense exponentials."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import circulant, expm
from scipy.special import ive

from sifrk_mpi.engine.convolution.weights import kernel

DOUBLE, SINGLE = np.dtype("f8"), np.dtype("f4")
RATES = [1e-30, 1e-9, 0.033, 0.33, 4.3, 105, 1e5]


@pytest.mark.parametrize("a", RATES)
def test_weights_are_bessel_functions_up_to_a_tail_of_rounding(a):
    weights = kernel(a, 10**6, DOUBLE)
    exact = ive(np.arange(2 * len(weights) + 20), 2 * a)
    np.testing.assert_allclose(weights, exact[: len(weights)], rtol=0, atol=1e-15)
    assert 2 * exact[len(weights) :].sum() <= 2**-53
    assert len(weights) == 2 or 2 * exact[len(weights) - 1 :].sum() > 2**-53


@pytest.mark.parametrize("dtype", [DOUBLE, SINGLE])
@pytest.mark.parametrize("tail", [None, 1e-6, 1e-2])
@pytest.mark.parametrize("a", RATES[1:])
def test_a_cut_keeps_the_signs_the_sum_and_the_diffusivity(a, tail, dtype):
    weights, eps = kernel(a, 10**6, dtype, tail), float(np.finfo(dtype).eps)
    assert weights.min() >= 0
    assert np.diff(weights).max() <= 0
    total = 2 * sum(map(Fraction, weights.tolist())) - Fraction(float(weights[0]))
    assert abs(total - 1) < eps / 50
    spread = weights.astype(float) @ np.arange(len(weights)) ** 2
    assert spread == pytest.approx(a, rel=100 * eps, abs=eps)


@pytest.mark.parametrize("repeat", [2, 3, 8, 9])
@pytest.mark.parametrize("a", [0.4, 7, 1e4])
def test_a_kernel_longer_than_the_period_is_wrapped(a, repeat):
    weights, column, second = kernel(a, repeat, DOUBLE), np.zeros(repeat), np.zeros(repeat)
    offsets = np.arange(1 - len(weights), len(weights))
    np.add.at(column, offsets % repeat, weights[abs(offsets)])
    np.add.at(second, [-1, 0, 1], [1, -2, 1])
    assert len(weights) <= repeat // 2 + 1
    np.testing.assert_allclose(column, expm(min(a, 100) * circulant(second))[0], atol=1e-14)


def test_an_endless_step_costs_no_more_than_the_period():
    np.testing.assert_allclose(kernel(1e300, 5, DOUBLE), [0.2] * 3)
