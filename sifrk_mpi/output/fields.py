"""A distributed field into one HDF5 file, piece by piece: collectively, or through rank 0."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from sifrk_mpi.initial.field import Values, box_shape
from sifrk_mpi.model.grid import Box
from sifrk_mpi.output.atomic import partial, publish
from sifrk_mpi.output.checksum import MODULUS, checksum
from sifrk_mpi.output.collective import OutputError, on_root
from sifrk_mpi.output.layout import FORMAT_VERSION
from sifrk_mpi.output.results import open_hdf5
from sifrk_mpi.output.sizes import size_text

if TYPE_CHECKING:
    from mpi4py import MPI

    from sifrk_mpi.solver.solver import Solver

PARALLEL: bool = h5py.get_config().mpi
_LAYOUT = ("v108", "v108")  # has checksums on its own metadata, and every reader knows it
_HEADROOM = 2**16  # bytes for that metadata, and for the summary that reports a full disk


class WriteError(Exception):
    """A write broke off on this rank. The others may be waiting inside it."""


def write_field(path: Path, solver: Solver, record: bytes = b"") -> None:
    """Write the solver's field, and `record` beside it. Collective and atomic."""
    comm, grid = solver.comm, solver.problem.grid
    size = int(np.prod(grid.shape)) * solver.dtype.itemsize + len(record)
    on_root(comm, lambda: _make_room(path, size))
    try:
        if PARALLEL and comm.size > 1:
            _write_collectively(path, solver, record)
        else:
            _write_through_root(path, solver, record)
    except (OSError, RuntimeError) as error:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else f"is the disk or the quota full? ({error})"
        raise WriteError(f"{path} cannot be written: {cause}") from error
    on_root(comm, lambda: publish(path))


def stored_checksum(dataset: h5py.Dataset, boxes: Iterable[Box]) -> int:
    return sum(checksum(box, dataset[box]) for box in boxes) % MODULUS


def _make_room(path: Path, size: int) -> None:
    """Learn of a full disk now, when all ranks can still be told."""
    path.parent.mkdir(exist_ok=True)
    partial(path).touch()
    partial(path).unlink()
    disk = shutil.disk_usage(path.parent)
    if disk.total and disk.free < size + _HEADROOM:  # some mounts report no size at all
        cause = f"it needs {size_text(size + _HEADROOM)}, and {size_text(disk.free)} are free"
        raise OutputError(f"no space left for {path}: {cause}")


# Neither writer closes its file after a failure: closing may wait for other ranks, or crash.
def _write_collectively(path: Path, solver: Solver, record: bytes) -> None:
    comm = solver.comm
    file = h5py.File(partial(path), "w", driver="mpio", comm=comm, libver=_LAYOUT)
    dataset = _create(file, solver, record)
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    boxes, written = [], 0
    for box, (values,) in solver.chunks():
        _write(dataset, box, values, transfer)
        boxes.append(box)
        written += checksum(box, values)
    file.attrs["checksum"] = np.uint64(comm.allreduce(written) % MODULUS)
    file.close()
    comm.Barrier()
    # MPI-IO may lose an error between the rank that has the data and the rank that writes it.
    with open_hdf5(partial(path)) as file:
        if stored_checksum(file["u"], boxes) != written % MODULUS:
            raise OSError("it reads back wrong")
    comm.Barrier()


def _write_through_root(path: Path, solver: Solver, record: bytes) -> None:
    comm = solver.comm
    if comm.rank > 0:
        for box, (values,) in solver.chunks():
            comm.gather(box)
            comm.Ssend(np.ascontiguousarray(values), 0)
        return
    file = h5py.File(partial(path), "w", libver=_LAYOUT, locking=False)
    dataset = _create(file, solver, record)
    written = 0
    for own, (part,) in solver.chunks():
        for box, values in _from_each_rank(comm, own, part):
            _write(dataset, box, values)
            written += checksum(box, values)
    file.attrs["checksum"] = np.uint64(written % MODULUS)
    file.close()


def _from_each_rank(comm: MPI.Intracomm, box: Box, values: Values) -> Iterator[tuple[Box, Values]]:
    boxes = comm.gather(box) or []
    yield box, values
    buffer = np.empty(max(np.prod(box_shape(each)) for each in boxes), values.dtype)
    for rank in range(1, comm.size):
        shape = box_shape(boxes[rank])
        received = buffer[: np.prod(shape)]
        comm.Recv(received, rank)
        yield boxes[rank], received.reshape(shape)


def _create(file: h5py.File, solver: Solver, record: bytes) -> h5py.Dataset:
    grid = solver.problem.grid
    attributes: Mapping[str, Any] = {
        "format_version": FORMAT_VERSION,
        "time": float(solver.time),
        "step": solver.step_count,
        "points": grid.points,
        "lower": grid.lower,
        "upper": grid.upper,
        "spacing": grid.spacing,
        "boundary": np.array(grid.boundary, dtype="S"),
    }
    file.attrs.update(attributes)
    if record:
        stored = file.create_dataset("record", (len(record),), np.uint8)
        if solver.comm.rank == 0:
            stored[:] = np.frombuffer(record, np.uint8)
    return file.create_dataset("u", grid.shape, solver.dtype)


def _write(dataset: h5py.Dataset, box: Box, values: Values, transfer: Any = None) -> None:
    """Unlike assignment to a slice, this takes part in a collective write with an empty box."""
    source = np.ascontiguousarray(values) if values.size else np.empty(1, values.dtype)
    in_memory, in_file = h5py.h5s.create_simple(source.shape), dataset.id.get_space()
    if values.size:
        in_file.select_hyperslab(tuple(part.start for part in box), values.shape)
    else:
        in_memory.select_none()
        in_file.select_none()
    dataset.id.write(in_memory, in_file, source, dxpl=transfer)
