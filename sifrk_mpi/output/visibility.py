"""Whether every host sees the same files. MPI-IO waits for ever for one that does not."""

from __future__ import annotations

import os
import socket
import time
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from sifrk_mpi.core.collective import on_each, on_root, on_this_host
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.output.layout import PROBE

if TYPE_CHECKING:
    from mpi4py import MPI

PATIENCE_SECONDS = 5.0  # for a network file system to show a new file
_SAMPLE_BYTES = 2**16
_SHARE = "use a file system that all hosts share"


def check_folder(comm: MPI.Intracomm, folder: Path, kind: type[Exception] = InputError) -> None:
    """Raise `kind` on all ranks, unless each can write to a file that rank 0 makes there."""
    if comm.size == 1:
        return

    def leave_probe() -> tuple[Path, str]:
        probe = folder / f"{PROBE}{os.urandom(8).hex()}"
        probe.touch()
        return probe, socket.gethostname()

    def find_probe() -> None:
        try:
            _open_patiently(probe)
        except FileNotFoundError:
            cause = f"cannot be seen{on_this_host(comm)} as it is on {first_host}"
            raise kind(f"the folder {folder} {cause}; {_SHARE}") from None
        except OSError as error:
            cause = f"cannot be written{on_this_host(comm)}: {error.strerror}"
            raise kind(f"the folder {folder} {cause}") from None

    probe, first_host = on_root(comm, leave_probe)
    try:
        on_each(comm, find_probe)
    finally:
        on_root(comm, lambda: probe.unlink(missing_ok=True))


def check_inputs(comm: MPI.Intracomm, paths: Iterable[Path]) -> None:
    """Refuse files that rank 0 can read, but that another finds missing or different."""
    if comm.size == 1:
        return

    def readable() -> tuple[dict[Path, object], str]:
        found = {}
        for path in paths:
            with suppress(OSError):  # the reader of its format will say what is wrong
                found[path] = _fingerprint(path)
        return found, socket.gethostname()

    def compare() -> None:
        for path in expected:
            try:
                if _fingerprint(path) == expected[path]:
                    continue
                cause = f"is not the same{on_this_host(comm)} as on {first_host}"
            except OSError as error:
                cause = f"cannot be read{on_this_host(comm)}: {error.strerror}"
                if not isinstance(error, FileNotFoundError):
                    raise InputError(f"{path} {cause}; try again, or leave that host out") from None
            raise InputError(f"{path} {cause}; every rank reads it, so {_SHARE}")

    expected, first_host = on_root(comm, readable)
    on_each(comm, compare)


def _open_patiently(path: Path) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.2)
        for folder in reversed(path.parents):
            with suppress(OSError):  # NFS asks its server anew about a folder that is opened
                os.close(os.open(folder, os.O_RDONLY))
    path.open("r+b").close()


def _fingerprint(path: Path) -> object:
    """A folder's names; a file's size, and a checksum of its start, middle and end."""
    if path.is_dir():
        return sorted(os.listdir(path))
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        starts = (max(size - _SAMPLE_BYTES, 0) * half // 2 for half in range(3))
        return size, [zlib.crc32(os.pread(file.fileno(), _SAMPLE_BYTES, at)) for at in starts]
