"""The built-in cases of the paper, reduced, against the figures that it prints."""

import numpy as np
import pytest
from paper import travelling_wave
from paper.experiments import BUBBLE_RADIUS, EPS, GUARANTEED, bubble_radius
from unchecked import Solver

from sifrk_mpi.case import load_case


def history(name, *changes):
    case = load_case(name, changes)
    with Solver(case.problem, case.initial, case.options.scheme, case.options.step) as solver:
        states = [solver.state, *solver.steps(case.end)]
    return {key: np.array([vars(state)[key] for state in states]) for key in vars(states[0])}


@pytest.mark.parametrize("scheme", ["sifrk11", "sifrk22", "heun33"])
def test_the_waves_tables_in_time(scheme):
    for row in travelling_wave.in_time(scheme):
        assert (row.l2, row.linf) == pytest.approx((row.paper_l2, row.paper_linf), rel=0.005)


@pytest.mark.parametrize("scheme", ["sifrk32", "sifrk42"])
def test_the_tables_that_do_not_match_have_smaller_errors_of_second_order(scheme):
    rows = list(travelling_wave.in_time(scheme))
    assert all(0.75 * row.paper_l2 < row.l2 < row.paper_l2 for row in rows)
    assert np.log2(rows[-2].l2 / rows[-1].l2) == pytest.approx(2, abs=0.05)


def test_the_waves_table_in_space():
    for row in travelling_wave.in_space("heun33"):
        assert (row.l2, row.linf) == pytest.approx((row.paper_l2, row.paper_linf), rel=0.07)


@pytest.mark.parametrize("scheme", GUARANTEED)
def test_flory_huggins_stays_below_its_bound_and_loses_energy(scheme):
    run = history("flory-huggins", "grid.points=64", "grid.upper=-0.25", f"time.scheme={scheme}")
    gap = 0.957504025 - run["max_norm"]
    assert gap.min() > 0 and np.diff(run["energy"]).max() <= 1e-14
    assert gap[-1] > 0.05 if scheme == "sifrk11" else gap[-1] < 0.005


def test_the_bubble_shrinks_by_its_curvature():
    quarter = ("grid.points=128", "grid.lower=0", "time.step=0.05")
    run = history("bubble", *quarter)
    early = run["time"] <= 250
    theory = np.sqrt(BUBBLE_RADIUS**2 - 2 * EPS**2 * run["time"][early])
    np.testing.assert_allclose(bubble_radius(run["mean"][early]), theory, 0, 0.005)
    assert run["time"][run["max"] < 0][0] == pytest.approx(310, abs=5)
    assert run["max_norm"].max() <= 1 + 1e-14


def test_ssp22_breaks_the_bound_where_sifrk22_keeps_it():
    run = history("ssp-overshoot", "time.end=20")
    assert 4 < run["time"][run["max_norm"] > 1][0] < 8
    assert run["max_norm"][-1] == pytest.approx(1.00314, abs=1e-5)
    for step in (0.1, 0.05, 0.01):
        run = history("ssp-overshoot", "time.end=12", "time.scheme=sifrk22", f"time.step={step}")
        assert 0.998 < run["max_norm"].max() <= 1


def test_3d_coarsening_keeps_the_bound_and_loses_energy():
    run = history(
        "coarsening-3d", "grid.points=48", "grid.upper=-0.3", "time.step=0.1", "time.end=30"
    )
    assert 0.998 < run["max_norm"].max() <= 1 and np.diff(run["energy"]).max() <= 1e-14
