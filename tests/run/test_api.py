"""sifrk_mpi.run, as a script or a notebook calls it."""

import resource
import signal
import sys
import tomllib
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from launch import execute, mpirun
from runs import TINY, assert_same_run, ended, signal_at

from sifrk_mpi import InputError, SolverError, SolverWarning, open_results, run
from sifrk_mpi.job.stopping import SIGNALS


def test_a_dict_from_threads_gives_what_the_command_does(unbroken, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = tomllib.loads(TINY.read_text())
    tables["time"]["end"] = 7
    with ThreadPoolExecutor() as threads:
        calls = [threads.submit(run, tables, set={"time.end": 1.03}) for _ in range(2)]
    folders = sorted(call.result().folder for call in calls)
    assert folders == [tmp_path / "runs/001-case", tmp_path / "runs/002-case"]
    for folder in folders:
        assert_same_run(folder, unbroken)


@pytest.mark.filterwarnings("ignore:the run in .* has stopped before its end")
def test_ctrl_c_leaves_a_checkpoint_and_the_programs_own_handlers(unbroken, out):
    before = [signal.getsignal(number) for number in SIGNALS]
    with signal_at(5, signal.SIGINT), pytest.raises(KeyboardInterrupt):
        run(TINY, out)
    assert open_results(out).summary["checkpoint_step"] == 5
    with signal_at(9, signal.SIGUSR1), pytest.warns(SolverWarning, match="resume=True"):
        assert run(TINY, out, resume=True).summary["status"] == "stopped"
    run(TINY, out, resume=True)
    assert [signal.getsignal(number) for number in SIGNALS] == before
    assert_same_run(out, unbroken)


def test_a_second_ctrl_c_does_not_wait_and_frees_the_folder(out):
    with signal_at(5, signal.SIGINT, signal.SIGINT), pytest.raises(KeyboardInterrupt):
        run(TINY, out)
    assert open_results(out).summary["checkpoint_step"] is None
    assert run(TINY, out, overwrite=True).summary["status"] == "finished"


def test_each_run_warns_at_the_line_that_called_it(out):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(2):
            run(TINY, out, set="time.stop_when=t < 1", overwrite=True)
    ours = [each for each in caught if "from the start" in str(each.message)]
    assert [(each.category, each.filename) for each in ours] == [(SolverWarning, __file__)] * 2


@pytest.mark.parametrize(
    "arguments",
    [{"set": {"time.stpe": 1}}, {"set": 3}, {"comm": "world"}, {"out": ""}, {"resume": True}],
)
def test_bad_arguments_are_input_errors(tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        run(TINY, **arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:not accurate")
def test_failures_are_exceptions_and_the_folder_tells_of_them(out):
    with pytest.raises(SolverError, match="step 9"):
        run(TINY, out, set={"equation.source": "sqrt(0.3 - t)"})
    assert open_results(out).summary["status"] == "failed"
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        with pytest.raises(OSError, match=r"000000\.h5 cannot be written: File too large"):
            run(TINY, out, set={"grid.points": [128, 128, 33]}, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert open_results(out).summary["status"] == "failed"
    assert not list(out.rglob("*.partial"))


def test_a_notebook_gets_a_bar(out, monkeypatch):
    shown = []
    methods = {"write": staticmethod(shown.append), "flush": lambda _: None}
    stream = type("OutStream", (), methods | {"__module__": "ipykernel.iostream"})
    monkeypatch.setattr(sys, "stdout", stream())
    run(TINY, out)
    assert "\r[#...." in "".join(shown) and "\x1b" not in "".join(shown)


ON_RANKS = """
import sys, warnings, pytest
from mpi4py import MPI
from sifrk_mpi import InputError, SolverError, SolverWarning, run
case, world = sys.argv[1], MPI.COMM_WORLD
with pytest.raises(InputError, match="time.step"):
    run(case, set={"time.step": -1})
with pytest.raises(SolverError):
    run(case, "failed", set={"equation.source": "sqrt(0.3 - t)"})
with warnings.catch_warnings(action="error"), pytest.raises(SolverWarning):
    run(case, "warned", set={"equation.bounds": [-0.1, 0.1]})
part = world.Split(world.rank > 0)
summary = run(case, f"on-{part.size}", comm=part).summary
assert (summary["status"], summary["ranks"]) == ("finished", part.size)
"""


def test_all_ranks_raise_together_and_go_on_in_groups(unbroken, tmp_path):
    ended(execute(mpirun(3, sys.executable, "-c", ON_RANKS, TINY), cwd=tmp_path), 0)
    assert_same_run(tmp_path / "on-1", unbroken)
    assert_same_run(tmp_path / "on-2", unbroken)
