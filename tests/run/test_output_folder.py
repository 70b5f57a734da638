"""What a run writes, and where it refuses to."""

import csv
import json
import sys

import h5py
import numpy as np
import pytest
from launch import cli, execute
from runs import TINY, assert_same_run, contents, ended, here, listed_times, program, sets

from sifrk_mpi import Solver, open_results
from sifrk_mpi.case import load_case
from sifrk_mpi.core.errors import InputError

# Makes h5py look and act like its wheel, which has no MPI.
WITHOUT_PARALLEL_HDF5 = """
import h5py, types
h5py.get_config = lambda: types.SimpleNamespace(mpi=False)
h5py.unregister_driver("mpio")
"""


def test_the_folder_holds_what_the_solver_computes(unbroken):
    case = load_case(TINY)
    with Solver(case.problem, case.initial, case.options.scheme, case.options.step) as solver:
        states, fields = [solver.state], [(0, 0, solver.gather())]
        for until in (0.25, 0.5, 1.03):
            states += solver.steps(until)
            fields.append((until, solver.step_count, solver.gather()))

    for path, (time, step, u) in zip(sorted(unbroken.glob("snapshots/*")), fields, strict=True):
        with h5py.File(path) as file:
            assert [file.attrs[key] for key in ("time", "step", "format_version")] == [
                time,
                step,
                1,
            ]
            assert list(file.attrs["points"]) == [6, 5, 7]
            np.testing.assert_allclose(file["u"], u, 0, 1e-14)
    assert listed_times(unbroken) == [0, 0.25, 0.5, 1.03]

    header, *rows = csv.reader((unbroken / "history.csv").read_text().splitlines())
    assert header == ["step", "time", "dt", "min", "max", "max_norm", "mean", "energy"]
    expected = [[getattr(state, name) for name in header] for state in [*states[::3], states[-1]]]
    np.testing.assert_allclose(np.array(rows, float), expected, 0, 1e-14)

    summary = json.loads((unbroken / "summary.json").read_text())
    facts = {"status": "finished", "steps": 28, "stage_evaluations": 56, "time": 1.03, "ranks": 1}
    facts |= {"bounds": [-1, 1], "kappa": 2, "bound_guaranteed": True, "bound_exceeded": False}
    assert {key: summary[key] for key in facts} == facts
    assert min(summary["seconds_per_step"], summary["phases"]["output"]) > 0


def test_case_toml_gives_the_same_result_on_a_pencil_grid(unbroken, out):
    pencils = sets(solver_process_grid=[2, 2])
    ended(cli("run", unbroken / "case.toml", "--out", out, *pencils, ranks=4), 0, "Finished")
    assert_same_run(out, unbroken)
    summary = open_results(out).summary
    assert (summary["ranks"], summary["process_grid"]) == (4, [2, 2])
    assert summary["hdf5"] == ("parallel" if h5py.get_config().mpi else "serial")


def test_without_parallel_hdf5_the_same_files_are_written(unbroken, out):
    command = program("run", TINY, "--out", out, ranks=3, prelude=WITHOUT_PARALLEL_HDF5)
    ended(execute(command), 0, "h5py has no MPI")
    assert_same_run(out, unbroken)
    assert open_results(out).summary["hdf5"] == "serial"


@pytest.mark.parametrize("points", [[9], [4, 3]])
def test_fewer_axes_and_single_precision(out, points):
    settings = sets(grid_points=points, grid_lower=0, grid_upper=1, grid_boundary="neumann")
    settings += sets(solver_precision="float32", initial_expression="x / 2")
    ended(here("run", TINY, "--out", out, *settings), 0)
    ended(here("resume", out, *sets(time_end=2)), 0)
    first = open_results(out).snapshot(0)
    assert (first.shape, first.dtype) == (tuple(points[::-1]), np.float32)
    x = (np.arange(points[0]) + 0.5) / points[0]
    np.testing.assert_allclose(first, np.broadcast_to(x / 2, first.shape), 0, 1e-6)


def test_without_out_each_run_gets_a_new_numbered_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ended(here("run", TINY, *sets(initial_file="absent.npy")), 2, "absent.npy")
    assert not list(tmp_path.iterdir())
    ended(here(*sets(grid_points=4, time_end=0.1)), 0)
    ended(here("run", TINY), 0)
    assert sorted(path.name for path in tmp_path.glob("runs/*")) == ["001-demo", "002-tiny"]


def test_results_are_not_replaced_unasked_or_for_bad_input(finished):
    before, again = contents(finished), ("run", TINY, "--out", finished)
    ended(here(*again), 2, "holds results")
    ended(here(*again, "--overwrite", *sets(initial_expression="log(x)")), 2, "initial.expression")
    own = sets(initial_file=finished / "snapshots" / "snapshot-000002.h5")
    ended(here(*again, "--overwrite", *own), 2, "one of the results to be replaced")
    assert contents(finished) == before


def test_overwrite_removes_only_what_the_program_wrote(finished):
    mine = ["notes.txt", "report.html", "snapshots/best.h5", "snapshots/snapshot-000001-copy.h5"]
    mine += ["checkpoints/keep.h5", "draft.partial"]
    for name in mine:
        (finished / name).write_text("mine")
    ended(here("run", TINY, "--out", finished, "--overwrite", *sets(time_end=0.04)), 0)
    assert all((finished / name).read_text() == "mine" for name in mine)
    assert open_results(finished).times == [0, 0.04]
    assert [path.name for path in finished.glob("*/check*")] == ["checkpoint-000000000001.h5"]


@pytest.mark.parametrize("flags", [[], ["--overwrite"], ["--resume"]])
def test_a_users_own_case_file_is_never_overwritten(tmp_path, flags):
    (tmp_path / "case.toml").write_text(TINY.read_text())
    before = contents(tmp_path)
    ended(here("run", tmp_path / "case.toml", "--out", tmp_path, *flags), 2, "is not from a run")
    assert contents(tmp_path) == before


def test_warnings_and_a_broken_bound_are_reported(out):
    result = here("run", TINY, "--out", out, *sets(equation_bounds=[-0.1, 0.1]))
    ended(result, 0, "warning: by step", "warning: over the whole run, u has left its bounds")
    summary = open_results(out).summary
    assert summary["bound_exceeded"] and summary["extremes"][1] > 0.1

    result = here("run", TINY, "--out", out, "--overwrite", *sets(equation_source=3))
    summary = open_results(out).summary
    assert summary["extremes"][1] > 1 and "left its bounds" not in result.stderr
    assert not summary["bound_exceeded"] and not summary["bounds_claimed"]

    result = here("run", TINY, "--out", out, "--overwrite", *sets(time_step=0.5))
    ended(result, 0, open_results(out).summary["warnings"][0])
    assert "left its bounds" not in result.stderr


def test_results_open_without_mpi_while_a_row_is_half_written(finished):
    with (finished / "history.csv").open("a") as history:
        history.write("30,1.1,0.0")
    (finished / "snapshots" / "snapshot-000004.h5.partial").write_text("half")
    code = f"""
import sys, numpy, sifrk_mpi
results = sifrk_mpi.open_results({str(finished)!r})
u = results.snapshot(-1)
assert numpy.array_equal(u[3, 1:, ::2], numpy.asarray(u)[3, 1:, ::2])
print(results.history["step"][-1], len(results.times), results.grid.upper, u.shape)
assert "mpi4py.MPI" not in sys.modules
"""
    ended(execute([sys.executable, "-c", code]), 0, "28 4 (0.5, 1.0, 4.0) (7, 5, 6)")


def test_opening_something_else_says_so(finished):
    with pytest.raises(InputError, match="not the output folder"):
        open_results(finished / "snapshots")
    (finished / "summary.json").write_text('{"format_version": 3}')
    with pytest.raises(InputError, match="upgrade"):
        open_results(finished)
