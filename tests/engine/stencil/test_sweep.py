"""Compiled sweeps against NumPy's rolled arrays, on periodic blocks."""

from functools import reduce

import numpy as np
import pytest

from sifrk_mpi import Grid
from sifrk_mpi.engine.stencil.formulas import Work
from sifrk_mpi.engine.stencil.passes import cut_into_passes
from sifrk_mpi.engine.stencil.storage import with_ghosts, zeros_with_ghosts
from sifrk_mpi.engine.stencil.sweep import Sweep
from sifrk_mpi.formula.tree import Node, build, evaluate, fold, variable
from sifrk_mpi.jit import compiler
from sifrk_mpi.model import noise

DEPTH = 4
U, V = variable("u"), variable("v")


def shift(a, *offset):
    return Node("shift", (a,), offset)


def laplacian(a, axes):
    steps = [sign * row for row in np.eye(axes, dtype=int) for sign in (1, -1)]
    differences = (build("-", shift(a, *step.tolist()), a) for step in steps)
    return reduce(lambda x, y: build("+", x, y), differences)


def random_formula(random, axes, depth=DEPTH):
    """Costly parts, each used at two places that need not lie on either side of the cell."""
    if not depth:
        return build(
            "*", random.choice([U, V]), build("cos", variable(random.choice([*"txyz"[: 1 + axes]])))
        )
    inner = build(random.choice(["tanh", "neg"]), random_formula(random, axes, depth - 1))
    a, b = (shift(inner, *random.integers(-1, 2, axes).tolist()) for _ in range(2))
    return build("+", build("-", a, build("/", b, 3)), random.choice([U, V]))


def by_numpy(tree, grid, fields):
    variables = dict(zip("xyz", grid.coordinates(), strict=False), u=fields[0], v=fields[1], t=0.3)

    def visit(node, args):
        if node.op == "shift":
            return np.roll(args[0], np.negative(node.value[::-1]), range(grid.ndim))
        operation = Node(node.op, tuple(map(variable, "ab"[: len(args)])), node.value)
        values = evaluate(operation, variables | dict(zip("ab", args, strict=False)))
        return np.broadcast_to(values, grid.shape)

    return fold(tree, visit)


def periodic(fields, dtype):
    cells = zeros_with_ghosts(len(fields), fields.shape[1:], DEPTH, np.dtype(dtype))
    widths = [(0, 0)] + [(DEPTH, DEPTH)] * (fields.ndim - 1)
    with_ghosts(cells, DEPTH)[...] = np.pad(fields, widths, "wrap")
    return cells


def compiled(grid, dtype, work):
    sweep = Sweep(grid, tuple(slice(0, n) for n in grid.shape), DEPTH, np.dtype(dtype), work)
    sweep.tables.set({"t": 0.3})
    return sweep


SHAPES = [(21,), (9, 6), (17, 3, 5), (1, 2, 1), (16, 1, 7), (3, 1)]


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 36))]
)
def test_whole_in_place_and_in_batches(seed, monkeypatch):
    random, grid = np.random.default_rng(seed), Grid(SHAPES[seed % len(SHAPES)], 0, 5)
    dtype = random.choice([np.float32, np.float64])
    monkeypatch.setattr(compiler, "VECTOR_BYTES", int(random.choice([32, 64])))
    fields = random.random((2, *grid.shape))
    trees = [random_formula(random, grid.ndim, depth) for depth in (DEPTH, 2)]
    expected = np.array([by_numpy(tree, grid, fields) for tree in trees])
    assignments = [{"a": trees[0]}, {"b": trees[1]}, {"total": trees[0]}, {"most": trees[1]}]
    work = Work(assignments, ["uv", "ab"], folds={"total": "sum", "most": "max"})
    sweep, cells, error = (
        compiled(grid, dtype, work),
        periodic(fields, dtype),
        50 * float(np.finfo(dtype).eps),
    )

    sweep(cells, target := np.zeros(fields.shape, dtype))
    np.testing.assert_allclose(target, expected, 0, error)
    totals = {"total": expected[0].sum(), "most": expected[1].max()}
    assert sweep.take_totals() == pytest.approx(totals, abs=error * expected[0].size)
    for start in range(0, grid.shape[0], 2) if grid.ndim > 1 else ():
        planes = range(grid.shape[0])[start : start + 2]
        sweep(cells, batch := np.zeros_like(target[:, planes], order="C"), planes=planes)
        np.testing.assert_array_equal(batch, target[:, planes])
    sweep(cells, cells)
    np.testing.assert_array_equal(cells, target)


def test_ghosts_of_a_single_row_lie_in_the_rows_beside_it():
    cells = zeros_with_ghosts(1, (1, 1, 5), 2, np.dtype(float))
    assert with_ghosts(cells, 2).strides == cells.strides


def test_only_costly_parts_get_a_ring_and_members_share_their_code():
    def rate(u):
        return laplacian(build("-", build("**", u, 3), laplacian(u, 3)), 3)

    passes = cut_into_passes([{"a": rate(U)}, {"b": rate(V)}])
    assert sorted(each.ring for each in passes) == [0, 0, 3, 3]
    assert len({each.formulas for each in passes}) == 2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_noise_is_that_of_the_model(dtype):
    grid, draw = Grid((37, 20, 9)), Node("normal", (), (5,))
    work = Work([{"a": draw}, {"b": shift(draw, -1, 0, 1)}], ["ab"])
    sweep, found = compiled(grid, dtype, work), np.zeros((2, *grid.shape), dtype)
    sweep.tables.draw(seed=7, step=3)
    sweep(found)
    cells = np.arange(found[0].size).reshape(grid.shape)
    expected = noise.normal(noise.stream_key(7, 3, 5), cells)
    np.testing.assert_allclose(found[0], expected, 0, 16 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(found[1], np.roll(found[0], (-1, 1), (0, 2)))
