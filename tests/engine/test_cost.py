"""The cost model against sums done by hand, and the choices that rest on it."""

from dataclasses import replace

import pytest

from sifrk_mpi import Grid, Problem
from sifrk_mpi.engine.contract import Traffic
from sifrk_mpi.engine.cost import Machine, step_cost
from sifrk_mpi.engine.methods import METHODS, advice, choose_method
from sifrk_mpi.scaling.prediction import Model, crossover
from sifrk_mpi.scaling.results import Run
from sifrk_mpi.stepping.options import checked_options

PHASES = {"transforms": 0.15, "transposes": 0.0, "pointwise": 0.05, "reductions": 0.0}
BASE = Run(1, [256] * 3, [1, 1], "float64", False, 2, "fft", 0.2, PHASES, output=1.0)
MACHINE = Machine(ranks_per_node=16, latency=1e-6, bandwidth=1e10, copy_rate=5e9)


def task(scheme="sifrk22", step=0.01, diffusivity=1e-4, points=(256, 256, 256), **equation):
    problem = Problem(Grid(points), diffusivity, **equation)
    return checked_options(problem, scheme, step).task(problem)


def test_the_longer_of_computing_and_sending_sets_the_pace():
    traffic = Traffic(messages=50, bytes=10**7, exchanges=4)
    copying, sending = 4e7 / 5e9, 200e-6 + 4e7 * 16 / 1e10
    assert step_cost("fft", 1.0, traffic, 64, MACHINE).messages == pytest.approx(
        copying + sending / 4
    )
    halos = step_cost("convolution", 1.0, traffic, 64, MACHINE)
    assert halos.messages == pytest.approx(copying + 0.6 * sending)
    quick = step_cost("fft", 0.01, traffic, 64, MACHINE)
    assert quick.seconds == pytest.approx(sending + (0.01 + copying) / 4 + 4e-6)


def test_ranks_of_one_node_send_nothing():
    model = Model(task(), BASE, MACHINE)
    assert model.predict([256] * 3, 1).cost.seconds == pytest.approx(0.2)
    assert model.predict([256] * 3, 16).cost.messages == 0


def test_slabs_on_four_nodes():
    prediction = Model(task(), BASE, MACHINE).predict([1024] * 3, 64)
    # Each rank has the base run's 256³ points, in longer lines.
    assert 0.2 <= prediction.cost.compute <= 0.3
    assert prediction.other_method.messages < prediction.cost.messages / 2


def test_messages_take_over_sooner_on_a_worse_network():
    def turning_point(**network):
        model = Model(task(), BASE, replace(MACHINE, copy_rate=1e12, **network))
        return crossover([model.predict([1024] * 3, 2**n) for n in range(4, 15)])

    assert turning_point(bandwidth=1e9) == 32  # as soon as there is a second node
    assert 32 < turning_point(bandwidth=1e13, latency=2e-5) <= 16384
    assert turning_point(bandwidth=1e13, latency=1e-9) is None


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"scheme": "strang"}, "convolution"),
        ({"scheme": "strang", "diffusivity": 1}, "fft"),  # The kernel spans the box.
        ({"scheme": "etdrk2"}, "fft"),
        ({"scheme": "strang", "operator": "fractional", "power": 0.5}, "fft"),
    ],
    ids=str,
)
def test_auto_takes_the_faster_method_that_serves(options, method):
    assert choose_method("auto", task(**options), 2, 2).name == method
    assert advice(METHODS[method], task(**options), 2, 2) is None


def test_the_slower_method_is_told_of_the_faster():
    assert '"convolution" is predicted' in advice(METHODS["fft"], task("strang"), 64, 16)
    wide = task("strang", diffusivity=1)
    assert '"fft" is predicted' in advice(METHODS["convolution"], wide, 2, 2)
