"""The expression language: what it means, what it forgives, and what it refuses."""

import math
import pickle

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.expression import cautions, count, evaluate, parse, real

U = np.linspace(-0.9, 0.9, 13)


def values(text, **parameters):
    return evaluate(parse(text, ("u",), parameters), {"u": U})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("u - u**3", U - U**3),
        ("2*-u^2", -2 * U**2),
        ("2^3^u", 2 ** (3**U)),
        ("2^-u/4", 2**-U / 4),
        ("1 - u - 2 / (2 + u) / 3", 1 - U - 2 / (2 + U) / 3),
        ("0.4*ln((1-u)/(1+u))", -0.8 * np.arctanh(U)),
        ("where(-0.5 < u <= 0.2, 1, -1)", np.where((U > -0.5) & (U <= 0.2), 1, -1)),
        ("not u > 0.1 and u > -0.5 or u > 0.7", (U <= 0.1) & (U > -0.5) | (U > 0.7)),
        ("(u > -0.5) + (u > 0.5) - (u < 0)", 1.0 * (U > -0.5) + (U > 0.5) - (U < 0)),
        ("max(u, -u, 0.4) + min(u, 0)", np.maximum(abs(U), 0.4) + np.minimum(U, 0)),
        ("sign(u) * sech(u) + mod(u, 0.7)", np.sign(U) / np.cosh(U) + U % 0.7),
        ("hypot(u, 1, 2) + atan2(u, -1)", np.sqrt(U**2 + 5) + np.arctan2(U, -1)),
        ("where(u > 0.1, log(u), 0)", np.log(np.where(U > 0.1, U, 1))),
        (
            "heaviside(max(u, 0)) + 2*heaviside(min(u, 0), 1)",
            np.heaviside(U, 0.5).clip(0.5) + 2 * (U >= 0),
        ),
        ("if(u > 0.1, clip(3*u, 0.5, 2), 1)", np.where(U > 0.1, np.clip(3 * U, 0.5, 2), 1)),
        ("erf(u) + 2*erfc(u)", [2 - math.erf(u) for u in U]),
        ("2*~(u > 0.1) + 3", 2 * ~(U > 0.1) + 3),
        ("-".join(["u"] * 1000), -998 * U),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_meaning(text, expected):
    np.testing.assert_allclose(values(text), expected, rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        ("u − u^3", "u - u**3"),
        ("u – u³", "u - u**3"),
        ("2×π·u⁻²", "2*pi*u**-2"),
        ("\u00a0U\t-\r\n LN(U)", "u - log(u)"),
        ("(u ≥ 0) & (u ≠ 1) | ~(u ≤ 2)", "u >= 0 and u != 1 or not u <= 2"),
        ("arctanh(u) + pow(u, 2)", "atanh(u) + u**2"),
        ("1.5D-2*u + .5 + 1_000", "0.015*u + 0.5 + 1000"),
        ("2.*u.^2./(u ~= 1)", "2*u**2/(u != 1)"),
        ("EPS * ϵ * lambda * u", "6 * u"),
    ],
)
def test_spellings_give_the_same_tree(typed, clean):
    assert parse(typed, ("u",), {"eps": 1, "ε": 2, "lambda": 3}) == parse(clean, ("u",))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,5*u", "decimal comma"),
        ("exp(-0,5*u)", "decimal comma"),
        ("max(0,5, u)", "decimal comma"),
        ("2u", r"write \* to multiply"),
        ("u(1 - u)", r"write \* to multiply"),
        ("tahn(u)", "did you mean ta"),
        ("epss * u", "did you mean eps"),
        ("t * u", "t cannot be used here"),
        ("AB", "could be Ab or aB"),
        ("sin u", "in brackets"),
        ("np.sin(u)", "without a module"),
        ("|u|", r"abs\(a\)"),
        ("1 if u > 0 else 2", "write where"),
        ("sum(u)", "members of a field with a count"),
        ("where(u, 1)", "takes 3 arguments"),
        ("(u", "brackets do not match"),
        (" ", "empty"),
        ("u / (1 - 1)", "divides by zero"),
        ("u + sqrt(-1)", "not a finite number"),
        ("9**9**9**9", "not a finite number"),
        ("u**1e9", "exponent is past the limit"),
        ("u" + "+u" * 6000, "characters; the limit"),
        ("(" * 900 + "u" + ")" * 900, "nesting is past the limit"),
        ("-" * 5000 + "u", "nesting is past the limit"),
        ("not " * 2000 + "u", "nesting is past the limit"),
        ("u" + "^u" * 2000, "nesting is past the limit"),
        ("u" + "*u" * 4000, "chains more operations"),
        ("sign(" * 45 + "u" + ")" * 45, "more operations than the limit"),
        ("__import__('os').getcwd()", "unknown function"),
        ("u.real", "without a module"),
        ("[u][0]", "round brackets"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        parse(text, ("u",), {"eps": 1, "T": 2, "aB": 3, "Ab": 4}, "equation.reaction")
    assert caught.value.key == "equation.reaction"
    assert len(str(caught.value)) < 300


def test_a_parameter_may_share_a_name_with_a_variable_of_another_expression():
    np.testing.assert_array_equal(values("r * e * u", r=2, e=3), 6 * U)
    with pytest.raises(InputError, match="another name"):
        parse("1 / r", ("r",), {"r": 2})


def test_the_deepest_trees_can_be_hashed_and_sent_to_other_ranks():
    for text in ("u" + "*u" * 149, "sin(" * 50 + "u" + ")" * 50):
        tree = parse(text, ("u",))
        assert {tree} == {pickle.loads(pickle.dumps(tree))}


def test_float32_stays_float32():
    tree = parse("where(u > 0, 0.5*u^3, exp(u)) + (u < 0.2)", ("u",))
    assert evaluate(tree, {"u": U.astype(np.float32)}).dtype == np.float32


def test_numbers_and_counts():
    assert real("sqrt(2)*eps/4", {"eps": 2}) == math.sqrt(2) / 2
    assert [count(n) for n in (1e3, 256.0, "2^8", "0.3/0.1", 2**63 + 1)] == [
        *(1000, 256, 256, 3, 2**63 + 1)
    ]
    for bad in (2.5, True, None, [1], math.nan, math.inf, 10**400, "u"):
        with pytest.raises(InputError):
            count(bad)


@pytest.mark.parametrize(
    ("text", "sign"),
    [
        ("~(x > 0.5) * 0.5", "~"),
        ("where(~isin(x)^2 - 1, 1, 0)", "~"),
        ("2*((x > 0.5) ^ (y > 0.5)) - 1", "^"),
        ("((x > 0) & (y > 0)) ^ ~(z > 0)", "^"),
        ("(~(x > 0.5)) * 0.5 + 2 * ~(y > 0) * 3", None),
        ("~(x > 0) & ~(y > 0)", None),
        ("not x > 0.5", None),
        ("(x > 0)^2 + (x + 1)^(y > 0) + sin(x > 0)^(y > 0) + (x > 0)**(y > 0)", None),
        ("~((x ^", None),
    ],
)
def test_signs_that_numpy_reads_otherwise_get_a_warning(text, sign):
    found = cautions(text, "initial.expression")
    assert [each[:21] for each in found] == ([f"initial.expression: {sign}"] if sign else [])


def test_sympy_expressions_mean_what_sympy_says():
    u, a = sympy.symbols("u a")
    pieces = sympy.Piecewise((u, (u > 0.5) | (u < -0.7)), (2, ~((u > 0) & (u < 0.2))), (3, True))
    for formula in (
        -sympy.diff((1 - u**2) ** 2 / 4, u) * a,
        sympy.E**u / sympy.sqrt(2 + u) - sympy.pi * sympy.erf(u) ** 2 + sympy.Float(1 / 3),
        sympy.Max(u, 0.2, -u) * sympy.Heaviside(u - 0.1) + abs(u) - sympy.Mod(u, 0.7),
        pieces,
    ):
        expected = [float(formula.subs({u: value, a: 3})) for value in U]
        np.testing.assert_allclose(values(formula, a=3), expected, rtol=1e-14, atol=1e-15)
    assert real(sympy.sqrt(2) * a, {"a": 2}) == 2 * math.sqrt(2)
    for bad in (sympy.I * u, sympy.Piecewise((u, u > 0)), sympy.besselj(0, u)):
        with pytest.raises(InputError):
            values(bad)


def joined(inner):
    return st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner).map(" ".join),
        st.tuples(st.sampled_from(["-", "+"]), inner).map("".join),
        st.tuples(st.sampled_from(["", "tanh", "abs"]), inner).map("{0[0]}({0[1]})".format),
    )


@settings(max_examples=150)
@given(st.recursive(st.sampled_from(["u", "a", "b"]), joined, max_leaves=8))
def test_precedence_is_pythons(text):
    names = {"u": np.float64(0.7), "a": np.float64(2), "b": np.float64(1.3)}
    with np.errstate(all="ignore"):
        expected = eval(text, {"tanh": np.tanh}, names)
    found = evaluate(parse(text.replace("**", "^"), tuple(names)), names)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


PIECES = [*"u()+-*/^,.<>=!&|01e ²−", "where(", "max(", "log(", "sign(", " not ", " and ", "1e308"]


@settings(max_examples=300)
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_real_values_or_a_one_line_message(text):
    try:
        assert values(text).dtype == float
    except InputError as error:
        assert "\n" not in str(error)
