"""A program for two hosts of one rank each, in which the second host's files go wrong."""

import errno
import os
import socket
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from sifrk_mpi import InputError, run
from sifrk_mpi.output import visibility

COMM, CASE = MPI.COMM_WORLD, sys.argv[1]
assert socket.gethostname() == f"host{COMM.rank + 1}"  # so these mounts are that host's alone
visibility.PATIENCE_SECONDS = 0.3


@contextmanager
def mounted(*arguments):
    if COMM.rank == 1:
        subprocess.run(["mount", *arguments], check=True)
    COMM.Barrier()
    yield
    if COMM.rank == 1:
        subprocess.run(["umount", arguments[-1]], check=True)


def hidden(folder):
    return mounted("-t", "tmpfs", "none", folder)


def files():
    COMM.Barrier()
    found = {p: p.read_bytes() for p in Path().rglob("*") if p.is_file() and COMM.rank == 0}
    COMM.Barrier()
    return found


def refused(message, *args, kind=InputError, **options):
    before = files()
    with pytest.raises(kind, match=message):
        run(CASE, *args, **options)
    assert files() == before


if COMM.rank == 0:
    for name, value in (("data", 0.5), ("other", 0.25)):
        os.mkdir(name)
        np.save(f"{name}/u.npy", np.full((7, 5, 6), value))
with hidden("data"):
    refused("the folder data/out cannot be seen on host2", "data/out")
    refused("u.npy cannot be read on host2", "out", set={"initial.file": "data/u.npy"})
with mounted("--bind", "other", "data"):
    refused("u.npy is not the same on host2", "out", set={"initial.file": "data/u.npy"})
with mounted("--bind", "-o", "ro", "data", "data"):
    refused("cannot be written on host2 .*Read-only", "data/out")

synced, hints = set(), {}


def note_sync(descriptor):
    synced.add(Path(f"/proc/self/fd/{descriptor}").readlink().name)


def note_hints(self, *args, info=None, original=h5py.File.__init__, **options):
    hints.update(info or {})
    original(self, *args, **options, **({} if info is None else {"info": info}))


with mock.patch("os.fsync", note_sync), mock.patch("h5py.File.__init__", note_hints):
    often = {"output.checkpoint_minutes": 1e-12, "output.hints": {"cb_nodes": 1}, "time.end": 0.08}
    run(CASE, "out", set=often)
newest = "out/checkpoints/checkpoint-000000000002.h5"
if h5py.get_config().mpi:
    assert f"{Path(newest).name}.partial" in synced  # on each host, and before the rename
    assert hints == {"cb_nodes": "1"}

with hidden("out/checkpoints"):
    refused("the folder out/checkpoints cannot be seen on host2", "out", resume=True)
with mounted("--bind", "data/u.npy", newest):
    refused("002.h5 is not the same on host2", "out", resume=True)
broken = mock.patch("h5py.Dataset.__getitem__", side_effect=OSError(errno.EIO, "read failed"))
with broken if COMM.rank == 1 else nullcontext():
    refused("002.h5 cannot be read on host2 .*Input/output error", "out", resume=True)
with mock.patch("os.pread", side_effect=OSError(errno.EIO, "EIO")) if COMM.rank else nullcontext():
    refused("002.h5 cannot be read on host2 .*EIO; try again", "out", resume=True)
with mounted("-t", "tmpfs", "-o", "size=4k", "none", "/dev/shm"):
    refused("/dev/shm is full on host2", "new", kind=OSError)

assert run(CASE, "out", resume=True).summary["status"] == "finished"
if COMM.rank == 0:
    print("all faults were named")
