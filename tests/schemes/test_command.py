import json

from launch import cli

from sifrk_mpi.schemes.registry import SCHEMES

UNPROVED = {"rkl2", "ssp22", "ssp33", "ifrk44", "etdrk4"}


def test_the_list():
    lines = {line.split()[0]: line for line in cli("schemes").stdout.splitlines() if line}
    assert lines.keys() >= SCHEMES.keys()
    assert lines["sifrk64"].split() == ["sifrk64", "6", "4", "yes", "no", "proved"]
    assert "condition violated: at stage 2" in lines["ssp33"]
    assert "2/3 min(ω⁺, ω⁻), which is 0.3333 for" in lines["ifrk44"]


def test_json():
    records = {record["name"]: record for record in json.loads(cli("schemes", "--json").stdout)}
    assert list(records) == list(SCHEMES)
    assert {name for name in records if records[name]["verdict"] != "proved"} == UNPROVED
    assert records["ssp33"]["theorems"]["shu_osher"]["witness"] == "4/3"
    assert records["ssp22"]["step_limit"]["double_well"] == 1 / 2
    assert records["heun33"]["a"][-1] == ["1/4", "0", "3/4"]


def test_a_file_is_shown_in_both_forms(tmp_path):
    (tmp_path / "mine.toml").write_text("alpha = [[1], [1/2, 1/2]]\nbeta = [[1], [0, 1/2]]")
    shown = " ".join(cli("schemes", "mine.toml", cwd=tmp_path).stdout.split())
    assert "Butcher form c | a 1 | 1 1 | 1/2 1/2 Shu-Osher form" in shown
    assert "order 2" in shown and "β[2,1]/α[2,1] = 1 exceeds c_2 - c_1 = 0" in shown


def test_a_malformed_file_ends_with_status_2(tmp_path):
    (tmp_path / "mine.toml").write_text("a = [[1/2], [1]]")
    result = cli("schemes", "mine.toml", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert "mine.toml: a: row 2" in result.stderr and "Traceback" not in result.stderr
