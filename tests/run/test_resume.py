"""Stopping, resuming and extending."""

import errno
import os
import shutil
import signal
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from launch import cli, execute
from runs import (
    ENDLESS,
    TINY,
    assert_same_run,
    at_step,
    contents,
    ended,
    here,
    listed_times,
    program,
    running,
    sets,
    stopped_at,
)

from sifrk_mpi import open_results

EVERY_STEP = sets(output_checkpoint_minutes=1e-12)


def checkpoints(folder):
    return sorted(folder.glob("checkpoints/*"))


def test_a_run_passed_between_rank_counts_equals_an_unbroken_one(unbroken, out):
    usr1_on_rank_2 = at_step(5, "signal.raise_signal(signal.SIGUSR1)", rank=2)
    start = ("run", TINY, "--out", out, "--resume", *sets(solver_process_grid=[1, 3]))
    ended(execute(program(*start, ranks=3, prelude=usr1_on_rank_2)), 75, "sifrk-mpi resume")
    assert [open_results(out).summary[key] for key in ("status", "steps")] == ["stopped", 5]
    stopped_at(7, *start, number=signal.SIGINT)  # the step that lands on a snapshot
    stopped_at(18, "resume", out, number=signal.SIGTERM)  # a step with a history row
    ended(cli("resume", out, ranks=2), 0, "from step 18")
    assert_same_run(out, unbroken)
    assert [path.stem[-2:] for path in checkpoints(out)] == ["18", "28"]


@pytest.mark.parametrize(
    "settings",
    [
        sets(time_scheme="sifrk64", time_tolerance=1e-7),
        sets(time_scheme="etdrk2", equation_conserve_mass=True),
        sets(
            equation_source="sin(x + 5*t) / 9", equation_operator="fractional", equation_power=0.6
        ),
        sets(grid_boundary="dirichlet", grid_boundary_values="{y = [1, -0.5]}"),
        sets(equation_reaction="0.4 * log((1 - u) / (1 + u)) + 1.6 * u"),
    ],
    ids=["adaptive", "mass", "source", "walls", "logarithm"],
)
def test_every_kind_of_run_resumes(tmp_path, out, settings):
    ended(here("run", TINY, "--out", tmp_path / "whole", *settings), 0)
    stopped_at(4, "run", TINY, "--out", out, *settings)
    ended(here("resume", out), 0)
    assert_same_run(out, tmp_path / "whole", tolerance=1e-9 if "sifrk64" in settings[1] else 1e-12)


@pytest.mark.parametrize(
    ("scheme", "method"),
    [("strang", "convolution"), ("mclachlan", "fft"), ("ifrk44", "convolution"), ("etdrk4", "fft")],
)
def test_the_fast_schemes_resume_within_a_ramp(tmp_path, out, scheme, method):
    settings = sets(time_scheme=scheme, time_ramp=True, time_end=0.1, equation_diffusivity=1)
    settings += sets(grid_boundary="dirichlet", grid_boundary_values="{y = [1, -0.5]}")
    settings += sets(equation_source="sin(x + 5*t) / 9")
    ended(here("run", TINY, "--out", tmp_path / "whole", *settings), 0)
    stopped_at(4, "run", TINY, "--out", out, *settings)
    assert open_results(out).summary["time"] < 0.04
    ended(here("resume", out, *sets(solver_method=method)), 0)
    assert_same_run(out, tmp_path / "whole")


def test_usr1_to_the_launcher_stops_all_ranks(out):
    with running(program("run", TINY, "--out", out, *ENDLESS, ranks=2), out) as job:
        assert open_results(out).summary["status"] == "running"
        job.send_signal(signal.SIGUSR1)
        output, _ = job.communicate(timeout=60)
    assert (job.returncode, output.count("SIGUSR1 was received")) == (75, 1)
    assert int(checkpoints(out)[-1].stem[-12:]) == open_results(out).summary["steps"]


def test_a_signal_during_start_up_is_kept(out):
    prelude = """
import signal, sys
def hook(event, args):
    if event == "import" and args[0] == "numpy":
        signal.raise_signal(signal.SIGUSR1)
sys.addaudithook(hook)
"""
    ended(execute(program("run", TINY, "--out", out, prelude=prelude)), 75, "at t = 0.04")


def test_wall_time_stops_the_run(out):
    ended(here("run", TINY, "--out", out, *ENDLESS, "--wall-time", "0:01"), 75, "--wall-time is")
    assert len(checkpoints(out)) == 1


def test_the_slurm_limit_stops_the_run_even_at_once_with_some_progress(out, tmp_path, monkeypatch):
    squeue = tmp_path / "squeue"
    squeue.write_text("#!/bin/sh\necho 41 0:00\n")
    squeue.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    ended(here("run", TINY, "--out", out), 75, "at t = 0.04: the SLURM job's time limit")


def test_extending_equals_a_longer_run_and_so_does_its_case_toml(finished, tmp_path):
    before = contents(finished)
    ended(here("resume", finished), 0, "is finished")
    ended(here("run", TINY, "--out", finished, "--resume"), 0, "is finished")
    assert contents(finished) == before

    ended(here("resume", finished, *sets(time_end=2, output_snapshots=[1.5])), 0)
    ended(here("run", finished / "case.toml", "--out", tmp_path / "long"), 0)
    extended, long = open_results(finished), open_results(tmp_path / "long")
    assert extended.times == long.times == [0, 0.25, 0.5, 1.03, 1.5, 2]
    np.testing.assert_allclose(extended.snapshot(-1), long.snapshot(-1), 0, 1e-12)
    assert list(extended.history["step"]) == sorted([28, *long.history["step"]])


@pytest.mark.parametrize("method", ["fft", "convolution"])
def test_extending_warns_of_the_rounding_that_the_first_part_has_sown(out, method):
    front = sets(grid_points=400, time_step=0.25, solver_method="fft")
    first = here("run", "fisher", "--out", out, *front, *sets(time_end=5))
    second = here("resume", out, *sets(time_end=10))
    assert (first.returncode, second.returncode, first.stderr + second.stderr) == (0, 0, "")
    ended(here("resume", out, *sets(time_end=60, solver_method=method)), 0, "unstable state u = 0")
    assert not open_results(out).summary["bound_guaranteed"]


def test_a_warning_about_the_first_steps_outlives_a_resume(out):
    case = ("run", TINY, "--out", out, *sets(time_step=1, time_end=40, output_snapshots=[2]))
    stopped_at(30, *case)
    (warning,) = open_results(out).summary["warnings"]
    ended(here("resume", out), 0, warning)
    assert warning in open_results(out).summary["warnings"]


def test_a_stopped_run_can_end_where_it_stands(out):
    stopped_at(2, "run", TINY, "--out", out)
    ended(here("resume", out, *sets(time_end=0.08)), 0, "Finished")
    results = open_results(out)
    assert (results.times, list(results.history["step"])) == ([0, 0.08], [0, 2])


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("grid.points=[6, 5, 8]", "grid.points: was [6, 5, 7]"),
        ("grid.boundary=periodic", "grid.boundary"),
        ("equation.reaction=u - u**5", "equation.reaction"),
        ("equation.kappa=3", "equation.kappa"),
        ("parameters.eps=0.2", "through parameters.eps"),
        ("initial.seed=4", "initial.seed"),
        ("time.scheme=heun33", "time.scheme"),
        ("time.step=0.01", "time.step"),
        ("solver.precision=float32", "solver.precision"),
        ("time.end=0.5", "time.end: the run has reached t = 1.03"),
    ],
)
def test_an_inconsistent_change_is_refused_by_name(finished, setting, named):
    before = contents(finished)
    ended(here("resume", finished, "--set", setting), 2, named)
    ended(here("run", TINY, "--out", finished, "--resume", "--set", setting), 2, named)
    assert contents(finished) == before


def test_another_spelling_is_no_change(finished):
    same = sets(equation_reaction="u-u^3", time_scheme="sIFRK(2,2)", time_step="1/25")
    same += sets(equation_diffusivity=["0.1**2"] * 3, time_end=1.1)
    ended(here("resume", finished, *same), 0, "Finished at t = 1.1")


def test_resuming_needs_nothing_but_the_checkpoint(tmp_path, out):
    data, tableau = tmp_path / "start.npy", tmp_path / "mine.toml"
    np.save(data, np.random.default_rng(0).uniform(0, 9, (7, 5, 6)))
    tableau.write_text('a = [["1/3"], [0, "2/3"], ["1/4", 0, "3/4"]]')
    settings = sets(initial_file=data, initial_rescale=[-1, 1], time_scheme=tableau)
    ended(here("run", TINY, "--out", tmp_path / "whole", *settings), 0)
    stopped_at(4, "run", TINY, "--out", out, *settings)
    data.unlink()
    tableau.unlink()
    stopped_at(8, "resume", out)
    for name in ("case.toml", "summary.json", "series.xdmf"):
        (out / name).unlink()
    ended(here("resume", out), 0)
    assert_same_run(out, tmp_path / "whole")
    assert (out / "case.toml").read_text() == (tmp_path / "whole" / "case.toml").read_text()


def test_removed_snapshots_and_history_do_not_stop_a_run(finished):
    (finished / "snapshots" / "snapshot-000001.h5").unlink()
    (finished / "history.csv").unlink()
    ended(here("resume", finished, *sets(time_end=2)), 0, "has lost rows")
    assert open_results(finished).times == listed_times(finished) == [0, 0.5, 1.03, 2]


def flip_bit(path, where):
    with h5py.File(path) as file:
        offset = file[where].id.get_offset() + 40 if where else 60
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: path.write_bytes(b""),
        lambda path: flip_bit(path, "u"),
        lambda path: flip_bit(path, "record"),
        lambda path: flip_bit(path, None),
    ],
    ids=["truncated", "empty", "field", "record", "metadata"],
)
def test_a_damaged_checkpoint_gives_way_to_the_older_one(unbroken, out, damage):
    stopped_at(14, "run", TINY, "--out", out, *EVERY_STEP)  # the older is before the snapshot
    older, newest = checkpoints(out)
    damage(newest)
    damaged = newest.read_bytes()
    ended(here("resume", out, *sets(output_checkpoint_minutes=9)), 0, f"back to {older.name}")
    assert_same_run(out, unbroken)
    assert newest.with_suffix(".h5.suspect").read_bytes() == damaged


@pytest.mark.parametrize(
    ("reader", "error"),
    [
        ("h5py.File.__init__", OSError(errno.ESTALE, "unable to open file")),
        ("h5py.AttributeManager.__getitem__", KeyError("file read failed: errno = 116, error")),
        ("h5py.Dataset.__getitem__", OSError(errno.ESTALE, "can't read data")),
        ("os.listdir", OSError(errno.ESTALE, os.strerror(errno.ESTALE), "checkpoints")),
    ],
)
def test_a_read_error_is_not_damage(out, reader, error):
    stopped_at(3, "run", TINY, "--out", out, *EVERY_STEP)
    before = contents(out)
    with mock.patch(reader, side_effect=error):
        result = here("resume", out)
    assert result.returncode in (1, 2) and os.strerror(errno.ESTALE) in result.stderr
    assert "damaged" not in result.stderr and contents(out) == before


def test_without_a_sound_checkpoint_the_results_are_left_alone(finished):
    (only,) = checkpoints(finished)
    flip_bit(only, "u")
    before, again = contents(finished), ("run", TINY, "--out", finished, "--resume")
    ended(cli(*again, ranks=2), 2, "no checkpoint is sound")
    assert contents(finished) == before
    only.unlink()
    ended(here(*again), 2, "its checkpoints are gone")
    ended(here("resume", finished), 2, "has no checkpoint")
    ended(here("resume", finished / "absent"), 2, "is no folder")
    assert contents(finished).items() < before.items()


def test_a_newer_format_is_refused(finished):
    with h5py.File(checkpoints(finished)[0], "r+") as file:
        file.attrs["format_version"] = 3
    ended(here("resume", finished), 2, "has format 3")


def test_a_folder_of_format_1_resumes(out, tmp_path):
    """Users have such folders. Never make this one anew: change the program to read it."""
    shutil.copytree(Path(__file__).with_name("format-1"), out)
    ended(here("run", out / "case.toml", "--out", tmp_path / "whole"), 0)
    result = here("resume", out)
    ended(result, 0, "from step 10")
    assert "damaged" not in result.stderr
    assert_same_run(out, tmp_path / "whole")


def test_a_history_without_the_energy_goes_on_without_it(out, tmp_path):
    """As a system of one field was stored before it had an energy."""
    case, whole = tmp_path / "one.toml", tmp_path / "whole"
    case.write_text(
        'grid.points = [6, 5]\ntime = { step = 0.1, end = 1, stop_when = "energy < -9" }\n'
        'fields.c = { diffusivity = 0.1, reaction = "c - c^3", initial = { random = [0, 1] } }'
    )
    ended(here("run", case, "--out", whole), 0)
    stopped_at(4, "run", case, "--out", out)
    rows = [line.split(",") for line in (out / "history.csv").read_text().splitlines()]
    assert rows[0][3] == "energy"
    (out / "history.csv").write_text("".join(",".join(row[:3] + row[4:]) + "\n" for row in rows))
    ended(here("resume", out), 0)
    found, expected = open_results(out).history, open_results(whole).history
    assert list(found) == ["step", "time", "dt", "c_min", "c_max", "c_mean"]
    for name, column in found.items():
        np.testing.assert_allclose(column, expected[name], 1e-12)
