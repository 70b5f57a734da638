"""Grids large enough for whole tiles, several batches and ragged ends, on one rank."""

import itertools

import numpy as np
import pytest
from reference_runs import solved
from transform_reference import assert_solver_agrees
from unchecked import Solver

from sifrk_mpi import Field, Grid, Problem, Random, System
from sifrk_mpi.engine.fourier import physical
from sifrk_mpi.jit import compiler

WALLS = ("periodic", "neumann", "dirichlet")
MIXED = (("neumann", "dirichlet"), ("dirichlet", "neumann"))
SHAPES = [(1,), (2,), (3,), (97,), (1, 1), (2, 1), (1, 2), (130, 601), (1, 1, 1), (2, 2, 2)]
SHAPES += [(19, 1, 23), (1, 37, 2), (64, 32, 16), (37, 41, 43), (300, 70, 3)]


@pytest.mark.parametrize("walls", list(itertools.product(WALLS, repeat=3)), ids="-".join)
def test_every_mix_of_walls(walls):
    assert_solver_agrees(Grid((22, 19, 21), boundary=walls))


@pytest.mark.parametrize("turn", range(5))
@pytest.mark.parametrize("points", [(22, 19, 21), (19, 20, 18)], ids=str)
def test_two_kinds_of_wall_on_any_axis(points, turn):
    kinds = (MIXED[0], "periodic", MIXED[1], "dirichlet", "neumann") * 2
    assert_solver_agrees(Grid(points, boundary=dict(zip("xyz", kinds[turn:], strict=False))))


@pytest.mark.parametrize("walls", WALLS + MIXED, ids=str)
@pytest.mark.parametrize("points", SHAPES, ids=str)
def test_any_lengths(points, walls):
    assert_solver_agrees(Grid(points, boundary=dict.fromkeys("xyz"[: len(points)], walls)))


@pytest.mark.parametrize("walls", ["periodic", WALLS[::-1], (*MIXED, MIXED[0])], ids=str)
@pytest.mark.parametrize("precision, tolerance", [("float64", 1e-13), ("float32", 2e-6)])
@pytest.mark.parametrize("vector_bytes", [32, 64])
def test_each_precision_and_vector_width(walls, precision, tolerance, vector_bytes, monkeypatch):
    monkeypatch.setattr(compiler, "VECTOR_BYTES", vector_bytes)
    assert_solver_agrees(Grid((38, 35, 41), boundary=walls), tolerance, precision=precision)


@pytest.mark.parametrize("scheme", ["sifrk22", "etdrk2", "strang"])
def test_looking_at_the_state_changes_no_result(scheme):
    def result(look):
        with Solver(Problem(Grid((9, 8)), 0.01), Random(-0.9, 0.9), scheme, 0.05) as solver:
            for _ in range(3):
                look(solver)
                solver.advance(1, measure=False)
            return solver.local()

    unseen = result(lambda solver: None)
    for look in (lambda solver: solver.state, Solver.local):
        np.testing.assert_allclose(result(look), unseen, 0, 1e-14)


@pytest.mark.parametrize(
    ("points", "options"),
    [((13, 19, 5), {"tolerance": 1e-3}), ((16, 33, 3), {"precision": "float32"}), ((9,), {})],
    ids=str,
)
def test_fields_that_take_turns_give_what_they_give_together(points, options, monkeypatch):
    def result(together):
        monkeypatch.setattr(physical, "components_per_group", lambda *_: together)
        u = Field(count=5, diffusivity=0.01, reaction="u*(x - sum(u^2))", initial=Random(-0.3, 0.3))
        system = System(Grid(points, boundary="neumann"), {"u": u})
        with Solver(system, scheme="strang", step=0.05, **options) as solver:
            list(solver.steps(0.2, every=2))
            return solver.local()["u"]

    for together in (1, 3):
        np.testing.assert_allclose(result(together), result(5), 0, 1e-14)


@pytest.mark.parametrize("walls", ["periodic", "neumann"])
@pytest.mark.parametrize("conserved", [False, True])
def test_rounding_does_not_grow_where_l_alone_is_unstable(walls, conserved):
    grid = Grid((5, 40, 24), 0, (5, 12 * np.pi, 22), walls)
    density = "((u + lap(u))^2 - 0.8*u^2)/2 + u^4/4"
    system = System(grid, {"u": Field(conserved=conserved, kappa=0)}, density)
    u = np.cos(grid.coordinates()[1]) + np.random.default_rng(0).normal(0, 0.05, grid.shape)
    with Solver(system, {"u": u}, "etdrk4", 0.25) as solver:
        list(solver.steps(50, every=1000))  # L amplifies by exp(40)
        expected = solved(system, u, "etdrk4", 0.25, 50)
        np.testing.assert_allclose(solver.gather()["u"], expected, 0, 1e-11)
