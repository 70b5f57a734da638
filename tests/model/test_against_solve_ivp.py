"""Small systems converge to solve_ivp's solution at their scheme's order."""

import numpy as np
import pytest
from small_systems import brusselator, driven, error, grains, ripening, solved
from unchecked import Solver


@pytest.mark.parametrize(
    ("example", "scheme", "order", "method"),
    [
        (brusselator, "strang", 2, "fft"),
        (brusselator, "ifrk44", 4, "convolution"),
        (grains, "strang", 2, "convolution"),
        (grains, "sifrk22", 2, "fft"),
        (ripening, "etdrk4", 4, "fft"),
        (ripening, "etdrk2", 2, "fft"),
        (driven, "ifrk44", 4, "fft"),
    ],
)
def test_order(example, scheme, order, method):
    coarse, fine = (error(example, scheme, step, method=method) for step in (0.01, 0.005))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


def test_a_gradient_flow_keeps_its_mass_and_loses_energy():
    system = solved(ripening)[0]
    with Solver(system, step=0.05) as solver:
        c, p = solver.gather().values()
        states, mass = [solver.state, *solver.steps(5)], solver.gather()["c"].sum()
    squares = [(np.diff(u) ** 2).sum() + ((u - np.roll(u, 1, 0)) ** 2).sum() for u in (c, p)]
    energy = ((c - p) ** 2 + (p * (1 - p)) ** 2).sum() + 0.25 * squares[0] + 0.1 * squares[1]
    assert states[0].energy == pytest.approx(energy, rel=1e-13)
    assert (np.diff([state.energy for state in states]) < 0).all()
    assert mass == pytest.approx(c.sum(), rel=1e-14)
