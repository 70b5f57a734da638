"""Gradients against difference quotients, and ceilings against dense samples."""

import math

import numpy as np
import pytest

from sifrk_mpi.formula.calculus import divided, gradient
from sifrk_mpi.formula.expression import evaluate, parse
from sifrk_mpi.formula.search import ceiling, highest

NAMES = ("a", "b", "c")
FORMULAS = [
    "a*b*c - (a - b)^2/(3 + c) + 2*a",
    "sin(a*b) * exp(-c^2) + erf(a - c) - (2 + a)^b",
    "max(a*b, c, 0.1)^2 - min(a, b)*abs(c)",
    "where(a > 0, a*log(a), 0) * b + where(a > 0.2, sqrt(a), c) + sqrt(max(b, 0))^3",
    "atan2(a, 2 + b) - tanh(-(a + a) * c)",
]


def at(tree, points):
    return evaluate(tree, dict(zip(NAMES, points, strict=True)))


@pytest.mark.parametrize("text", FORMULAS)
def test_gradients_are_the_difference_quotients(text):
    tree, points = parse(text, NAMES), np.random.default_rng(0).uniform(-1, 1, (3, 200))
    for slope, nudge in zip(gradient(tree, NAMES), 1e-6 * np.eye(3)[..., None], strict=True):
        quotient = (at(tree, points + nudge) - at(tree, points - nudge)) / 2e-6
        assert abs(at(slope, points) - quotient).max() < 1e-7


@pytest.mark.parametrize("text", [*FORMULAS[:3], FORMULAS[4], "floor(3*a)*b - c^2"])
def test_a_ceiling_lies_just_above_every_sample(text):
    tree, line = parse(text, NAMES), np.linspace(-1, 1, 61)
    sampled = at(tree, np.meshgrid(line, line, line)).max()
    summit = highest(tree, dict.fromkeys(NAMES, (-1, 1)))
    assert sampled - 1e-14 <= summit.ceiling <= 1.01 * sampled
    assert summit.value == pytest.approx(evaluate(tree, summit.at))


def test_nothing_slips_between_samples():
    box = dict.fromkeys(NAMES, (-1, 1))
    spike = parse("exp(-((a - 0.31234)^2 + (b + 0.7771)^2)/1e-16)", NAMES)
    assert ceiling(spike, box) == pytest.approx(1)
    assert ceiling(parse("1e-12/(a - b*0.3)", NAMES), box) == math.inf
    assert ceiling(parse("sqrt(a + 0.999)", NAMES), box) == math.inf


def test_a_factor_is_taken_out_only_if_every_term_has_it():
    points = np.random.default_rng(0).uniform(1, 2, (3, 9))
    tree = parse("-(b*a - a^3/c) + (a*b)^2", NAMES)
    np.testing.assert_allclose(at(divided(tree, "a"), points) * points[0], at(tree, points))
    assert divided(parse("a*b + c", NAMES), "a") is divided(parse("b/a", NAMES), "a") is None
