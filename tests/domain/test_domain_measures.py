"""The analysis in a domain, and the derivatives in its formulas, against exact values."""

import math

import numpy as np
import pytest
from measures import domain_volumes, measured

from sifrk_mpi import Field, Grid, InputError, Problem, System
from sifrk_mpi.analysis import Analysis

SHAPES = ("fraction", "interface", "domains", "largest")


@pytest.mark.parametrize("family", [False, True])
def test_a_box_as_a_domain_measures_as_that_box(family):
    x, y, z = Grid((27, 18, 21), 0, np.pi).coordinates()
    wave = np.cos(2 * x) + np.cos(y) * np.cos(z) - 0.3
    u = np.array([1 + wave, 1 - wave] if family else [wave])
    fields = {"u": Field(count=2) if family else Field()}
    keys = {"integrals": {"mass": "sum(u)" if family else "u"}}
    box = measured(System(Grid((27, 18, 21), 0, (27, 18, 21), "neumann"), fields), u, **keys)
    larger = System(Grid((31, 22, 25), -2, (29, 20, 23), domain="the data's"), fields)
    padded = np.pad(u, [(0, 0), *[(2, 2)] * 3], constant_values=np.nan)
    found = measured(larger, padded, **keys)
    for name in ("fraction", "domains", "largest", "mass"):
        assert found.row[name] == pytest.approx(box.row[name], rel=1e-12)
    # Only the normals on which the areas are projected differ, along the walls.
    assert found.row["interface"] == pytest.approx(box.row["interface"], rel=0.005)
    assert not found.warnings


@pytest.mark.parametrize(("axes", "exact"), [(2, 2), (3, math.pi)])
def test_the_surface_of_a_ball_is_no_interface(axes, exact):
    grid = Grid((48,) * axes, -1.1, 1.1, domain="the data's")
    at = grid.coordinates()
    inside = sum(x**2 for x in at) < 1
    cut = np.where(inside, np.tanh(8 * (at[0] + 0.6 * at[1] + 0.3 * at[-1])), np.nan)
    found = measured(grid, cut, probes={"corner": grid.upper})
    assert found.row["interface"] == pytest.approx(exact, rel=0.02)
    assert found.row["fraction"] == pytest.approx(0.5, abs=0.01)
    assert found.volumes.tolist() == list(domain_volumes(cut > 0, grid))
    assert math.isnan(found.row["corner"]) and "outside the domain" in found.warnings[0]
    full = measured(grid, np.where(inside, 1, np.nan)).row
    assert (full["fraction"], full["interface"], math.isnan(full["length"])) == (1, 0, True)


def test_pores_that_touch_at_a_corner_have_no_interface():
    row = measured(Grid((2, 2), boundary="neumann", domain="x"), [[1, np.nan], [np.nan, -1]]).row
    assert (row["interface"], row["fraction"]) == (0, 0.5)


def test_a_wave_in_a_disc_has_its_length():
    grid = Grid((128, 128), -1, 1, domain="the data's")
    x, y = grid.coordinates()
    u = np.where(x**2 + y**2 < 0.9, 0.7 + np.sin(2 * np.pi * x / 0.2) / 4, np.nan)
    assert measured(grid, u).row["length"] == pytest.approx(0.2, rel=0.1)


def test_derivatives_are_of_second_order_with_values_that_vary_on_a_wall():
    errors = []
    for n in (16, 32):
        grid = Grid((n, n), 0, 1, {"x": "dirichlet"}, {"x": "exp(x + t)*sin(2*pi*y)"})
        x, y = grid.coordinates()
        integrals = {
            "slope": "(dx(u) - u)^2",
            "rate": "(dt(u) - lap(u) + u)^2",
            "square": "grad(u)^2",
        }
        u, problem = np.exp(x + 0.5) * np.sin(2 * np.pi * y), Problem(grid, 1, "-u")
        row = measured(problem, u, time=0.5, measures=[], integrals=integrals).row
        assert row["rate"] < 1e-20
        errors.append([row["slope"], row["square"] - (1 + 4 * np.pi**2) * (np.e**3 - np.e) / 4])
    # The slope is of first order in the cells along the wall, so its square's integral of third.
    assert np.divide(*errors) == pytest.approx([8, 4], rel=0.1)


@pytest.mark.parametrize(
    ("equation", "keys", "message"),
    [
        ({}, {"of": "lap(u)"}, "analysis.level: is needed"),
        ({"conserve_mass": True}, {"integrals": {"a": "dt(u)"}}, r"integrals.a: dt\(u\) cannot"),
        ({"operator": "fractional", "power": 0.5}, {"of": "dt(u)"}, r"of: dt\(u\) cannot"),
    ],
)
def test_refusals(equation, keys, message):
    with pytest.raises(InputError, match=message):
        Analysis(Problem(Grid(8), **equation), **keys)
