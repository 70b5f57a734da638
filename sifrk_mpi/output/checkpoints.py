"""Checkpoints: a snapshot with a record of everything else that resuming needs."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from sifrk_mpi.errors import InputError
from sifrk_mpi.initial.field import InitialField, Values, pieces
from sifrk_mpi.model.grid import Box
from sifrk_mpi.output.checksum import MODULUS
from sifrk_mpi.output.collective import on_root
from sifrk_mpi.output.fields import stored_checksum
from sifrk_mpi.output.layout import Layout
from sifrk_mpi.output.results import check_format, open_hdf5

if TYPE_CHECKING:
    from mpi4py import MPI

KEPT = 2
_PIECE_CELLS = 2**18
_DAMAGE = (OSError, RuntimeError, KeyError, ValueError, TypeError)  # as h5py reports it


@dataclass(frozen=True)
class Record:
    name: str
    case: str
    """The text of case.toml."""
    tableau: str | None
    """The text of the scheme's file, if it has one."""
    restart: dict[str, int | float]
    snapshot_times: list[float]
    history_step: int
    """The step of the last row of history.csv."""
    extremes: list[float]
    phases: dict[str, float]
    write_seconds: float

    def encode(self) -> bytes:
        """JSON, then a line with its CRC-32."""
        text = json.dumps(asdict(self)).encode()
        return b"%s\n%08x" % (text, zlib.crc32(text))

    @classmethod
    def decode(cls, data: bytes) -> Record:
        text, _, crc = data.rpartition(b"\n")
        if crc != b"%08x" % zlib.crc32(text):
            raise ValueError("its record fails its checksum")
        return cls(**json.loads(text))


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    step: int
    time: float
    checksum: int
    record: Record


class CheckpointField(InitialField):
    def __init__(self, checkpoint: Checkpoint) -> None:
        low, high = checkpoint.record.extremes
        self.known_range = low, high  # saves the solver a pass over the file
        self._file = open_hdf5(checkpoint.path)
        self._dataset = self._file["u"]

    def read(self, box: Box) -> Values:
        values: Values = self._dataset[box]
        return values

    def close(self) -> None:
        self._file.close()


def newest_sound(
    comm: MPI.Intracomm, layout: Layout, warn: Callable[[str], None]
) -> Checkpoint | None:
    """The newest checkpoint that passes its checksums; None if there are none at all."""
    paths = on_root(comm, lambda: list(layout.checkpoints().values()))
    faults: list[str] = []
    for path in reversed(paths):
        found = _verified(comm, path)
        if isinstance(found, Checkpoint):
            for fault in faults:
                warn(f"{fault}; falling back to {path.name}")
            return found
        faults.append(f"{path} is damaged ({found})")
    if faults:
        advice = "start a new run from a snapshot, with --set initial.file=..."
        raise InputError(f"no checkpoint is sound: {'; '.join(faults)}; {advice}")
    return None


def _verified(comm: MPI.Intracomm, path: Path) -> Checkpoint | str:
    """The checkpoint, or what is wrong with it. Each rank sums a share of the field."""
    found = on_root(comm, lambda: _header(path))
    if isinstance(found, str):
        return found
    try:
        with open_hdf5(path) as file:
            boxes = islice(pieces(file["u"].shape, _PIECE_CELLS), comm.rank, None, comm.size)
            share = stored_checksum(file["u"], boxes)
    except _DAMAGE:
        share = 1  # spoils the sum for all ranks
    if comm.allreduce(share) % MODULUS != found.checksum:
        return "its field fails its checksum"
    return found


def _header(path: Path) -> Checkpoint | str:
    try:
        with open_hdf5(path) as file:
            check_format(path, int(file.attrs["format_version"]))
            record = Record.decode(file["record"][:].tobytes())
            step, time, checksum = (file.attrs[name] for name in ("step", "time", "checksum"))
            return Checkpoint(path, int(step), float(time), int(checksum), record)
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied") from None
    except _DAMAGE as error:
        return "it is cut short" if "truncated" in str(error) else str(error)
