"""Both writers, on real ranks, with pieces so uneven that some are empty."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from sifrk_mpi import Grid
from sifrk_mpi.output import fields
from sifrk_mpi.output.checksum import MODULUS, checksum
from sifrk_mpi.output.contents import Contents
from sifrk_mpi.problem.system import System

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("parallel", sorted({fields.PARALLEL, False}))
@pytest.mark.parametrize(("shape", "plane"), [((7,), None), ((7, 3, 2), None), ((7, 3), (1, 4))])
def test_pieces_make_one_file(monkeypatch, shape, plane, parallel):
    comm = MPI.COMM_WORLD
    keys = {"diffusivity": 1, "reaction": "0"}
    system = System(Grid(shape[::-1]), {"record": keys, "eta": keys | {"count": 2}})
    u = np.arange(3 * np.prod(shape), dtype=float).reshape(3, *shape)
    rest = tuple(slice(0, n) for n in shape[1:])
    starts = [min(2 * (comm.rank + turn * comm.size), 7) for turn in range(4)]
    boxes = [(slice(start, min(start + 2, 7)), *rest) for start in starts]
    chunks = ((box, u[:, *box]) for box in boxes)
    frame = fields.Frame(Contents(system, u.dtype, plane=plane), 0.5, 3, chunks, b"a record")
    kept = u[:, 4:5] if plane else u
    monkeypatch.setattr(fields, "PARALLEL", parallel)
    with tempfile.TemporaryDirectory() as own:
        path = Path(comm.bcast(own), "field.h5")
        fields.write_frame(path, frame, comm, {})
        with h5py.File(path) as file:
            assert np.array_equal(file["record"], kept[0])
            assert np.array_equal(file["eta"], kept[1:])
            assert file[".record"][:].tobytes() == b"a record"
            first, second = (
                checksum(tuple(slice(0, n) for n in part.shape), part)
                for part in (kept[0], kept[1:])
            )
            assert file.attrs["checksum"] == (first + 3 * second) % MODULUS
        comm.Barrier()
