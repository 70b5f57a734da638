"""Distributed fields into one HDF5 file, piece by piece: collectively, or through rank 0."""

from __future__ import annotations

import io
import math
import os
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from sifrk_mpi.core.arrays import Array, Box, Reader, box_shape
from sifrk_mpi.core.collective import OutputError, WriteError, on_each, on_root, on_this_host
from sifrk_mpi.output.atomic import partial, publish, sync
from sifrk_mpi.output.checksum import MODULUS, file_checksum, stored_checksum
from sifrk_mpi.output.contents import Contents, Piece
from sifrk_mpi.output.header import open_hdf5, record_name
from sifrk_mpi.output.sizes import size_text
from sifrk_mpi.output.visibility import check_folder

if TYPE_CHECKING:
    from mpi4py import MPI

PARALLEL: bool = h5py.get_config().mpi
_LAYOUT = ("v108", "v108")  # has checksums on its own metadata, and every reader knows it
_HEADROOM = 2**16  # bytes for that metadata, and for the summary that reports a full disk
_SHARED_MEMORY = "/dev/shm"
_FULL = "is the disk or the quota full?"
_BYTES_PER_STRIPE = 2**28
_MOST_STRIPES = 64
_STRIPE_UNIT = 4 * 2**20
# Open MPI 4 has names of its own for the standard's.
_SYNONYMS = {"striping_factor": "stripe_width", "striping_unit": "stripe_size"}

Confirmation = Callable[[], None]
"""Raises if this rank finds that a finished write has failed."""


@dataclass(frozen=True)
class Frame:
    """A moment of a run, as it is to be stored."""

    contents: Contents
    time: float
    step: int
    chunks: Iterable[tuple[Box, Array]]
    """This rank's cells as [component, z, y, x], in as many parts as on every other rank."""
    record: bytes = b""
    readers: Mapping[str, Reader] = field(default_factory=dict)
    """Of the contents' grains and derivatives."""

    def pieces(self) -> Iterator[Piece]:
        for box, values in self.chunks:
            yield from self.contents.pieces(box, values, self.time, self.readers)


def write_frame(path: Path, frame: Frame, comm: MPI.Intracomm, hints: Mapping[str, str]) -> None:
    """Collective and atomic. `hints` are the user's, for MPI-IO."""
    size = frame.contents.bytes + len(frame.record)
    on_root(comm, lambda: _make_room(path, size))
    collectively = PARALLEL and comm.size > 1
    if collectively:
        check_folder(comm, path.parent, OutputError)
        check_shared_memory(comm)
    try:
        if collectively:
            confirm = _write_collectively(path, frame, comm, io_hints(size, hints))
        else:
            confirm = _write_through_root(path, frame, comm)
    except WriteError:
        raise
    except (OSError, RuntimeError) as error:
        raise WriteError(_failure(path, error)) from error

    def confirmed() -> None:
        try:
            confirm()
        except (OSError, RuntimeError, KeyError) as error:
            raise OutputError(_failure(path, error, on_this_host(comm))) from None

    on_each(comm, confirmed)
    on_root(comm, lambda: publish(path))


def check_shared_memory(comm: MPI.Intracomm) -> None:
    """MPI-IO needs a little to open a file. Without, it blames the file's disk, or crashes."""

    def check() -> None:
        if comm.size > 1 and os.path.isdir(_SHARED_MEMORY) and _free(_SHARED_MEMORY) < _HEADROOM:
            advice = "remove what other jobs left there, or give a container more (--shm-size)"
            cause = f"is full{on_this_host(comm)}, and MPI needs room in it"
            raise OutputError(f"{_SHARED_MEMORY} {cause}; {advice}")

    on_each(comm, check)


def _free(folder: str | Path) -> float:
    disk = shutil.disk_usage(folder)
    return disk.free if disk.total else math.inf  # some mounts report no size at all


def _make_room(path: Path, size: int) -> None:
    """Learn of a full disk now, when all ranks can still be told."""
    path.parent.mkdir(exist_ok=True)
    partial(path).touch()
    partial(path).unlink()  # Lustre takes hints only for a new file
    if (free := _free(path.parent)) < size + _HEADROOM:
        cause = f"it needs {size_text(size + _HEADROOM)}, and {size_text(free)} are free"
        raise OutputError(f"no space left for {path}: {cause}")


def _failure(path: Path, error: Exception, place: str = "") -> str:
    number = getattr(error, "errno", None)
    cause = os.strerror(number) if number else f"{_FULL} ({error})"
    return f"{path} cannot be written{place}: {cause}"


def _write_collectively(
    path: Path, frame: Frame, comm: MPI.Intracomm, hints: Mapping[str, str]
) -> Confirmation:
    """The file stays open after a failure: closing may wait for other ranks, or crash."""
    from mpi4py import MPI

    info = MPI.Info.Create(hints)
    file = h5py.File(partial(path), "w", driver="mpio", comm=comm, info=info, libver=_LAYOUT)
    info.Free()
    datasets = _create(file, frame, comm.rank == 0)
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    places, written = [], 0
    for piece in frame.pieces():
        written += _write(datasets[piece.dataset], piece, transfer)
        if piece.values.size:
            places.append((piece.dataset, piece.box))
    file.attrs["checksum"] = np.uint64(comm.allreduce(written) % MODULUS)
    file.close()
    comm.Barrier()

    def confirm() -> None:
        """Sync this host's cache, and read back: MPI-IO may lose an error between two ranks."""
        sync(partial(path))
        with open_hdf5(partial(path)) as stored:
            if stored_checksum(stored, places) != written % MODULUS:
                raise OSError("it reads back wrong")

    return confirm


def _write_through_root(path: Path, frame: Frame, comm: MPI.Intracomm) -> Confirmation:
    if comm.rank > 0:
        for piece in frame.pieces():
            comm.gather((piece.box, zlib.crc32(piece.values.data)))
            comm.Ssend(piece.values, 0)
        return lambda: None
    with _Sink(partial(path), "w+") as sink, h5py.File(sink, "w", libver=_LAYOUT) as file:
        datasets = _create(file, frame, True)
        pieces = (piece for own in frame.pieces() for piece in _from_each_rank(comm, own))
        written = sum(_write(datasets[piece.dataset], piece) for piece in pieces)
        file.attrs["checksum"] = np.uint64(written % MODULUS)
    return sink.confirm


class _Sink(io.FileIO):
    """Keeps a failure from HDF5, which would crash over it as the interpreter ends."""

    fault: OSError | None = None

    def confirm(self) -> None:
        if self.fault:
            raise self.fault

    def write(self, data: Any) -> int:
        left = whole = memoryview(data)
        while left and not self.fault:
            try:
                left = left[super().write(left) :]
            except OSError as error:
                self.fault = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.fault = self.fault or error
            return 0


def _from_each_rank(comm: MPI.Intracomm, own: Piece) -> Iterator[Piece]:
    announced = comm.gather(None) or []
    yield own
    for rank, (box, crc) in enumerate(announced[1:], 1):
        received = np.empty(box_shape(box), own.values.dtype)
        comm.Recv(received, rank)
        if zlib.crc32(received.data) != crc:
            raise WriteError(
                f"MPI delivered wrong data from rank {rank}; use another MPI library or transport"
            )
        yield Piece(own.dataset, box, received)


def _create(file: h5py.File, frame: Frame, first: bool) -> list[h5py.Dataset]:
    contents, record = frame.contents, frame.record
    file.attrs.update(contents.attributes, time=float(frame.time), step=frame.step)
    if record:
        stored = file.create_dataset(record_name(contents.version), (len(record),), np.uint8)
        if first:
            stored[:] = np.frombuffer(record, np.uint8)
    shapes = contents.shapes
    return [file.create_dataset(name, shapes[name], contents.dtype) for name in shapes]


def _write(dataset: h5py.Dataset, piece: Piece, transfer: Any = None) -> int:
    """Gives the checksum. Unlike an assignment, it joins a collective write with an empty box."""
    _, box, values = piece
    source = values if values.size else np.empty(1, values.dtype)
    in_memory, in_file = h5py.h5s.create_simple(source.shape), dataset.id.get_space()
    if values.size:
        in_file.select_hyperslab(tuple(part.start for part in box), values.shape)
    else:
        in_memory.select_none()
        in_file.select_none()
    dataset.id.write(in_memory, in_file, source, dxpl=transfer)
    return file_checksum(*piece)


def io_hints(size: int, own: Mapping[str, str]) -> dict[str, str]:
    """Striping for a large file, which Lustre may else put on one disk, under the user's `own`.

    A hint that the user has left empty is not given.
    """
    stripes = min(size // _BYTES_PER_STRIPE, _MOST_STRIPES)
    hints = {"striping_factor": str(stripes), "striping_unit": str(_STRIPE_UNIT)}
    hints = (hints if stripes > 1 else {}) | dict(own)
    for standard, synonym in _SYNONYMS.items():
        if (value := own.get(synonym, hints.get(standard))) is not None:
            hints |= {standard: own.get(standard, value), synonym: value}
    return {key: value for key, value in hints.items() if value}
