"""Case files and initial data, as a user runs them."""

import re

import numpy as np
import pytest
import tifffile
from launch import cli
from runs import ended, here

from sifrk_mpi.output.results import open_results

CASE = """# Schöne Probe
[Grid]
Points = [11, 9.0, 7]
[Equation]
Diffusivity = 1E−3
[Initial]
File = "données/scan 1.tif"
Rescale = [−1, 1]
[Time]
Scheme = sIFRK(2,2)
Step = .1
End = 0.2
"""
SCAN = np.random.default_rng(1).integers(300, 60_000, (7, 9, 11), "u2")


@pytest.fixture
def case(tmp_path):
    (tmp_path / "my cases/données").mkdir(parents=True)
    tifffile.imwrite(tmp_path / "my cases/données/scan 1.tif", SCAN, compression="lzw")
    (tmp_path / "my cases/é.toml").write_bytes(CASE.replace("\n", "\r\n").encode("utf-16"))
    return "my cases/é.toml"


@pytest.mark.slow
def test_image_on_several_ranks_then_its_case_and_its_snapshot_again(case, tmp_path):
    def run(*arguments, out, ranks=1):
        done = cli("run", *arguments, "--out", out, cwd=tmp_path, ranks=ranks)
        assert done.returncode == 0, done.stderr
        return open_results(tmp_path / out)

    first = run(case, "--set=solver.process_grid=[2, 2]", out="first", ranks=4)
    rescaled = np.interp(SCAN, (SCAN.min(), SCAN.max()), (-1, 1))
    np.testing.assert_allclose(first.snapshot(0), rescaled, rtol=0, atol=1e-14)
    again = run("first/case.toml", "--set=solver.process_grid=none", out="again")
    np.testing.assert_allclose(again.snapshot(-1), first.snapshot(-1), rtol=0, atol=1e-14)
    snapshot = f"--set=initial.file={first.snapshot(-1).path}"
    later = run(case, snapshot, "--set=initial.rescale=none", out="later")
    np.testing.assert_allclose(later.snapshot(0), first.snapshot(-1), rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("time.stpe=1", "é.toml with --set: time.stpe: unknown key; did you mean time.step?"),
        ("initial.expression=sqrt(0.9 - z)", "is NaN in the cell [z, y, x] = [6, 0, 0]"),
    ],
)
def test_mistake_gets_one_message_and_writes_nothing(case, tmp_path, assignment, message):
    done = cli("run", case, "--set", assignment, "--out", "out", cwd=tmp_path, ranks=2)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert done.stderr.count(message) == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("words", [[], ["gray-scott"]])
def test_what_init_writes_runs_with_its_examples_and_no_warning(tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    ended(here("init", *words), 0)
    head, _, rest = (tmp_path / "case.toml").read_text().partition("\n[time]")
    rest = re.sub(r"(?m)^# (?!process_grid|tolerance|max_step|stop_when)", "", rest)
    (tmp_path / "case.toml").write_text(f"{head}\n[time]{rest}")
    result = here("run", "case.toml", "--out=out", "--set=grid.points=16", "--set=time.end=2")
    ended(result, 0, "strang, step", "after a ramp", "chosen by auto")
    assert "warning" not in result.stderr
    assert {"moment", "centre"} < set(open_results("out").analysis)
