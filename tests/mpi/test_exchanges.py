"""Exchanges that are broken on purpose, on one rank, stop all ranks before the first step."""

import numpy as np
import pytest
from mpi4py import MPI
from mpi4py_fft.pencil import Transfer
from runs import TINY, here
from unchecked import Solver

from sifrk_mpi import Grid, Problem, Random, SolverError
from sifrk_mpi.engine.convolution.axis_convolution import AxisConvolution
from sifrk_mpi.engine.convolution.halos import Halos
from sifrk_mpi.engine.fourier import decomposition
from sifrk_mpi.engine.fourier.transpose import messages, shared_memory
from sifrk_mpi.engine.memory import aligned

WORLD = MPI.COMM_WORLD
pytestmark = [pytest.mark.mpi, *[pytest.mark.slow] * (WORLD.size > 3)]
ALONG_Z, ALONG_Y = [1, WORLD.size], [WORLD.size, 1]


def without_offset(array, index, tile=messages._tile):
    """As Open MPI 4.1.4's cm layer treats the offset in a contiguous datatype."""
    return 0, tile(array, index)[1]


def flipping_one_bit(self, source, target, forward=Transfer.forward):
    forward(self, source, target)
    target.reshape(-1).view(np.uint8)[-1] ^= 1


def losing_the_way_back(self, to_rows=messages.Pipelined.to_rows):
    before = self.by_rows.copy()
    to_rows(self)
    self.by_rows[...] = before


def swapping_two_rows(self, rounds, send=messages.Pipelined._send_and_wait):
    """On the way out and again on the way back, so that a plain round trip would look right."""
    if rounds is self._back:
        self._other_rows[:, :2] = self._other_rows[:, 1::-1].copy()
    send(self, rounds)
    if rounds is self._out:
        self._other_rows[:, :2] = self._other_rows[:, 1::-1].copy()


def not_shared(raw, shape, dtype):
    return aligned(shape, dtype)


def rows_reversed(self, chunk, layers=Halos._layers):
    return layers(self, chunk)[:, :, ::-1]


def face_reversed(self, top, face_below=AxisConvolution.face_below):
    return face_below(self, top[:, ::-1].copy())


FAULTS = {
    "slabs": ("fft", ALONG_Z, "messages", messages, "_tile", without_offset),
    "slabs, back": ("fft", ALONG_Z, "messages", messages.Pipelined, "to_rows", losing_the_way_back),
    "both ways": (
        "fft",
        ALONG_Z,
        "messages",
        messages.Pipelined,
        "_send_and_wait",
        swapping_two_rows,
    ),
    "pencils": ("fft", ALONG_Y, "messages", Transfer, "forward", flipping_one_bit),
    "pencils, back": ("fft", ALONG_Y, "messages", messages, "_tile", without_offset),
    "window": ("fft", ALONG_Z, "shared", shared_memory, "aligned_view", not_shared),
    "halos along z": ("convolution", ALONG_Z, "messages", Halos, "_layers", rows_reversed),
    "halos along y": ("convolution", ALONG_Y, "shared", Halos, "_layers", rows_reversed),
    "halos along x": ("convolution", [*ALONG_Y, 1], "messages", Halos, "_layers", rows_reversed),
    "faces": ("convolution", ALONG_Z, "messages", AxisConvolution, "face_below", face_reversed),
}


def broken(fault, monkeypatch):
    method, split, by, *replacement = FAULTS[fault]
    monkeypatch.setenv("SIFRK_MPI_TRANSPOSE", by)
    monkeypatch.setattr(decomposition, "LONG_MESSAGE_BYTES", 0)
    if WORLD.rank == (WORLD.size - 1) // 2:  # not the last, whose tiles may all start at 0
        monkeypatch.setattr(*replacement)
    return {"method": method, "process_grid": split}


if WORLD.size > 1:

    @pytest.mark.parametrize("fault", FAULTS)
    @pytest.mark.parametrize(
        "precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)]
    )
    def test_a_broken_exchange_is_named_on_all_ranks(fault, precision, monkeypatch):
        options = broken(fault, monkeypatch)
        exchanges = "transposes" if options["method"] == "fft" else "halos"
        with pytest.raises(SolverError, match=f"wrong data in a test of the {exchanges}"):
            Solver(Problem(Grid((14, 13, 11)), 0.01), Random(-1, 1), precision=precision, **options)

    def test_a_run_ends_with_one_message_and_no_results(tmp_path, monkeypatch):
        broken("slabs", monkeypatch)
        out = WORLD.bcast(tmp_path)
        result = here("run", TINY, "--out", out, "--set", f"solver.process_grid={ALONG_Z}")
        assert result.returncode == 1
        assert result.stderr.count("MPI delivered wrong data") == (WORLD.rank == 0)
        assert "Traceback" not in result.stderr
        assert not list(out.rglob("*.h5"))

else:

    @pytest.mark.parametrize("method", ["fft", "convolution"])
    def test_one_rank_makes_no_pattern(method, monkeypatch):
        monkeypatch.delattr("sifrk_mpi.engine.exchange_check._pattern")
        with Solver(Problem(Grid((6, 5))), "x/2", method=method) as solver:
            assert solver.local().max() == pytest.approx(11 / 24)
