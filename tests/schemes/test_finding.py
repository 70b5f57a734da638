"""Schemes by name and from tableau files."""

import pickle

import pytest

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.schemes.order import rounded_order
from sifrk_mpi.schemes.registry import SCHEMES, find_scheme

HEUN = 'format_version = 1\na = [\n  ["1/3"],\n  [0, "2/3"],\n  ["1/4", 0, "3/4"],\n]\n'


@pytest.fixture
def from_text(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "mön schéma.toml").write_bytes(text.encode(encoding))
        return find_scheme("mön schéma.toml", tmp_path)

    return read


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        ("sIFRK(1,1)", "sifrk11"),
        (" sIFRK(2, 2) ", "sifrk22"),
        ("SIFRK(12,2)", "sifrk122"),
        ("Heun-sIFRK(3,3)", "heun33"),
        ("Heun–sIFRK(3,3)", "heun33"),
        ("SSP-sIFRK(3,2)", "ssp32"),
        ("SSP-sIFRK(3,3)", "ssp33"),
        ("pIFRK(4,4)", "pifrk44"),
        ("ETD-RK2", "etdrk2"),
    ],
)
def test_the_papers_spellings(spelling, name):
    assert find_scheme(spelling) is find_scheme(name)
    assert find_scheme(name).name == name


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("huen33", "did you mean heun33"),
        ("", "choose from sifrk11"),
        ("sifrk12", "2 to 40 stages"),
        ("sIFRK(99999999999,2)", "2 to 40 stages"),
        ("sIFRK(2,22)", "neither a scheme"),
        ("missing.toml", "no tableau file"),
        ("a\0b", "neither a scheme"),
        (22, "needs a scheme's name"),
    ],
)
def test_unknown_names(name, words):
    with pytest.raises(InputError, match=rf"^time\.scheme: .*{words}"):
        find_scheme(name)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEUN, "utf-8-sig"),
        (HEUN.replace("\n", "\r\n"), "utf-16"),
        ("# für Heun\n" + HEUN.upper(), "cp1252"),
        ("a = [[1/3], [0, 2 / 3], [.25, 0.0, 7.5e-1]]\nc = [0, 1/3, 2/3, 1]", "utf-8"),
        ("a = [[⅓, 0, 0], [0, “2/3”, 0], [¼, 0, 1.5/2]]", "utf-8"),
        (
            'alpha = [[1], [−1, 2], [1, 0, 0]]\nbeta = [[1/3], ["−2/3", 2/3], [1/4, 0, 3/4]]',
            "utf-8",
        ),
    ],
)
def test_a_tableau_as_people_write_it(from_text, text, encoding):
    scheme = from_text(text, encoding)
    assert scheme.tableau.a == SCHEMES["heun33"].tableau.a
    assert scheme.order == 3 and scheme.verdict.proved


def test_a_file_scheme_is_found_again_by_its_name_and_can_be_sent_to_other_ranks(from_text):
    scheme = from_text(HEUN)
    plan = scheme.plan(0.1, 2)
    assert find_scheme(scheme.name) == scheme
    assert pickle.loads(pickle.dumps(scheme)).plan(0.1, 2) == plan


def test_rounded_decimals_have_an_exact_order_and_an_intended_one(from_text):
    scheme = from_text("a = [[0.33333333333333], [0, 0.66666666666667], [0.25, 0, 0.75]]")
    assert (scheme.order, rounded_order(scheme.tableau)) == (1, 3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a = [[1/2], [1]]", "a: row 2 has length 1 but needs 2"),
        ("a = [[1/2, 1/2], [0, 1]]", "a: row 1 has length 2 but needs 1"),
        ("a = [[0, 0], [1/2, 0], [0, 1]]", "a: row 3 has length 2 but needs 3"),
        ("a = [[1/2], [0.333, 0.666]]", "row 2, the last, adds up to 999/1000 .* write fractions"),
        ("a = [[1/2], [0, one]]", "row 2: 'one' is not a number"),
        ("a = [[1/2], [0, true]]", "row 2: True is not a number"),
        ("a = [[nan], [0, 1]]", "row 1: .* is not a number"),
        ("a = [[1½], [0, 1]]", "row 1: .* is not a number"),
        ('a = [["1 1/2"], [0, 1]]', "row 1: .* is not a number"),
        ('a = [["1e999999999"], [0, 1]]', "row 1: .* is not a number"),
        ("a = [[1/0], [0, 1]]", "row 1: .* divides by zero"),
        ('a = [["0,5"], [0, 1]]', "row 1: .* decimal comma"),
        ("a = [1/2, [0, 1]]", "row 1 needs brackets"),
        ("a = [[1e7], [0, 1]]", "row 1 has an entry beyond the limit"),
        ("a = [[1e-60], [1e-60/7e50, 1]]", "row 2 takes the common denominator past"),
        ("a = [" + "[1], " * 5000 + "]", "row 41 is past the limit"),
        ("a = [[" + "0, " * 5000 + "]]", "row 1 is longer than the limit"),
        ("a = []", "has 0 rows"),
        ("a = 1", "needs a list of rows"),
        ("a = [[1]]\nA = [[1]]", "given twice"),
        ("a = [[1/2], [0, 1]]\nc = [0, 1/3, 1]", "c: row 1 gives c_1 = 1/2, not 1/3"),
        ("a = [[1/2], [0, 1]]\nc = [0, 1/2]", "c: has 2 entries but needs 3"),
        ("alpha = [[1], [1/2, 1/4]]\nbeta = [[1], [0, 1]]", "alpha: row 2 adds up to 3/4"),
        ("alpha = [[1], [0, 1]]\nbeta = [[1], [0, 1]]", "beta: row 2, once in Butcher form"),
        ("alpha = [[1], [0, 1]]\nbeta = [[1]]", "row 2 is missing"),
        ("alpha = [[1]]", "needs either"),
        ("", "needs either"),
        ("alfa = [[1]]", "did you mean alpha"),
        ("format_version = 2\na = [[1]]\nnew = 1", "reads version 1"),
    ],
    ids=lambda value: value[:30],
)
def test_a_malformed_tableau_is_named_with_its_row(from_text, text, words):
    with pytest.raises(InputError, match=rf"mön schéma\.toml: .*{words}"):
        from_text(text)
