"""Compiled formulas against NumPy's, at both vector widths."""

import numpy as np
import pytest

from sifrk_mpi.engine.pointwise.formulas import look_up, trace
from sifrk_mpi.formula.expression import parse
from sifrk_mpi.formula.tree import UFUNCS, evaluate
from sifrk_mpi.jit import bind, compiler, functions

pytestmark = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def _map(code, values, size, tables, *, function):
    for i, width in code.vectors(0, size, values.width):
        values.store(i, function(values.load(i, width), *tables))


def compiled(function, u, *tables):
    values = u.copy()
    bind(_map, values=values, size=values.size, tables=list(tables), function=function)()
    return values


def assert_matches(text, u, ulps):
    tree = parse(text, ["u"])
    limits = np.finfo(u.dtype)
    with np.errstate(over="ignore"):
        expected = evaluate(tree, {"u": u.astype(float)}).astype(u.dtype)
    found = compiled(lambda x: trace([tree], {"u": x})[0], u)
    np.testing.assert_allclose(found, expected, ulps * limits.eps, 4 * limits.tiny, err_msg=text)


@pytest.mark.parametrize("vector_bytes", [32, 64])
@pytest.mark.parametrize("name", ["exp", "log", "tanh", "sin", "cos"])
def test_vector_functions_over_the_whole_range(dtype, name, vector_bytes, monkeypatch):
    monkeypatch.setattr(compiler, "VECTOR_BYTES", vector_bytes)
    limits = np.finfo(dtype)
    sizes = np.geomspace(float(limits.smallest_subnormal), float(limits.max) / 2, 20001)
    middle = np.linspace(-1, 1, 20001) * np.log(float(limits.max)) * 0.999
    special = [0, 1, np.inf, -np.inf, np.nan]
    u = np.concatenate([special, sizes, -sizes, middle, np.linspace(0.5, 2, 9999)]).astype(dtype)
    assert_matches(f"{name}(u)", u, ulps=4)


def test_sine_and_cosine_near_their_zeros(dtype):
    u = (np.arange(-2000, 2000) * np.pi / 2).astype(dtype)
    for name in ("sin", "cos"):
        assert_matches(f"{name}(u)", u, ulps=4)


def test_atan2_all_round_the_circle(dtype):
    angles = np.linspace(-np.pi, np.pi, 40001)
    for radius in (1e-30, 1.0, 1e30):
        y, x = (radius * np.array([np.sin(angles), np.cos(angles)])).astype(dtype)
        special = np.array(np.meshgrid(*[[0.0, -0.0, 1, -1, np.nan]] * 2), dtype).reshape(2, -1)
        y, x = np.hstack([[y, x], special, np.array([[np.inf, 1], [1, -np.inf]], dtype)])
        found = y.copy()
        bind(_atan2, y=found, x=x, size=len(x))()
        expected = np.arctan2(y.astype(float), x.astype(float))
        np.testing.assert_allclose(found, expected, 3 * np.finfo(dtype).eps, np.finfo(dtype).tiny)


def _atan2(code, y, x, size):
    for i, width in code.vectors(0, size, y.width):
        y.store(i, functions.atan2(y.load(i, width), x.load(i, width)))


def test_every_operation(dtype):
    u = np.append(np.linspace(-1.5, 1.5, 37), np.nan).astype(dtype)
    texts = [f"{name}(u)" for name in UFUNCS.keys() - {"**", "atan2"}]
    texts += ["atan2(u, 0.5)", "u**5", "u**-2", "u**1.5", "2**u", "u**0", "-abs(u)/3"]
    texts += ["sin(u)*cos(u)/cos(u/2)"]
    texts += ["min(0.5, u)", "min(u, 0.5)", "max(0.5, u)", "max(u, 0.5)"]
    texts += ["where(u < 0 or not u <= 1, u, 2*u)", "(u >= 0 and u != 1) + (u == 0) - (u > 1)"]
    for text in texts:
        assert_matches(text, u, ulps=8)


def test_piecewise_polynomial(dtype):
    rng = np.random.default_rng(0)
    table, position = rng.random((7, 6)), np.append(rng.random(50) * 7, [0, 7]).astype(dtype)
    piece = np.minimum(position.astype(int), 6)
    exact = np.polynomial.polynomial.polyval(position - piece, table[piece].T, tensor=False)
    padded = np.pad(table.ravel(), (0, 64)).astype(dtype)
    found = compiled(lambda x, rows: look_up(rows, 7, 6, x), position, padded)
    np.testing.assert_allclose(found, exact, 8 * np.finfo(dtype).eps)
