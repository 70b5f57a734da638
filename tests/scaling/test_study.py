"""Real local studies on tiny grids, and the collection of made-up ones."""

import csv
import json
import math

import numpy as np
import pytest
from launch import cli
from PIL import Image

from sifrk_mpi.case import load_case
from sifrk_mpi.scaling.launch import growth, overrides
from sifrk_mpi.scaling.results import read_runs, table

SMALL = ["--set=grid.points=[12, 10, 14]", "--steps=3"]


def read_rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def write_run(folder, ranks, points, seconds, oversubscribed=False):
    phases = {"transforms": 5, "transposes": 2, "pointwise": 2, "reductions": 1, "output": 7}
    summary = {
        "format_version": 1,
        "ranks": ranks,
        "points": points,
        "process_grid": [1, ranks],
        "precision": "float64",
        "oversubscribed": oversubscribed,
        "steps": 10,
        "stage_evaluations": 20,
        "seconds_per_step": seconds,
        "phases": phases,
    }
    (folder / f"ranks-{ranks}").mkdir()
    (folder / f"ranks-{ranks}/summary.json").write_text(json.dumps(summary))
    (folder / f"ranks-{ranks}/exit-status").write_text("0\n")


def test_strong_study_with_a_failed_run_is_plotted_and_mended(tmp_path):
    launcher = tmp_path / "no three"
    launcher.write_text('#!/bin/sh\n[ "$2" = 3 ] && exit 9\nexec mpirun "$@"\n')
    launcher.chmod(0o755)
    options = ["strong", *SMALL, "--ranks", "2", "1", "3", f"--launcher='{launcher}'"]
    result = cli("scaling", *options, cwd=tmp_path)

    study = tmp_path / "runs/strong-1"
    assert result.returncode == 1, result.stderr
    assert "failed: the 3-rank run (exit status 9" in result.stdout
    one, two, three = read_rows(study / "scaling.csv")
    assert [row["status"] for row in (one, two, three)] == ["finished", "finished", "failed"]
    summary = json.loads((study / "ranks-2/summary.json").read_text())
    assert (summary["ranks"], summary["steps"], two["nodes"]) == (2, 3, "1")
    speedup = float(one["seconds_per_step"]) / summary["seconds_per_step"]
    assert float(two["speedup"]) == pytest.approx(speedup)
    assert all(float(two[phase]) > 0 for phase in summary["phases"])
    assert np.ptp(np.asarray(Image.open(study / "scaling.png"))) > 0
    assert not list(study.rglob("*.h5"))

    assert cli("scaling", "strong", *SMALL, "--ranks=3", "--out", study).returncode == 0
    assert [row["status"] for row in read_rows(study / "scaling.csv")] == ["finished"] * 3

    other = cli("scaling", "strong", *SMALL, "--set=time.step=0.1", "--out", study)
    assert other.returncode == 2
    assert "another study" in other.stderr

    predicted = cli("scaling", "predict", study, "--latency=1.5", "--bandwidth=12.5")
    assert "PREDICTION, not a measurement" in predicted.stdout
    assert "12.5 GB/s" in predicted.stdout
    rows = read_rows(study / "prediction.csv")
    assert (rows[0]["points"], rows[0]["ranks"]) == ("1024x1024x1024", "64")
    assert (rows[-1]["points"], rows[-1]["ranks"]) == ("4096x4096x4096", "16384")
    assert (study / "prediction.png").exists()


@pytest.mark.parametrize("ranks", [1, 2, 6, 7, 8, 360, 16384])
def test_weak_runs_keep_the_spacing_and_each_ranks_share(ranks):
    given = ["grid.points=[64, 48, 40]", "grid.upper=[0.5, 1, 2]"]
    base = load_case("demo", given)
    grown = load_case("demo", given + overrides(base, "weak", ranks, steps=7))
    assert math.prod(grown.problem.grid.points) == ranks * 64 * 48 * 40
    assert grown.problem.grid.spacing == pytest.approx(base.problem.grid.spacing, rel=1e-14)
    assert grown.snapshot_times == (0, 7 * base.options.step)


@pytest.mark.slow
def test_the_two_methods_are_compared(tmp_path):
    options = ["--compare", "--ranks=2", "--set=time.scheme=strang", "--out=study"]
    result = cli("scaling", "strong", *SMALL, *options, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    (row,) = read_rows(tmp_path / "study/comparison.csv")
    for method in ("fft", "convolution"):
        summary = json.loads((tmp_path / "study" / method / "ranks-2/summary.json").read_text())
        assert summary["method"] == method
        assert float(row[f"seconds_per_step_{method}"]) == summary["seconds_per_step"]


def test_cube_stays_a_cube():
    assert growth([64, 64, 64], 2) == [1, 1, 2]
    assert growth([64, 64, 64], 216) == [6, 6, 6]


def test_speedup_and_efficiency_of_both_kinds(tmp_path):
    write_run(tmp_path, 4, [8, 8, 8], 1.0)
    write_run(tmp_path, 16, [8, 8, 8], 0.5)  # strong: four times the ranks, half the time
    write_run(tmp_path, 32, [16, 16, 16], 1.25, oversubscribed=True)  # weak: a quarter slower
    (tmp_path / "ranks-8").mkdir()
    runs, missing = read_runs(tmp_path)

    assert [run.speedup(runs[0]) for run in runs] == pytest.approx([1, 2, 6.4])
    assert [run.efficiency(runs[0]) for run in runs] == pytest.approx([1, 0.5, 0.8])
    lines = table(runs, missing).splitlines()
    assert " ".join(lines[3].split()) == "*32 ? 16x16x16 1x32 1.25 6.40 80% 50% 20% 20% 10% 7.00 s"
    assert lines[4].startswith("* oversubscribed")
    assert lines[5].startswith("missing: the 8-rank run")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["strong", *SMALL, "--ranks", "1", "997"], "cannot be split over 997 ranks"),
        (["strong", "--ranks=0"], "not a positive number"),
        (["strong", "--slurm"], "needs the rank counts"),
        (["strong", "--launcher=nowhere"], "no program 'nowhere'"),
        (["strong", "--set=solver.process_grid=[1, 2]"], "one rank count only"),
        (["weak", "--set=initial.file=start.npy"], "one grid only"),
        (["strong", "--compare", "--set=time.scheme=etdrk2"], "solver.method"),
        (["weak", "--out=.."], "not empty"),
        (["collect", "."], "not the folder of a scaling study"),
    ],
)
def test_mistakes_write_nothing(arguments, message, tmp_path):
    result = cli("scaling", *arguments, cwd=tmp_path)
    assert result.returncode == 2
    assert message in result.stderr
    assert not list(tmp_path.iterdir())
