"""What the FFT method holds and sends is what it predicts, and it copes with a poor node."""

import tracemalloc
from types import SimpleNamespace

import pytest
from mpi4py import MPI
from transform_reference import assert_solver_agrees
from unchecked import Solver

from sifrk_mpi import Grid, InputError, Problem, Random
from sifrk_mpi.engine import sharing
from sifrk_mpi.engine.fourier import cost, decomposition, fftw
from sifrk_mpi.engine.fourier.method import Fourier
from sifrk_mpi.engine.fourier.transpose import messages
from sifrk_mpi.engine.fourier.transpose import shared_memory as window

WORLD = MPI.COMM_WORLD
pytestmark = [pytest.mark.mpi, *[pytest.mark.slow] * (WORLD.size != 2)]
IS_LAST = WORLD.rank == WORLD.size - 1
SLABS = [1, WORLD.size]
PENCILS = [2, WORLD.size // 2] if WORLD.size % 2 == 0 else SLABS


@pytest.fixture
def windows(monkeypatch):
    """The bytes of each shared window that this rank is the first of."""
    made, allocated = [], window.allocate_shared

    def recorded(nbytes, comm):
        made.append(nbytes)
        return allocated(nbytes, comm)

    monkeypatch.setattr(decomposition, "LONG_MESSAGE_BYTES", 0)
    monkeypatch.setattr(window, "allocate_shared", recorded)
    return made


def test_the_windows_of_all_groups_must_fit_together(windows, monkeypatch):
    grid = Grid((14, 12, 9))
    assert_solver_agrees(grid, process_grid=PENCILS)
    room = 1.3 * WORLD.allreduce(max(windows, default=0), MPI.MAX)
    windows.clear()

    def disk_usage(_):
        return SimpleNamespace(free=room - WORLD.allreduce(sum(windows)))

    monkeypatch.setattr(sharing.shutil, "disk_usage", disk_usage)
    assert_solver_agrees(grid, process_grid=PENCILS)
    assert WORLD.allreduce(sum(windows)) <= room


def test_messages_serve_if_one_rank_gets_no_shared_pages(windows, monkeypatch):
    monkeypatch.setattr(window, "claim_pages", lambda rows: not IS_LAST)
    assert_solver_agrees(Grid((14, 12, 9)), process_grid=PENCILS)
    with Solver(Problem(Grid((14, 12, 9))), Random(-1, 1), process_grid=SLABS) as solver:
        assert not isinstance(solver._run.engine._work, window.SharedWindow)


@pytest.mark.parametrize(
    ("libraries", "message"),
    [({}, "solver.precision: .* single precision"), ({"F": MPI}, "function fftwf_plan_many_dft")],
    ids=["no precision", "no function"],
)
def test_all_ranks_say_what_one_lacks_of_fftw(libraries, message, monkeypatch):
    if IS_LAST:
        monkeypatch.setattr(fftw.fftw, "fftlib", libraries)
        monkeypatch.setattr(fftw, "planned_fft", fftw.planned_fft.__wrapped__)
    with pytest.raises(InputError, match=message):
        Solver(Problem(Grid((14, 12, 9))), Random(-1, 1), precision="float32")


def test_a_sweep_that_is_broken_off_spoils_no_other_solver(monkeypatch):
    def source(x, y, z, t):
        if broken:
            raise KeyError
        return 0 * x

    monkeypatch.setenv("SIFRK_MPI_TRANSPOSE", "messages")
    monkeypatch.setattr(decomposition, "_PIPELINED_BYTES", 1)
    grid, broken = Grid((14, 12, 12)), False
    with Solver(Problem(grid, source=source), Random(-1, 1), process_grid=SLABS) as solver:
        solver.advance(1)
        broken = True
        with pytest.raises(KeyError):
            solver.advance(1)
    assert_solver_agrees(grid, process_grid=SLABS)


def test_the_predicted_traffic_is_sent(monkeypatch):
    sent, send = [], messages.RequestQueue.send

    def recorded(self, each):
        sent.append(each)
        send(self, each)

    monkeypatch.setenv("SIFRK_MPI_TRANSPOSE", "messages")
    monkeypatch.setattr(decomposition, "_PIPELINED_BYTES", 1024)
    problem = Problem(Grid((22, 48, 24)))
    with Solver(problem, Random(-1, 1), step=1e-4, process_grid=SLABS) as solver:
        solver.advance(1)
        monkeypatch.setattr(messages.RequestQueue, "send", recorded)
        solver.advance(1)
    traffic = Fourier().traffic(solver.options.task(problem), SLABS, ranks_per_node=1)
    assert sum(len(each.sends) for each in sent) == traffic.messages * traffic.exchanges
    nbytes = sum(each.sent_bytes for each in sent)
    assert nbytes == pytest.approx(traffic.bytes * traffic.exchanges, rel=0.05)


@pytest.mark.parametrize(
    ("points", "reaction"),
    [((256, 250, 6), "u - u^3"), ((3, 12, 6000), "u - u^3"), ((200, 200, 6), lambda u: u - u**3)],
    ids=["large planes", "long lines", "python"],
)
def test_the_predicted_memory_holds_all_arrays(points, reaction, monkeypatch):
    monkeypatch.setenv("SIFRK_MPI_TRANSPOSE", "messages")
    monkeypatch.setattr(cost, "_KERNEL_BYTES", 0)
    problem, method = Problem(Grid(points, boundary="neumann"), 1e-9, reaction), Fourier()
    with Solver(problem, "x*y - z/2", "strang", 0.1, process_grid=PENCILS) as solver:
        solver.advance(1)  # Compiles the kernels.
    task, plans = solver.options.task(problem), solver.setup.control.plans(0.1)
    tracemalloc.start()
    engine = method.start(task, solver.setup.stabilization, WORLD, PENCILS)
    engine.load([lambda box: sum(problem.grid.coordinates(box)) / 3])
    engine.step(plans, 0, 0.1, measure=True)
    peak = WORLD.allreduce(tracemalloc.get_traced_memory()[1], MPI.MAX)
    tracemalloc.stop()
    engine.close()
    assert peak <= method.memory(task, PENCILS, ranks_per_node=1) <= 3 * peak + 2**21
