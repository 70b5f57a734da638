"""Both writers, on real ranks, with pieces so uneven that some are empty."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from sifrk_mpi import Grid
from sifrk_mpi.output import fields
from sifrk_mpi.output.checksum import checksum

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("parallel", sorted({fields.PARALLEL, False}))
@pytest.mark.parametrize("shape", [(7,), (7, 3, 2)])
def test_pieces_make_one_file(monkeypatch, shape, parallel):
    comm = MPI.COMM_WORLD
    u = np.arange(np.prod(shape), dtype=float).reshape(shape)
    rest = tuple(slice(0, n) for n in shape[1:])
    starts = [min(2 * (comm.rank + turn * comm.size), 7) for turn in range(4)]
    boxes = [(slice(start, min(start + 2, 7)), *rest) for start in starts]
    solver = SimpleNamespace(
        comm=comm,
        problem=SimpleNamespace(grid=Grid(shape[::-1])),
        dtype=u.dtype,
        time=0.5,
        step_count=3,
        chunks=lambda: ((box, [u[box]]) for box in boxes),
    )
    monkeypatch.setattr(fields, "PARALLEL", parallel)
    with tempfile.TemporaryDirectory() as own:
        path = Path(comm.bcast(own), "field.h5")
        fields.write_field(path, solver, b"a record")
        with h5py.File(path) as file:
            assert np.array_equal(file["u"], u)
            assert file["record"][:].tobytes() == b"a record"
            assert file.attrs["checksum"] == checksum((slice(0, 7), *rest), u)
        comm.Barrier()
