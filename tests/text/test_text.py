import pickle
import tomllib

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import parse_toml, parse_value, read_toml, toml_text
from sifrk_mpi.core.text.encodings import MAX_FILE_BYTES

TEXT = '# café, 5 µm\n[time]\nstep = 0.05  # größer\nscheme = "sifrk22"\n'

values = st.recursive(
    st.text() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.booleans(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_and_line_end(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_toml(tmp_path / "a") == tomllib.loads(TEXT)


@pytest.mark.parametrize("encoding", ["cp1251", "shift_jis", "koi8-r"])
def test_other_code_pages_in_comments(tmp_path, encoding):
    (tmp_path / "a").write_bytes("a = 1 # шаг по времени\nb = 2\n".encode(encoding))
    assert read_toml(tmp_path / "a") == {"a": 1, "b": 2}


def test_pasted_from_markdown():
    assert parse_toml(f"```toml\n{TEXT}```\n") == tomllib.loads(TEXT)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("−0.5", -0.5),
        (".5", 0.5),
        ("5.", 5.0),
        ("1E−3", 0.001),
        ("1d-3", 0.001),
        ("1_000", 1000),
        ("TRUE", True),
        ("“u - u^3”", "u - u^3"),
        ("sIFRK(2,2)", "sIFRK(2,2)"),
        ("where(x < 0, 1, -1)", "where(x < 0, 1, -1)"),
        ("[1/9, max(1, 2), neumann]", ["1/9", "max(1, 2)", "neumann"]),
        ("[64,64,32]", [64, 64, 32]),
        ("[\u00a0−1,\u00a01]", [-1, 1]),
        ("{ 0 = −1, y = [1, 0] }", {"0": -1, "y": [1, 0]}),
        ("{ a = 1, b = { c = 2, }, }", {"a": 1, "b": {"c": 2}}),
        (
            "{\n a = [1,\n 2], # two\n\n b = x + y\n c = {\n}\n}",
            {"a": [1, 2], "b": "x + y", "c": {}},
        ),
        ('"a # b – c"', "a # b – c"),
    ],
)
def test_values_as_people_type_them(typed, meant):
    for value in (parse_value(typed), parse_toml(f"a = {typed}  # remark")["a"]):
        assert value == meant and type(value) is type(meant)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("a = 0,05", "decimal comma"),
        ("a = 1,5e-3", "decimal comma"),
        ("a = [0,5, 1,5]", "decimal comma"),
        ("a = [0,5; 1,5]", "decimal comma"),
        ("a = [0,05]", "decimal comma"),
        ("first = 2", "twice"),
        ('a = "C:\\data"', "backslash"),
        ('a = "open', "not closed"),
        ("a: 1", "key = value"),
        ("a = " + "[" * 100_000, "nest at most"),
        ("a." * 100_000 + "a = 1", "at most 200"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_name_file_line_and_cause(tmp_path, line, cause):
    (tmp_path / "a.toml").write_text(f"first = 1\n{line}\n")
    with pytest.raises(InputError, match=rf"a\.toml: line 2, .*{cause}") as caught:
        read_toml(tmp_path / "a.toml")
    assert len(str(caught.value)) < 400
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"#" * (MAX_FILE_BYTES + 1), "1 MiB"), (b"PK\3\4\0\0", "not a text")],
    ids=["large", "binary"],
)
def test_files_that_are_no_cases(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_toml(tmp_path / "a")


@given(st.dictionaries(st.text(), values, max_size=3))
def test_written_toml_is_standard_and_reads_back(tables):
    text = toml_text(tables)
    assert tomllib.loads(text) == tables
    assert parse_toml(text) == tables


@given(st.text("ab01.,;e-−=[]{}()\"'“”#\\ \n\0"))
@example("a = " + "9" * 5000)
def test_any_text_is_read_or_refused(text):
    for parse in (parse_toml, parse_value):
        try:
            assert parse(text) is not None
        except InputError as error:
            assert "\n" not in str(error)


def test_lines_keep_their_numbers_after_a_table_that_spans_some():
    with pytest.raises(InputError, match=r"line 5, `a = 2`"):
        parse_toml("a = {\n b = 1,\n}\nc = 1\na = 2\n")
