"""Help, version, check and the progress display."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import h5py
import pytest
from launch import cli, execute
from runs import SYSTEM, TINY, ended, here, program, sets

from sifrk_mpi import open_results
from sifrk_mpi.case import builtin_cases
from sifrk_mpi.job import terminal

UNITS = {"KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40}


def size_before(words, text):
    number, unit = re.search(rf"([\d.]+) (\w+){words}", text).groups()
    return float(number) * UNITS[unit]


def test_commands_for_a_login_node_do_not_start_mpi(tmp_path):
    ended(here("run", TINY, "--out", tmp_path / "run"), 0)
    prelude = """
import atexit, sys
from sifrk_mpi.cli.main import main
for words in (["--version"], ["check"], ["init"], ["schemes"], ["report", "run"]):
    assert main(words) == 0
MPI = sys.modules.get("mpi4py.MPI")
assert not (MPI and MPI.Is_initialized())
"""
    result = execute(program("--help", prelude=prelude), cwd=tmp_path)
    ended(result, 0, "examples:", "built-in cases:", *builtin_cases().values())
    kind = "parallel" if h5py.get_config().mpi else "serial"
    for line in (r"MPI +\w*.*\d", r"FFTW +3\.\d", rf"HDF5 +{h5py.version.hdf5_version}, {kind}"):
        assert re.search(f"^{line}", result.stdout, re.MULTILINE)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["resum", "x"], "did you mean resume?"),
        (["demo"], "did you mean `run demo`?"),
        (["resume"], "DIR"),
        (["run", "--resume"], "--out: needs the name of a folder"),
        (["run", "--out", "x", "--resume", "--overwrite"], "not allowed with"),
        (["run", "--wall-time", "2h"], "--wall-time: '2h' is no duration"),
        (["check", "--ranks", "0"], "--ranks: must be 1 or more"),
        (["check", "--set", "initial.expression=log(x)"], "initial.expression"),
        (["check", TINY, "--ranks", "1000"], "ranks"),
    ],
)
def test_mistakes_get_one_line(words, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = here(*words)
    ended(result, 2)
    assert message in result.stderr and result.stderr.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_check_judges_a_huge_grid_without_allocating_it():
    huge = sets(grid_points=8192, initial_expression="where(x**2 + y**2 + z**2 < 1e-4, 1, -0.5)")
    result = here("check", *huge, "--ranks", "16384", "--nodes", "128")
    ended(result, 0, "within [-0.5, 1] in a sample", "6 snapshots of 4 TiB", "guaranteed  yes")
    assert 2 < size_before(" per rank", result.stdout) / (8 * 8192**3 / 16384) < 6
    ended(here("check", *sets(time_scheme="ssp22")), 0, "guaranteed  no")
    ended(here("check", *sets(time_step=0.5, grid_points=30000)), 0, "this machine allows")


def test_check_counts_the_messages_between_nodes():
    # Each of two ranks keeps half of its half of the 64 x 64 x 33 complex modes.
    result = here("check", *sets(grid_points=64), "--ranks", "2", "--nodes", "2")
    assert size_before(" in all", result.stdout) == pytest.approx(64 * 64 * 33 * 16 / 4, rel=0.05)
    ended(here("check", *sets(grid_points=64), "--ranks", "2"), 0, "none leave one node")


def test_check_names_a_much_faster_method_once():
    job = ["check", *sets(grid_points=256, time_scheme="strang", time_step=0.01), "--ranks=64"]
    ended(here(*job, "--nodes=64"), 0, '"convolution" is predicted to be')
    chosen = here(*job, "--nodes=64", *sets(solver_method="auto"))
    ended(chosen, 0, "convolution, chosen by auto")
    assert "advice" not in chosen.stdout


def test_check_tells_of_a_run_what_the_run_then_does(tmp_path):
    settings = sets(time_scheme="ifrk44", time_ramp=True, equation_diffusivity=2)
    settings += sets(analysis_every=0.3, output_precision="float32", output_slices="{every=0.1}")
    said, result = here("check", TINY, *settings), here("run", TINY, "--out", tmp_path, *settings)
    ended(said, 0, "step limit  0.333333", "12 slices of 120 bytes", "4 snapshots of 840 bytes")
    opening = result.stdout.partition("\noutput")[0].splitlines()
    assert len(opening) > 7 and set(opening) < set(said.stdout.splitlines())
    steps = int(re.search(r"about (\d+)", said.stdout)[1])
    assert steps == pytest.approx(open_results(tmp_path).summary["steps"], rel=0.1)
    stored = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    assert stored <= size_before(": 4 snapshots", said.stdout) < 3 * stored


@pytest.mark.parametrize(
    ("ranks", "settings"), [(1, sets(time_scheme="sifrk64", solver_precision="float32")), (2, [])]
)
def test_check_foretells_memory_and_disk(tmp_path, ranks, settings):
    settings = [*settings, *sets(grid_points=256, time_end=0.05)]
    said = here("check", *settings, "--ranks", ranks).stdout
    ended(cli(*settings, "--out", tmp_path, ranks=ranks), 0)
    peak = open_results(tmp_path).summary["peak_memory_bytes"]
    assert peak <= size_before(" per node", said) <= 1.2 * peak
    sizes = [path.stat().st_size for path in tmp_path.rglob("*.h5")]
    two_more_checkpoints = sum(sizes) + 2 * max(sizes)
    assert size_before(": 2 snapshots", said) == pytest.approx(two_more_checkpoints, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fft", "convolution"])
@pytest.mark.parametrize(
    ("case", "points", "ranks"),
    [(TINY, [2048, 2048, 4], 4), (TINY, [2000003], 1), (SYSTEM, [1200, 1200, 2], 2)],
    ids=["planes", "a prime line", "a system"],
)
def test_check_foretells_enough_memory_for_odd_shapes(tmp_path, case, points, ranks, method):
    settings = sets(grid_points=points, grid_lower=0, grid_upper=points, solver_method=method)
    settings += sets(grid_boundary="neumann", time_end=0.04, analysis_every=1)
    said = here("check", case, *settings, "--ranks", ranks).stdout
    ended(cli("run", case, *settings, "--out", tmp_path, ranks=ranks, timeout=600), 0)
    assert open_results(tmp_path).summary["peak_memory_bytes"] <= size_before(" per node", said)
    for path in tmp_path.rglob("*.h5"):
        path.unlink()


@pytest.mark.slow
def test_check_foretells_the_halos_in_shared_memory():
    script = Path(__file__).parents[2] / "scripts/checks/memory.py"
    words = ["convolution", "strang", "pencils", "shared"]
    ended(execute([sys.executable, script, *words], timeout=600), 0, "ratio")


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_bar_with_the_time_left(tmp_path, ranks):
    screen, terminal = pty.openpty()
    command = program("run", TINY, "--out", tmp_path, ranks=ranks)
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=terminal, env=environment):
        os.close(terminal)
        shown = b""
        with suppress(OSError):
            while data := os.read(screen, 4096):
                shown += data
    os.close(screen)
    assert re.search(rb"\r\x1b\[K\[[#.]+\] +\d+%.*\d:\d\d:\d\d left.*\r\x1b\[KFinished", shown)


def test_a_log_under_a_launcher_gets_plain_lines(tmp_path):
    prelude = "from sifrk_mpi.job import terminal; terminal.FIRST_LINE_SECONDS = 1e-6"
    command = program("run", TINY, "--out", tmp_path, ranks=2, prelude=prelude)
    result = execute(command, env={"TERM": "xterm"})
    ended(result, 0, "Finished")
    assert "% " in result.stdout and "\x1b" not in result.stdout


def test_a_day_makes_a_short_log(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "terminal_columns", lambda: None)
    log = terminal.Terminal(speaks=True)
    for second in range(0, 86400, 5):
        monkeypatch.setattr(terminal, "monotonic", lambda now=second: now)
        log.progress(second, second / 86400, 1.0)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].endswith("step 10, 23:59:50 left") and 140 < len(lines) < 160
